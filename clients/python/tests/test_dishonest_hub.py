"""A hub that alters, repeats, reorders or makes up frames fools nobody, and cannot use up the client's memory."""

import asyncio
import itertools
from dataclasses import dataclass
from typing import Any

import cbor2
import pytest
from hubs import HELLO, MAILBOXES, Frame, Hub, Proxy, connect, next_event, response, scripted_hub

import bhub
from bhub._identity import seal


@dataclass
class Party:
    client: bhub.Client
    hub: Proxy
    inbox: bhub.Inbox

    def __post_init__(self) -> None:
        self.address, self.events = self.client.address, self.client.events()

    async def rejection(self) -> str:
        return str((await next_event(self.events, "rejected")).error)


async def scene(hub: Hub) -> list[Party]:
    proxies, parties = [Proxy(), Proxy()], []
    hub.start(MAILBOXES, listener=f"tls = false\ndialled_as = {[proxy.name for proxy in proxies]}")
    for proxy in proxies:
        client = await proxy.connect(hub, key=bhub.Key.generate())
        parties.append(Party(client, proxy, await client.mailbox(serve=True)))
    return parties


async def test_the_hub_reads_neither_request_nor_reply_nor_mail(hub: Hub) -> None:
    alice, bob = await scene(hub)
    asking = asyncio.create_task(alice.client.request(bob.address, "secret question"))
    await (await bob.inbox.recv()).reply("secret answer")
    assert await asking == b"secret answer"
    await alice.client.keep(bob.address, "secret mail")
    assert b"secret" not in cbor2.dumps([alice.hub.to_hub, bob.hub.to_hub])


async def test_a_card_that_the_address_has_not_signed_is_refused(hub: Hub) -> None:
    alice, bob = await scene(hub)
    for command, send in (("pc", alice.client.send), ("bo", alice.client.keep)):
        alice.hub.change("GC", crd=next(frame[command]["crd"] for frame in alice.hub.to_hub if command in frame))
        with pytest.raises(bhub.SealError, match="has not signed"):
            await send(bob.address, "")


async def test_an_altered_redirected_or_replayed_message_is_rejected(hub: Hub) -> None:
    alice, bob = await scene(hub)
    await bob.client.inbox("other")
    await alice.client.send(bob.address, "pay 10")
    await bob.inbox.recv()
    original = bob.hub.last("MI")
    cases: list[tuple[Frame, str]] = [
        ({}, "delivered before"),
        ({"ept": "other"}, "broken"),
        ({"flg": 8}, "broken"),
        ({"mid": bytes(16)}, "broken"),
        ({"msg": original["msg"][:-1]}, "broken"),
        ({"msg": b""}, "broken"),
    ]
    for change, why in cases:
        bob.hub.inject("MI", original | change)
        assert why in await bob.rejection()
    alice.hub.inject("MI", original)
    assert "another recipient" in await alice.rejection()


async def test_only_the_recipients_sealed_response_completes_a_call(hub: Hub) -> None:
    alice, bob = await scene(hub)
    changes: list[dict[str, Any]] = [{"flg": 5, "msg": b""}, {"flg": 7, "msg": b"no"}, {"flg": 3}, {"msg": b""}]
    for change in changes:
        alice.hub.change("MI", **change)
        confirming = asyncio.create_task(alice.client.send(bob.address, "", confirm=True))
        await bob.inbox.recv()
        with pytest.raises(bhub.SealError) as error:
            await confirming
        assert error.value.may_have_arrived


async def test_a_response_of_the_wrong_kind_completes_no_call(hub: Hub) -> None:
    alice, bob = await scene(hub)
    client = alice.client
    for command, body in [("RR", {"sta": 0}), ("OK", {}), ("LR", dict[str, Any](o=[]))]:
        alice.hub.replace("MS", command, body)
        for call in (client.send(bob.address, ""), client.send(bob.address, "", confirm=True, timeout=0.7)):
            with pytest.raises(bhub.ProtocolError, match="wrong kind"):
                await call
    alice.hub.replace("OK", "MS", {"sta": 0, "cnt": 1})
    for other in (client.join("team"), client.ping(), client.serve("other")):
        with pytest.raises(bhub.ProtocolError, match="wrong kind"):
            await other


async def test_a_message_and_a_request_cannot_change_places(hub: Hub) -> None:
    alice, bob = await scene(hub)
    bob.hub.trick = lambda frame: [] if frame.get("MI", {}).get("flg") == 0 else [frame]
    await alice.client.send(bob.address, "first")
    asking = asyncio.create_task(alice.client.request(bob.address, "second"))
    await (await bob.inbox.recv()).reply("")
    await asking
    bob.hub.inject("MI", next(frame["MI"] for frame in bob.hub.from_hub if "MI" in frame))
    assert "out of order" in await bob.rejection()


async def test_no_field_outside_the_seal_changes_what_the_recipient_sees(hub: Hub) -> None:
    alice, bob = await scene(hub)
    changes: list[dict[str, Any]] = [{"ttl": 300}, {"ttl": None}, {"key": None}, {"key": bob.address}, {"grp": "staff"}]
    for change in changes:
        bob.hub.change("MI", **change)
        await alice.client.send(bob.address, "one way")
        message = await bob.inbox.recv()
        assert (message.time_to_reply, message.group, message.from_address) == (None, None, alice.address)
        assert message.sender.key in (None, alice.address)
        asking = asyncio.create_task(alice.client.request(bob.address, "", timeout=60))
        request = await bob.inbox.recv()
        assert request.time_to_reply is not None and request.time_to_reply > 50
        await request.reply("")
        await asking


async def test_sealed_messages_keep_their_order_under_any_sources(hub: Hub) -> None:
    alice, bob = await scene(hub)
    count = itertools.count()
    bob.hub.trick = lambda frame: [
        frame | {"MI": frame["MI"] | {"src": 100 + next(count) // 50}} if "MI" in frame else frame
    ]
    for number in range(100):
        await alice.client.send(bob.address, str(number))
    await bob.client.ping()
    assert [int((await bob.inbox.recv()).payload) for _ in range(100)] == list(range(100))


async def test_a_recipient_forgets_old_senders_only_with_their_card(hub: Hub, monkeypatch: pytest.MonkeyPatch) -> None:
    monkeypatch.setattr(seal, "MOST_SETUPS", 2)
    _, bob = await scene(hub)
    for _ in range(6):
        await (await hub.connect()).send(bob.address, "")
        await bob.inbox.recv()
        await bob.client.ping()
    assert len({frame["pc"]["crd"] for frame in bob.hub.to_hub if "pc" in frame}) == 4
    for message in [frame["MI"] for frame in bob.hub.from_hub if "MI" in frame]:
        bob.hub.inject("MI", message)
        assert await bob.rejection()


async def test_a_message_opens_after_two_changes_of_card(hub: Hub, monkeypatch: pytest.MonkeyPatch) -> None:
    monkeypatch.setattr(seal, "MOST_SETUPS", 1)
    alice, bob = await scene(hub)
    bob.hub.trick = lambda frame: [] if "MI" in frame else [frame]
    await alice.client.send(bob.address, "late")
    await bob.client.ping()
    late, bob.hub.trick = bob.hub.last("MI"), lambda frame: [frame]
    for _ in range(2):
        await (await hub.connect()).send(bob.address, "")
        await bob.inbox.recv()
        await bob.client.ping()
    bob.hub.inject("MI", late)
    assert (await bob.inbox.recv()).payload == b"late"


def test_a_card_takes_new_senders_for_as_long_as_a_hub_takes_that_card(monkeypatch: pytest.MonkeyPatch) -> None:
    monkeypatch.setattr(seal, "MOST_SETUPS", 2)
    owner = bhub.Key.generate()
    opener = seal.Opener(owner)
    first, cards = opener.card, set()
    for _ in range(6):
        opener.open(bytes(16), 0, b"", seal.Sealer(owner, first, owner.address).seal(bytes(16), 0, b"", b""))
        cards.add(opener.card)
    assert len(cards) == 4


def test_the_set_up_of_a_message_that_is_rejected_as_a_repeat_is_not_remembered() -> None:
    owner, stamp = bhub.Key.generate(), bytes(8) + b"bh1" + (1).to_bytes(5)
    opener = seal.Opener(owner)
    first, *repeats = [seal.Sealer(owner, opener.card, owner.address).seal(stamp, 0, b"", b"") for _ in range(3)]
    opener.open(stamp, 0, b"", first)
    for sealed in repeats:
        with pytest.raises(bhub.SealError, match="delivered before"):
            opener.open(stamp, 0, b"", sealed)
    assert len(opener._current.setups) == 1


async def test_a_key_that_is_not_allowed_cannot_change_the_card(hub: Hub, monkeypatch: pytest.MonkeyPatch) -> None:
    monkeypatch.setattr(seal, "MOST_SETUPS", 1)
    proxy = Proxy()
    hub.start(listener=f"tls = false\ndialled_as = {[proxy.name]}")
    bob = await proxy.connect(hub, key=bhub.Key.generate(), only_from=[bhub.Key.generate().address])
    _, events = await bob.inbox(), bob.events()
    await (await hub.connect()).send(bob.address, "")
    await next_event(events, "rejected")
    await bob.ping()
    assert sum("pc" in frame for frame in proxy.to_hub) == 1


async def test_mail_that_is_altered_or_under_another_key_is_set_aside(hub: Hub) -> None:
    alice, bob = await scene(hub)
    for change, why in [({"mid": bytes(16)}, "broken"), (dict[str, Any](key=bob.address), "sent by another")]:
        bob.hub.change("KI", **change)
        await alice.client.keep(bob.address, "")
        assert why in await bob.rejection()
    await bob.client.flush_marks()
    assert [frame["kf"]["end"] for frame in bob.hub.to_hub if "kf" in frame] == [True, True]
    bob.hub.change("KI", grp="staff", ntc="expired", at=2**64 - 1)
    await alice.client.keep(bob.address, "good")
    message = await bob.inbox.recv()
    assert message.kept and (message.payload, message.group, message.kept.notice) == (b"good", None, None)
    assert message.kept.accepted_at.year < 3000


async def hub_that_says(hello: Frame, rest: bytes = b"", command: str = "HI") -> str:
    async def script(frame: Frame, writer: asyncio.StreamWriter) -> None:
        if "hi" in frame:
            writer.write(response(frame, command, hello) + rest)

    return await scripted_hub(script)


async def test_a_hub_cannot_give_a_client_the_address_of_a_key_that_it_does_not_hold() -> None:
    assert (await connect(await hub_that_says(HELLO | {"key": bhub.Key.generate().address}))).address == "1"


async def test_a_hub_says_what_it_lacks() -> None:
    with pytest.raises(bhub.ProtocolError, match="only the core commands"):
        await connect(await hub_that_says({"id": 1}, command="IR"))
    with pytest.raises(bhub.DeniedError, match="takes no tokens"):
        await connect(await hub_that_says(HELLO), token="a.b.c")


async def test_a_huge_hello_is_refused_before_it_has_come() -> None:
    async def script(frame: Frame, writer: asyncio.StreamWriter) -> None:
        writer.write(response(frame, "HI", {"cmd": None})[:-1] + b"\x9a" + (90_000_000).to_bytes(4))

    with pytest.raises(bhub.ProtocolError, match="larger than its kind"):
        await connect(await scripted_hub(script))


async def test_a_hubs_words_are_made_safe_to_print() -> None:
    goodbye = response({"id": 0}, "ER", {"sta": 8, "err": "denied", "txt": "\x1b[2J\n" * 5000, "end": True})
    with pytest.raises(bhub.DeniedError) as error:
        await connect(await hub_that_says(HELLO, goodbye))
    assert str(error.value).isprintable() and len(str(error.value)) < 3000


async def test_a_list_that_does_not_end_is_an_error() -> None:
    async def script(frame: Frame, writer: asyncio.StreamWriter) -> None:
        if "hi" in frame or "mb" in frame:
            page = {"mem": [{"id": 1}], "mor": True}
            writer.write(response(frame, "HI", HELLO) if "hi" in frame else response(frame, "MB", page))

    with pytest.raises(bhub.ProtocolError, match="does not end"):
        await (await connect(await scripted_hub(script))).clients()


async def test_a_list_is_given_up_past_a_million_clients() -> None:
    listed = 0

    async def script(frame: Frame, writer: asyncio.StreamWriter) -> None:
        nonlocal listed
        if "hi" in frame:
            writer.write(response(frame, "HI", HELLO))
        elif "mb" in frame:
            members = [{"id": listed + number} for number in range(1, 1001)]
            listed += len(members)
            writer.write(response(frame, "MB", {"mem": members, "mor": listed < 1_100_000}))

    with pytest.raises(bhub.RefusedError, match="over 1,000,000"):
        await (await connect(await scripted_hub(script))).members("everyone")
    assert listed == 1_000_000


async def test_a_call_outlasts_its_timeout_while_the_hub_says_that_it_is_arriving() -> None:
    async def script(frame: Frame, writer: asyncio.StreamWriter) -> None:
        if "hi" in frame:
            writer.write(response(frame, "HI", HELLO))
        elif "ms" in frame:
            for _ in range(16):
                writer.write(response({"id": 0}, "PI", {"rcv": True}))
                await asyncio.sleep(0.05)
            writer.write(response(frame, "MS", {"sta": 0, "cnt": 1}))

    assert (await (await connect(await scripted_hub(script))).send(2, "", timeout=0.4)).reached == 1


async def test_a_reconnection_outlasts_its_timeout_while_a_message_is_arriving_ahead_of_an_answer() -> None:
    message, opened = response({"id": 0}, "MI", {"src": 2, "flg": 4, "msg": bytes(40_000)}), itertools.count()

    async def script(frame: Frame, writer: asyncio.StreamWriter) -> None:
        if "hi" in frame:
            writer.write(response(frame, "HI", HELLO))
        elif "ms" in frame:
            writer.close()
        elif "op" in frame or "pi" in frame:
            for start in range(0, len(message) if "op" in frame and next(opened) else 0, 1000):
                writer.write(message[start : start + 1000])
                await asyncio.sleep(0.05)
            writer.write(response(frame, "OK", {}))

    client = await connect(await scripted_hub(script), timeout=1.5)
    inbox, events = await client.inbox(), client.events()
    with pytest.raises(bhub.DisconnectedError):
        await client.send(2, "")
    assert [(await anext(events)).kind for _ in range(2)] == ["disconnected", "reconnected"]
    assert len((await inbox.recv()).payload) == 40_000


async def hub_with_a_list(command: str, name: str, start: bytes) -> str:
    """It answers a watch or a message with a frame whose last field begins with these bytes."""

    async def script(frame: Frame, writer: asyncio.StreamWriter) -> None:
        if "ak" not in frame:
            writer.write(
                response(frame, "HI", HELLO) if "hi" in frame else response(frame, "OK", {}) * ("ms" not in frame)
            )
        if "wa" in frame or "ms" in frame:
            first: Frame = {"grp": "all"} if command == "PR" else {"sta": 0}
            writer.write(response(frame, command, first | {name: None})[:-1] + start)

    return await scripted_hub(script)


async def test_a_group_that_is_too_large_ends_its_watch_and_not_the_client() -> None:
    client = await connect(await hub_with_a_list("PR", "all", b"\x9a" + (262_145).to_bytes(4)))
    events = client.events()
    with pytest.raises(bhub.RefusedError, match="TOO_LONG: .* 262,144 members"):
        await (await client.watch("all")).recv(5)
    await next_event(events, "reconnected")
    await client.ping()


async def test_the_largest_group_can_be_watched() -> None:
    member = cbor2.dumps({"id": 1 << 52, "key": bhub.Key.generate().address})
    client = await connect(await hub_with_a_list("PR", "all", b"\x9a" + (262_144).to_bytes(4) + member * 262_144))
    assert len((await (await client.watch("all")).recv()).members) == 262_144


@pytest.mark.parametrize(
    "start", [b"\x81\x9a" + (2 << 20).to_bytes(4), b"\x7a" + (20 << 20).to_bytes(4)], ids=bytes.hex
)
@pytest.mark.parametrize(("command", "name"), [("PR", "all"), ("MS", "csm")])
async def test_a_list_that_would_fill_the_memory_is_refused_at_its_start(command: str, name: str, start: bytes) -> None:
    client = await connect(await hub_with_a_list(command, name, start), reconnect=False)
    with pytest.raises(bhub.ProtocolError, match="larger than its kind"):
        await ((await client.watch("all")).recv(2) if command == "PR" else client.send("g.all", "", timeout=2))
