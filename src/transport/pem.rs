//! Certificates, keys and revocation lists from PEM files.

use std::path::{Path, PathBuf};

use rustls::pki_types::pem::{PemObject, SectionKind};
use rustls::pki_types::{CertificateDer, PrivateKeyDer};

use super::{SetupError, file};

/// Where a [`Pem`] comes from.
#[derive(Clone)]
pub(crate) enum PemSource {
    /// Its role, such as "key", and its path.
    File(&'static str, PathBuf),
    Text(Pem),
}

impl PemSource {
    pub(crate) fn load(&self) -> Result<Pem, SetupError> {
        match self {
            Self::File(what, path) => Pem::read(what, path),
            Self::Text(pem) => Ok(pem.clone()),
        }
    }
}

impl std::fmt::Debug for PemSource {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::File(_, path) => crate::redact::redact(&path.to_string_lossy()).fmt(f),
            Self::Text(pem) => pem.fmt(f),
        }
    }
}

/// A PEM file, or the same text from memory.
#[derive(Clone, PartialEq)]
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
        self.items("certificate", "x509", CertificateDer::from_pem)
    }

    pub(crate) fn is_certificate_alone(&self) -> bool {
        self.certificates().is_ok() && !file::decode(&self.bytes).contains("PRIVATE KEY")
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
        Ok(self.items("private key", "pkey", PrivateKeyDer::from_pem)?.swap_remove(0))
    }

    /// At least one public key, bare or in a certificate, each as a DER SubjectPublicKeyInfo.
    #[cfg(feature = "daemon")]
    pub(crate) fn public_keys(&self) -> Result<Vec<Vec<u8>>, SetupError> {
        let text = self.text();
        if text.contains("PRIVATE KEY-") {
            return Err(self.unusable("it holds a private key; give the hub only the public one, from `openssl pkey -in FILE -pubout`"));
        } else if text.contains("BEGIN RSA PUBLIC KEY") {
            return Err(self.unusable(
                "it is in PKCS#1; convert it with `openssl rsa -RSAPublicKey_in -in FILE -pubout`",
            ));
        } else if text.trim_start().starts_with('{') {
            return Err(self.unusable("it is JSON; export the key from that JWK as PEM"));
        } else if text.trim_start().starts_with("ssh-") || text.trim_start().starts_with("ecdsa-sha2") {
            return Err(self.unusable(
                "it is in OpenSSH's own format; convert it with `ssh-keygen -e -m PKCS8 -f FILE`",
            ));
        }
        self.items("public key", "pkey -pubin", |kind, der| match kind {
            SectionKind::PublicKey => Some(der),
            SectionKind::Certificate => {
                super::certificate::Certificate::parse(&der).map(|found| found.public_key)
            }
            _ => None,
        })
    }

    pub(crate) fn text(&self) -> String {
        file::decode(&self.bytes)
    }

    /// At least one revocation list.
    #[cfg(feature = "daemon")]
    pub(crate) fn revocation_lists(
        &self,
    ) -> Result<Vec<rustls::pki_types::CertificateRevocationListDer<'static>>, SetupError> {
        self.items("revocation list", "crl", PemObject::from_pem)
    }

    /// The sections that `pick` takes, which must be at least one. `tool` is OpenSSL's command for them.
    fn items<T>(
        &self,
        kind: &str,
        tool: &str,
        pick: fn(SectionKind, Vec<u8>) -> Option<T>,
    ) -> Result<Vec<T>, SetupError> {
        let text = tidy(&file::decode(&self.bytes));

        let sections: Vec<(SectionKind, Vec<u8>)> = PemObject::pem_reader_iter(text.as_bytes())
            .collect::<Result<_, _>>()
            .map_err(|_| self.unusable("a PEM section is damaged or cut short; copy the file again"))?;
        let other = sections.first().map(|(kind, _)| match kind {
            SectionKind::Certificate => "a certificate",
            SectionKind::RsaPrivateKey | SectionKind::PrivateKey | SectionKind::EcPrivateKey => {
                "a private key"
            }
            SectionKind::PublicKey => "a public key",
            SectionKind::Csr => "a certificate request",
            SectionKind::Crl => "a revocation list",
            _ => "something else",
        });
        let items: Vec<T> = sections.into_iter().filter_map(|(kind, der)| pick(kind, der)).collect();
        Err(self.unusable(match other {
            _ if !items.is_empty() => return Ok(items),
            Some(other) => format!("it holds {other}, and no {kind}"),
            None if text.trim().is_empty() => "it is empty".to_owned(),
            None => match self.other_form(&text, tool) {
                Some((form, command)) => format!("it is {form}, not PEM; convert it with `{command}`"),
                None => format!("it holds no {kind} in PEM form, which starts with a -----BEGIN line"),
            },
        }))
    }

    /// The form that it has, and the command that makes PEM of that.
    fn other_form(&self, text: &str, tool: &str) -> Option<(&'static str, String)> {
        let openssl = |command: &str| format!("openssl {command} -in FILE -out FILE.pem");
        Some(match self.bytes[..] {
            // An ASN.1 SEQUENCE that opens with version 3 (RFC 7292 section 4).
            [0x30, 0x82, _, _, 2, 1, 3, ..] | [0x30, 0x80, 2, 1, 3, ..] => {
                ("PKCS#12", openssl("pkcs12 -nodes"))
            }
            [0x30, ..] if str::from_utf8(&self.bytes).is_err() => {
                ("DER", openssl(&format!("{tool} -inform der")))
            }
            _ if text.contains("BEGIN PKCS7") => ("PKCS#7", openssl("pkcs7 -print_certs")),
            _ if text.contains("BEGIN TRUSTED CERTIFICATE") => ("OpenSSL's trusted form", openssl("x509")),
            // "-----BEGIN", as a Kubernetes secret holds it.
            _ if text.trim_start().starts_with("LS0tLS1CRUdJT") => {
                ("base64", "base64 -d FILE > FILE.pem".into())
            }
            _ => return None,
        })
    }
}

/// Puts every marker and every run of base64 on a line of its own. Pasting indents lines or joins
/// them, `cat` joins files, and variables and JSON spell a line's end as `\n`. Only a line that starts
/// with a marker is taken apart, so what has been commented out stays so.
fn tidy(text: &str) -> String {
    let mut tidy = String::new();
    for line in text.lines().map(str::trim) {
        match line.trim_matches(['"', '\'']) {
            joined if joined.starts_with("-----BEGIN") => {
                joined.replace("\\r", "").split("\\n").for_each(|line| take_apart(line.trim(), &mut tidy));
            }
            _ => take_apart(line, &mut tidy),
        }
    }
    tidy
}

fn take_apart(mut line: &str, tidy: &mut String) {
    let is_base64 = |character: char| character.is_ascii_alphanumeric() || "+/= \t".contains(character);
    while let Some((label, rest)) = line.strip_prefix("-----").and_then(|line| line.split_once("-----")) {
        let inside = label.starts_with("BEGIN ");
        let (words, rest) =
            rest.split_at(rest.find(|next| !(inside && is_base64(next))).unwrap_or(rest.len()));
        tidy.extend(["-----", label, "-----\n"]);
        tidy.extend(words.split_whitespace().flat_map(|word| [word, "\n"]));
        line = rest.trim_start();
    }
    tidy.extend([line, "\n"]);
}

impl std::fmt::Debug for Pem {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Pem").field("origin", &self.origin).finish_non_exhaustive()
    }
}

#[cfg(test)]
mod tests {
    use base64::prelude::{BASE64_STANDARD, Engine};

    use super::*;

    fn certificate() -> rcgen::Certificate {
        rcgen::generate_simple_self_signed(["localhost".to_owned()]).unwrap().cert
    }

    #[test]
    fn lines_may_be_joined_indented_or_escaped() {
        let (made, other) = (certificate(), certificate().pem());
        let pem = made.pem();
        for saved in [
            pem.replace('\n', ""),
            pem.replace('\n', " "),
            pem.replace('\n', "\n\n   "),
            format!("{:?}", pem.replace('\n', "\r\n")),
            format!("Subject: a\n-------\n{pem}# {}", other.replace('\n', "\n# ")),
            format!("BEGIN our roots\n{pem}# OLD={:?}\n", other.repeat(2)),
            format!("{} // old: {}", pem.trim(), other.replace('\n', "")),
        ] {
            assert_eq!(Pem::new("it", &*saved).certificates().unwrap(), [made.der().clone()], "{saved}");
        }
    }

    #[test]
    fn another_form_is_named_with_the_command_that_converts_it() {
        let made = certificate();
        for (saved, advice) in [
            (made.der().to_vec(), "openssl x509 -inform der"),
            (b"\x30\x82\x04\x00\x02\x01\x03\x30".to_vec(), "openssl pkcs12"),
            (made.pem().replace("CERTIFICATE", "PKCS7").into(), "openssl pkcs7"),
            (made.pem().replace("CERTIFICATE", "TRUSTED CERTIFICATE").into(), "openssl x509 -in"),
            (BASE64_STANDARD.encode(made.pem()).into(), "base64 -d"),
        ] {
            let error = Pem::new("it", saved).certificates().unwrap_err().0;
            assert!(error.contains(advice), "{error}");
        }
    }
}
