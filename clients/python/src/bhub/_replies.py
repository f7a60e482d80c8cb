"""Sends the responses to other clients' messages, and holds those that find no room.

A reply waits here and not at the hub, where one requester that does not read would hold up the replies to all others.
"""

import asyncio
import functools
from collections import deque
from time import monotonic

from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from ._calls import Call, log
from ._connection.frames import CLEAR, ERROR, RESPONSE, bytes_head, command, message_template
from ._errors import Error, Status, client_closed, copied, refused, status_of
from ._identity.seal import seal_reply
from ._signal import Signal
from ._state import ClientState

ENDPOINT_CLOSED = "it no longer receives at that endpoint"

_MOST_HELD = 64 << 20
_HELD_OVERHEAD = 1 << 10
_FIRST_PAUSE = 0.001
_LONGEST_PAUSE = 0.5


@functools.lru_cache(4096)
def _template(address: str, flags: int, is_lazy: bool) -> tuple[bytes, bytes]:
    return message_template(address, True, flg=flags, laz=is_lazy)


class ReplyTo:
    """What is needed to respond to one message. A drain waits until it is answered, dropped or out of time."""

    __slots__ = ("replies", "address", "message_id", "until", "key", "is_answered")

    def __init__(self, replies: "Replies", address: str, message_id: bytes, ttl: int, key: AESGCM | None) -> None:
        self.replies, self.address, self.message_id, self.key = replies, address, message_id, key
        self.until = replies.state.unanswered[id(self)] = monotonic() + min(ttl, 3_600_000) / 1000
        self.is_answered = False

    def __del__(self) -> None:
        self.replies.state.unanswered.pop(id(self), None)

    def encode(self, flags: int, payload: bytes, is_lazy: bool) -> bytes:
        if self.key is None:
            flags |= RESPONSE | CLEAR
        else:
            flags |= RESPONSE
            payload = seal_reply(self.key, self.message_id, flags, payload)
        head, middle = _template(self.address, flags, is_lazy)
        return b"".join((head, self.message_id, middle, bytes_head(len(payload)), payload))

    def confirm(self) -> None:
        self._send_short(0, b"")

    def decline(self, why: str) -> None:
        self._send_short(ERROR, why.encode())

    def _send_short(self, flags: int, payload: bytes) -> None:
        """The hub always has room for a response of up to 200 bytes, so its receipt is not needed."""
        state = self.replies.state
        state.calls.send_internal(self.encode(flags, payload, True))
        state.unanswered.pop(id(self), None)


class _Reply:
    """One reply on its way, until the hub has queued it or its requester has given up."""

    __slots__ = ("reply_to", "flags", "payload", "outcome")

    def __init__(self, reply_to: ReplyTo, flags: int, payload: bytes) -> None:
        self.reply_to, self.flags, self.payload, self.outcome = reply_to, flags, payload, Call()

    def __call__(self, call: Call, error: Error | None) -> None:
        """Takes the hub's answer to the first attempt."""
        if error is not None and status_of(error) == Status.NO_BUFFER:
            self.reply_to.replies.hold(self)
        else:
            self.finish(call.result, error)

    def finish(self, receipt: object, error: Error | None) -> None:
        if error is not None:
            log.info("a reply was not delivered: %s", error)
        self.reply_to.replies.state.unanswered.pop(id(self.reply_to), None)
        self.outcome.finish(receipt, error)


class Replies:
    def __init__(self, state: ClientState) -> None:
        self.state = state
        self.held: dict[str, deque[_Reply]] = {}
        self._held_bytes: dict[str, int] = {}
        self._total_held = 0
        self._emptied = Signal()

    def start(self, reply_to: ReplyTo, flags: int, payload: bytes) -> Call:
        calls, reply = self.state.calls, _Reply(reply_to, flags, payload)
        reply_to.is_answered = True
        # Requests arrive as soon as their endpoint is open again, while the rest is still being restored.
        if calls.refusal is not None and (calls.is_closing or not calls.is_up):
            reply.finish(None, copied(calls.refusal))
        else:
            call = Call()
            call.on_answer = reply
            calls.start(call, reply_to.encode(flags, payload, self.state.hub.may_be_lazy(calls.timeout)), calls.timeout)
        return reply.outcome

    async def flush(self) -> None:
        """Returns once no reply is waiting for room."""
        # A refusal comes before the answer to a later ping.
        if self.state.calls.pending:
            await self.state.calls.call(command("pi"))
        await self._emptied.until(lambda: not self.held)

    def hold(self, reply: _Reply) -> None:
        requester = reply.reply_to.address.partition("/")[0]
        if requester not in self.held:
            self.held[requester], self._held_bytes[requester] = deque(), 0
            self.state.spawn(self._retry(requester))
        self.held[requester].append(reply)
        self._count(requester, reply, 1)
        while self._total_held > _MOST_HELD:
            largest = max(self._held_bytes, key=self._held_bytes.__getitem__)
            dropped = self.held[largest].pop()
            self._count(largest, dropped, -1)
            dropped.reply_to.decline("too many replies are waiting for you to read them")
            dropped.finish(None, refused(Status.NO_BUFFER, "the requester does not read its replies"))

    def _count(self, requester: str, reply: _Reply, sign: int) -> None:
        self._held_bytes[requester] += sign * (len(reply.payload) + _HELD_OVERHEAD)
        self._total_held += sign * (len(reply.payload) + _HELD_OVERHEAD)

    async def _retry(self, requester: str) -> None:
        """Each attempt sends a whole reply, so only one for each requester is tried at a time."""
        held = self.held[requester]
        try:
            while held:
                reply = held.popleft()
                self._count(requester, reply, -1)
                try:
                    reply.finish(await self._send_when_there_is_room(reply), None)
                except Error as error:
                    reply.finish(None, error)
        finally:
            for reply in held:
                self._count(requester, reply, -1)
                reply.finish(None, client_closed())
            del self.held[requester], self._held_bytes[requester]
            self._emptied.notify()

    async def _send_when_there_is_room(self, reply: _Reply) -> object:
        pause = _FIRST_PAUSE
        while monotonic() + pause < reply.reply_to.until:
            await asyncio.sleep(pause)
            try:
                return await self.state.calls.call(reply.reply_to.encode(reply.flags, reply.payload, False), "MS")
            except Error as error:
                if status_of(error) != Status.NO_BUFFER:
                    raise
            pause = min(2 * pause, _LONGEST_PAUSE)
        raise refused(Status.NO_BUFFER, "the requester had no room for the reply in time")
