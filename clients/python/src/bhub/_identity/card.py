"""A card: an encryption key that a client's identity key has signed."""

import hashlib

from .._errors import SealError
from .key import Key, end_of_signed, split_signed, verify

LIVE = 1
LASTING = 2

_LABELS = {LIVE: b"bhub card v1\0", LASTING: b"bhub mail card v1\0"}


def make_card(kind: int, owner: Key, encryption_key: bytes) -> bytes:
    return bytes([kind]) + encryption_key + owner._signed(_LABELS[kind] + encryption_key)


def card_id(card: bytes) -> bytes:
    return hashlib.sha256(card).digest()[:8]


def check_card(kind: int, card: bytes, owner: str) -> bytes:
    """The card's encryption key, if the key with this address has signed it."""
    if end_of_signed(card, 33) == len(card) and card[0] == kind:
        public_key, signature = split_signed(card[33:])
        if verify(public_key, _LABELS[kind] + card[1:33], signature) == owner:
            return card[1:33]
    raise SealError(f"the hub gave an encryption key that {owner} has not signed")
