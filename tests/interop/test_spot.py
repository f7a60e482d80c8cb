"""A Spot client written from docs/websocket.md, against the real programs."""

import os
from base64 import urlsafe_b64encode
from hashlib import sha256
from io import BytesIO
from typing import Any, NamedTuple

import cbor2
import pytest
from conftest import Site
from construction import address_of
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.serialization import Encoding, PublicFormat
from websockets.exceptions import ConnectionClosed
from websockets.sync.client import ClientConnection, connect

CONFIG = """
[[listen]]
address = "127.0.0.1:0"
protocol = "websocket"
tls = false
spot = true
"""
HANDSHAKE, MESSAGE = 1, 2
RESPONSE, CLEAR = 1, 4

Key = Ed25519PrivateKey | ec.EllipticCurvePrivateKey


class Message(NamedTuple):
    id: bytes
    flags: int
    recipient: str
    sender: str
    body: bytes


def spki(key: Key) -> bytes:
    return key.public_key().public_bytes(Encoding.DER, PublicFormat.SubjectPublicKeyInfo)


def sign(key: Key, data: bytes) -> bytes:
    return key.sign(data) if isinstance(key, Ed25519PrivateKey) else key.sign(data, ec.ECDSA(SHA256()))


def leb128(number: int) -> bytes:
    return bytes([number]) if number < 128 else bytes([number & 127 | 128]) + leb128(number >> 7)


def read_leb128(stream: BytesIO) -> int:
    byte = stream.read(1)[0]
    return byte if byte < 128 else byte & 127 | read_leb128(stream) << 7


class Spot:
    def __init__(self, socket: ClientConnection) -> None:
        self.socket = socket
        self.challenge = self.read(HANDSHAKE)

    def read(self, kind: int) -> bytes:
        packet = self.socket.recv(timeout=10)
        assert isinstance(packet, bytes) and packet[0] == kind
        return packet[1:]

    def prove(self, key: Key, signature: bytes, card: bytes | None = None) -> Any:
        self.socket.send(bytes([HANDSHAKE]) + cbor2.dumps({"id": card, "key": spki(key), "sig": signature}))
        return cbor2.loads(self.read(HANDSHAKE))

    def send(self, message: Message) -> None:
        addresses = b"".join(leb128(len(a)) + a for a in (message.recipient.encode(), message.sender.encode()))
        self.socket.send(bytes([MESSAGE]) + message.id + leb128(message.flags) + addresses + message.body)

    def receive(self) -> Message:
        stream = BytesIO(self.read(MESSAGE))
        mid, flags = stream.read(16), read_leb128(stream)
        recipient = stream.read(read_leb128(stream)).decode()
        sender = stream.read(read_leb128(stream)).decode()
        return Message(mid, flags, recipient, sender, stream.read())


def dial(url: str) -> ClientConnection:
    return connect(f"{url}/_websocket", proxy=None)


def assert_refused(spot: Spot, key: Key, signature: bytes) -> None:
    with pytest.raises(ConnectionClosed) as closed:
        spot.prove(key, signature)
    assert closed.value.rcvd and "signature" in closed.value.rcvd.reason


@pytest.fixture
def url(site: Site) -> str:
    return f"ws://127.0.0.1:{site.hub(CONFIG)[1]}"


@pytest.fixture(params=["Ed25519", "P-256"])
def key(request: pytest.FixtureRequest) -> Key:
    return Ed25519PrivateKey.generate() if request.param == "Ed25519" else ec.generate_private_key(ec.SECP256R1())


def test_a_proved_key_gets_a_reply(site: Site, url: str, key: Key) -> None:
    _, server = site.station(url, "serve", "upper", "--", "tr", "a-z", "A-Z")
    address = address_of(spki(key))
    with dial(url) as socket:
        spot = Spot(socket)
        assert spot.prove(key, sign(key, spot.challenge))["rdy"] is True
        mid = os.urandom(16)
        spot.send(Message(mid, CLEAR, f"{server}/upper", "/back", b"hello"))
        assert spot.receive() == Message(mid, RESPONSE | CLEAR, f"{address}/back", f"c.hub.{server}", b"HELLO")


def test_a_client_finds_the_card_of_one_on_another_hub_and_queries_it(site: Site, key: Key) -> None:
    cluster = f'[cluster]\nservers = ["127.0.0.1:{site.nats()}"]\nhub_number = '
    one, two = (f"ws://127.0.0.1:{site.hub(CONFIG + cluster + number)[1]}" for number in "12")
    with dial(one) as first, dial(two) as second:
        asker, asked, own_key = Spot(first), Spot(second), Ed25519PrivateKey.generate()
        asker.prove(own_key, sign(own_key, asker.challenge))
        asked.prove(key, sign(key, asked.challenge), b"a card")
        key_hash, mid = sha256(spki(key)).digest(), os.urandom(16)
        asker.send(Message(mid, 0, "@/idcard_find", "/1", cbor2.dumps([{}, key_hash, 0, None, None])))
        answer = asker.receive()
        assert (answer.id, answer.flags, answer.body) == (mid, RESPONSE | CLEAR, b"a card")

        address = "k." + urlsafe_b64encode(key_hash).decode().rstrip("=")
        asker.send(Message(mid, 0, f"{address}/api:json", "/2", b"encrypted"))
        query = asked.receive()
        asked.send(Message(query.id, RESPONSE, query.sender, "", b"also encrypted"))
        assert asker.receive() == Message(mid, RESPONSE, query.sender, address, b"also encrypted")


def test_a_wrong_signature_is_refused(url: str, key: Key) -> None:
    with dial(url) as socket:
        spot = Spot(socket)
        assert_refused(spot, key, sign(key, spot.challenge + b"!"))


def test_a_replayed_signature_is_refused(url: str, key: Key) -> None:
    with dial(url) as first, dial(url) as second:
        spot = Spot(first)
        signature = sign(key, spot.challenge)
        assert spot.prove(key, signature)["rdy"] is True
        assert_refused(Spot(second), key, signature)
