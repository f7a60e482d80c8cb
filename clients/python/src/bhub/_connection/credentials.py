"""Loads what a client trusts and what it shows: the CA, its key and its certificate. All of it may block on files."""

import os
import ssl
import tempfile

from cryptography.hazmat.primitives.asymmetric.types import PrivateKeyTypes
from cryptography.hazmat.primitives.serialization import BestAvailableEncryption, Encoding, PrivateFormat, PublicFormat

from .._errors import SetupError
from .._identity.key import Key, address_of
from .._identity.pem import PathOrPem, Source


class Credentials:
    def __init__(self, ca: PathOrPem | None, key: Key | PathOrPem | None, certificate: PathOrPem | None) -> None:
        self._ca = None if ca is None else Source.of("CA", ca)
        self._certificate = None if certificate is None else Source.of("certificate", certificate)
        self._key = key if key is None or isinstance(key, Key) else Source.of("key", key)
        self.has_ca = ca is not None
        self.has_certificate = certificate is not None

    def identity(self) -> Key | None:
        """The key to seal and open with. A certificate's key of another kind gives an address, but cannot do that."""
        if self._certificate is not None:
            return Key._if_supported(self._certificate_key(self._certificate))
        return Key._read(self._key) if isinstance(self._key, Source) else self._key

    def tls(self) -> tuple[ssl.SSLContext, str | None]:
        """The settings for one connection, and the address of the certificate that it shows."""
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
        context.minimum_version = ssl.TLSVersion.TLSv1_2
        context.hostname_checks_common_name = False
        if self._ca is None:
            context.load_default_certs()
        else:
            # This lets the hub's own certificate stand in for its CA's.
            context.verify_flags |= ssl.VERIFY_X509_PARTIAL_CHAIN
            certificates = b"".join(self._ca.certificates())
            try:
                context.load_verify_locations(cadata=certificates)
            except (ssl.SSLError, ValueError):
                raise self._ca.unusable("a certificate in it is damaged; copy it again") from None
        return context, None if self._certificate is None else self._show(context, self._certificate)

    def _certificate_key(self, certificate: Source) -> PrivateKeyTypes:
        return self._key._private if isinstance(self._key, Key) else (self._key or certificate).private_key()

    def _show(self, context: ssl.SSLContext, certificate: Source) -> str:
        key, password = self._certificate_key(certificate), os.urandom(32).hex().encode()
        chain = "".join(map(ssl.DER_cert_to_PEM_cert, certificate.certificates())).encode()
        # `ssl` reads a key only from a file. That file is encrypted, under a password that stays in memory.
        encrypted = key.private_bytes(Encoding.PEM, PrivateFormat.PKCS8, BestAvailableEncryption(password))
        try:
            with tempfile.TemporaryDirectory() as folder:
                path = os.path.join(folder, "client.pem")
                with open(path, "wb") as file:
                    file.write(chain + encrypted)
                context.load_cert_chain(path, password=password)
        except ssl.SSLError as error:
            if error.reason in ("KEY_VALUES_MISMATCH", "KEY_TYPE_MISMATCH", "NO_CERTIFICATE_ASSIGNED"):
                raise certificate.unusable("it is not the certificate of that key") from None
            raise certificate.unusable("it is damaged, or its key is too weak for TLS") from error
        except OSError as error:
            raise SetupError("a client certificate needs a temporary folder that can be written; set TMPDIR") from error
        return address_of(key.public_key().public_bytes(Encoding.DER, PublicFormat.SubjectPublicKeyInfo))
