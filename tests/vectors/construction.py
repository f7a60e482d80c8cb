"""Proofs, cards, stamps and seals, written from docs/protocol.md and RFC 9180. It shares no code with any client."""

from base64 import urlsafe_b64encode
from dataclasses import dataclass
from hashlib import sha256
from hmac import digest
from typing import Self

from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey, Ed25519PublicKey
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey, X25519PublicKey
from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.serialization import (
    Encoding,
    NoEncryption,
    PrivateFormat,
    PublicFormat,
    load_der_public_key,
)

RESPONSE, ERROR, CLEAR, REQUEST, CONFIRM, ANY = 1, 2, 4, 8, 16, 32
HOUR = 3_600_000

KEM = b"KEM\x00\x20"  # DHKEM(X25519, HKDF-SHA256)
SUITE = b"HPKE\x00\x20\x00\x01\xff\xff"  # that KEM, HKDF-SHA256 and the export-only AEAD


def counting(first: int, length: int = 32) -> bytes:
    return bytes((first + index) % 256 for index in range(length))


def prefixed(data: bytes) -> bytes:
    return bytes([len(data)]) + data


def take_prefixed(data: bytes) -> tuple[bytes, bytes]:
    return data[1 : 1 + data[0]], data[1 + data[0] :]


def address_of(spki: bytes) -> str:
    return "k." + urlsafe_b64encode(sha256(spki).digest()).decode().rstrip("=")


def x25519_public(secret: bytes) -> bytes:
    return X25519PrivateKey.from_private_bytes(secret).public_key().public_bytes_raw()


class Key:
    """An identity key. `secret` is the seed of an Ed25519 key, or the big-endian scalar of a P-256 key."""

    def __init__(self, kind: str, secret: bytes) -> None:
        self.kind, self.secret = kind, secret
        self.private: Ed25519PrivateKey | ec.EllipticCurvePrivateKey
        if kind == "ed25519":
            self.private = Ed25519PrivateKey.from_private_bytes(secret)
        else:
            self.private = ec.derive_private_key(int.from_bytes(secret), ec.SECP256R1())
        self.spki = self.private.public_key().public_bytes(Encoding.DER, PublicFormat.SubjectPublicKeyInfo)

    @property
    def address(self) -> str:
        return address_of(self.spki)

    def pem(self) -> bytes:
        return self.private.private_bytes(Encoding.PEM, PrivateFormat.PKCS8, NoEncryption())

    def sign(self, message: bytes) -> bytes:
        if isinstance(self.private, Ed25519PrivateKey):
            return self.private.sign(message)
        # RFC 6979, so that the vectors are the same on every run.
        return self.private.sign(message, ec.ECDSA(SHA256(), deterministic_signing=True))

    def signed(self, message: bytes) -> bytes:
        return prefixed(self.spki) + prefixed(self.sign(message))

    def mail_public(self) -> bytes:
        """The X25519 key of its lasting card."""
        extracted = digest(bytes(32), self.secret, sha256)
        return x25519_public(digest(extracted, b"bhub mail key v1\0" + self.spki + b"\x01", sha256))


def proof_statement(nonce: bytes, binding: bytes | str) -> bytes:
    """`binding` is the TLS exporter's value, or the name dialled."""
    return (
        b"bhub proof v1\0" + nonce + (b"\x01" + binding if isinstance(binding, bytes) else b"\x02" + binding.encode())
    )


def live_card(owner: Key, public: bytes) -> bytes:
    return b"\x01" + public + owner.signed(b"bhub card v1\0" + public)


def lasting_card(owner: Key) -> bytes:
    return b"\x02" + owner.mail_public() + owner.signed(b"bhub mail card v1\0" + owner.mail_public())


def card_id(card: bytes) -> bytes:
    return sha256(card).digest()[:8]


def check_live_card(card: bytes, address: str) -> None:
    spki, rest = take_prefixed(card[33:])
    signature, rest = take_prefixed(rest)
    assert card[0] == 1 and not rest and address_of(spki) == address
    signer, statement = load_der_public_key(spki), b"bhub card v1\0" + card[1:33]
    if isinstance(signer, Ed25519PublicKey):
        signer.verify(signature, statement)
    else:
        assert isinstance(signer, ec.EllipticCurvePublicKey)
        signer.verify(signature, statement, ec.ECDSA(SHA256()))


def stamp(run: bytes, serial: int, ttl: int = 0, proved: bool = True) -> bytes:
    time = ttl if ttl < 1 << 14 else 1 << 14 | (ttl + 999) // 1000
    return run + (proved << 15 | time).to_bytes(2) + b"bh1" + serial.to_bytes(5)


def labeled_extract(suite: bytes, salt: bytes, label: bytes, material: bytes) -> bytes:
    return digest(salt, b"HPKE-v1" + suite + label + material, sha256)


def labeled_expand(suite: bytes, key: bytes, label: bytes, info: bytes) -> bytes:
    """To 32 bytes, which is one block of HKDF."""
    return digest(key, b"\x00\x20HPKE-v1" + suite + label + info + b"\x01", sha256)


@dataclass(frozen=True)
class Encapsulation:
    """One X25519 exchange with a recipient's key `public`."""

    public: bytes
    enc: bytes
    dh: bytes

    @classmethod
    def to(cls, public: bytes, ephemeral: bytes) -> Self:
        dh = X25519PrivateKey.from_private_bytes(ephemeral).exchange(X25519PublicKey.from_public_bytes(public))
        return cls(public, x25519_public(ephemeral), dh)

    def export(self, info: bytes, label: bytes) -> bytes:
        """`Export(label, 32)` of the context that HPKE's base mode makes with `info`."""
        extracted = labeled_extract(KEM, b"", b"eae_prk", self.dh)
        shared = labeled_expand(KEM, extracted, b"shared_secret", self.enc + self.public)
        hashes = labeled_extract(SUITE, b"", b"psk_id_hash", b"") + labeled_extract(SUITE, b"", b"info_hash", info)
        exporter = labeled_expand(SUITE, labeled_extract(SUITE, shared, b"secret", b""), b"exp", b"\x00" + hashes)
        return labeled_expand(SUITE, exporter, b"sec", label)


class LiveSetup:
    """A sender's set-up for a card."""

    def __init__(self, sender: Key, card: bytes, exchange: Encapsulation) -> None:
        self.enc = exchange.enc
        self.info = b"bhub seal v1\0" + card + sender.spki
        self.header = b"\x01" + card_id(card) + self.enc + sender.signed(self.info + self.enc)
        self.message_key = exchange.export(self.info, b"bhub message")
        self.reply_key = exchange.export(self.info, b"bhub reply")

    @classmethod
    def new(cls, sender: Key, card: bytes, ephemeral: bytes) -> Self:
        return cls(sender, card, Encapsulation.to(card[1:33], ephemeral))

    def seal(self, n: int, mid: bytes, flags: int, endpoint: str, payload: bytes) -> bytes:
        aad = self.header + mid + bytes([flags]) + endpoint.encode()
        return self.header + n.to_bytes(8) + AESGCM(self.message_key).encrypt(n.to_bytes(12), payload, aad)

    def seal_response(self, nonce: bytes, mid: bytes, flags: int, payload: bytes) -> bytes:
        return nonce + AESGCM(self.reply_key).encrypt(nonce, payload, mid + bytes([flags]))

    def open_response(self, mid: bytes, flags: int, msg: bytes) -> bytes:
        return AESGCM(self.reply_key).decrypt(msg[:12], msg[12:], mid + bytes([flags]))


class KeptSetup:
    """A sender's set-up for the lasting card of the key `owner_spki`."""

    def __init__(self, sender: Key, owner_spki: bytes, exchange: Encapsulation, made: int, proved: int = 1) -> None:
        self.enc = exchange.enc
        self.info = b"bhub mail v1\0" + sha256(owner_spki).digest() + exchange.public + sender.spki
        terms = self.enc + made.to_bytes(8) + bytes([proved])
        self.header = b"\x02" + terms + sender.signed(self.info + terms)
        self.key = exchange.export(self.info, b"bhub mail")

    @classmethod
    def new(cls, sender: Key, owner: Key, ephemeral: bytes, made: int, proved: int = 1) -> Self:
        return cls(sender, owner.spki, Encapsulation.to(owner.mail_public(), ephemeral), made, proved)

    def seal(self, n: int, sent: int, expires: int, mid: bytes, endpoint: str, payload: bytes) -> bytes:
        clear = self.header + n.to_bytes(8) + sent.to_bytes(8) + expires.to_bytes(8)
        return clear + AESGCM(self.key).encrypt(n.to_bytes(12), payload, clear + mid + endpoint.encode())
