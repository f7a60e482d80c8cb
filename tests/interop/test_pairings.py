"""One list of scenarios, for every pairing of clients as sender and recipient, against the real hub.

All tests share one hub, and a sender and a recipient in each language. Each test has endpoints and groups of its own.
"""

import random
import time
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from itertools import count
from pathlib import Path

import pytest
from agent_process import LANGUAGES, PATIENCE, Agent, AgentError, new_key
from conftest import Site
from construction import Key

CONFIG = """
[[listen]]
address = "127.0.0.1:{}"

[[listen]]
address = "127.0.0.1:{}"
protocol = "websocket"
tls = false
origins = ["*"]

[tls]
cert = "server.pem"
key = "server.key"
generate = true

[mailbox]
dir = "mail"
"""
INVALID_ID, NO_BUFFER, TOO_LONG, NO_SERVICE = 1, 2, 6, 7

# Each language has one kind of key as a sender, and the other as a recipient.
KEY_KINDS = {
    "rust": ("ed25519", "p256"),
    "python": ("p256", "ed25519"),
    "node": ("ed25519", "p256"),
    "chromium": ("p256", "ed25519"),
}


class Network:
    def __init__(self, folder: Path, stack: ExitStack, senders: list[str], recipients: list[str]) -> None:
        self.site, self.stack = Site(folder), stack
        stack.callback(self.site.stop)
        self.tls_port = self.websocket_port = 0
        self.start_hub()
        self.names = (f"name{number}" for number in count())
        self.senders = {language: self.connect(language, new_key(KEY_KINDS[language][0])) for language in senders}
        self.recipients = {language: self.connect(language, new_key(KEY_KINDS[language][1])) for language in recipients}

    def start_hub(self) -> None:
        config = CONFIG.format(self.tls_port, self.websocket_port)
        self.hub, (self.tls_port, self.websocket_port) = self.site.hub_with_ports(config, self.tls_port)

    def connect(self, language: str, key: Key) -> Agent:
        agent = self.stack.enter_context(Agent(language, self.site.folder, key))
        if language == "chromium":
            connecting = agent.start_connecting(f"ws://127.0.0.1:{self.websocket_port}")
        else:
            connecting = agent.start_connecting(f"tls://127.0.0.1:{self.tls_port}", ca=str(self.site.folder / "ca.pem"))
        assert connecting.result()["address"] == key.address
        return agent


@dataclass
class Pair:
    sender: Agent
    recipient: Agent
    # For an endpoint and a group that nothing else uses.
    name: str

    @property
    def to(self) -> str:
        return f"{self.recipient.address}/{self.name}"

    def sealed(self, payload: bytes) -> dict[str, object]:
        """What the recipient should report for a sealed message from the sender."""
        return {"payload": payload, "sealed": True, "key": self.sender.address, "group": None}

    def clear(self, payload: bytes, group: str | None = None) -> dict[str, object]:
        return {"payload": payload, "sealed": False, "key": self.sender.address, "group": group}

    def next_change(self) -> object:
        return self.sender.call("change", group=self.name, timeout=PATIENCE)


@pytest.fixture(scope="module")
def network(request: pytest.FixtureRequest, tmp_path_factory: pytest.TempPathFactory) -> Iterator[Network]:
    # Only the agents that the chosen tests need are started, so `-k rust-python` works without the others.
    tests = [item for item in request.session.items if isinstance(item, pytest.Function) and item.path == request.path]
    senders, recipients = (
        [language for language in LANGUAGES if any(test.callspec.params[role] == language for test in tests)]
        for role in ["sender", "recipient"]
    )
    with ExitStack() as stack:
        yield Network(tmp_path_factory.mktemp("pairings"), stack, senders, recipients)


pytestmark = [pytest.mark.parametrize("sender", LANGUAGES), pytest.mark.parametrize("recipient", LANGUAGES)]


@pytest.fixture
def pair(network: Network, sender: str, recipient: str) -> Pair:
    return Pair(network.senders[sender], network.recipients[recipient], next(network.names))


def refusal(agent: Agent, op: str, **fields: object) -> int | None:
    """The status of a command that must fail, and must be known not to have arrived."""
    with pytest.raises(AgentError) as caught:
        agent.call(op, **fields)
    assert not caught.value.in_doubt
    return caught.value.status


def test_a_request_to_a_key_is_sealed_unless_the_sender_asks_for_the_clear(pair: Pair) -> None:
    assert refusal(pair.sender, "request", to=pair.to, payload=b"early") == NO_SERVICE
    pair.recipient.call("serve", endpoint=pair.name)
    for payload in [b"hello \x00\xff", b""]:
        assert pair.sender.call("request", to=pair.to, payload=payload) == {"payload": payload.upper(), "sealed": True}
    assert pair.sender.call("request", to=pair.to, payload=b"hi", clear=True) == {"payload": b"HI", "sealed": False}
    by_number = f"{pair.recipient.call('state')['number']}/{pair.name}"
    assert pair.sender.call("request", to=by_number, payload=b"hi") == {"payload": b"HI", "sealed": False}


def test_requests_that_overlap_each_get_their_own_reply(pair: Pair) -> None:
    pair.recipient.call("serve", endpoint=pair.name)
    # The sizes differ, so that a library which seals concurrently finishes them out of order.
    payloads = [b"request %d" % number + bytes(number % 3 * 8000) for number in range(40)]
    requests = [pair.sender.start("request", to=pair.to, payload=payload, timeout=PATIENCE) for payload in payloads]
    assert [request.result()["payload"] for request in requests] == [payload.upper() for payload in payloads]


def test_a_message_is_confirmed_only_once_it_is_taken(pair: Pair) -> None:
    pair.recipient.call("listen", endpoint=pair.name)
    for clear, expected in [(False, pair.sealed(b"lock")), (True, pair.clear(b"lock"))]:
        sending = pair.sender.start("send", to=pair.to, payload=b"lock", confirm=True, clear=clear, timeout=PATIENCE)
        assert pair.recipient.receive(pair.name) == expected
        assert sending.result() == {"reached": 1}
    with pytest.raises(AgentError) as caught:
        pair.sender.call("send", to=pair.to, payload=b"never taken", confirm=True, clear=True, timeout=200)
    assert caught.value.in_doubt


def test_a_group_reaches_its_members_until_they_leave(pair: Pair) -> None:
    sender, recipient, name = pair.sender, pair.recipient, pair.name
    to = f"g.{name}/{name}"
    for member in [sender, recipient]:
        member.call("listen", endpoint=name)
        member.call("join", group=name)
    numbers = sorted(member.call("state")["number"] for member in [sender, recipient])
    assert sender.call("members", group=name) == {"numbers": numbers}

    assert sender.call("send", to=to, payload=b"to all") == {"reached": 1}
    assert recipient.receive(name) == pair.clear(b"to all", name)
    sending = sender.start("send", to=to, payload=b"to one", one=True, confirm=True, timeout=PATIENCE)
    assert recipient.receive(name) == pair.clear(b"to one", name)
    assert sending.result() == {"reached": 1}
    recipient.call("serve", endpoint=f"{name}/upper")
    assert sender.call("request", to=f"{to}/upper", payload=b"hi") == {"payload": b"HI", "sealed": False}

    recipient.call("leave", group=name)
    assert refusal(sender, "send", to=to, payload=b"to nobody") == NO_SERVICE
    assert sender.has_nothing(name)


def test_a_watch_gives_the_members_and_then_each_change(pair: Pair) -> None:
    number = pair.recipient.call("state")["number"]
    pair.recipient.call("join", group=pair.name)
    pair.sender.call("watch", group=pair.name)
    for op in ["leave", "join", "leave"]:
        pair.recipient.call(op, group=pair.name)
    changes = [pair.next_change() for _ in range(4)]
    assert changes == [{"all": [number]}, {"left": number}, {"joined": number}, {"left": number}]


def test_a_paused_reader_holds_its_sender_back_and_loses_nothing(pair: Pair) -> None:
    def payload(number: int) -> bytes:
        return bytes([number]) * (256 << 10)

    pair.recipient.call("listen", endpoint=pair.name)
    pair.recipient.call("serve", endpoint=f"{pair.name}/upper")
    # These wait for room, so the refusal comes from the reader's credit, and not from its being slow to read.
    accepted = 0
    with pytest.raises(AgentError) as caught:
        while accepted < 64:
            pair.sender.call("send", to=pair.to, payload=payload(accepted), wait=200)
            accepted += 1
    assert (caught.value.status, caught.value.in_doubt) == (NO_BUFFER, False) and accepted > 4

    assert pair.sender.call("request", to=f"{pair.to}/upper", payload=b"alive")["payload"] == b"ALIVE"
    waiting = pair.sender.start("send", to=pair.to, payload=payload(255), wait=PATIENCE)
    for number in [*range(accepted), 255]:
        is_next = pair.recipient.receive(pair.name) == pair.sealed(payload(number))
        assert is_next, f"message {number} is not the next"
    assert waiting.result() == {"reached": 1}
    assert pair.recipient.has_nothing(pair.name)


def test_a_payload_of_1_mib_goes_both_ways_and_a_larger_one_is_refused(pair: Pair) -> None:
    payload = random.Random(0).randbytes(1 << 20)
    pair.recipient.call("serve", endpoint=pair.name)
    assert refusal(pair.sender, "request", to=pair.to, payload=payload + b"!") == TOO_LONG
    reply = pair.sender.call("request", to=pair.to, payload=payload, timeout=PATIENCE)
    is_intact = reply == {"payload": payload.upper(), "sealed": True}
    assert is_intact


class Owners:
    """For each language, a key whose mail was sent while it was away, and the new process that has that key."""

    def __init__(self, network: Network) -> None:
        self.network = network
        self.returned: dict[str, Agent] = {}

    def get(self, language: str) -> Agent:
        if language not in self.returned:
            key = new_key(KEY_KINDS[language][0])
            with self.network.connect(language, key) as owner:
                for name in self.network.senders:
                    owner.call("mailbox", endpoint=name)
                owner.call("drain")
            for name, sender in self.network.senders.items():
                to = f"{key.address}/{name}"
                sender.call("keep", to=to, payload=b"first")
                sender.call("keep", to=to, payload=b"second", name="order-1042")
                sender.call("keep", to=to, payload=b"second again", name="order-1042")
                sender.call("keep", to=to, payload=b"third")
            self.returned[language] = self.network.connect(language, key)
        return self.returned[language]


@pytest.fixture(scope="module")
def owners(network: Network) -> Owners:
    return Owners(network)


def test_kept_mail_waits_for_a_later_run_and_is_stored_once_for_each_name(
    pair: Pair, owners: Owners, sender: str, recipient: str
) -> None:
    assert refusal(pair.sender, "keep", to=new_key().address, payload=b"no mailbox") == INVALID_ID
    owner = owners.get(recipient)
    owner.call("mailbox", endpoint=sender)
    for payload in [b"first", b"second", b"third"]:
        assert owner.receive(sender, "receive_mail") == pair.sealed(payload)
    pair.sender.call("keep", to=f"{owner.address}/{sender}", payload=b"while it is there")
    assert owner.receive(sender, "receive_mail") == pair.sealed(b"while it is there")


@pytest.fixture(scope="module")
def restarted(network: Network) -> dict[tuple[str, str], Pair]:
    """Sets every pairing up, kills the hub, and starts it again. One restart serves all, since reconnecting is slow."""
    pairs = {
        (sender.language, recipient.language): Pair(sender, recipient, next(network.names))
        for sender in network.senders.values()
        for recipient in network.recipients.values()
    }
    for pair in pairs.values():
        pair.recipient.call("serve", endpoint=pair.name)
        pair.recipient.call("mailbox", endpoint=f"{pair.name}/mail")
        pair.recipient.call("join", group=pair.name)
        pair.sender.call("watch", group=pair.name)
        assert pair.next_change() == {"all": [pair.recipient.call("state")["number"]]}
        assert pair.sender.call("request", to=pair.to, payload=b"before")["payload"] == b"BEFORE"
        pair.sender.call("keep", to=f"{pair.to}/mail", payload=b"before")
    agents = [*network.senders.values(), *network.recipients.values()]
    for agent in agents:
        agent.call("watch", group="empty")
        assert agent.call("change", group="empty", timeout=PATIENCE) == {"all": []}

    network.hub.kill()
    network.hub.wait()
    keeping = [pair.sender.start("keep", to=f"{pair.to}/mail", payload=b"during") for pair in pairs.values()]
    network.start_hub()

    deadline = time.monotonic() + PATIENCE / 1000
    for agent in agents:
        # The new snapshot comes while the client restores its state, so it is connected a moment later at most.
        assert agent.call("change", group="empty", timeout=PATIENCE) == {"all": []}, agent.language
        while not agent.call("state")["connected"]:
            assert time.monotonic() < deadline, agent.language
    for kept in keeping:
        kept.result()
    return pairs


def test_endpoints_groups_watches_and_mail_outlast_a_restart_of_the_hub(
    restarted: dict[tuple[str, str], Pair], sender: str, recipient: str
) -> None:
    pair = restarted[sender, recipient]
    assert pair.sender.call("request", to=pair.to, payload=b"after") == {"payload": b"AFTER", "sealed": True}
    assert pair.sender.call("request", to=f"g.{pair.name}/{pair.name}", payload=b"group")["payload"] == b"GROUP"

    # Either of the two may have come back first.
    number, snapshot = pair.recipient.call("state")["number"], pair.next_change()
    assert snapshot == {"all": [number]} or (snapshot, pair.next_change()) == ({"all": []}, {"joined": number})

    pair.sender.call("keep", to=f"{pair.to}/mail", payload=b"after")
    for payload in [b"before", b"during", b"after"]:
        assert pair.recipient.receive(f"{pair.name}/mail", "receive_mail") == pair.sealed(payload)
