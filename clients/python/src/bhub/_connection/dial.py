"""Reaches a hub: its address, the TCP connection, and the TLS handshake with each failure in plain words."""

import asyncio
import errno
import ipaddress
import os
import re
import socket
import ssl
from typing import NamedTuple

from .._errors import (
    CertificateError,
    DeniedError,
    Error,
    SetupError,
    TlsError,
    UnreachableError,
    client_closed,
    quoted,
    timed_out,
)
from .credentials import Credentials
from .stream import Stream

_DEFAULT_PORT = 3030
_HEAD_START = 0.25  # How long one of a host's addresses has before the next is tried beside it (RFC 8305).
_HOST_NAME = re.compile(r"(?:[A-Za-z0-9_-]{1,63}\.)*[A-Za-z0-9_-]{1,63}\.?")

# OpenSSL's codes for a certificate that is out of its dates, and for one with other names.
_WRONG_TIME = (9, 10)
_WRONG_NAME = (62, 64)


class Location(NamedTuple):
    host: str
    port: int
    uses_tls: bool

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"


def parse_locations(text: str) -> list[Location]:
    """Reads `HOST`, `HOST:PORT` or `[::1]:PORT`, bare or after `tls://` or `tcp://`, with commas between several."""
    if "@" in text:
        raise SetupError("a hub's address holds no user name or password; a client shows a key or a token instead")
    return [_parse_location(each.strip()) for each in text.split(",")]


def _parse_location(text: str) -> Location:
    def wrong(why: str) -> SetupError:
        return SetupError(f"{quoted(text.partition('?')[0])} is not a hub's address: {why}")

    scheme, _, rest = text.rpartition("://")
    if scheme.lower() not in ("", "tls", "tcp"):
        raise wrong("this package speaks tls:// and tcp://; give the port of a listener that is not for WebSocket")
    rest = rest.removesuffix("/")
    host, colon, port = rest.rpartition(":")
    if not colon or rest.endswith("]") or _is_ipv6(rest):
        host, port = rest, str(_DEFAULT_PORT)
    if not (re.fullmatch("[0-9]{1,5}", port) and 0 < int(port) < 65536):
        raise wrong("the port must be a number from 1 to 65535, with nothing after it")
    if host.startswith("[") and host.endswith("]"):
        host = host[1:-1]
    if not (_HOST_NAME.fullmatch(host) or _is_ipv6(host)):
        raise wrong("write HOST, HOST:PORT or [::1]:PORT")
    return Location(host, int(port), scheme.lower() != "tcp")


def _is_ipv6(text: str) -> bool:
    try:
        ipaddress.IPv6Address(text)
    except ValueError:
        return False
    return True


async def dial(hub: Location, credentials: Credentials, timeout: float) -> tuple[Stream, str | None]:
    """A stream that is ready for the hello, and the address of the client certificate that the hub was shown."""
    tls, certified = await asyncio.to_thread(credentials.tls) if hub.uses_tls else (None, None)
    stream = await _connect(hub, tls, timeout)
    try:
        await asyncio.wait([stream.ready], timeout=timeout)
        if not stream.ready.done():
            raise timed_out("the hub", timeout)
        if tls is not None and stream.ended.done():
            raise _explain_handshake(stream.ended.result(), hub, credentials.has_ca)
    except BaseException:
        stream.abort(client_closed())
        raise
    return stream, certified


async def _connect(hub: Location, tls: ssl.SSLContext | None, timeout: float) -> Stream:
    try:
        async with asyncio.timeout(timeout):
            _, stream = await asyncio.get_running_loop().create_connection(
                lambda: Stream(tls, hub.host.removesuffix(".")), hub.host, hub.port, happy_eyeballs_delay=_HEAD_START
            )
    except TimeoutError:
        raise timed_out("the hub", timeout) from None
    except socket.gaierror as error:
        raise UnreachableError(f"the name cannot be looked up: {error.strerror}") from error
    except OSError as error:
        # When several addresses fail, asyncio gives their numbers only as text.
        if f"[Errno {errno.ECONNREFUSED}]" in str(error) or isinstance(error, ConnectionRefusedError):
            raise UnreachableError("connection refused; is bhd running, and listening there?") from error
        raise UnreachableError(os.strerror(error.errno) if error.errno else str(error)) from error
    return stream


def _explain_handshake(ending: Error, hub: Location, has_ca: bool) -> Error:
    cause = ending.__cause__
    error: Error
    if isinstance(ending, DeniedError):
        return ending
    if isinstance(cause, ssl.SSLCertVerificationError):
        if cause.verify_code in _WRONG_NAME:
            why = f"is not for {hub.host}; dial a name that it has, or add this one to names in the hub's [tls]"
        elif cause.verify_code in _WRONG_TIME:
            why = "has expired or is not valid yet; check this machine's clock and the hub's"
        elif has_ca:
            why = f"is not signed by the given CA ({cause.verify_message}); give ca= the ca.pem of this hub"
        else:
            why = f"is not signed by a CA that this system trusts ({cause.verify_message}); give ca= the hub's ca.pem"
        error = CertificateError(f"the hub's certificate {why}")
    elif isinstance(cause, ssl.SSLError):
        why = (cause.reason or "unknown").lower().replace("_", " ")
        error = TlsError(f"TLS failed ({why}); check the port, or use tcp:// for a listener with no TLS")
    else:
        error = UnreachableError("it hung up during the TLS handshake; it may be full, or may not speak TLS (tcp://)")
    error.__cause__ = cause
    return error
