"""Lets tasks wait for a change of state."""

import asyncio
import time
from collections.abc import Callable


class Signal:
    """Wakes waiters, which then look at the state themselves. It carries no value, so cancelling one loses nothing."""

    __slots__ = ("waiters",)

    def __init__(self) -> None:
        self.waiters: dict[asyncio.Future[None], None] = {}

    def notify(self) -> None:
        waiters, self.waiters = self.waiters, {}
        for waiter in waiters:
            _wake(waiter)

    def notify_one(self) -> None:
        """Wakes the task that has waited longest. If that is then cancelled, it must call this again."""
        while self.waiters:
            waiter = next(iter(self.waiters))
            del self.waiters[waiter]
            if not waiter.done():
                return waiter.set_result(None)

    async def wait(self, deadline: float | None = None) -> None:
        """Returns at the next `notify`, or at the deadline, which is in `time.monotonic`."""
        loop = asyncio.get_running_loop()
        waiter: asyncio.Future[None] = loop.create_future()
        self.waiters[waiter] = None
        timer = None if deadline is None else loop.call_later(deadline - time.monotonic(), _wake, waiter)
        try:
            await waiter
        finally:
            self.waiters.pop(waiter, None)
            if timer is not None:
                timer.cancel()

    async def until(self, is_ready: Callable[[], object], deadline: float | None = None) -> bool:
        """False if the deadline came first."""
        while not is_ready():
            if deadline is not None and time.monotonic() >= deadline:
                return False
            await self.wait(deadline)
        return True


def _wake(waiter: asyncio.Future[None]) -> None:
    if not waiter.done():
        waiter.set_result(None)
