"""Runs what may block: reading files, looking up names, and the program's function for a token."""

import asyncio
import concurrent.futures
import contextvars
import threading
from collections.abc import Callable
from typing import TypeVar

from .._errors import UnreachableError

T = TypeVar("T")


async def in_thread(work: Callable[[], T]) -> T:
    """Each call has a thread of its own.

    With asyncio's executor a client could not reconnect while the program's own jobs fill it, or once the main thread
    has ended, and a call that hangs would keep the program from exiting.
    """
    outcome: concurrent.futures.Future[T] = concurrent.futures.Future()
    outcome.set_running_or_notify_cancel()

    def run() -> None:
        try:
            outcome.set_result(work())
        except StopIteration:
            outcome.set_exception(RuntimeError("it raised StopIteration"))  # An asyncio future cannot carry that.
        except BaseException as error:
            outcome.set_exception(error)

    try:
        threading.Thread(target=contextvars.copy_context().run, args=[run], name="bhub-call", daemon=True).start()
    except RuntimeError as error:
        raise UnreachableError(f"this process cannot start a thread now: {error}") from error
    return await asyncio.wrap_future(outcome)
