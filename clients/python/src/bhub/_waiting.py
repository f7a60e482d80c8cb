"""Lets any number of tasks wait for the same room, in order, without waking all of them each time there is some."""

import itertools
from collections import OrderedDict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from time import monotonic

from ._signal import Signal

_LARGEST_BATCH = 256


class WaitQueue:
    """Only the first task looks at `changed`. The others sleep until those before them have left."""

    def __init__(self, changed: Signal) -> None:
        self._changed = changed
        self.places: OrderedDict[Signal, None] = OrderedDict()
        # How many are woken together. It doubles while they get through, so that they share a write.
        self._batch = 1

    @contextmanager
    def joined(self) -> Iterator[Signal]:
        """Gives a place at the end of the queue, for `until`."""
        place = Signal()
        self.places[place] = None
        try:
            yield place
        finally:
            was_first = self._is_first(place)
            del self.places[place]
            # A task that is not waiting on its place has been woken already.
            if was_first and self.places and next(iter(self.places)).waiters:
                for following in itertools.islice(self.places, self._batch):
                    following.notify()
                self._batch = min(2 * self._batch, _LARGEST_BATCH)

    async def until(self, place: Signal, is_ready: Callable[[], object], deadline: float | None = None) -> bool:
        """Returns when the place is the first and `is_ready` holds. False if the deadline came before that."""
        while not ((is_first := self._is_first(place)) and is_ready()):
            if deadline is not None and monotonic() >= deadline:
                return False
            await (self._changed if is_first else place).wait(deadline)
            if is_first or not self._is_first(place):
                self._batch = 1
        return True

    def _is_first(self, place: Signal) -> bool:
        return next(iter(self.places)) is place
