"""Reads the address of a hub."""

import ipaddress
import re
from typing import NamedTuple

from .._errors import SetupError, quoted

_DEFAULT_PORT = 3030
_HOST_NAME = re.compile(r"(?:[A-Za-z0-9_-]{1,63}\.)*[A-Za-z0-9_-]{1,63}\.?")


class Location(NamedTuple):
    host: str
    port: int
    uses_tls: bool

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"


def parse_locations(text: str) -> list[Location]:
    """Reads `HOST`, `HOST:PORT` or `[::1]:PORT`, bare or after `tls://` or `tcp://`, with commas between several."""
    if not isinstance(text, str):
        raise TypeError(f"hubs is text, with commas between several addresses, not {type(text).__name__}")
    if "@" in text:
        raise SetupError("a hub's address holds no user name or password; a client shows a key or a token instead")
    return [_parse_location(each.strip()) for each in text.split(",")]


def _parse_location(text: str) -> Location:
    scheme, _, rest = text.rpartition("://")
    try:
        if scheme.lower() not in ("", "tls", "tcp"):
            raise SetupError(
                "this package speaks tls:// and tcp://; give the port of a listener that is not for WebSocket"
            )
        host, port = split_host(rest.removesuffix("/"))
    except SetupError as why:
        raise SetupError(f"{quoted(text.partition('?')[0])} is not a hub's address: {why}") from None
    return Location(host, port or _DEFAULT_PORT, scheme.lower() != "tcp")


def split_host(text: str) -> tuple[str, int | None]:
    """The host, with no brackets, and the port if there is one. An error quotes none of the text."""
    host, colon, port = text.rpartition(":")
    if not colon or text.endswith("]") or _is_ipv6(text):
        host, port = text, ""
    elif not (re.fullmatch("[0-9]{1,5}", port) and 0 < int(port) < 65536):
        raise SetupError("the port must be a number from 1 to 65535, with nothing after it")
    if host.startswith("[") and host.endswith("]"):
        host = host[1:-1]
    if not (_HOST_NAME.fullmatch(host) or _is_ipv6(host)):
        raise SetupError("write HOST, HOST:PORT or [::1]:PORT")
    return host, int(port) if port else None


def _is_ipv6(text: str) -> bool:
    try:
        zone = ipaddress.IPv6Address(text).scope_id
    except ValueError:
        return False
    return zone is None or bool(_HOST_NAME.fullmatch(zone))
