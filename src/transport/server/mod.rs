//! The hub's side of TLS.

mod exporter;
mod stream;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;

use parking_lot::Mutex;
use rustls::client::danger::HandshakeSignatureValid;
use rustls::pki_types::{CertificateDer, UnixTime};
use rustls::server::danger::{ClientCertVerified, ClientCertVerifier};
use rustls::server::{NoServerSessionStorage, WebPkiClientVerifier};
use rustls::{
    AlertDescription, CertificateError, DigitallySignedStruct, DistinguishedName, Error, PeerIncompatible,
    RootCertStore, ServerConfig, SignatureScheme,
};

pub(crate) use stream::TlsStream;

use super::certificate::{Certificate, Date};
use super::credentials::Credentials;
use super::pem::Pem;
use super::refusals::{OR_TOO_WEAK, explain_other};
use super::revocation::{CertificateId, Record, Revocations};
use super::{PROVIDER, SetupError, tls_error};
use crate::error_text::tls_in_words;
use crate::protocol::KeyId;

pub(crate) struct ServerTls {
    pub(crate) config: ServerConfig,
    /// The same, and it lets in a client that presents no certificate.
    pub(crate) lenient_config: ServerConfig,
    clients: Option<ClientVerifier>,
}

impl ServerTls {
    /// With `client_ca`, every client must present a certificate from it that `crl` does not list.
    pub(crate) fn new(
        own: &Credentials,
        client_ca: Option<&Pem>,
        crl: Option<&Pem>,
        record: &Record,
    ) -> Result<Self, SetupError> {
        let clients = client_ca.map(|ca| ClientVerifier::new(ca, crl, record)).transpose()?;
        let config = |is_mandatory| {
            let mut config = ServerConfig::builder_with_provider(PROVIDER.clone())
                .with_safe_default_protocol_versions()
                .map_err(|error| SetupError(format!("cannot set up TLS: {error}")))?
                .with_client_cert_verifier(match &clients {
                    Some(clients) => {
                        Arc::new(ClientVerifier { is_mandatory, ..ClientVerifier::clone(clients) })
                    }
                    None => WebPkiClientVerifier::no_client_auth(),
                })
                .with_cert_resolver(own.resolver());
            // A resumed session would skip the check of the client's certificate, revocation included.
            // Connections last long, so resuming would save little.
            config.session_storage = Arc::new(NoServerSessionStorage {});
            config.send_tls13_tickets = 0;
            // Every suite is strong, but scanners fail a server that has no order of its own.
            config.ignore_client_order = true;
            Ok::<_, SetupError>(config)
        };
        Ok(Self { config: config(true)?, lenient_config: config(false)?, clients })
    }

    /// Whether a client that once presented this chain, or none, would be let in now.
    pub(crate) fn accepts(&self, chain: &[CertificateDer<'_>]) -> bool {
        self.clients.as_ref().is_none_or(|verifier| {
            chain
                .split_first()
                .is_some_and(|(leaf, rest)| verifier.verify_client_cert(leaf, rest, UnixTime::now()).is_ok())
        })
    }

    pub(crate) fn revocations(&self) -> Option<&Revocations> {
        self.clients.as_ref().map(|clients| &*clients.revocations)
    }

    /// The revoked certificates that clients have presented since the last call, with their keys.
    pub(crate) fn take_refused(&self) -> BTreeMap<CertificateId, KeyId> {
        self.clients.as_ref().map(|clients| std::mem::take(&mut *clients.refused.lock())).unwrap_or_default()
    }
}

/// rustls's own verifier, which also notes the keys of the revoked certificates that it meets.
#[derive(Clone)]
struct ClientVerifier {
    is_mandatory: bool,
    verifier: Arc<dyn ClientCertVerifier>,
    /// The same without the lists, to tell a revoked certificate from a forgery of one.
    without_lists: Arc<dyn ClientCertVerifier>,
    revocations: Arc<Revocations>,
    refused: Arc<Mutex<BTreeMap<CertificateId, KeyId>>>,
}

impl ClientVerifier {
    fn new(ca: &Pem, crl: Option<&Pem>, record: &Record) -> Result<Self, SetupError> {
        let (revocations, mut roots) = (Revocations::load(ca, crl, record)?, RootCertStore::empty());
        for certificate in &revocations.trusted {
            roots.add(certificate.clone()).map_err(|_| ca.unusable("a certificate in it is damaged"))?;
        }
        if roots.is_empty() {
            return Err(ca.unusable("every CA in it is revoked"));
        }
        let builder = WebPkiClientVerifier::builder_with_provider(Arc::new(roots), PROVIDER.clone());
        let with_lists = builder.clone().with_crls(revocations.for_rustls());
        let with_lists = match revocations.doubt {
            Some(_) => with_lists.only_check_end_entity_revocation(),
            // One CA's list must not lock out the clients of another that has none.
            None => with_lists.allow_unknown_revocation_status(),
        };
        let unusable = |error| {
            crl.unwrap_or(ca).unusable(format_args!(
                "{}; a list must be version 2, with a CRL number",
                tls_in_words(error)
            ))
        };
        let (verifier, without_lists) =
            (with_lists.build().map_err(unusable)?, builder.build().map_err(unusable)?);
        Ok(Self {
            is_mandatory: true,
            verifier,
            without_lists,
            revocations: Arc::new(revocations),
            refused: Arc::default(),
        })
    }

    /// Whether `test` holds for any of these certificates.
    fn any(
        &self,
        certificates: &[CertificateDer<'_>],
        test: fn(&Revocations, &CertificateId) -> bool,
    ) -> bool {
        let mut parsed = certificates.iter().filter_map(|der| Certificate::parse(der));
        parsed.any(|certificate| test(&self.revocations, &CertificateId::of(&certificate)))
    }

    /// Checks what rustls has not: the record, the lists that it was not given, and the intermediates.
    fn check_chain(
        &self,
        leaf: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
    ) -> Result<(), Error> {
        let any = |test| self.any(std::slice::from_ref(leaf), test) || self.any(intermediates, test);
        if self.revocations.lists.is_empty() {
            Ok(())
        } else if any(Revocations::names) {
            Err(CertificateError::Revoked.into())
        } else if any(Revocations::has_lost_list_for) {
            Err(CertificateError::UnknownRevocationStatus.into())
        } else {
            Ok(())
        }
    }
}

impl ClientCertVerifier for ClientVerifier {
    fn verify_client_cert(
        &self,
        leaf: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        now: UnixTime,
    ) -> Result<ClientCertVerified, Error> {
        let revoked = Error::InvalidCertificate(CertificateError::Revoked);
        let verdict = self.verifier.verify_client_cert(leaf, intermediates, now);
        match verdict.and_then(|verified| self.check_chain(leaf, intermediates).map(|()| verified)) {
            // Whoever has the key of a revoked intermediate could make up a certificate for anybody's key.
            Err(error) if error == revoked && !self.any(intermediates, Revocations::names) => {
                let is_genuine = self.without_lists.verify_client_cert(leaf, intermediates, now).is_ok();
                let leaf = Certificate::parse(leaf).filter(|_| is_genuine);
                let refused =
                    leaf.map(|leaf| (CertificateId::of(&leaf), KeyId::of_public_key(&leaf.public_key)));
                self.refused.lock().extend(refused.filter(|(id, _)| self.revocations.names(id)));
                Err(error)
            }
            verdict => verdict,
        }
    }

    fn client_auth_mandatory(&self) -> bool {
        self.is_mandatory
    }

    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        self.verifier.root_hint_subjects()
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.verifier.verify_tls12_signature(message, certificate, signature)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.verifier.verify_tls13_signature(message, certificate, signature)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.verifier.supported_verify_schemes()
    }
}

impl std::fmt::Debug for ClientVerifier {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.verifier.fmt(f)
    }
}

/// Why a client's handshake failed, for the operator.
pub(crate) fn explain_handshake(error: &io::Error) -> String {
    match tls_error(error) {
        Some(Error::InvalidMessage(_)) => {
            "it does not speak TLS; a plain client needs a listener with tls = false".into()
        }
        Some(Error::PeerIncompatible(
            PeerIncompatible::SignatureAlgorithmsExtensionRequired | PeerIncompatible::Tls12NotOffered | PeerIncompatible::Tls12NotOfferedOrEnabled,
        )) => "it speaks only TLS 1.1 or older, and this hub needs 1.2".into(),
        Some(Error::NoCertificatesPresented) => {
            "it presented no certificate, and client_ca requires one".into()
        }
        Some(Error::InvalidCertificate(error)) => match error {
            CertificateError::ExpiredContext { not_after, .. } => {
                format!("its certificate expired on {}", Date::from(*not_after))
            }
            CertificateError::Revoked => "its certificate is revoked".into(),
            CertificateError::UnknownRevocationStatus => {
                "the crl file has no list from its certificate's issuer".into()
            }
            CertificateError::UnknownIssuer => "its certificate was not signed by client_ca".into(),
            CertificateError::BadSignature => format!("its certificate was not signed by client_ca, {OR_TOO_WEAK}"),
            CertificateError::Other(other) if other.to_string().contains("UnsupportedCertVersion") => {
                "its certificate is X.509 version 1, and TLS here needs version 3; make one with `bhd cert issue NAME`, \
                 or give `openssl x509 -req` an -extfile with extendedKeyUsage = clientAuth".into()
            }
            other => explain_other(other, "clientAuth"),
        },
        Some(Error::AlertReceived(AlertDescription::UnknownCA)) => "it does not trust this hub's CA".into(),
        Some(Error::AlertReceived(AlertDescription::CertificateExpired)) => {
            "it says that this hub's certificate has expired".into()
        }
        Some(Error::AlertReceived(AlertDescription::BadCertificate)) => {
            "it refused this hub's certificate, which may not cover the name that it dialled".into()
        }
        Some(other) => tls_in_words(other),
        None => error.to_string(),
    }
}
