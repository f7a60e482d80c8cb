"""A byte stream to a hub, with or without TLS.

TLS runs here on memory buffers, because asyncio's own TLS transport cannot end one direction and go on reading, which
is how a client leaves cleanly.
"""

import asyncio
import contextlib
import ssl
from collections.abc import Callable
from typing import cast

from .._errors import DeniedError, DisconnectedError, Error, ProtocolError

_READ_SIZE = 64 << 10
_LARGEST_RECORD = 16 << 10

# What a hub means by each TLS alert about the client's certificate, by the end of OpenSSL's name for it.
_REFUSALS = {
    "ALERT_CERTIFICATE_REQUIRED": "this hub admits only clients with a certificate; give certificate= and key=",
    "ALERT_UNKNOWN_CA": "the hub does not trust the CA that signed the client certificate",
    "ALERT_CERTIFICATE_REVOKED": "the client certificate has been revoked",
    "ALERT_CERTIFICATE_EXPIRED": "the client certificate has expired, or is not valid yet",
    "ALERT_BAD_CERTIFICATE": "the hub refused the client certificate; its log says why",
    "ALERT_CERTIFICATE_UNKNOWN": "the hub refused the client certificate; its log says why",
    "ALERT_UNSUPPORTED_CERTIFICATE": "the client certificate is not one for a TLS client",
    "ALERT_DECRYPT_ERROR": "the hub cannot verify the client certificate; another CA of the same name may have made it",
    "ALERT_ACCESS_DENIED": "the hub does not admit the client certificate",
}


def explain_failure(failure: BaseException | None) -> Error:
    """Why a stream has ended, in plain words."""
    if failure is None:
        return DisconnectedError("the hub closed the connection")
    reason = getattr(failure, "reason", None) or ""
    refusal = next((text for alert, text in _REFUSALS.items() if reason.endswith(alert)), None)
    why = reason.lower().replace("_", " ") or getattr(failure, "strerror", None) or failure
    error = DeniedError(refusal) if refusal else DisconnectedError(f"the connection to the hub failed: {why}")
    error.__cause__ = failure
    return error


class Stream(asyncio.BufferedProtocol):
    """Hands what arrives to `on_data`, which ends the stream by raising an `Error`."""

    transport: asyncio.Transport

    def __init__(self, tls: ssl.SSLContext | None, host: str) -> None:
        loop = asyncio.get_running_loop()
        self._incoming, self._outgoing = ssl.MemoryBIO(), ssl.MemoryBIO()
        self._tls = tls.wrap_bio(self._incoming, self._outgoing, server_hostname=host) if tls else None
        self._buffer = memoryview(bytearray(_READ_SIZE))
        self._can_write = True
        self._early = bytearray()
        self._on_data: Callable[[bytes], None] = self._early.extend
        self.on_writable: Callable[[], None] = lambda: None
        self.is_blocked = False
        self.ready: asyncio.Future[None] = loop.create_future()
        """Done once the handshake is over, or the stream has ended."""
        self.ended: asyncio.Future[Error] = loop.create_future()

    def start(self, on_data: Callable[[bytes], None]) -> None:
        """Call this as soon as the stream is ready."""
        self._on_data = on_data
        if self._early:
            self._deliver(bytes(self._early))

    def write(self, data: bytes) -> bool:
        """False if nothing more can be written."""
        if not self._can_write or self.transport.is_closing():
            return False
        if self._tls is not None:
            try:
                written = self._tls.write(data)
                while written < len(data):
                    written += self._tls.write(memoryview(data)[written:])
            except ssl.SSLError as failure:
                self.abort(explain_failure(failure))
                return False
            data = self._outgoing.read()
        self.transport.write(data)
        return True

    def end_writing(self) -> None:
        if self._can_write and not self.transport.is_closing():
            self._can_write = False
            # `unwrap` writes the closing alert, and then fails because the hub's has not come.
            if self._tls is not None:
                with contextlib.suppress(ssl.SSLError):
                    self._tls.unwrap()
                self.transport.write(self._outgoing.read())
            with contextlib.suppress(OSError):
                self.transport.write_eof()

    def abort(self, error: Error) -> None:
        self._can_write = False
        if not self.ended.done():
            self.ended.set_result(error)
        if not self.ready.done():
            self.ready.set_result(None)
        self.transport.abort()

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.transport = cast(asyncio.Transport, transport)
        if self._tls is None:
            self.ready.set_result(None)
        else:
            self._shake_hands(self._tls)

    def connection_lost(self, exc: Exception | None) -> None:
        self.abort(explain_failure(exc))

    def pause_writing(self) -> None:
        self.is_blocked = True

    def resume_writing(self) -> None:
        self.is_blocked = False
        self.on_writable()

    def eof_received(self) -> None:
        self.abort(explain_failure(None))

    def get_buffer(self, sizehint: int) -> memoryview:
        return self._buffer

    def buffer_updated(self, nbytes: int) -> None:
        tls, incoming = self._tls, self._incoming
        if tls is None:
            return self._deliver(bytes(self._buffer[:nbytes]))
        incoming.write(self._buffer[:nbytes])
        if not self.ready.done() and not self._shake_hands(tls):
            return
        records, ending = [], None
        try:
            while incoming.pending:
                record = tls.read(_LARGEST_RECORD)
                if not record:
                    raise ssl.SSLZeroReturnError
                records.append(record)
        except ssl.SSLWantReadError:
            pass
        except ssl.SSLZeroReturnError:
            ending = explain_failure(None)
        except ssl.SSLError as failure:
            ending = explain_failure(failure)
        # Even with no whole record, this shows that the hub is alive.
        self._deliver(b"".join(records))
        if ending is not None:
            self.abort(ending)

    def _deliver(self, data: bytes) -> None:
        try:
            self._on_data(data)
        except Error as error:
            self.abort(error)
        if len(self._early) > 16 * _READ_SIZE:
            self.abort(ProtocolError("the other end talks without being asked, so it is not a hub"))

    def _shake_hands(self, tls: ssl.SSLObject) -> bool:
        try:
            tls.do_handshake()
        except ssl.SSLError as failure:
            self.transport.write(self._outgoing.read())
            if not isinstance(failure, ssl.SSLWantReadError):
                self.abort(explain_failure(failure))
            return False
        self.transport.write(self._outgoing.read())
        self.ready.set_result(None)
        return True
