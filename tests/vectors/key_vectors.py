"""The vectors for keys, addresses, proofs, cards, stamps and the ids of kept messages."""

from hashlib import sha256
from string import ascii_letters, digits

from construction import (
    Key,
    card_id,
    counting,
    lasting_card,
    live_card,
    prefixed,
    proof_statement,
    stamp,
    x25519_public,
)
from cryptography.hazmat.primitives.asymmetric.utils import decode_dss_signature

Vector = dict[str, object]

KEYS = {
    "ed25519_a": Key("ed25519", counting(0x01)),
    "ed25519_b": Key("ed25519", counting(0x21)),
    "p256_a": Key("p256", counting(0x41)),
    "p256_b": Key("p256", counting(0x61)),
}
# The first byte of the X25519 private key in each key's live card.
CARD_BYTES = {name: 0x81 + index for index, name in enumerate(KEYS)}
CARDS = {name: live_card(KEYS[name], x25519_public(counting(first))) for name, first in CARD_BYTES.items()}
RUN = counting(1, 6)


class CompressedKey(Key):
    """A P-256 key that shows its point compressed, which would give it a second address."""

    def __init__(self, key: Key) -> None:
        super().__init__(key.kind, key.secret)
        algorithm, x, y = key.spki[2:23], key.spki[27:59], key.spki[59:]
        self.spki = b"\x30\x39" + algorithm + b"\x03\x22\x00" + bytes([2 + y[-1] % 2]) + x


class RawSignatureKey(Key):
    """A P-256 key that writes r and s side by side, as WebCrypto does, and not in ASN.1."""

    def sign(self, message: bytes) -> bytes:
        return b"".join(number.to_bytes(32) for number in decode_dss_signature(super().sign(message)))


class Impostor(Key):
    """Shows the public key of `claimed`, and signs with `own`."""

    def __init__(self, own: Key, claimed: Key) -> None:
        super().__init__(own.kind, own.secret)
        self.spki = claimed.spki


def flipped(data: bytes, at: int) -> bytes:
    changed = bytearray(data)
    changed[at] ^= 1
    return bytes(changed)


def keys() -> list[Vector]:
    return [
        {"name": name, "type": key.kind, "first_byte": key.secret[0], "spki": key.spki, "address": key.address}
        for name, key in KEYS.items()
    ]


def addresses() -> list[Vector]:
    key = KEYS["ed25519_a"].address
    recipients: list[tuple[str, Vector]] = [
        ("42", {"client": 42}),
        (str(2**53 - 1), {"client": 2**53 - 1}),
        ("c.hub-1.42", {"client": 42, "hub": "hub-1"}),
        (key, {"key": key}),
        ("g.workers", {"group": "workers"}),
        ("g.A-z_0.9@x", {"group": "A-z_0.9@x"}),
        ("g." + "n" * 64, {"group": "n" * 64}),
    ]
    vectors: list[Vector] = []
    for text, parts in recipients:
        vectors += [{"text": text, **parts, "endpoint": ""}, {"text": f"{text}/upper", **parts, "endpoint": "upper"}]
    return vectors + [{"text": f"42/{name}", "client": 42, "endpoint": name} for name in ["a/B-c_0.d@e:f", "e" * 128]]


def bad_addresses() -> list[Vector]:
    key, alphabet = KEYS["ed25519_a"].address, ascii_letters[26:] + ascii_letters[:26] + digits + "-_"
    cases = {
        "empty": "",
        "an endpoint alone": "/upper",
        "a word": "workers",
        "an unknown prefix": "x.42",
        "a negative number": "-1",
        "a number past 64 bits": str(2**64),
        "digits that are not ASCII": "\u0664\u0662",
        "a hub with no number": "c.hub",
        "a number with an empty hub": "c..42",
        "a hash that is too short": key[:-1],
        "a hash that is too long": key + "A",
        "a hash with padding": key + "=",
        "a hash in standard base64": "k.+" + key[3:],
        "a hash whose spare bits are set": key[:-1] + alphabet[alphabet.index(key[-1]) + 1],
        "an empty group": "g.",
        "a group of 65 characters": "g." + "n" * 65,
        "a group that starts with g.": "g.g.workers",
        "a colon in a group": "g.a:b",
        "a letter that is not ASCII in a group": "g.caf\u00e9",
        "a space in an endpoint": "42/a b",
        "a newline in an endpoint": "42/a\nb",
        "an endpoint of 129 characters": "42/" + "e" * 129,
    }
    return [{"name": name, "text": text} for name, text in cases.items()]


def proofs() -> list[Vector]:
    nonce = counting(0xA0)
    bindings: list[bytes | str] = [counting(0xC0), "localhost:3030", "[::1]:443"]
    return [
        {
            "key": name,
            "nonce": nonce,
            "exporter" if isinstance(binding, bytes) else "dialled": binding,
            "statement": proof_statement(nonce, binding),
            "signature": KEYS[name].sign(proof_statement(nonce, binding)),
        }
        for name in ["ed25519_a", "p256_a"]
        for binding in bindings
    ]


def cards() -> list[Vector]:
    return [
        {
            "owner": name,
            "x25519_first_byte": CARD_BYTES[name],
            "x25519_public": card[1:33],
            "card": card,
            "id": card_id(card),
        }
        for name, card in CARDS.items()
    ]


def lasting_cards() -> list[Vector]:
    return [
        {"owner": name, "x25519_public": key.mail_public(), "card": lasting_card(key)} for name, key in KEYS.items()
    ]


def bad_cards(lasting: bool) -> list[Vector]:
    def make(key: Key, is_lasting: bool = lasting) -> bytes:
        return lasting_card(key) if is_lasting else live_card(key, x25519_public(counting(0x81)))

    vectors: list[Vector] = []
    for owner, other in [(KEYS["ed25519_a"], KEYS["ed25519_b"]), (KEYS["p256_a"], KEYS["p256_b"])]:
        card, other_kind = make(owner), make(owner, not lasting)
        cases = {
            "the card of another key": make(other),
            "signed by another key": make(Impostor(other, owner)),
            "a changed X25519 key": flipped(card, 1),
            "a changed signature": flipped(card, -1),
            "an empty signature": card[:33] + prefixed(owner.spki) + prefixed(b""),
            "an unknown version": b"\x03" + card[1:],
            "the other kind of card": other_kind,
            "the other kind of card with this kind's version": card[:1] + other_kind[1:],
            "cut short": card[:-1],
            "cut before the signer": card[:33],
            "a byte too many": card + b"\x00",
            "empty": b"",
        }
        vectors += [
            {"name": f"{owner.kind}: {name}", "address": owner.address, "card": bad} for name, bad in cases.items()
        ]
    p256 = KEYS["p256_a"]
    for name, key in [
        ("a compressed point", CompressedKey(p256)),
        ("a signature that is not ASN.1", RawSignatureKey(p256.kind, p256.secret)),
    ]:
        vectors.append({"name": f"p256: {name}", "address": key.address, "card": make(key)})
    return vectors


def stamps() -> list[Vector]:
    cases = [
        (7, 5000, 5000, True),
        (1, 0, 0, False),
        (2**32, 16_383, 16_383, True),
        (2, 16_384, 17_000, False),
        (3, 60_000, 60_000, True),
        (2**40 - 1, 3_600_000, 3_600_000, True),
    ]
    return [
        {
            "run": RUN,
            "serial": serial,
            "ttl": ttl,
            "proved": proved,
            "mid": stamp(RUN, serial, ttl, proved),
            "ttl_read": read,
        }
        for serial, ttl, read, proved in cases
    ]


def not_stamps() -> list[Vector]:
    cases = {"all zero": bytes(16), "counting bytes": counting(0, 16), "another mark": flipped(stamp(RUN, 7), 10)}
    return [{"name": name, "mid": mid} for name, mid in cases.items()]


def kept_id(name: str) -> bytes:
    """32 hex digits, with any hyphens among them, are the id itself. Any other name is hashed."""
    bare = name.replace("-", "")
    if len(bare) == 32 and all(digit in "0123456789abcdefABCDEF" for digit in bare):
        return bytes.fromhex(bare)
    return sha256(name.encode()).digest()[:16]


def kept_ids() -> list[Vector]:
    names = [
        "order-1042",
        " order-1042 ",
        "caf\u00e9 \U0001f511",
        "7",
        "000102030405060708090a0b0c0d0e0f",
        "123E4567-E89B-12D3-A456-426614174000",
        "000102030405060708090a0b0c0d0e0",
        "0x0102030405060708090a0b0c0d0e0f",
        "+00102030405060708090a0b0c0d0e0f",
    ]
    return [{"name": name, "mid": kept_id(name)} for name in names]
