"""Tells the hub which mail is done or has failed. Marks go in batches, and again if the connection is lost."""

import math
from array import array
from collections import deque
from functools import partial
from typing import NamedTuple

from .._arguments import LONGEST_TIMEOUT
from .._calls import Call, Calls
from .._connection.frames import command
from .._errors import Error, ProtocolError, copied, is_temporary_refusal, status_of
from .._signal import Signal

_LARGEST_BATCH = 4096
# While this many requests await their answers, the last `kd` waits and grows. No other mark waits: the hub then reads
# it before the credit for later mail, which keeps mail from outrunning its marks.
_MOST_UNANSWERED = 8
_RETRY_AFTER = 1.0

# The memory for marks that await sending or an answer. It has room to reject all of a default mailbox.
_MOST_MEMORY = 64 << 20
_REQUEST_MEMORY = 192  # All requests for an endpoint share one copy of its name.
_NUMBER_MEMORY = 8


class _Done(NamedTuple):
    endpoint: str
    numbers: "array[int]"

    def memory(self) -> int:
        return _REQUEST_MEMORY + _NUMBER_MEMORY * len(self.numbers)

    def request(self) -> bytes:
        return command("kd", ept=self.endpoint, seq=self.numbers.tolist())


class _Failed(NamedTuple):
    endpoint: str
    seq: int
    sender_tag: int | None = None
    revision: int | None = None
    is_final: bool | None = None

    def memory(self) -> int:
        return _REQUEST_MEMORY

    def request(self) -> bytes:
        return command("kf", ept=self.endpoint, seq=self.seq, snd=self.sender_tag, rev=self.revision, end=self.is_final)


_Mark = _Done | _Failed


class Marks:
    def __init__(self, calls: Calls) -> None:
        self._calls = calls
        self._unsent: deque[_Mark] = deque()
        self._to_repeat: list[_Mark] = []
        self._unanswered = 0
        self._memory = 0
        self._is_scheduled = False
        self.error: Error | None = None
        """Why a mark has been refused or forgotten, until the program has been told."""
        self.last_loss: Error | None = None
        """A new error each time that the marks are forgotten."""
        self.changed = Signal()

    @property
    def is_flushed(self) -> bool:
        return not (self._unsent or self._to_repeat or self._unanswered)

    def done(self, endpoint: str, seq: int) -> None:
        last = self._unsent[-1] if self._unsent else None
        if isinstance(last, _Done) and last.endpoint == endpoint and len(last.numbers) < _LARGEST_BATCH:
            last.numbers.append(seq)
            self._count(_NUMBER_MEMORY)
        else:
            self._add(_Done(endpoint, array("Q", [seq])))

    def failed(self, endpoint: str, seq: int, sender_tag: int, revision: int) -> None:
        self._add(_Failed(endpoint, seq, sender_tag, revision))

    def rejected(self, endpoint: str, seq: int) -> None:
        """Has the hub set aside a message that no further try could make good."""
        self._add(_Failed(endpoint, seq, is_final=True))

    def send_all(self, most: float = math.inf) -> None:
        """Call this before a mailbox is opened, or the hub would deliver those messages again."""
        self._unsent.extendleft(reversed(self._to_repeat))
        self._to_repeat.clear()
        while self._unsent and self._calls.is_up:
            if self._unanswered >= most and len(self._unsent) == 1 and isinstance(self._unsent[0], _Done):
                break
            mark = self._unsent.popleft()
            self._unanswered += 1
            call = self._calls.start_command(mark.request(), timeout=LONGEST_TIMEOUT)
            call.on_answer = partial(self._answered, mark, self.last_loss)

    def _add(self, mark: _Mark) -> None:
        self._unsent.append(mark)
        self._schedule(0)
        self._count(mark.memory())

    def _count(self, memory: int) -> None:
        """Past the limit it forgets every mark, so that their mail comes again, and ends the connection."""
        self._memory += memory
        if self._memory > _MOST_MEMORY:
            self._unsent.clear()
            self._to_repeat.clear()
            self._memory = self._unanswered = 0
            self.error = self.last_loss = ProtocolError("the hub keeps sending mail, and stores no mark")
            if self._calls.stream is not None:
                self._calls.stream.abort(copied(self.error))
            self.changed.notify()

    def _schedule(self, delay: float) -> None:
        if not self._is_scheduled and self._calls.is_up:
            self._is_scheduled = True
            self._calls.loop.call_later(delay, self._send_scheduled)

    def _send_scheduled(self) -> None:
        self._is_scheduled = False
        self.send_all(_MOST_UNANSWERED)

    def _answered(self, mark: _Mark, last_loss: Error | None, call: Call, error: Error | None) -> None:
        if last_loss is not self.last_loss:
            return  # The mark has been forgotten since it was sent.
        self._unanswered -= 1
        # A refusal may be cleared below, so it must not replace the error for forgotten marks.
        if status_of(error) is not None and not isinstance(self.error, ProtocolError):
            self.error = error
        if is_temporary_refusal(error) or (error is not None and status_of(error) is None):
            self._to_repeat.append(mark)
        else:
            self._memory -= mark.memory()
        if not self.is_flushed:
            self._schedule(_RETRY_AFTER if self._to_repeat else 0)
        elif is_temporary_refusal(self.error):
            self.error = None  # That mark has gone through since.
        self.changed.notify()
