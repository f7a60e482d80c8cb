"""Unread messages and unstored marks take bounded memory, whatever the hub sends or leaves unanswered."""

import asyncio
from typing import Any

import pytest
from hubs import HELLO, Frame, connect, next_event, response, scripted_hub

import bhub
from bhub._connection import driver
from bhub._mail import mailbox, marks


async def test_a_hub_that_ignores_credit_is_left_unread(monkeypatch: pytest.MonkeyPatch) -> None:
    monkeypatch.setattr(driver, "_OVERDRAFT", 1 << 20)
    message = response({"id": 0}, "MI", {"src": 2, "flg": 4, "msg": bytes(100_000)})

    async def script(frame: Frame, writer: asyncio.StreamWriter) -> None:
        if "hi" in frame or "op" in frame:
            writer.write(response(frame, "HI", HELLO) if "hi" in frame else response(frame, "OK", {}) + message * 300)
        elif "pi" in frame:
            writer.write(response(frame, "OK", {}))

    client = await connect(await scripted_hub(script), timeout=0.5, inbox_limit=1 << 20)
    inbox = await client.inbox()
    with pytest.raises(bhub.TimeoutError):
        await client.ping()
    assert inbox._unread < 3 << 20
    assert sum([len((await inbox.recv()).payload) for _ in range(300)]) == 30_000_000


class MailHub:
    """A hub that sends what the test says, whatever its credit is, and answers marks only if `stores_marks`."""

    def __init__(self) -> None:
        self.stores_marks = False
        self.requests: list[Frame] = []

    async def connect(self, **options: Any) -> bhub.Client:
        return await connect(await scripted_hub(self._answer), key=bhub.Key.generate(), **({"timeout": 2} | options))

    async def _answer(self, frame: Frame, writer: asyncio.StreamWriter) -> None:
        self.writer = writer
        self.requests.append(frame)
        if "hi" in frame:
            writer.write(response(frame, "HI", HELLO | {"sep": True, "kep": 3600, "dup": 120_000}))
        elif "ak" not in frame and (self.stores_marks or not ("kd" in frame or "kf" in frame)):
            writer.write(response(frame, "OK", {}))

    def tell(self, command: str, body: Frame) -> None:
        self.writer.write(response({"id": 0}, command, body))

    def mail(self, seq: int, **fields: object) -> None:
        self.tell("KI", {"seq": seq, "flg": 4, "rev": 1 << 40} | fields)

    def bodies(self, command: str) -> list[Frame]:
        return [frame[command] for frame in self.requests if command in frame]


@pytest.mark.parametrize(("mark", "count"), [("done", 5000), ("fail", 300), ("reject", 300)])
async def test_marks_that_are_never_stored_are_forgotten(
    mark: str, count: int, monkeypatch: pytest.MonkeyPatch
) -> None:
    monkeypatch.setattr(marks, "_MOST_MEMORY", 32 << 10)
    hub = MailHub()
    client = await hub.connect(sealed_only=mark == "reject")
    inbox, events = await client.mailbox(), client.events()
    hub.mail(0)
    if mark == "reject":
        await next_event(events, "rejected")
    else:
        getattr(await inbox.recv(), mark)()
    flushes = [asyncio.create_task(client.flush_marks()) for _ in range(2)]
    for seq in range(1, count):
        hub.mail(seq)
    while mark != "reject" and not flushes[0].done():
        getattr(await inbox.recv(2), mark)()
        await asyncio.sleep(0)
    for flush in flushes:
        with pytest.raises(bhub.ProtocolError, match="stores no mark"):
            await asyncio.wait_for(flush, 5)
    hub.stores_marks = True
    assert isinstance((await next_event(events, "disconnected")).error, bhub.ProtocolError)
    hub.requests.clear()
    await next_event(events, "reconnected")
    await client.flush_marks()
    repeated = [seq for body in hub.bodies("kd") for seq in body["seq"]] + [body["seq"] for body in hub.bodies("kf")]
    assert all(seq > count / 2 for seq in repeated)


async def test_unstored_marks_count_across_connections(monkeypatch: pytest.MonkeyPatch) -> None:
    monkeypatch.setattr(marks, "_MOST_MEMORY", 32 << 10)
    hub = MailHub()
    client = await hub.connect(sealed_only=True)
    await client.mailbox()
    events = client.events()
    for seq in range(200):
        hub.mail(seq)
        if seq == 99:
            await client.ping()
            hub.writer.close()
            await next_event(events, "reconnected")
    async with asyncio.timeout(5):
        assert "stores no mark" in str((await next_event(events, "disconnected")).error)
    hub.stores_marks = True
    await next_event(events, "reconnected")
    with pytest.raises(bhub.ProtocolError, match="stores no mark"):
        await client.flush_marks()
    await client.flush_marks()


async def test_a_hub_that_never_repeats_what_has_failed_loses_the_connection(monkeypatch: pytest.MonkeyPatch) -> None:
    monkeypatch.setattr(mailbox, "_MOST_FAILED_SENDERS", 100)
    hub = MailHub()
    hub.stores_marks = True
    client = await hub.connect()
    inbox, events = await client.mailbox(), client.events()
    for seq in range(101):
        await client.ping()
        hub.mail(seq, snd=seq, rev=hub.bodies("bo")[0]["rev"])
        (await inbox.recv()).fail()
    assert "none of what has failed" in str((await next_event(events, "disconnected")).error)


async def test_no_rejection_waits_for_the_answers_to_earlier_ones() -> None:
    hub = MailHub()
    client = await hub.connect(sealed_only=True)
    await client.mailbox()
    for seq in range(100):
        hub.mail(seq)
    while len(hub.bodies("kf")) < 100:
        await client.ping()
    assert [body["seq"] for body in hub.bodies("kf")] == list(range(100))


async def test_marks_that_are_stored_no_longer_count(monkeypatch: pytest.MonkeyPatch) -> None:
    monkeypatch.setattr(marks, "_MOST_MEMORY", 1 << 10)
    hub = MailHub()
    hub.stores_marks = True
    client = await hub.connect(reconnect=False)
    inbox = await client.mailbox()
    for seq in range(20 * 11):
        hub.mail(seq)
    for _ in range(20):
        for mark in [bhub.Message.done] * 10 + [bhub.Message.fail]:
            mark(await inbox.recv())
        await client.flush_marks()


async def test_a_full_mailbox_can_be_rejected_before_the_hub_has_stored_one_mark() -> None:
    hub = MailHub()
    client = await hub.connect(reconnect=False)
    endpoint = "e" * 256
    for seq in range((64 << 20) // 256):
        client._state.marks.rejected(endpoint, seq)
    # This much from the hub has the client check its memory.
    hub.tell("MI", {"src": 2, "flg": 4, "msg": bytes(driver._CHECK_MEMORY_EVERY)})
    await client.ping()
    hub.writer.close()
    assert client._state.marks.error is None


@pytest.mark.parametrize("command", ["KI", "MI"])
async def test_names_and_roles_count_towards_what_is_left_unread(command: str, monkeypatch: pytest.MonkeyPatch) -> None:
    monkeypatch.setattr(driver, "_OVERDRAFT", 1 << 20)
    hub = MailHub()
    client = await hub.connect(timeout=0.5, inbox_limit=1 << 10)
    inbox = await client.mailbox()
    for number in range(1000):
        details: Frame = {"nam": "n" * 256, "rol": str(number).ljust(4096, "r")}
        if command == "KI":
            hub.mail(number, **details)
        else:
            hub.tell("SI", {"src": 2} | details)
            hub.tell("MI", {"src": 2, "flg": 4, "ept": "closed"})
            hub.tell("MI", {"src": 2, "flg": 4})
    with pytest.raises(bhub.TimeoutError):
        await client.ping()
    assert inbox._unread < 400 * 256
    for number in range(1000):
        assert (await inbox.recv()).sender_roles == (str(number).ljust(4096, "r"),)
    await client.ping()
    assert sum(body["n"] for body in hub.bodies("ak") if body.get("ept") == "") == 1000 * 256
    assert client._state.memory() == 0


async def test_equal_names_and_roles_count_once(monkeypatch: pytest.MonkeyPatch) -> None:
    monkeypatch.setattr(driver, "_OVERDRAFT", 1 << 20)
    hub = MailHub()
    client = await hub.connect()
    await client.mailbox()
    hub.mail(0)
    await client.ping()
    assert client._state.memory() == 256
    for seq in range(1, 1000):
        hub.mail(seq, rol="ab"[seq % 2] * 4096)
    await client.ping()
    assert 1000 * 256 + 2 * 4096 < client._state.memory() < 1000 * 256 + 3 * 4096
