"""Reaches a hub: the TCP connection, any tunnel, and the TLS handshake, with each failure in plain words."""

import asyncio
import os
import socket
import ssl

from .._errors import CertificateError, DeniedError, Error, TlsError, UnreachableError, client_closed, timed_out
from .background import in_thread
from .credentials import Credentials
from .location import Location
from .proxy import Proxy
from .stream import Stream
from .tcp import open_socket
from .tunnel import Tunnel

# OpenSSL's codes for a certificate that is out of its dates, and for one with other names.
_WRONG_TIME = (9, 10)
_WRONG_NAME = (62, 64)


async def dial(
    hub: Location, proxy: Proxy | None, credentials: Credentials, timeout: float
) -> tuple[Stream, str | None]:
    """A stream that is ready for the hello, and the address of the client certificate that the hub was shown."""
    tls, certified = await in_thread(credentials.tls) if hub.uses_tls else (None, None)
    stream = Stream(tls, hub.host.removesuffix("."))
    if proxy is None:
        await _connect(hub, stream, timeout, "the hub", "bhd")
    else:
        await _connect_through(proxy, hub, stream, timeout)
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


async def _connect(
    to: Location, protocol: asyncio.BaseProtocol, timeout: float, who: str, program: str
) -> asyncio.Transport:
    try:
        async with asyncio.timeout(timeout):
            connection = await open_socket(to.host, to.port)
            transport, _ = await asyncio.get_running_loop().create_connection(lambda: protocol, sock=connection)
    except TimeoutError:
        raise timed_out(who, timeout) from None
    except socket.gaierror as error:
        raise UnreachableError(f"the name cannot be looked up: {error.strerror}") from error
    except ConnectionRefusedError as error:
        raise UnreachableError(f"connection refused; is {program} running, and listening there?") from error
    except OSError as error:
        raise UnreachableError(os.strerror(error.errno) if error.errno else str(error)) from error
    return transport


async def _connect_through(proxy: Proxy, hub: Location, stream: Stream, timeout: float) -> None:
    tunnel, who = Tunnel(proxy, hub, stream), f"the proxy {proxy.location}"
    try:
        transport = await _connect(proxy.location, tunnel, timeout, who, "it")
    except UnreachableError as error:
        raise UnreachableError(f"{who} cannot be reached: {error}") from error.__cause__
    try:
        await asyncio.wait([tunnel.failure], timeout=timeout)
        if not tunnel.failure.done():
            raise timed_out(who, timeout)
        if (why := tunnel.failure.result()) is not None:
            raise UnreachableError(f"{who} {why}")
    except BaseException:
        transport.abort()
        raise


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
