"""Credit, fairness and draining."""

import asyncio

import pytest
from hubs import Hub, Proxy

import bhub

SMALL_QUEUE = 'limits = { queue = "256 KiB", payload = "64 KiB" }'


async def fill(sender: bhub.Client, to: str) -> int:
    """Sends numbered messages until the hub has no room, and gives how many it took."""
    for number in range(10_000):
        try:
            await sender.send(to, number.to_bytes(2) * 4000)
        except bhub.RefusedError as error:
            assert error.status == bhub.Status.NO_BUFFER
            return number
    raise AssertionError("the hub never refused")


async def test_a_paused_reader_loses_nothing_and_holds_up_nothing_else(hub: Hub) -> None:
    alice, bob = await hub.start(SMALL_QUEUE).connect(), await hub.connect_with_key(inbox_limit=64 << 10)
    paused, other = await bob.inbox("paused"), await bob.inbox("other")
    accepted = await fill(alice, f"{bob.address}/paused")
    assert accepted < 64
    await alice.send(f"{bob.address}/other", "past")
    assert (await other.recv()).payload == b"past"

    async def send_more() -> None:
        to = f"{bob.address}/paused"
        started = [await alice.start_send(to, n.to_bytes(2) * 4000, wait_for_room=30) for n in range(accepted, 600)]
        await asyncio.gather(*started)

    sending = asyncio.create_task(send_more())
    assert [int.from_bytes((await paused.recv()).payload[:2]) for _ in range(600)] == list(range(600))
    await sending


async def test_two_clients_that_wait_for_room_at_each_other_do_not_deadlock(hub: Hub) -> None:
    clients = [await hub.start(SMALL_QUEUE).connect(inbox_limit=64 << 10), await hub.connect(inbox_limit=64 << 10)]
    inboxes = [await client.inbox() for client in clients]

    async def send(client: bhub.Client, to: str) -> None:
        await asyncio.gather(*[await client.start_send(to, bytes(60_000), wait_for_room=30) for _ in range(100)])

    async def take(inbox: bhub.Inbox) -> int:
        return sum([len((await inbox.recv()).payload) for _ in range(100)])

    sending = asyncio.gather(send(clients[0], clients[1].address), send(clients[1], clients[0].address))
    assert await asyncio.gather(*map(take, inboxes)) == [6_000_000] * 2
    await sending


async def test_a_sender_with_a_backlog_does_not_keep_another_waiting(hub: Hub) -> None:
    flooder, other, worker = await hub.start().connect(), await hub.connect(), await hub.connect()
    inbox = await worker.serve()
    await asyncio.gather(*[await flooder.start_send(worker.address, "") for _ in range(2000)])
    await other.send(worker.address, "urgent")
    await worker.ping()
    await worker.ping()
    assert b"urgent" in [(await inbox.recv()).payload for _ in range(2)]


async def test_replies_wait_for_a_requester_that_does_not_read_and_others_are_served(hub: Hub) -> None:
    proxy = Proxy()
    worker = await hub.start(SMALL_QUEUE, listener="tls = false").connect()
    slow, other, requests = await proxy.connect(hub), await hub.connect(), await worker.serve()
    asking = [asyncio.create_task(slow.request(worker.address, "", timeout=30)) for _ in range(300)]
    taken = [await requests.recv() for _ in asking]
    proxy.upstream.pause_reading()
    receipts = [await request.reply(bytes(60_000)) for request in taken]
    await worker.ping()
    assert worker._supervisor.replies.held

    bystander = asyncio.create_task(other.request(worker.address, ""))
    await (await requests.recv()).reply("served")
    assert await bystander == b"served"
    proxy.upstream.resume_reading()
    assert {len(reply) for reply in await asyncio.gather(*asking)} == {60_000}
    assert all(receipt.is_success for receipt in await asyncio.gather(*receipts))


@pytest.mark.parametrize("has_separate_credit", [True, False])
async def test_a_drained_inbox_gives_all_that_the_hub_had_accepted(hub: Hub, has_separate_credit: bool) -> None:
    proxy = Proxy()
    if not has_separate_credit:
        proxy.on_request = lambda frame: frame.get("hi", {}).pop("sep", None)  # As a hub of release 0.1.0 sees it.
    alice = await hub.start(SMALL_QUEUE, listener="tls = false").connect()
    bob = await proxy.connect(hub, inbox_limit=32 << 10)
    inbox = await bob.inbox()
    accepted = await fill(alice, bob.address)
    await inbox.drain()
    with pytest.raises(bhub.RefusedError, match="NO_SERVICE"):
        await alice.send(bob.address, "late")
    assert [int.from_bytes(message.payload[:2]) async for message in inbox] == list(range(accepted))
    with pytest.raises(bhub.ClosedError, match="drained"):
        await inbox.recv()


async def test_a_drained_client_answers_what_it_has_accepted(hub: Hub) -> None:
    boss, worker = await hub.start().connect(), await hub.connect()
    requests = await worker.serve()
    await worker.join("workers")
    asking = asyncio.gather(*(boss.request("g.workers", str(number)) for number in range(20)))
    first = await requests.recv()
    await boss.ping()
    draining = asyncio.create_task(worker.drain())
    async for request in requests:
        await request.reply(request.payload)
    assert await boss.members("workers") == [] and not draining.done()
    await first.reply(first.payload)
    await draining
    assert [int(reply) for reply in await asking] == list(range(20))
    assert worker.connection_state == "closed"


async def test_a_drain_gives_up_at_its_timeout(hub: Hub) -> None:
    boss, worker = await hub.start().connect(), await hub.connect()
    requests = await worker.serve()
    asking = asyncio.create_task(boss.request(worker.address, ""))
    request = await requests.recv()
    with pytest.raises(bhub.TimeoutError, match="still unanswered"):
        await worker.drain(0.05)
    with pytest.raises(bhub.RefusedError, match="left without answering"):
        await asking
    with pytest.raises(bhub.ClosedError):
        await (await request.reply("late"))


async def test_closing_sends_what_was_started_and_keeps_what_has_come(hub: Hub) -> None:
    alice, bob = await hub.start().connect(), await hub.connect()
    inbox = await bob.inbox()
    receipts = [await alice.start_send(bob.address, bytes(1000)) for _ in range(500)]
    await alice.close()
    assert all(receipt.is_success for receipt in await asyncio.gather(*receipts))
    await bob.close()
    assert len([message async for message in inbox]) == 500
    with pytest.raises(bhub.ClosedError):
        await alice.send(bob.address, "")
