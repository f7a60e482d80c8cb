"""A client's signing key, and the checking of other clients' signatures."""

import base64
import hashlib
import os
from typing import Self

from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey, Ed25519PublicKey
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.kdf.hkdf import HKDF
from cryptography.hazmat.primitives.serialization import Encoding, NoEncryption, PrivateFormat, PublicFormat

from .._errors import SetupError, quoted
from .pem import Source

# How the SubjectPublicKeyInfo of each kind starts (RFC 8410, RFC 5480). No other form is taken, so that a key has
# exactly one address.
_ED25519_INFO = bytes.fromhex("302a300506032b6570032100")
_P256_INFO = bytes.fromhex("3059301306072a8648ce3d020106082a8648ce3d030107034200")

OTHER_KIND = "it is not an Ed25519 or P-256 key; `bhclient keygen FILE` makes one"


class Key:
    """A private key, Ed25519 or P-256, that gives a client a lasting address.

    Get one from `generate`, `load` or `from_pem`.
    """

    def __init__(self, private: Ed25519PrivateKey | ec.EllipticCurvePrivateKey) -> None:
        self._private = private
        self._public = private.public_key().public_bytes(Encoding.DER, PublicFormat.SubjectPublicKeyInfo)
        self._address = address_of(self._public)

    @classmethod
    def generate(cls) -> Self:
        """A new Ed25519 key."""
        return cls(Ed25519PrivateKey.generate())

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Reads a PEM file, such as one from `save` or `bhclient keygen`."""
        return cls._read(Source.of("key", path))

    @classmethod
    def from_pem(cls, pem: str | bytes) -> Self:
        """Reads the text of such a file."""
        return cls._read(Source("key", content=pem))

    @property
    def address(self) -> str:
        """The `k.` address of whoever holds this key."""
        return self._address

    def to_pem(self) -> str:
        """The private key as PKCS#8 PEM."""
        return self._private.private_bytes(Encoding.PEM, PrivateFormat.PKCS8, NoEncryption()).decode()

    def save(self, path: str | os.PathLike[str]) -> None:
        """Writes a new file that only its owner can read. It never replaces one."""
        try:
            descriptor = os.open(os.path.expanduser(path), os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600)
            try:
                with open(descriptor, "w") as file:
                    file.write(self.to_pem())
                    file.flush()
                    os.fsync(descriptor)
            except BaseException:
                os.unlink(os.path.expanduser(path))  # Or the next try would find a file that it may not replace.
                raise
        except OSError as error:
            raise SetupError(f"cannot write the key to {quoted(os.fspath(path))}: {error.strerror}") from None

    def __repr__(self) -> str:
        return f"<bhub.Key {self._address}>"

    @classmethod
    def _read(cls, source: Source) -> Self:
        key = cls._if_supported(source.private_key())
        if key is None:
            raise source.unusable(OTHER_KIND)
        return key

    @classmethod
    def _if_supported(cls, private: object) -> Self | None:
        if isinstance(private, Ed25519PrivateKey):
            return cls(private)
        if isinstance(private, ec.EllipticCurvePrivateKey) and private.curve.name == "secp256r1":
            return cls(private)
        return None

    def _sign(self, message: bytes) -> bytes:
        if isinstance(self._private, Ed25519PrivateKey):
            return self._private.sign(message)
        return self._private.sign(message, ec.ECDSA(SHA256()))

    def _signed(self, message: bytes) -> bytes:
        """The public key and its signature of the message, each after a byte of length."""
        signature = self._sign(message)
        return b"%c%b%c%b" % (len(self._public), self._public, len(signature), signature)

    def _derive(self, label: bytes) -> bytes:
        """A secret that follows from the private key and the label alone."""
        if isinstance(self._private, Ed25519PrivateKey):
            secret = self._private.private_bytes_raw()
        else:
            secret = self._private.private_numbers().private_value.to_bytes(32)
        return HKDF(SHA256(), 32, None, label + self._public).derive(secret)


def address_of(public_key: bytes) -> str:
    return "k." + base64.urlsafe_b64encode(hashlib.sha256(public_key).digest()).decode().rstrip("=")


def proof_statement(nonce: bytes, dialled: str) -> bytes:
    """What a client signs to prove its key. `ssl` has no TLS exporter, so it is bound to the name dialled."""
    return b"bhub proof v1\0" + nonce + b"\2" + dialled.encode()


def end_of_signed(data: bytes, start: int) -> int:
    """Where a public key and signature that begin at `start` end. It is past the data if they are cut short."""
    try:
        middle = start + 1 + data[start]
        return middle + 1 + data[middle]
    except IndexError:
        return len(data) + 1


def split_signed(signed: bytes) -> tuple[bytes, bytes]:
    return signed[1 : 1 + signed[0]], signed[2 + signed[0] :]


def verify(public_key: bytes, message: bytes, signature: bytes) -> str | None:
    """The signer's address, if the signature is good."""
    try:
        if public_key.startswith(_ED25519_INFO):
            Ed25519PublicKey.from_public_bytes(public_key[len(_ED25519_INFO) :]).verify(signature, message)
        elif public_key.startswith(_P256_INFO + b"\4"):
            point = ec.EllipticCurvePublicKey.from_encoded_point(ec.SECP256R1(), public_key[len(_P256_INFO) :])
            point.verify(signature, message, ec.ECDSA(SHA256()))
        else:
            return None
    except (InvalidSignature, ValueError):
        return None
    return address_of(public_key)
