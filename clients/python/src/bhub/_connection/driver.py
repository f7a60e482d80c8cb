"""Runs one connection: it passes on what arrives, pings, notices silence, and bounds what a hub can make it hold."""

import asyncio
from time import monotonic

from .._errors import DisconnectedError, ProtocolError
from .._replies import Replies
from .._state import ClientState
from .dispatch import Dispatcher
from .frames import command
from .reader import Reader
from .stream import Stream

_OVERDRAFT = 128 << 20  # What an honest hub may send beyond its credit: a whole queue at shutdown, or a large message.
_BEFORE_HELLO = 16 << 20
_SLOW_FRAME = 1.0  # A frame that takes longer than this to arrive shows that the link is slow.
_CHECK_MEMORY_EVERY = 256 << 10


class Driver:
    def __init__(self, state: ClientState, replies: Replies, stream: Stream) -> None:
        self._state, self._calls, self._stream = state, state.calls, stream
        self._dispatcher = Dispatcher(state, replies)
        self._reader = Reader(self._dispatcher)
        self._last_sign_of_life = self._last_ping = self._frame_started = self._next_tick = monotonic()
        self._left_over = state.memory()
        self._unchecked = 0
        self._last_unsent = 0
        self._is_paused = False
        self._timer: asyncio.Handle = state.calls.loop.call_soon(self._tick)
        stream.ended.add_done_callback(lambda _: self._timer.cancel())
        stream.on_writable = self._on_writable
        state.calls.stream = stream
        stream.start(self._on_data)

    def _on_data(self, data: bytes) -> None:
        self._last_sign_of_life = now = monotonic()
        was_partial = bool(self._reader.partial)
        if was_partial and now >= self._frame_started + _SLOW_FRAME and self._dispatcher.has_hello:
            self._calls.last_download = now
        if self._reader.feed(data) or not was_partial:
            self._frame_started = now
        self._calls.note_answers(now)
        self._unchecked += len(data)
        if self._unchecked >= _CHECK_MEMORY_EVERY:
            self._check_memory()

    def _on_writable(self) -> None:
        self._last_sign_of_life = self._calls.last_upload = monotonic()
        self._calls.flush()

    def _check_memory(self) -> None:
        state, self._unchecked = self._state, 0
        credit = state.inbox_limit * min(max(len(state.inboxes), 1), 1024)
        if self._calls.internal_bytes > 2 * credit + (16 << 20):
            return self._stream.abort(ProtocolError("the hub keeps asking, and reads no answer"))
        most = credit + _OVERDRAFT
        if not self._dispatcher.has_hello:
            most = min(most, self._left_over + _BEFORE_HELLO)
        is_full = state.memory() >= most
        if is_full != self._is_paused:
            self._is_paused = is_full
            (self._stream.transport.pause_reading if is_full else self._stream.transport.resume_reading)()

    def _tick(self) -> None:
        if self._stream.ended.done():
            return
        now, silence = monotonic(), self._state.hub.silence if self._calls.is_up else None
        unsent = self._stream.transport.get_write_buffer_size()
        if unsent < self._last_unsent:
            self._last_sign_of_life = self._calls.last_upload = now
        self._last_unsent = unsent
        # Time in which the program has blocked the event loop, or left messages unread, is not the hub's silence.
        blocked = max(now - self._next_tick, 0)
        self._last_sign_of_life = now if self._is_paused else min(self._last_sign_of_life + blocked, now)
        self._check_memory()
        if silence is not None:
            if now >= self._last_sign_of_life + silence:
                return self._stream.abort(DisconnectedError(f"the hub has been silent for {silence:g} s"))
            # At a fixed interval, so that the hub hears from the client even while its own pings are unread.
            if now >= self._last_ping + silence / 4:
                self._calls.send_internal(command("pi"))
                self._last_ping = now
        interval = max(min(1.0, self._calls.timeout / 4, (silence or 0.4) / 8), 0.005)
        self._next_tick, self._timer = now + interval, self._calls.loop.call_later(interval, self._tick)
