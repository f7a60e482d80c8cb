"""Reads keys, certificates and tokens as people save them: with a byte order mark, in UTF-16, or indented."""

import base64
import binascii
import codecs
import os
import re
import stat

from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives.asymmetric.types import PrivateKeyTypes
from cryptography.hazmat.primitives.serialization import load_der_private_key

from .._errors import SetupError, quoted

PathOrPem = str | bytes | os.PathLike[str]

_LARGEST_FILE = 4 << 20
_BLOCK = re.compile(r"-----BEGIN ([A-Z0-9 ]{1,40})-----((?:[^-]|-(?!----))*+)-----END \1-----")


class Source:
    """A file, which is read again each time so that a renewal is picked up, or the text itself."""

    def __init__(self, what: str, *, path: str | None = None, content: str | bytes | None = None) -> None:
        self._path = _anchored(path) if path else ""
        self._text = _decode(content) if isinstance(content, bytes) else content
        self._name = f"the given {what}" if path is None else f"the {what} file {quoted(path)}"

    @classmethod
    def of(cls, what: str, given: PathOrPem) -> "Source":
        if isinstance(given, bytes) or (isinstance(given, str) and "-----BEGIN" in given):
            return cls(what, content=given)
        return cls(what, path=os.fspath(given))

    def unusable(self, why: str) -> SetupError:
        return SetupError(f"cannot use {self._name}: {why}")

    def text(self) -> str:
        if self._text is not None:
            return self._text
        try:
            with open(self._path, "rb") as file:
                content, is_regular = file.read(_LARGEST_FILE + 1), stat.S_ISREG(os.fstat(file.fileno()).st_mode)
        except OSError as error:
            # The error itself is left out, since it repeats a path that may really be a secret.
            raise self.unusable(f"{(error.strerror or 'it cannot be read').lower()}; check the path") from None
        except ValueError:
            raise self.unusable("that is not a path") from None
        if len(content) > _LARGEST_FILE:
            raise self.unusable("it is over 4 MiB, so it is some other file")
        text = _decode(content)
        if not is_regular:
            self._text = text  # A pipe can be read only once.
        return text

    def certificates(self) -> list[bytes]:
        """Each certificate, in DER."""
        blocks = self._blocks()
        found = [self._der(body) for label, body in blocks if label == "CERTIFICATE"]
        if not found:
            raise self.unusable(f"it holds no certificate, only a PEM block of the kind {blocks[0][0]}")
        return found

    def private_key(self) -> PrivateKeyTypes:
        blocks = self._blocks()
        for label, body in blocks:
            if label == "OPENSSH PRIVATE KEY":
                raise self.unusable("it is an SSH key; `bhclient keygen FILE` makes a key for a hub")
            if label == "ENCRYPTED PRIVATE KEY" or "Proc-Type:" in body:
                raise self.unusable("it is encrypted; decrypt it with `openssl pkey -in FILE -out NEW`")
            if label.endswith("PRIVATE KEY"):
                der = self._der(body)
                try:
                    return load_der_private_key(der, None)
                except (ValueError, TypeError, UnsupportedAlgorithm):
                    raise self.unusable("its private key is damaged, or of an unknown kind") from None
        raise self.unusable(f"it holds no private key, only a PEM block of the kind {blocks[0][0]}; give the key")

    def _blocks(self) -> list[tuple[str, str]]:
        text = self.text()
        # A variable or a JSON string often has its line breaks written out.
        if blocks := _BLOCK.findall(text.replace("\\r", "").replace("\\n", "\n")):
            return blocks
        if not text.strip():
            raise self.unusable("it is empty")
        if "-----BEGIN" in text:
            raise self.unusable("it is cut short: its -----BEGIN line has no matching -----END line")
        raise self.unusable("it is not PEM, which has a -----BEGIN line; `openssl` converts DER with -inform der")

    def _der(self, body: str) -> bytes:
        try:
            return base64.b64decode("".join(body.split()), validate=True)
        except (binascii.Error, ValueError):
            raise self.unusable("the base64 in it is damaged; copy it again") from None


def _anchored(path: str) -> str:
    """The same file after the program has changed its folder. What is wrong with a path shows when it is read."""
    try:
        path = os.path.expanduser(path)
        return os.path.join(os.getcwd(), path)
    except (OSError, ValueError):
        return path


def _decode(content: bytes) -> str:
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif content[1:2] == b"\0":
        encoding = "utf-16-le"
    elif content[:1] == b"\0":
        encoding = "utf-16-be"
    else:
        encoding = "utf-8-sig"
    return content.decode(encoding, "replace")
