"""HPKE (RFC 9180) in base mode, with DHKEM(X25519, HKDF-SHA256), HKDF-SHA256 and the export-only AEAD.

`cryptography` has the primitives, but its HPKE has no exporter. The tests hold this key schedule to known answers.
"""

import hmac

from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey, X25519PublicKey
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.kdf.hkdf import HKDFExpand

from .._errors import SealError

_KEM = b"KEM\x00\x20"
_SUITE = b"HPKE\x00\x20\x00\x01\xff\xff"


def _extract(suite: bytes, salt: bytes, label: bytes, material: bytes) -> bytes:
    return hmac.digest(salt, b"HPKE-v1" + suite + label + material, "sha256")


def _expand(suite: bytes, secret: bytes, label: bytes, info: bytes) -> bytes:
    return HKDFExpand(SHA256(), 32, b"\x00\x20HPKE-v1" + suite + label + info).derive(secret)


class Context:
    """One end of a set-up (sections 4.1 and 5.1)."""

    def __init__(self, own: X25519PrivateKey, other: bytes, enc: bytes, recipient: bytes, info: bytes) -> None:
        try:
            exchanged = own.exchange(X25519PublicKey.from_public_bytes(other))
        except ValueError:
            raise SealError("its encryption key is not a usable X25519 key") from None
        shared = _expand(_KEM, _extract(_KEM, b"", b"eae_prk", exchanged), b"shared_secret", enc + recipient)
        schedule = b"\0" + _extract(_SUITE, b"", b"psk_id_hash", b"") + _extract(_SUITE, b"", b"info_hash", info)
        self.enc = enc
        self._exporter = _expand(_SUITE, _extract(_SUITE, shared, b"secret", b""), b"exp", schedule)

    def export(self, label: bytes) -> bytes:
        """A key of 32 bytes (section 5.3)."""
        return _expand(_SUITE, self._exporter, b"sec", label)


def new_secret() -> X25519PrivateKey:
    return X25519PrivateKey.generate()


def public_bytes(secret: X25519PrivateKey) -> bytes:
    return secret.public_key().public_bytes_raw()


def set_up_sender(recipient: bytes, info: bytes) -> Context:
    ephemeral = new_secret()
    return Context(ephemeral, recipient, public_bytes(ephemeral), recipient, info)


def set_up_recipient(secret: X25519PrivateKey, enc: bytes, info: bytes) -> Context:
    return Context(secret, enc, enc, public_bytes(secret), info)
