"""Runs async tests, and gives each test a hub that it may start."""

import asyncio
import inspect
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pytest
from hubs import Hub, cleanups


@pytest.fixture
def hub(tmp_path: Path) -> Iterator[Hub]:
    hub = Hub(tmp_path)
    yield hub
    hub.stop()


def pytest_pyfunc_call(pyfuncitem: pytest.Function) -> bool | None:
    test = pyfuncitem.obj
    if not inspect.iscoroutinefunction(test):
        return None
    unhandled: list[dict[str, Any]] = []

    async def run() -> None:
        asyncio.get_running_loop().set_exception_handler(lambda _, context: unhandled.append(context))
        try:
            async with asyncio.timeout(40):
                await test(**{name: pyfuncitem.funcargs[name] for name in inspect.signature(test).parameters})
        finally:
            while cleanups:
                await cleanups.pop()()

    asyncio.run(run())
    assert not unhandled
    return True
