"""Every client against a hub that forges, alters, replays and reorders, as in the table in docs/security.md.

The test plays both the hub and the client's peer. Each case also sends the honest version, which must go through.
"""

import os
import time
from collections.abc import Callable, Iterator
from itertools import count
from pathlib import Path

import pytest
from agent_process import LANGUAGES, PATIENCE, Agent, AgentError, Pending, new_key
from construction import (
    CLEAR,
    CONFIRM,
    ERROR,
    REQUEST,
    RESPONSE,
    Encapsulation,
    KeptSetup,
    Key,
    LiveSetup,
    card_id,
    lasting_card,
    live_card,
    proof_statement,
    stamp,
    x25519_public,
)
from key_vectors import Impostor, flipped
from mock_hub import HELLO, RECEIPT, Fields, MockHub, frame

STALE_CARD = 10
NUMBERS = count(1)


def now() -> int:
    return time.time_ns() // 1_000_000


class Scene:
    """A client, its hub, and a peer with a new key. `endpoint` is one that no other test uses."""

    def __init__(self, hub: MockHub, agent: Agent) -> None:
        assert agent.key
        self.hub, self.agent, self.own_key = hub, agent, agent.key
        self.peer, self.stranger = new_key(), new_key()
        self.endpoint = f"endpoint{next(NUMBERS)}"
        self.to = f"{self.peer.address}/{self.endpoint}"
        self.run, self.serials = os.urandom(6), count(1)
        self.card_secret = os.urandom(32)
        self.card = hub.cards[self.peer.address] = live_card(self.peer, x25519_public(self.card_secret))

    def set_up(self, signer: Key | None = None, card: bytes | None = None) -> LiveSetup:
        return LiveSetup.new(signer or self.peer, card or self.hub.card, os.urandom(32))

    def message(self, setup: LiveSetup, payload: bytes, flags: int = 0, proved: bool = True) -> Fields:
        """The `MI` that an honest hub would write for the peer's next message."""
        serial, ttl = next(self.serials), 60_000 if flags else 0
        mid = stamp(self.run, serial, ttl, proved)
        msg = setup.seal(serial, mid, flags, self.endpoint, payload)
        key = self.peer.address if proved else None
        return {"src": 2, "key": key, "ept": self.endpoint, "ttl": ttl or None, "flg": flags, "mid": mid, "msg": msg}

    def mail(self, payload: bytes, setup: KeptSetup | None = None, expires: int = 0) -> Fields:
        """The same for `KI`."""
        setup, mid = setup or self.mail_set_up(), os.urandom(16)
        return {
            "seq": next(NUMBERS),
            "key": self.peer.address,
            "ept": self.endpoint,
            "at": now(),
            "try": 1,
            "flg": 0,
            "mid": mid,
            "rev": self.hub.revisions.get(self.endpoint),
            "snd": 1,
            "kep": 3600,
            "msg": setup.seal(next(self.serials), now(), expires, mid, self.endpoint, payload),
        }

    def mail_set_up(self, signer: Key | None = None, owner: Key | None = None, age: int = 0) -> KeptSetup:
        return KeptSetup.new(signer or self.peer, owner or self.own_key, os.urandom(32), now() - 1000 - age)

    def sealed(self, payload: bytes) -> Fields:
        return {"payload": payload, "sealed": True, "key": self.peer.address, "group": None}

    def assert_receives_only(self, *payloads: bytes, op: str = "receive") -> None:
        for payload in payloads:
            assert self.agent.receive(self.endpoint, op) == self.sealed(payload)
        assert self.agent.has_nothing(self.endpoint, op)

    def let_time_pass(self, milliseconds: int) -> None:
        """Has the client wait, so that it reads what the hub has sent and its program takes none of that."""
        self.agent.call("listen", endpoint=f"{self.endpoint}/idle")
        assert self.agent.has_nothing(f"{self.endpoint}/idle", timeout=milliseconds)

    def start(self, op: str, timeout: int = PATIENCE, **fields: object) -> tuple[Pending, int, Fields]:
        """Has the client send to the peer, and gives the id and the fields of its `ms`."""
        pending = self.agent.start(op, to=self.to, payload=b"attack at dawn", timeout=timeout, **fields)
        id, sent = self.hub.next("ms")
        assert not sent.get("flg", 0) & CLEAR and b"attack" not in sent["msg"]
        return pending, id, sent

    def response(self, sent: Fields, payload: bytes, flags: int = RESPONSE) -> Fields:
        """The `MI` of the peer's sealed response to the client's message."""
        enc = sent["msg"][9:41]
        exchange = Encapsulation(self.card[1:33], enc, Encapsulation.to(enc, self.card_secret).dh)
        msg = LiveSetup(self.own_key, self.card, exchange).seal_response(os.urandom(12), sent["mid"], flags, payload)
        return {"src": 2, "key": self.peer.address, "flg": flags, "mid": sent["mid"], "msg": msg}

    def answer_honestly(self, op: str, **fields: object) -> Fields:
        """Checks that a call succeeds when the hub behaves, and gives the response that it got."""
        pending, id, sent = self.start(op, PATIENCE, **fields)
        self.hub.send("MS", RECEIPT, id)
        response = self.response(sent, b"yes" if op == "request" else b"")
        if sent.get("flg", 0) & (REQUEST | CONFIRM):
            self.hub.send("MI", response)
        assert pending.result() == ({"payload": b"yes", "sealed": True} if op == "request" else {"reached": 1})
        return response


@pytest.fixture(scope="module", params=LANGUAGES)
def connected(
    request: pytest.FixtureRequest, tmp_path_factory: pytest.TempPathFactory
) -> Iterator[tuple[MockHub, Agent]]:
    folder = tmp_path_factory.mktemp("dishonest")
    with MockHub(websocket=request.param == "chromium") as hub, Agent(request.param, folder, new_key()) as agent:
        agent.start_connecting(hub.url).result()
        yield hub, agent


@pytest.fixture
def scene(connected: tuple[MockHub, Agent]) -> Scene:
    connected[0].forget_requests()
    return Scene(*connected)


def failure(pending: Pending) -> AgentError:
    with pytest.raises(AgentError) as caught:
        pending.result()
    return caught.value


# The client as a sender.

BAD_CARDS: dict[str, Callable[[Scene, Callable[[Key], bytes]], bytes]] = {
    "of another key": lambda scene, card_of: card_of(scene.stranger),
    "signed by another key": lambda scene, card_of: card_of(Impostor(scene.stranger, scene.peer)),
    "with a changed encryption key": lambda scene, card_of: flipped(card_of(scene.peer), 1),
    "withheld": lambda scene, card_of: b"",
}


@pytest.mark.parametrize("card", BAD_CARDS)
def test_nothing_is_sent_without_a_card_that_the_address_has_signed(scene: Scene, card: str) -> None:
    scene.hub.cards[scene.peer.address] = BAD_CARDS[card](scene, lambda key: live_card(key, scene.card[1:33]))
    error = failure(scene.agent.start("send", to=scene.to, payload=b"secret"))
    assert not error.in_doubt and scene.hub.has_no("ms")
    scene.hub.cards[scene.peer.address] = scene.card
    scene.answer_honestly("request")


@pytest.mark.parametrize("card", BAD_CARDS)
def test_nothing_is_kept_without_a_card_that_the_address_has_signed(scene: Scene, card: str) -> None:
    scene.hub.cards[scene.peer.address] = BAD_CARDS[card](scene, lasting_card)
    error = failure(scene.agent.start("keep", to=scene.to, payload=b"secret"))
    assert not error.in_doubt and scene.hub.has_no("ks")

    scene.hub.cards[scene.peer.address] = lasting_card(scene.peer)
    keeping = scene.agent.start("keep", to=scene.to, payload=b"secret")
    id, sent = scene.hub.next("ks")
    assert not sent.get("flg", 0) & CLEAR and b"secret" not in sent["msg"]
    scene.hub.send("MS", RECEIPT, id)
    keeping.result()


def test_a_card_that_is_good_for_one_address_is_not_taken_for_another(scene: Scene) -> None:
    scene.answer_honestly("send")
    scene.hub.cards[scene.stranger.address] = scene.card
    failure(scene.agent.start("send", to=f"{scene.stranger.address}/{scene.endpoint}", payload=b"secret"))
    assert scene.hub.has_no("ms")


WRONG_KINDS: dict[str, Fields] = {"RR": {"sta": 0, "csm": {}}, "OK": {}, "ER": {"sta": 0, "err": "refused", "txt": ""}}


@pytest.mark.parametrize("kind", WRONG_KINDS)
@pytest.mark.parametrize(
    ("op", "fields"), [("send", {}), ("send", {"confirm": True}), ("request", {})], ids=["send", "confirm", "request"]
)
def test_a_response_of_the_wrong_kind_completes_no_message(scene: Scene, op: str, fields: Fields, kind: str) -> None:
    pending, id, _ = scene.start(op, **fields)
    scene.hub.send(kind, WRONG_KINDS[kind], id)
    assert failure(pending).in_doubt or kind == "ER"
    scene.answer_honestly(op, **fields)


def test_a_response_of_the_wrong_kind_completes_no_join(scene: Scene) -> None:
    joining = scene.agent.start("join", group=scene.endpoint)
    scene.hub.send("RR", WRONG_KINDS["RR"], scene.hub.next("jn")[0])
    failure(joining)
    joining = scene.agent.start("join", group=scene.endpoint)
    scene.hub.send("OK", {}, scene.hub.next("jn")[0])
    joining.result()


def test_a_receipt_alone_confirms_nothing(scene: Scene) -> None:
    pending, id, _ = scene.start("send", confirm=True, timeout=1000)
    scene.hub.send("MS", RECEIPT, id)
    assert failure(pending).in_doubt

    pending, id, sent = scene.start("send", confirm=True)
    scene.hub.send("MS", RECEIPT, id)
    scene.hub.send("MF", {"mid": sent["mid"], "sta": 0})
    failure(pending)
    scene.answer_honestly("send", confirm=True)


# Each gives the fields to change, from the honest response and one to an earlier message.
FORGED_RESPONSES: dict[str, Callable[[Fields, Fields], Fields]] = {
    "in the clear": lambda honest, earlier: {"flg": RESPONSE | CLEAR, "msg": b""},
    "flagged as clear": lambda honest, earlier: {"flg": RESPONSE | CLEAR},
    "empty": lambda honest, earlier: {"msg": b""},
    "altered": lambda honest, earlier: {"msg": flipped(honest["msg"], -1)},
    "replayed": lambda honest, earlier: {"msg": earlier["msg"]},
}


@pytest.mark.parametrize("forgery", FORGED_RESPONSES)
@pytest.mark.parametrize(("op", "fields"), [("send", {"confirm": True}), ("request", {})], ids=["confirm", "request"])
def test_only_the_sealed_response_completes_a_sealed_call(scene: Scene, op: str, fields: Fields, forgery: str) -> None:
    earlier = scene.answer_honestly(op, **fields)
    pending, id, sent = scene.start(op, **fields)
    scene.hub.send("MS", RECEIPT, id)
    honest = scene.response(sent, b"")
    scene.hub.send("MI", honest | FORGED_RESPONSES[forgery](honest, earlier))
    assert failure(pending).in_doubt


def test_an_error_cannot_be_made_into_a_reply(scene: Scene) -> None:
    pending, id, sent = scene.start("request")
    scene.hub.send("MS", RECEIPT, id)
    scene.hub.send("MI", scene.response(sent, b"no", RESPONSE | ERROR) | {"flg": RESPONSE})
    failure(pending)
    scene.answer_honestly("request")


def test_a_change_of_cards_gets_no_message_sent_twice_and_keeps_the_order_provable(scene: Scene) -> None:
    earlier_card, messages = live_card(scene.peer, x25519_public(os.urandom(32))), []
    for card in [scene.card, earlier_card, scene.card, earlier_card]:
        scene.hub.cards[scene.peer.address] = card
        pending, id, sent = scene.start("send")
        scene.hub.send("MS", {"sta": STALE_CARD, "cnt": 0, "txt": "stale"}, id)
        assert failure(pending).status == STALE_CARD and scene.hub.has_no("ms")
        assert sent["crd"] == card_id(card)
        messages.append(sent)
    serials = [int.from_bytes(sent["mid"][11:]) for sent in messages]
    assert serials == sorted(set(serials))
    assert {sent["mid"][:11] for sent in messages} == {stamp(messages[0]["mid"][:6], 0)[:11]}
    # All that comes before the ciphertext, which is the set-up and n. A repeat would use a nonce twice.
    assert len({sent["msg"][: -len(b"attack at dawn") - 16] for sent in messages}) == len(messages)
    scene.hub.cards[scene.peer.address] = scene.card
    scene.answer_honestly("request")


# The client as a recipient.

# Each gives the fields to change in the honest message.
FORGED_MESSAGES: dict[str, Callable[[Scene, Fields], Fields]] = {
    "a changed payload": lambda scene, honest: {"msg": flipped(honest["msg"], -17)},
    "changed flags": lambda scene, honest: {"flg": CONFIRM, "ttl": 60_000},
    "a changed time in the id": lambda scene, honest: {"mid": flipped(honest["mid"], 7)},
    "a serial far ahead": lambda scene, honest: {"mid": flipped(honest["mid"], 11)},
    "no id": lambda scene, honest: {"mid": None},
    "another signer": lambda scene, honest: scene.message(
        scene.set_up(Impostor(scene.stranger, scene.peer)), b"forged"
    ),
    "the card of an earlier run": lambda scene, honest: scene.message(
        scene.set_up(card=live_card(scene.own_key, x25519_public(os.urandom(32)))), b"forged"
    ),
    "another recipient": lambda scene, honest: scene.message(
        scene.set_up(card=live_card(scene.stranger, scene.hub.card[1:33])), b"forged"
    ),
}


@pytest.mark.parametrize("forgery", FORGED_MESSAGES)
def test_a_forged_message_is_rejected_and_spoils_no_other(scene: Scene, forgery: str) -> None:
    scene.agent.call("listen", endpoint=scene.endpoint)
    setup = scene.set_up()
    # Before the recipient knows the set-up, and after.
    for payload in [b"first", b"second"]:
        honest = scene.message(setup, b"forged")
        scene.hub.send("MI", honest | FORGED_MESSAGES[forgery](scene, honest))
        scene.hub.send("MI", scene.message(setup, payload))
    scene.assert_receives_only(b"first", b"second")


def test_a_message_cannot_be_moved_to_another_endpoint(scene: Scene) -> None:
    other = f"{scene.endpoint}/delete"
    for endpoint in [scene.endpoint, other]:
        scene.agent.call("listen", endpoint=endpoint)
    message = scene.message(scene.set_up(), b"report.pdf")
    scene.hub.send("MI", message | {"ept": other})
    scene.hub.send("MI", message)
    scene.assert_receives_only(b"report.pdf")
    assert scene.agent.has_nothing(other)


def test_a_replay_is_rejected_whatever_its_source(scene: Scene) -> None:
    scene.agent.call("listen", endpoint=scene.endpoint)
    setup = scene.set_up()
    message = scene.message(setup, b"pay 10")
    # Back to back, so that a library which opens concurrently has all three in hand.
    for copy in [message, message, message | {"src": 3, "key": scene.stranger.address}]:
        scene.hub.send("MI", copy)
    scene.assert_receives_only(b"pay 10")
    scene.hub.send("MI", message)
    scene.hub.send("MI", scene.message(setup, b"pay 20"))
    scene.assert_receives_only(b"pay 20")


@pytest.mark.parametrize("setups", ["one set-up", "two set-ups"])
def test_a_message_that_was_overtaken_is_rejected(scene: Scene, setups: str) -> None:
    scene.agent.call("listen", endpoint=scene.endpoint)
    early = scene.set_up()
    late = early if setups == "one set-up" else scene.set_up()
    one, two = scene.message(early, b"one"), scene.message(early, b"two")
    three, four = scene.message(late, b"three"), scene.message(late, b"four")
    for message in [one, three, two, four]:
        scene.hub.send("MI", message)
    scene.assert_receives_only(b"one", b"three", b"four")


def test_different_sources_do_not_change_the_order_of_sealed_messages(scene: Scene) -> None:
    scene.agent.call("listen", endpoint=scene.endpoint)
    setup, payloads = scene.set_up(), [b"%d" % number for number in range(100)]
    for number, payload in enumerate(payloads):
        scene.hub.send("MI", scene.message(setup, payload) | {"src": 100 + number // 50})
    scene.let_time_pass(50)
    scene.assert_receives_only(*payloads)


def test_the_sender_is_the_signer_whatever_the_hub_says(scene: Scene) -> None:
    scene.agent.call("listen", endpoint=scene.endpoint)
    setup = scene.set_up()
    changes: list[Fields] = [{}, {"key": scene.stranger.address}, {"key": None}, {"grp": "staff"}]
    for change in changes:
        scene.hub.send("MI", scene.message(setup, b"it is I") | change)
        scene.assert_receives_only(b"it is I")
    for claimed in [scene.peer.address, scene.stranger.address]:
        scene.hub.send("MI", scene.message(setup, b"from a throwaway key", proved=False) | {"key": claimed})
        assert scene.agent.receive(scene.endpoint) == scene.sealed(b"from a throwaway key") | {"key": None}


def test_a_known_set_up_cannot_be_put_under_another_name(scene: Scene) -> None:
    scene.agent.call("listen", endpoint=scene.endpoint)
    setup = scene.set_up()
    header = setup.header
    scene.hub.send("MI", scene.message(setup, b"first"))
    setup.header = header.replace(scene.peer.spki, scene.stranger.spki)
    scene.hub.send("MI", scene.message(setup, b"renamed") | {"key": scene.stranger.address})
    setup.header = header
    scene.hub.send("MI", scene.message(setup, b"last"))
    # The renamed one may be rejected, or be given as what it is.
    while (message := scene.agent.receive(scene.endpoint)) != scene.sealed(b"last"):
        assert message in [scene.sealed(b"first"), scene.sealed(b"renamed")]


def test_a_message_that_the_hub_makes_up_is_not_shown_as_sealed(scene: Scene) -> None:
    scene.agent.call("listen", endpoint=scene.endpoint)
    message = scene.message(scene.set_up(), b"honest")
    scene.hub.send("MI", message)
    scene.assert_receives_only(b"honest")
    scene.hub.send("MI", message | {"flg": CLEAR, "msg": b"made up"})
    assert scene.agent.receive(scene.endpoint) == scene.sealed(b"made up") | {"sealed": False}


@pytest.mark.parametrize("ttl", [1, None])
def test_the_hubs_ttl_does_not_shorten_the_time_for_a_sealed_message(scene: Scene, ttl: int | None) -> None:
    scene.agent.call("listen", endpoint=scene.endpoint)
    setup = scene.set_up()
    one_way, confirmed = scene.message(setup, b"one way"), scene.message(setup, b"confirm", CONFIRM)
    for message in [one_way, confirmed]:
        scene.hub.send("MI", message | {"ttl": ttl})
    scene.let_time_pass(50)
    assert scene.hub.has_no("response"), "it was answered before the program took it"
    scene.assert_receives_only(b"one way", b"confirm")
    _, response = scene.hub.next("response")
    assert setup.open_response(confirmed["mid"], RESPONSE, response["msg"]) == b""


def test_the_hubs_ttl_does_not_make_a_request_of_a_sealed_message(scene: Scene) -> None:
    scene.agent.call("serve", endpoint=scene.endpoint)
    setup = scene.set_up()
    one_way, request = scene.message(setup, b"one way"), scene.message(setup, b"request", REQUEST)
    scene.hub.send("MI", one_way | {"ttl": 60_000})
    scene.hub.send("MI", request)
    _, response = scene.hub.next("response")
    assert response["mid"] == request["mid"] and scene.hub.has_no("response")
    assert setup.open_response(request["mid"], RESPONSE, response["msg"]) == b"REQUEST"


# The client as the owner of a mailbox.

FORGED_MAIL: dict[str, Callable[[Scene, Fields], Fields]] = {
    "a changed payload": lambda scene, honest: {"msg": flipped(honest["msg"], -17)},
    "a changed expiry": lambda scene, honest: {"msg": flipped(honest["msg"], -16 - len(b"forged") - 8)},
    "a changed id": lambda scene, honest: {"mid": flipped(honest["mid"], 0)},
    "another sender": lambda scene, honest: {"key": scene.stranger.address},
    "no sender": lambda scene, honest: {"key": None},
    "another signer": lambda scene, honest: scene.mail(
        b"forged", scene.mail_set_up(Impostor(scene.stranger, scene.peer))
    ),
    "another owner": lambda scene, honest: scene.mail(b"forged", scene.mail_set_up(owner=scene.stranger)),
    "another endpoint": lambda scene, honest: {
        "msg": scene.mail_set_up().seal(1, now(), 0, honest["mid"], "other", b"forged")
    },
    "a set-up of two hours ago": lambda scene, honest: scene.mail(b"forged", scene.mail_set_up(age=7_200_000)),
    "an expiry that has passed": lambda scene, honest: scene.mail(b"forged", expires=now() - 1),
}


def assert_set_aside(scene: Scene, mail: Fields) -> None:
    """The client must reject this mail, which the hub has sent, for good, and then take an honest one."""
    receiving = scene.agent.start("receive_mail", endpoint=scene.endpoint, timeout=PATIENCE)
    _, failed = scene.hub.next("kf")
    assert (failed["ept"], failed["seq"], failed.get("end")) == (scene.endpoint, mail["seq"], True)
    scene.hub.send("KI", scene.mail(b"honest", expires=now() + 60_000))
    assert receiving.result() == scene.sealed(b"honest")


@pytest.mark.parametrize("forgery", FORGED_MAIL)
def test_forged_or_expired_mail_is_set_aside(scene: Scene, forgery: str) -> None:
    scene.agent.call("mailbox", endpoint=scene.endpoint)
    honest = scene.mail(b"forged")
    forged = honest | FORGED_MAIL[forgery](scene, honest)
    scene.hub.send("KI", forged)
    assert_set_aside(scene, forged)


def test_mail_that_expires_before_the_program_takes_it_is_set_aside(scene: Scene) -> None:
    scene.agent.call("mailbox", endpoint=scene.endpoint)
    mail = scene.mail(b"late", expires=now() + 200)
    scene.hub.send("KI", mail)
    scene.let_time_pass(250)
    assert_set_aside(scene, mail)


def test_known_mail_cannot_be_put_under_another_name(scene: Scene) -> None:
    scene.agent.call("mailbox", endpoint=scene.endpoint)
    setup = scene.mail_set_up()
    scene.hub.send("KI", scene.mail(b"first", setup))
    scene.assert_receives_only(b"first", op="receive_mail")
    setup.header = setup.header.replace(scene.peer.spki, scene.stranger.spki)
    renamed = scene.mail(b"renamed", setup) | {"key": scene.stranger.address}
    scene.hub.send("KI", renamed)
    assert_set_aside(scene, renamed)


def test_the_hub_cannot_make_sealed_mail_a_notice_or_a_groups(scene: Scene) -> None:
    scene.agent.call("mailbox", endpoint=scene.endpoint)
    scene.hub.send("KI", scene.mail(b"plain"))
    scene.hub.send("KI", scene.mail(b"dressed up") | {"grp": "staff", "ntc": "expired"})
    scene.assert_receives_only(b"plain", b"dressed up", op="receive_mail")


# The client's own identity.


@pytest.mark.parametrize("language", LANGUAGES)
def test_a_hub_cannot_give_a_client_the_address_of_a_key_that_it_does_not_hold(language: str, tmp_path: Path) -> None:
    with MockHub(websocket=language == "chromium") as hub, Agent(language, tmp_path, None) as agent:
        hub.hello = lambda id: frame("HI", HELLO | {"key": new_key().address}, id)
        assert agent.start_connecting(hub.url).result() == {"address": "1", "number": 1}


@pytest.mark.parametrize("language", LANGUAGES)
def test_a_proof_names_the_hub_that_was_dialled_though_it_offers_a_tls_binding(language: str, tmp_path: Path) -> None:
    key = new_key()
    with MockHub(websocket=language == "chromium") as hub, Agent(language, tmp_path, key) as agent:
        hub.hello = lambda id: frame("HI", HELLO | {"tls": bytes(8)}, id)
        assert agent.start_connecting(hub.url).result()["address"] == key.address
        signature = key.sign(proof_statement(HELLO["rnd"], hub.dialled))
        assert hub.next("pf")[1] == {"key": key.spki, "sig": signature, "aud": hub.dialled}
