"""Opens a TCP connection to whichever of a host's addresses answers first (RFC 8305)."""

import asyncio
import itertools
import socket
from collections import deque
from typing import Any

from .background import in_thread

_HEAD_START = 0.25  # How long one address has before the next is tried beside it.


async def open_socket(host: str, port: int) -> socket.socket:
    """If every address fails, it raises a refusal if there was one, since that says the most."""
    found = await in_thread(lambda: socket.getaddrinfo(host, port, type=socket.SOCK_STREAM, proto=socket.IPPROTO_TCP))
    preferred = [each for each in found if each[0] == found[0][0]]
    pairs = itertools.zip_longest(preferred, [each for each in found if each not in preferred])
    addresses = deque(each for pair in pairs for each in pair if each is not None)
    attempts: set[asyncio.Task[socket.socket]] = set()
    failures: list[OSError] = []
    try:
        while addresses or attempts:
            if addresses:
                family, kind, protocol, _, address = addresses.popleft()
                attempts.add(asyncio.create_task(_attempt(family, kind, protocol, address)))
            timeout = _HEAD_START if addresses else None
            done = (await asyncio.wait(attempts, timeout=timeout, return_when=asyncio.FIRST_COMPLETED))[0]
            for attempt in done:
                attempts.remove(attempt)
                try:
                    return attempt.result()
                except OSError as failure:
                    failures.append(failure)
    finally:
        for attempt in attempts:
            attempt.cancel()
            attempt.add_done_callback(_discard)
    raise max(failures, key=lambda each: isinstance(each, ConnectionRefusedError), default=OSError("it has no address"))


async def _attempt(family: int, kind: int, protocol: int, address: Any) -> socket.socket:
    connection = socket.socket(family, kind, protocol)
    try:
        connection.setblocking(False)
        await asyncio.get_running_loop().sock_connect(connection, address)
    except BaseException:
        connection.close()
        raise
    return connection


def _discard(attempt: asyncio.Task[socket.socket]) -> None:
    if not attempt.cancelled() and attempt.exception() is None:
        attempt.result().close()
