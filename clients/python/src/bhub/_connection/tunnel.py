"""Asks an HTTP proxy for a tunnel to a hub, with `CONNECT` (RFC 9110 section 9.3.6)."""

import asyncio
import base64
import re
from typing import cast

from .._errors import printable
from .location import Location
from .proxy import Proxy
from .stream import Stream

_LONGEST_HEAD = 64 << 10
_END_OF_HEAD = re.compile(rb"\n\r?\n")
_STATUS_LINE = re.compile(rb"HTTP/1\.[01] +([0-9]{3})(?: ([^\r\n]*))?\r?\n")


class Tunnel(asyncio.Protocol):
    """Hands its transport to the stream once the proxy has agreed. The proxy looks up the hub's name."""

    _transport: asyncio.Transport

    def __init__(self, proxy: Proxy, hub: Location, stream: Stream) -> None:
        self._login, self._hub, self._stream = proxy.login, hub, stream
        self._received = b""
        self.failure: asyncio.Future[str | None] = asyncio.get_running_loop().create_future()
        """What the proxy did wrong, or None once the tunnel is open."""

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        request = f"CONNECT {self._hub} HTTP/1.1\r\nHost: {self._hub}\r\n".encode()
        if self._login is not None:
            request += b"Proxy-Authorization: Basic %b\r\n" % base64.b64encode(self._login)
        self._transport.write(request + b"\r\n")

    def connection_lost(self, exc: Exception | None) -> None:
        self._fail("hung up without an answer")

    def data_received(self, data: bytes) -> None:
        self._received += data
        while not self.failure.done():
            end = _END_OF_HEAD.search(self._received, 0, _LONGEST_HEAD)
            if end is None and len(self._received) < _LONGEST_HEAD and b"HTTP/".startswith(self._received[:5]):
                return
            status = _STATUS_LINE.match(self._received)
            if end is None or status is None:
                return self._fail("does not speak HTTP")
            code, self._received = int(status[1]), self._received[end.end() :]
            if code // 100 == 2:
                self._open()
            elif code // 100 != 1:  # An interim response is followed by another.
                self._fail(self._explain(code, status[2] or b""))

    def _open(self) -> None:
        # A hub says nothing before its client does.
        if self._received:
            return self._fail("answered with a page, and not with a tunnel")
        self.failure.set_result(None)
        self._transport.set_protocol(self._stream)
        self._stream.connection_made(self._transport)

    def _fail(self, why: str) -> None:
        if not self.failure.done():
            self.failure.set_result(why)
        self._transport.abort()

    def _explain(self, code: int, reason: bytes) -> str:
        if self._login is not None:
            if code in (401, 407):
                return "refused the user name or password"
            secrets = self._login.partition(b":")[2], base64.b64encode(self._login)
            if any(secret and secret in reason for secret in secrets):
                reason = b""
        if code == 407:
            return "asks for a password; write it as http://USER:PASSWORD@HOST:PORT"
        if code == 403 and self._hub.port != 443:
            return "refused with 403; many proxies allow only port 443"
        return f"answered {code} {printable(reason.decode(errors='replace'), 100)}".rstrip()
