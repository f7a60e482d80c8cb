"""A client that seals its requests, written from docs/protocol.md and RFC 9180, against the real programs."""

import os
import socket
from base64 import urlsafe_b64encode
from hashlib import sha256
from typing import Any

import cbor2
from conftest import Site
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey, Ed25519PublicKey
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey, X25519PublicKey
from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.hmac import HMAC
from cryptography.hazmat.primitives.serialization import Encoding, PublicFormat, load_der_public_key

CONFIG = """
[[listen]]
address = "127.0.0.1:0"
tls = false
"""
RESPONSE, REQUEST = 1, 8
KEM = b"KEM\x00\x20"  # DHKEM(X25519, HKDF-SHA256)
SUITE = b"HPKE\x00\x20\x00\x01\xff\xff"  # that KEM, HKDF-SHA256 and the export-only AEAD


def hmac(key: bytes, data: bytes) -> bytes:
    mac = HMAC(key, SHA256())
    mac.update(data)
    return mac.finalize()


def extract(suite: bytes, salt: bytes, label: bytes, material: bytes) -> bytes:
    return hmac(salt, b"HPKE-v1" + suite + label + material)


def expand(suite: bytes, key: bytes, label: bytes, info: bytes) -> bytes:
    """LabeledExpand to 32 bytes, which is one block of HKDF."""
    return hmac(key, b"\x00\x20HPKE-v1" + suite + label + info + b"\x01")


def set_up(public: bytes, info: bytes) -> tuple[bytes, bytes]:
    """SetupBaseS: gives enc and the exporter secret."""
    ephemeral = X25519PrivateKey.generate()
    enc = ephemeral.public_key().public_bytes_raw()
    dh = ephemeral.exchange(X25519PublicKey.from_public_bytes(public))
    shared = expand(KEM, extract(KEM, b"", b"eae_prk", dh), b"shared_secret", enc + public)
    context = b"\x00" + extract(SUITE, b"", b"psk_id_hash", b"") + extract(SUITE, b"", b"info_hash", info)
    return enc, expand(SUITE, extract(SUITE, shared, b"secret", b""), b"exp", context)


def address_of(spki: bytes) -> str:
    return "k." + urlsafe_b64encode(sha256(spki).digest()).decode().rstrip("=")


def prefixed(data: bytes) -> bytes:
    return bytes([len(data)]) + data


def split(data: bytes) -> tuple[bytes, bytes]:
    return data[1 : 1 + data[0]], data[1 + data[0] :]


def check_card(card: bytes, address: str) -> bytes:
    """Gives the card's X25519 key."""
    public = card[1:33]
    spki, rest = split(card[33:])
    signature, rest = split(rest)
    assert card[0] == 1 and not rest and address_of(spki) == address
    signer = load_der_public_key(spki)
    assert isinstance(signer, Ed25519PublicKey)
    signer.verify(signature, b"bhub card v1\0" + public)
    return public


class Client:
    def __init__(self, stream: socket.socket) -> None:
        self.stream = stream
        self.decoder = cbor2.CBORDecoder(stream.makefile("rb"))
        self.key = Ed25519PrivateKey.generate()
        self.spki = self.key.public_key().public_bytes(Encoding.DER, PublicFormat.SubjectPublicKeyInfo)

    def read(self, command: str) -> Any:
        frame = self.decoder.decode()
        assert isinstance(frame, dict) and command in frame, frame
        return frame[command]

    def call(self, command: str, response: str, **fields: object) -> Any:
        self.stream.sendall(cbor2.dumps({"bhubver": 1, "id": 0, command: fields}))
        return self.read(response)

    def prove(self, dialled: str) -> None:
        nonce = self.call("hi", "HI")["rnd"]
        signature = self.key.sign(b"bhub proof v1\0" + nonce + b"\x02" + dialled.encode())
        self.call("pf", "OK", key=self.spki, sig=signature, aud=dialled)

    def request(self, address: str, endpoint: str, payload: bytes) -> bytes:
        dst = f"{address}/{endpoint}"
        card = self.call("gc", "GC", dst=dst, req=True)["crd"]
        card_id = sha256(card).digest()[:8]
        info = b"bhub seal v1\0" + card + self.spki
        enc, exporter = set_up(check_card(card, address), info)
        header = b"\x01" + card_id + enc + prefixed(self.spki) + prefixed(self.key.sign(info + enc))
        message_key = AESGCM(expand(SUITE, exporter, b"sec", b"bhub message"))
        reply_key = AESGCM(expand(SUITE, exporter, b"sec", b"bhub reply"))

        mid, n = os.urandom(16), (1).to_bytes(8, "big")
        sealed = message_key.encrypt(bytes(4) + n, payload, header + mid + bytes([REQUEST]) + endpoint.encode())
        receipt = self.call("ms", "MS", dst=dst, mid=mid, flg=REQUEST, ttl=10_000, crd=card_id, msg=header + n + sealed)
        assert receipt == {"sta": 0, "cnt": 1}

        reply = self.read("MI")
        assert (reply["key"], reply["mid"], reply["flg"]) == (address, mid, RESPONSE), reply
        return reply_key.decrypt(reply["msg"][:12], reply["msg"][12:], mid + bytes([RESPONSE]))


def test_a_sealed_request_gets_a_sealed_reply(site: Site) -> None:
    _, port = site.hub(CONFIG)
    dialled = f"127.0.0.1:{port}"
    url = f"tcp://{dialled}"
    site.bhclient(url, "keygen", "server.key")
    program = 'echo "$BHUB_FROM" "$BHUB_SEALED_BY"; tr a-z A-Z'
    _, server = site.station(url, "--key", "server.key", "serve", "--sealed-only", "upper", "--", "sh", "-c", program)
    with socket.create_connection(("127.0.0.1", port), timeout=10) as stream:
        client = Client(stream)
        client.prove(dialled)
        address = address_of(client.spki)
        assert client.request(server, "upper", b"hello").decode() == f"{address} {address}\nHELLO"
