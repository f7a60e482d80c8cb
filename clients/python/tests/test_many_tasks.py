"""Thousands of tasks on one client cost work in proportion to their number, and keep their order."""

import asyncio
import sys
from collections.abc import Awaitable, Iterator
from contextlib import contextmanager
from typing import Any

import pytest
from hubs import MAILBOXES, Hub, next_event

import bhub

SMALL_QUEUE = 'limits = { queue = "256 KiB", payload = "64 KiB" }'


@contextmanager
def at_most(calls: int) -> Iterator[None]:
    """Counts this thread's function calls, which unlike time do not depend on the machine's load."""
    count = 0

    def note(*_: object) -> None:
        nonlocal count
        count += 1

    sys.setprofile(note)
    try:
        yield
    finally:
        sys.setprofile(None)
    assert count // 2 < calls


def numbered(number: int, size: int) -> bytes:
    return number.to_bytes(2).ljust(size)


async def numbers_from(inbox: bhub.Inbox, count: int) -> list[int]:
    numbers = []
    for _ in range(count):
        message = await inbox.recv()
        message.done()
        numbers.append(int.from_bytes(message.payload[:2]))
    return numbers


@pytest.mark.parametrize("options", [{"clear": True}, {"clear": True, "wait_for_room": 30}, {}], ids=str)
async def test_many_tasks_send_at_once(hub: Hub, options: dict[str, Any]) -> None:
    alice, bob = await hub.start().connect(timeout=30), await hub.connect_with_key(inbox_limit=64 << 20)
    inbox = await bob.inbox()
    with at_most(400 * 1500):
        await asyncio.gather(*(alice.send(bob.address, numbered(n, 1500), **options) for n in range(1500)))
    assert await numbers_from(inbox, 1500) == list(range(1500))


async def test_many_tasks_keep_at_once(hub: Hub) -> None:
    alice, bob = await hub.start(MAILBOXES).connect(), await hub.connect_with_key()
    with at_most(1200 * 500):
        keeping = (alice.keep(bob.address, "") for _ in range(500))
        refusals = await asyncio.gather(*keeping, return_exceptions=True)
    assert all(isinstance(refusal, bhub.RefusedError) for refusal in refusals)
    reading = asyncio.create_task(numbers_from(await bob.mailbox(), 1000))
    await asyncio.gather(*(alice.keep(bob.address, numbered(n, 8000), wait_for_room=30) for n in range(1000)))
    assert await reading == list(range(1000))


async def test_a_message_wakes_one_of_the_tasks_that_share_an_inbox(hub: Hub) -> None:
    client = await hub.start().connect()
    inbox = await client.inbox()
    readers = [asyncio.create_task(inbox.recv()) for _ in range(500)]
    with at_most(400 * 500):
        for number, reader in enumerate(readers):
            await client.send(client.address, str(number))
            assert int((await reader).payload) == number


async def test_a_reader_that_is_cancelled_as_it_wakes_leaves_the_message_to_the_next(hub: Hub) -> None:
    inbox = await (await hub.start().connect()).inbox()
    first, second = asyncio.create_task(inbox.recv()), asyncio.create_task(inbox.recv())
    await asyncio.sleep(0)
    inbox._push(bhub.Message(b"once", bhub.Contact(1), None, 260))
    first.cancel()
    assert (await second).payload == b"once"


async def test_senders_that_wait_can_be_cancelled_time_out_or_lose_the_connection(hub: Hub) -> None:
    alice, bob = await hub.start(SMALL_QUEUE).connect(), await hub.connect(inbox_limit=64 << 10)
    inbox, other, events = await bob.inbox(), await bob.inbox("other"), alice.events()

    def start(count: int) -> list[asyncio.Future[bhub.Receipt]]:
        sends: list[Awaitable[bhub.Receipt]] = [
            alice.send(bob.address, numbered(n, 30_000), wait_for_room=30) for n in range(count)
        ]
        return [asyncio.ensure_future(send) for send in sends]

    sending = start(200)
    with pytest.raises(bhub.TimeoutError) as late:
        await asyncio.create_task(alice.send(bob.address, "", wait_for_room=0.05, timeout=0.05))
    assert not late.value.may_have_arrived
    await alice.send(f"{bob.address}/other", "past", wait_for_room=30)
    assert (await other.recv()).payload == b"past"
    for task in sending[100::2]:
        task.cancel()
    assert await numbers_from(inbox, 150) == [*range(100), *range(101, 200, 2)]

    sending = start(200)
    await inbox.recv()
    hub.stop()
    await next_event(events, "disconnected")
    assert isinstance((await asyncio.gather(*sending, return_exceptions=True))[-1], bhub.DisconnectedError)
