"""A client that seals requests and kept messages, written from docs/protocol.md and RFC 9180, against the real programs."""

import json
import os
import re
import socket
from base64 import urlsafe_b64encode
from hashlib import sha256
from typing import Any

import cbor2
from conftest import ROOT, Site
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey, Ed25519PublicKey
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey, X25519PublicKey
from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.hmac import HMAC
from cryptography.hazmat.primitives.serialization import (
    Encoding,
    NoEncryption,
    PrivateFormat,
    PublicFormat,
    load_der_public_key,
)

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


def set_up(public: bytes, info: bytes, ephemeral: X25519PrivateKey) -> tuple[bytes, bytes]:
    """SetupBaseS: gives enc and the exporter secret."""
    enc = ephemeral.public_key().public_bytes_raw()
    dh = ephemeral.exchange(X25519PublicKey.from_public_bytes(public))
    shared = expand(KEM, extract(KEM, b"", b"eae_prk", dh), b"shared_secret", enc + public)
    context = b"\x00" + extract(SUITE, b"", b"psk_id_hash", b"") + extract(SUITE, b"", b"info_hash", info)
    return enc, expand(SUITE, extract(SUITE, shared, b"secret", b""), b"exp", context)


def address_of(spki: bytes) -> str:
    return "k." + urlsafe_b64encode(sha256(spki).digest()).decode().rstrip("=")


def spki_of(key: Ed25519PrivateKey | ec.EllipticCurvePrivateKey) -> bytes:
    return key.public_key().public_bytes(Encoding.DER, PublicFormat.SubjectPublicKeyInfo)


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
        self.spki = spki_of(self.key)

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
        enc, exporter = set_up(check_card(card, address), info, X25519PrivateKey.generate())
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


def signed(key: Ed25519PrivateKey, message: bytes) -> bytes:
    return prefixed(spki_of(key)) + prefixed(key.sign(message))


def lasting_public_key(secret: bytes, spki: bytes) -> bytes:
    derived = hmac(hmac(bytes(32), secret), b"bhub mail key v1\0" + spki + b"\x01")
    return X25519PrivateKey.from_private_bytes(derived).public_key().public_bytes_raw()


def test_the_vectors_for_kept_messages_follow_from_the_text_and_the_programs_agree(site: Site) -> None:
    block = (ROOT / "docs/protocol.md").read_text().split("```vectors\n")[1].split("```")[0]
    documented = {name: bytes.fromhex(digits) for name, digits in re.findall(r"(\w+) += ([0-9a-f \n]+)\n", block)}
    ones, mid = b"\x01" * 32, bytes(range(16))
    owner, sender = Ed25519PrivateKey.from_private_bytes(ones), Ed25519PrivateKey.from_private_bytes(b"\x02" * 32)
    p256 = ec.derive_private_key(int.from_bytes(ones), ec.SECP256R1())

    public = lasting_public_key(ones, spki_of(owner))
    card = b"\x02" + public + signed(owner, b"bhub mail card v1\0" + public)
    info = b"bhub mail v1\0" + sha256(spki_of(owner)).digest() + public + spki_of(sender)
    enc, exporter = set_up(public, info, X25519PrivateKey.from_private_bytes(b"\x03" * 32))
    key, n = expand(SUITE, exporter, b"sec", b"bhub mail"), (1).to_bytes(8)
    terms = enc + (2**40).to_bytes(8) + b"\x01"
    clear = b"\x02" + terms + signed(sender, info + terms) + n + (2**40 + 1).to_bytes(8) + (2**42).to_bytes(8)
    msg = clear + AESGCM(key).encrypt(bytes(4) + n, b"lock", clear + mid + b"door")
    computed = {"card": card, "key": key, "msg": msg, "p256": lasting_public_key(ones, spki_of(p256))}
    assert documented == computed, {name: value.hex() for name, value in computed.items()}

    _, port = site.hub(CONFIG + '[mailbox]\ndir = "mail"')

    def listen(key: Ed25519PrivateKey | ec.EllipticCurvePrivateKey, count: int) -> str:
        pem = key.private_bytes(Encoding.PEM, PrivateFormat.PKCS8, NoEncryption())
        (site.folder / "owner.key").write_bytes(pem)
        options = f"--key owner.key listen --mailbox --endpoint door --json --count {count}"
        return site.bhclient(f"tcp://127.0.0.1:{port}", *options.split())

    listen(owner, 0)
    listen(p256, 0)
    with socket.create_connection(("127.0.0.1", port), timeout=10) as stream:
        client, door = Client(stream), f"{address_of(spki_of(owner))}/door"
        client.key, client.spki = sender, spki_of(sender)
        client.prove(f"127.0.0.1:{port}")
        assert client.call("bc", "GC", dst=door)["crd"] == card
        assert client.call("bc", "GC", dst=f"{address_of(spki_of(p256))}/door")["crd"][1:33] == computed["p256"]
        assert client.call("ks", "MS", dst=door, mid=mid, msg=msg) == {"sta": 0, "cnt": 1}
    got = json.loads(listen(owner, 1))
    assert (got["payload"], got["from"], got["id"]) == ("lock", address_of(spki_of(sender)), mid.hex())
    assert got["sealed_at"] == "2004-11-03T19:53:47.777Z"
