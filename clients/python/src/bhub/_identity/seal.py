"""Seals and opens live messages and their replies. docs/protocol.md has the construction, under "Sealing"."""

import os
from collections.abc import Callable, Hashable

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from .._errors import SealError
from . import hpke
from .card import LIVE, card_id, check_card, make_card
from .key import Key, end_of_signed, split_signed, verify
from .stamp import is_stamp

MOST_MESSAGES = 1 << 24
"""Keeps each key far inside the bounds of AES-GCM."""

MOST_SETUPS = 16 << 10
"""To know a replay, a recipient remembers every set-up for as long as it takes the card. After this many, for
whichever of its cards, it makes a new card and forgets the oldest."""

_MOST_CARDS = 3
"""A hub accepts messages for a client's last two cards. The third is for those that it had accepted by the time that it
learnt of the newest."""

_NOT_OURS = "it was sealed for another recipient, or for an earlier run of this one"
_BROKEN = "its seal is broken: it was altered or forged"
_REPLAYED = "it has been delivered before, or out of order"

# A header is the version, the card's id, the encapsulated key, and from here the sender's key and signature.
_SIGNED_AT = 41


def _info(card: bytes, sender: bytes) -> bytes:
    return b"bhub seal v1\0" + card + sender


def seal_reply(key: AESGCM, message_id: bytes, flags: int, payload: bytes) -> bytes:
    nonce = os.urandom(12)
    return nonce + key.encrypt(nonce, payload, b"%b%c" % (message_id, flags))


def open_reply(key: AESGCM, message_id: bytes, flags: int, sealed: bytes) -> bytes:
    try:
        return key.decrypt(sealed[:12], sealed[12:], b"%b%c" % (message_id, flags))
    except (InvalidTag, ValueError):
        raise SealError("the seal of the response is broken: it was altered or forged") from None


class Sealer:
    """A sender's end of one set-up. Its messages must reach the recipient in the order sealed."""

    def __init__(self, sender: Key, card: bytes, owner: str) -> None:
        info = _info(card, sender._public)
        context = hpke.set_up_sender(check_card(LIVE, card, owner), info)
        self.card_id = card_id(card)
        self.reply_key = AESGCM(context.export(b"bhub reply"))
        self.count = 0
        self._key = AESGCM(context.export(b"bhub message"))
        self._header = b"\1" + self.card_id + context.enc + sender._signed(info + context.enc)

    def seal(self, message_id: bytes, flags: int, endpoint: bytes, payload: bytes) -> bytes:
        self.count += 1
        nonce = self.count.to_bytes(12)
        associated = b"%b%b%c%b" % (self._header, message_id, flags, endpoint)
        return self._header + nonce[4:] + self._key.encrypt(nonce, payload, associated)


class Setup:
    """A recipient's end of one set-up."""

    __slots__ = ("sender", "key", "reply_key", "last_opened")

    def __init__(self, sender: str, context: hpke.Context) -> None:
        self.sender = sender
        self.key = AESGCM(context.export(b"bhub message"))
        self.reply_key = AESGCM(context.export(b"bhub reply"))
        self.last_opened = b""


class _Generation:
    """One card, and all that was set up for it."""

    def __init__(self, owner: Key) -> None:
        self.secret = hpke.new_secret()
        self.card = make_card(LIVE, owner, hpke.public_bytes(self.secret))
        self.card_id = card_id(self.card)
        self.setups: dict[bytes, Setup] = {}
        self.last_serials: dict[Hashable, bytes] = {}

    def set_up(self, header: bytes) -> Setup:
        public_key, signature = split_signed(header[_SIGNED_AT:])
        info, enc = _info(self.card, public_key), header[9:_SIGNED_AT]
        sender = verify(public_key, info + enc, signature)
        if sender is None:
            raise SealError(_BROKEN)
        return Setup(sender, hpke.set_up_recipient(self.secret, enc, info))


class Opener:
    """A recipient's cards. They live only in memory, so nothing can be replayed to another process or a later run."""

    def __init__(self, owner: Key, check_sender: Callable[[str], None] = lambda _: None) -> None:
        """Nothing is remembered of a sender for which `check_sender` raises, so none can make the card change."""
        self._owner, self._check_sender = owner, check_sender
        self._current = _Generation(owner)
        self._earlier: list[_Generation] = []  # The newest is first.
        self._new_setups = 0  # Since the card last changed.
        self.card = self._current.card
        """The card to publish. It may change with any `open`."""

    def open(self, message_id: bytes, flags: int, endpoint: bytes, sealed: bytes) -> tuple[bytes, Setup, Hashable]:
        """The payload, its set-up, and a value that is the same for all messages whose order the seal vouches for."""
        end = end_of_signed(sealed, _SIGNED_AT)
        if end + 8 > len(sealed) or sealed[0] != LIVE:
            raise SealError(_BROKEN)
        generation = current = self._current
        if sealed[1:9] != current.card_id:
            generation = self._earlier_with(sealed[1:9])
        header, enc, number = sealed[:end], sealed[9:_SIGNED_AT], sealed[end : end + 8]
        setup = generation.setups.get(enc)
        if setup is None:
            setup = generation.set_up(header)
            self._check_sender(setup.sender)
        associated = b"%b%b%c%b" % (header, message_id, flags, endpoint)
        try:
            payload = setup.key.decrypt(b"\0\0\0\0" + number, sealed[end + 8 :], associated)
        except InvalidTag:
            raise SealError(_BROKEN) from None
        # Big-endian numbers of one length compare as their bytes do.
        if number <= setup.last_opened or number == bytes(8):
            raise SealError(_REPLAYED)

        # A set-up orders only its own messages, and a hub can make a sender start another. The stamp spans them.
        sequence: Hashable = enc
        if is_stamp(message_id):
            sequence, serial = (setup.sender, message_id[:6], endpoint), message_id[11:]
            last = current.last_serials.get(sequence) or self._earlier_serial(sequence)
            if last is not None and serial <= last:
                raise SealError(_REPLAYED)
            current.last_serials[sequence] = serial

        # Nothing is remembered of a message that is rejected.
        self._new_setups += not setup.last_opened
        setup.last_opened = number
        generation.setups[enc] = setup
        if self._new_setups >= MOST_SETUPS or len(current.last_serials) >= 4 * MOST_SETUPS:
            self._earlier, self._current = [current, *self._earlier][: _MOST_CARDS - 1], _Generation(self._owner)
            self.card, self._new_setups = self._current.card, 0
        return payload, setup, sequence

    def _earlier_with(self, card: bytes) -> _Generation:
        for generation in self._earlier:
            if generation.card_id == card:
                return generation
        raise SealError(_NOT_OURS)

    def _earlier_serial(self, sequence: Hashable) -> bytes | None:
        return next(filter(None, (generation.last_serials.get(sequence) for generation in self._earlier)), None)
