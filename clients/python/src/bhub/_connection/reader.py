"""Cuts the hub's stream into frames.

Messages and good receipts, which are nearly all of it, are matched as the hub writes them. Any other frame, or any
other spelling of those, takes the general path. A test holds the two paths equal.
"""

import re
import struct
from collections.abc import Iterable
from typing import NoReturn, Protocol

from .._arguments import parse_key
from .._errors import ProtocolError
from .._message import Contact
from .frames import FRAME_OVERHEAD, LARGEST_PAYLOAD, MOST_IN_A_FRAME, NO_ID, Fields, Scanner, malformed

_START = rb"\xa3gbhubver\x01bid(?:\x1a....|\x19..|\x18.|[\x00-\x17])"
_COMMAND = re.compile(_START + rb"b(..)", re.DOTALL)
_MESSAGE = re.compile(
    _START
    + rb"bMI(.csrc.(?:.{0,8}?ckey\x78\x2d.{45})?.{0,1200}?cflg(?:[\x00-\x17]|\x18.))"
    + rb"(?:cmid\x50(.{16}))?cmsg(?:\x58(.)|([\x40-\x57]|\x59..|\x5a....))",
    re.DOTALL,
)
_RECEIPTS = re.compile(rb"(?:\xa3gbhubver\x01bid\x1a....bMS\xa2csta\x00ccnt\x01)+", re.DOTALL)
_LONG_SNAPSHOT = re.compile(_START + rb"bPR\xa2cgrp(?:[\x61-\x77]|\x78.)([\w.@-]{1,64})call\x9a(....)", re.DOTALL)
_RECEIPT_ID = struct.Struct(">14xI14x")

_MOST_HEADERS = 4096

# The most bytes and items in a frame.
_BEFORE_HELLO = FRAME_OVERHEAD, FRAME_OVERHEAD
_ORDINARY = (1 << 20) + FRAME_OVERHEAD, FRAME_OVERHEAD
_LIMITS = {
    b"MI": (LARGEST_PAYLOAD + FRAME_OVERHEAD, FRAME_OVERHEAD),
    b"KI": (LARGEST_PAYLOAD + FRAME_OVERHEAD, FRAME_OVERHEAD),
    b"MS": (64 * MOST_IN_A_FRAME + FRAME_OVERHEAD, 2 * MOST_IN_A_FRAME + FRAME_OVERHEAD),
    b"PR": (64 * MOST_IN_A_FRAME + FRAME_OVERHEAD, 5 * MOST_IN_A_FRAME + FRAME_OVERHEAD),
}


class Header:
    """The fields of an `MI` other than its id and payload. Consecutive messages usually have the same."""

    __slots__ = ("sender", "group", "endpoint", "ttl", "flags", "return_address", "has_id")

    def __init__(self, body: Fields) -> None:
        self.sender = Contact(body.number("src"), parse_key(body.text("key")))
        self.group, self.endpoint = body.text("grp") or None, body.text("ept")
        self.ttl, self.flags = body.number("ttl", 0), body.number("flg", 0)
        self.return_address = f"{self.sender.id}/{body.text('ret')}" if body.text("ret") else str(self.sender.id)
        self.has_id = body.has("mid")
        if self.flags > 255:
            raise malformed("a message has flags that do not exist")


class Handler(Protocol):
    has_hello: bool

    def expects_lists(self, command: bytes) -> bool: ...
    def on_message(self, header: Header, message_id: bytes, payload: bytes) -> None: ...
    def on_sent(self, frame_ids: Iterable[tuple[int]]) -> None: ...
    def on_frame(self, frame: Fields) -> None: ...
    def refuse_snapshot(self, group: str) -> NoReturn: ...


class Reader:
    def __init__(self, handler: Handler) -> None:
        self._handler = handler
        self._headers: dict[bytes, Header] = {}
        self._scanner: Scanner | None = None
        self._needed = 0
        self.partial = bytearray()
        """The start of a frame whose end has not come."""

    def feed(self, data: bytes) -> bool:
        """Hands on every frame that is now whole. False if there was none."""
        scanned = None
        if self.partial:
            self.partial += data
            if len(self.partial) < self._needed:
                return False
            scanned = self._scanner
            if scanned is not None and not scanned.advance(self.partial, 0, *self._limits(self.partial, 0)):
                self._needed = scanned.needed
                return False
            data, self.partial, self._scanner = bytes(self.partial), bytearray(), None
        elif not self._handler.has_hello:
            _check_first_bytes(data)

        handler, headers, position, size = self._handler, self._headers, 0, len(data)
        on_message, match_message = handler.on_message, _MESSAGE.match
        while position < size:
            if handler.has_hello:
                if found := match_message(data, position):
                    fields, message_id, short_length, length = found.groups()
                    header = headers.get(fields) or self._read_header(fields, message_id is not None)
                    start = found.end()
                    end = start + (short_length[0] if short_length else _length(length))
                    if header and header.has_id == (message_id is not None) and end - start <= LARGEST_PAYLOAD:
                        if end > size:
                            self._needed = end - position
                            break
                        on_message(header, message_id or NO_ID, data[start:end])
                        position = end
                        continue
                elif found := _RECEIPTS.match(data, position):
                    handler.on_sent(_RECEIPT_ID.iter_unpack(found[0]))
                    position = found.end()
                    continue
            scanner = scanned if scanned is not None and position == 0 else Scanner()
            if not scanner.advance(data, position, *self._limits(data, position)):
                self._scanner, self._needed = scanner, scanner.needed
                break
            handler.on_frame(scanner.decode(data, position))
            position += scanner.needed
        if position < size:
            self.partial += memoryview(data)[position:]
        return position > 0

    def _limits(self, data: bytes | bytearray, start: int) -> tuple[int, int]:
        if not self._handler.has_hello:
            return _BEFORE_HELLO
        found = _COMMAND.match(data, start)
        command = bytes(found[1]) if found else b""
        if command in (b"MS", b"PR") and not self._handler.expects_lists(command):
            return _ORDINARY
        if command == b"PR" and (found := _LONG_SNAPSHOT.match(data, start)):
            if int.from_bytes(found[2]) > MOST_IN_A_FRAME:
                self._handler.refuse_snapshot(found[1].decode())
        return _LIMITS.get(command, _ORDINARY)

    def _read_header(self, fields: bytes, has_id: bool) -> Header | None:
        """None unless these bytes, with an id and a payload after them, are exactly one map."""
        body, scanner = fields + (b"cmid\x50" + NO_ID if has_id else b"") + b"cmsg\x40", Scanner()
        try:
            if not scanner.advance(body, 0, *_ORDINARY) or scanner.needed != len(body):
                return None
            decoded = scanner.decode(body, 0)
            # With this many keys and no other, the pattern cannot have matched inside some value.
            known = decoded.values.keys() <= {"src", "key", "ret", "grp", "ept", "ttl", "flg", "mid", "msg"}
            last = list(decoded.values)[-2 - has_id :] == (["flg", "mid", "msg"] if has_id else ["flg", "msg"])
            if not (known and last and body[0] == 0xA0 + len(decoded.values) and decoded.values["msg"] == b""):
                return None
            header = Header(decoded)
        except ProtocolError:
            return None
        if len(self._headers) >= _MOST_HEADERS:
            self._headers.clear()
        self._headers[fields] = header
        return header


def _length(head: bytes) -> int:
    return head[0] & 31 if len(head) == 1 else int.from_bytes(head[1:])


def _check_first_bytes(data: bytes) -> None:
    if data.startswith(b"\x15\x03"):
        raise ProtocolError("it expects TLS; write tls:// in place of tcp://")
    if data.startswith(b"HTTP/"):
        raise ProtocolError("it speaks HTTP or WebSocket; give the port of the hub's stream listener")
