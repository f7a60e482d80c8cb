"""The thread whose event loop runs every blocking client, so that they answer pings whatever the program does."""

import asyncio
import atexit
import concurrent.futures
import os
import threading
from collections.abc import Awaitable, Callable, Coroutine
from typing import Any, TypeVar

from ._client import Client
from ._errors import ClosedError, SetupError

T = TypeVar("T")

# Some systems deliver Ctrl-C only between waits.
_INTERRUPT_INTERVAL = 0.2


class LoopThread:
    _current: "LoopThread | None" = None
    _lock = threading.Lock()

    def __init__(self) -> None:
        self._loop = asyncio.new_event_loop()
        self._process = os.getpid()
        self._clients: set[Client] = set()
        self._thread = threading.Thread(target=self._loop.run_forever, name="bhub", daemon=True)
        self._thread.start()
        atexit.register(self._close_clients)

    @classmethod
    def get(cls) -> "LoopThread":
        with cls._lock:
            if cls._current is None or cls._current._process != os.getpid():
                cls._current = cls()
            return cls._current

    def run(self, work: Callable[[], Awaitable[T]], unclaimed: Callable[[T], object] | None = None) -> T:
        """Gives the result of `work`. If the caller is interrupted, it is cancelled, or `unclaimed` gets its result."""
        if self._process != os.getpid():
            raise ClosedError("a client does not survive a fork; connect again in this process")
        if threading.current_thread() is self._thread:
            raise SetupError("a blocking client cannot be used from an async token callback")
        outcome: concurrent.futures.Future[T] = concurrent.futures.Future()
        tasks: list[asyncio.Task[None]] = []

        async def complete() -> None:
            try:
                outcome.set_result(await work())
            except Exception as error:
                outcome.set_exception(error)

        def abandon() -> None:
            if not outcome.done():
                for task in tasks:
                    task.cancel()
            elif unclaimed is not None and outcome.exception() is None:
                unclaimed(outcome.result())

        try:
            self._loop.call_soon_threadsafe(lambda: tasks.append(self._loop.create_task(complete())))
            while not concurrent.futures.wait([outcome], _INTERRUPT_INTERVAL).done:
                pass
        except BaseException:
            self._loop.call_soon_threadsafe(abandon)
            raise
        return outcome.result()

    def call(self, function: Callable[[], T]) -> T:
        async def work() -> T:
            return function()

        return self.run(work)

    async def adopt(self, connecting: Coroutine[Any, Any, Client]) -> Client:
        """Connects a client that is closed when the program exits, so that its last replies and marks get out."""
        client = await connecting
        self._clients.add(client)
        client._supervisor.task.add_done_callback(lambda _: self._clients.discard(client))
        return client

    def _close_clients(self) -> None:
        if self._process == os.getpid():
            self.run(lambda: asyncio.gather(*(client.close() for client in self._clients)))
