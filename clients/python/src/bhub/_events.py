"""What happens to a client, beside its messages."""

from collections import deque
from dataclasses import dataclass
from typing import Literal, Self

from ._errors import Error
from ._signal import Signal

_MOST_UNREAD = 256


@dataclass(frozen=True)
class Event:
    """Something that happened to a client. Later releases may add kinds.

    - `disconnected`: the connection was lost, or an attempt to make it again has failed. Another follows.
    - `reconnected`: the client is back with its endpoints, groups and watches. With no key, its address is new.
    - `expelled`: the hub no longer lets the client be in `group`.
    - `rejected`: a message was not passed on, because its seal was not good or it needed one.
    - `token_not_renewed`: no newer token could be had, or the hub refused it. The library tries again.
    - `missed`: some events were not taken in time.
    - `closed`: the client has ended for good. It is the last event.
    """

    kind: Literal["disconnected", "reconnected", "expelled", "rejected", "token_not_renewed", "missed", "closed"]
    error: Error | None = None
    group: str | None = None


class EventQueue:
    """The events that one reader has not taken."""

    def __init__(self) -> None:
        self._unread: deque[Event] = deque()
        self._arrived = Signal()
        self._has_ended = False

    def push(self, event: Event) -> None:
        if len(self._unread) >= _MOST_UNREAD:
            self._unread.popleft()
            self._unread[0] = Event("missed")
        self._unread.append(event)
        self._has_ended |= event.kind == "closed"
        self._arrived.notify()

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> Event:
        await self._arrived.until(lambda: self._unread or self._has_ended)
        if not self._unread:
            raise StopAsyncIteration
        return self._unread.popleft()
