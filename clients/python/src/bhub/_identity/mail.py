"""Seals and opens kept messages. docs/protocol.md has the construction, under "Sealing kept messages"."""

import base64
import struct
from typing import NamedTuple

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from .._errors import SealError
from . import hpke
from .card import LASTING, make_card
from .key import Key, end_of_signed, split_signed, verify
from .seal import MOST_MESSAGES

_SETUP_LIFE = 3_600_000  # milliseconds
_MOST_CACHED = 1024

# A header is the version, the encapsulated key, `made`, `proved`, and from here the sender's key and signature.
_SIGNED_AT = 42
_NUMBERS = struct.Struct(">QQQ")

_BROKEN = "its seal is broken: it was altered or forged, or sealed for another mailbox"


def _info(owner: str, encryption_key: bytes, sender: bytes) -> bytes:
    return b"bhub mail v1\0" + base64.urlsafe_b64decode(owner[2:] + "=") + encryption_key + sender


class MailSealer:
    """Seals for one owner, with a new set-up whenever the last is used up. Times are milliseconds since 1970."""

    def __init__(self, sender: Key, is_proved: bool, owner: str, encryption_key: bytes, now: int) -> None:
        self._sender, self._is_proved, self._encryption_key = sender, is_proved, encryption_key
        self._info = _info(owner, encryption_key, sender._public)
        self._set_up(now)

    def _set_up(self, now: int) -> None:
        context = hpke.set_up_sender(self._encryption_key, self._info)
        terms = context.enc + now.to_bytes(8) + bytes([self._is_proved])
        self._header = b"\2" + terms + self._sender._signed(self._info + terms)
        self._key, self._made, self._count = AESGCM(context.export(b"bhub mail")), now, 0

    def seal(self, message_id: bytes, endpoint: str, sent: int, expires: int, payload: bytes) -> bytes:
        if self._count >= MOST_MESSAGES or not 0 <= sent - self._made <= _SETUP_LIFE:
            self._set_up(sent)
        self._count += 1
        clear = self._header + _NUMBERS.pack(self._count, sent, expires)
        return clear + self._key.encrypt(self._count.to_bytes(12), payload, clear + message_id + endpoint.encode())


class OpenedMail(NamedTuple):
    payload: bytes
    sender: str
    is_proved: bool
    sent: int
    expires: int


class MailOpener:
    """Opens the mail of one key, in any run and any number of times."""

    def __init__(self, owner: Key) -> None:
        self._owner = owner.address
        self._secret = X25519PrivateKey.from_private_bytes(owner._derive(b"bhub mail key v1\0"))
        self._encryption_key = hpke.public_bytes(self._secret)
        self._setups: dict[bytes, tuple[str, AESGCM]] = {}
        self.card = make_card(LASTING, owner, self._encryption_key)

    def open(self, message_id: bytes, endpoint: str, sealed: bytes) -> OpenedMail:
        end = end_of_signed(sealed, _SIGNED_AT)
        start = end + _NUMBERS.size
        if start > len(sealed) or sealed[0] != LASTING or sealed[41] > 1:
            raise SealError(_BROKEN)
        number, sent, expires = _NUMBERS.unpack_from(sealed, end)
        if not 0 <= sent - int.from_bytes(sealed[33:41]) <= _SETUP_LIFE:
            raise SealError(_BROKEN)
        sender, key = self._setups.get(sealed[:end]) or self._set_up(sealed[:end])
        try:
            payload = key.decrypt(number.to_bytes(12), sealed[start:], sealed[:start] + message_id + endpoint.encode())
        except InvalidTag:
            raise SealError(_BROKEN) from None
        return OpenedMail(payload, sender, sealed[41] == 1, sent, expires)

    def _set_up(self, header: bytes) -> tuple[str, AESGCM]:
        public_key, signature = split_signed(header[_SIGNED_AT:])
        info = _info(self._owner, self._encryption_key, public_key)
        sender = verify(public_key, info + header[1:_SIGNED_AT], signature)
        if sender is None:
            raise SealError(_BROKEN)
        key = AESGCM(hpke.set_up_recipient(self._secret, header[1:33], info).export(b"bhub mail"))
        if len(self._setups) >= _MOST_CACHED:
            self._setups.clear()
        self._setups[header] = sender, key
        return sender, key
