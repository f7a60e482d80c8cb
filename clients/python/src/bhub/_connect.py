"""Collects the options of a client, and connects it."""

from collections.abc import Iterable

from ._arguments import parse_key, seconds
from ._client import Client
from ._connection.background import in_thread
from ._connection.credentials import Credentials
from ._connection.location import parse_locations
from ._connection.proxy import choose_proxies
from ._connection.supervisor import Supervisor
from ._connection.token import Token, TokenSource
from ._errors import SetupError, quoted
from ._identity.key import Key
from ._identity.pem import PathOrPem
from ._opening import opens
from ._state import ClientState


@opens
async def connect(
    hubs: str = "localhost",
    *,
    ca: PathOrPem | None = None,
    key: Key | PathOrPem | None = None,
    certificate: PathOrPem | None = None,
    token: Token | None = None,
    proxy: str | None = None,
    proxy_from_env: bool = False,
    timeout: float = 5.0,
    reconnect: bool = True,
    wait_for_hub: bool = False,
    sealed_only: bool = False,
    only_from: Iterable[str] | None = None,
    inbox_limit: int = 2 << 20,
) -> Client:
    """Connects to a hub, and gives the client. As a context manager, it also closes the client afterwards.

    Args:
        hubs: `HOST`, `HOST:PORT` or `[::1]:PORT`, bare or after `tls://`, or after `tcp://` for no TLS. The port
            defaults to 3030. Several, with commas between them, are tried in turn.
        ca: What to trust in place of the system's roots: a path, or PEM text. The hub's certificate is always checked.
        key: The key to prove, which gives the client its `k.` address: a `Key`, a path, or PEM text.
        certificate: A client certificate chain, for a hub that asks for one. Its key is `key`, or is in the same file.
        token: A JWT, the path of a file with one, or a function that gives one, which may be async. A file or function
            is asked before each connection, and again when half the time that the token has left is over.
        proxy: An HTTP proxy to tunnel every connection through: `http://HOST:PORT` or `http://USER:PASSWORD@HOST:PORT`.
            If it fails, the hub is not dialled directly. Empty text is the same as None.
        proxy_from_env: With no `proxy`, whether to use the one in `https_proxy` or `HTTPS_PROXY`. That applies only to
            TLS, and not to loopback or to the hosts in `no_proxy` or `NO_PROXY`.
        timeout: The seconds that each step of connecting, and each call, may take.
        reconnect: Whether to connect again when the connection is lost. A client that is denied ends either way.
        wait_for_hub: Whether to keep trying until the first connection is made.
        sealed_only: Rejects every message that is not sealed, which includes all to groups and numbers.
        only_from: Rejects every message that is not sealed by one of these `k.` addresses.
        inbox_limit: The bytes that may wait unread in each inbox, a message counting 256 more than its payload.
    """
    locations, credentials = parse_locations(hubs), Credentials(ca, key, certificate)
    proxies = choose_proxies(locations, proxy, proxy_from_env)
    if not timeout > 0 or not 0 < inbox_limit <= 1 << 48:
        raise SetupError("timeout and inbox_limit must be above zero, and inbox_limit at most 2**48")
    allowed = None if only_from is None else _keys([only_from] if isinstance(only_from, str) else only_from)
    source = None if token is None else TokenSource(token)
    identity = await in_thread(credentials.identity)
    state = ClientState(identity, seconds("timeout", timeout), int(inbox_limit), sealed_only, allowed)
    supervisor = Supervisor(
        state, locations, proxies, credentials, source, reconnect=reconnect, wait_for_hub=wait_for_hub
    )
    client = Client(state, supervisor)
    try:
        await client.connected()
    except BaseException:
        supervisor.stop()
        raise
    return client


def _keys(addresses: Iterable[str]) -> frozenset[str]:
    keys = set()
    for address in addresses:
        key = parse_key(address.strip())
        if key is None:
            raise SetupError(f"{quoted(address)} in only_from is not a key's address: k. and 43 more characters")
        keys.add(key)
    return frozenset(keys)
