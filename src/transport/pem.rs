//! Certificates, keys and revocation lists from PEM files.

use std::path::Path;

use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls_pemfile::Item;

use super::{SetupError, file};

/// A PEM file, or the same text from memory.
#[derive(Clone, Hash)]
pub(crate) struct Pem {
    /// For messages, such as `key /etc/bhub/hub.key`.
    origin: String,
    bytes: Vec<u8>,
}

impl Pem {
    /// `what` names the file's role, such as "key".
    pub(crate) fn read(what: &str, path: &Path) -> Result<Self, SetupError> {
        Ok(Self::new(format!("{what} {}", path.display()), file::read(what, path)?))
    }

    pub(crate) fn new(origin: impl Into<String>, bytes: impl Into<Vec<u8>>) -> Self {
        Self { origin: origin.into(), bytes: bytes.into() }
    }

    pub(crate) fn origin(&self) -> &str {
        &self.origin
    }

    pub(crate) fn unusable(&self, why: impl std::fmt::Display) -> SetupError {
        SetupError(format!("cannot use {}: {why}", self.origin))
    }

    /// At least one certificate.
    pub(crate) fn certificates(&self) -> Result<Vec<CertificateDer<'static>>, SetupError> {
        self.items("certificate", "x509", |item| match item {
            Item::X509Certificate(certificate) => Some(certificate),
            _ => None,
        })
    }

    /// The first private key, in PKCS#8, PKCS#1 or SEC1.
    pub(crate) fn private_key(&self) -> Result<PrivateKeyDer<'static>, SetupError> {
        let text = file::decode(&self.bytes);
        if text.contains("BEGIN ENCRYPTED PRIVATE KEY") || text.contains("4,ENCRYPTED") {
            return Err(
                self.unusable("the key is encrypted; decrypt it with `openssl pkey -in FILE -out PLAIN.key`")
            );
        }
        if text.contains("BEGIN OPENSSH PRIVATE KEY") {
            return Err(self.unusable("it is in OpenSSH's own format, and PKCS#8, PKCS#1 or SEC1 is needed"));
        }
        let mut keys = self.items("private key", "pkey", |item| match item {
            Item::Pkcs1Key(key) => Some(key.into()),
            Item::Pkcs8Key(key) => Some(key.into()),
            Item::Sec1Key(key) => Some(key.into()),
            _ => None,
        })?;
        Ok(keys.swap_remove(0))
    }

    /// At least one revocation list.
    #[cfg(feature = "daemon")]
    pub(crate) fn revocation_lists(
        &self,
    ) -> Result<Vec<rustls::pki_types::CertificateRevocationListDer<'static>>, SetupError> {
        self.items("revocation list", "crl", |item| match item {
            Item::Crl(list) => Some(list),
            _ => None,
        })
    }

    /// The sections that `pick` takes, which must be at least one. `tool` is OpenSSL's command for them.
    fn items<T>(&self, kind: &str, tool: &str, pick: fn(Item) -> Option<T>) -> Result<Vec<T>, SetupError> {
        // Pasting indents lines, and `cat` joins a file that lacks its last newline to the next.
        let text = file::decode(&self.bytes).replace("----------BEGIN", "-----\n-----BEGIN");
        let text: String = text.lines().flat_map(|line| [line.trim(), "\n"]).collect();

        let sections: Vec<Item> = rustls_pemfile::read_all(&mut text.as_bytes())
            .collect::<Result<_, _>>()
            .map_err(|_| self.unusable("a PEM section is damaged or cut short; copy the file again"))?;
        let other = sections.first().map(|section| match section {
            Item::X509Certificate(_) => "a certificate",
            Item::Pkcs1Key(_) | Item::Pkcs8Key(_) | Item::Sec1Key(_) => "a private key",
            Item::SubjectPublicKeyInfo(_) => "a public key",
            Item::Csr(_) => "a certificate request",
            Item::Crl(_) => "a revocation list",
            _ => "something else",
        });
        let items: Vec<T> = sections.into_iter().filter_map(pick).collect();
        Err(self.unusable(match other {
            _ if !items.is_empty() => return Ok(items),
            Some(other) => format!("it holds {other}, and no {kind}"),
            None if text.trim().is_empty() => "it is empty".to_owned(),
            // Every DER file of these kinds is one ASN.1 SEQUENCE.
            None if self.bytes.first() == Some(&0x30) && str::from_utf8(&self.bytes).is_err() => {
                format!(
                    "it is DER, not PEM; convert it with `openssl {tool} -inform der -in FILE -out FILE.pem`"
                )
            }
            None => format!("it holds no {kind} in PEM form, which starts with a -----BEGIN line"),
        }))
    }
}

impl std::fmt::Debug for Pem {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Pem").field("origin", &self.origin).finish_non_exhaustive()
    }
}
