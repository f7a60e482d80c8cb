//! The hub's side of TLS.

use std::io;
use std::sync::Arc;

use rustls::pki_types::{CertificateDer, UnixTime};
use rustls::server::danger::ClientCertVerifier;
use rustls::server::{NoServerSessionStorage, WebPkiClientVerifier};
use rustls::{AlertDescription, CertificateError, Error, RootCertStore, ServerConfig};
use tokio_rustls::TlsAcceptor;

use super::certificate::{Certificate, Date};
use super::credentials::Credentials;
use super::pem::Pem;
use super::{PROVIDER, SetupError, tls_error};

pub(crate) struct ServerTls {
    pub(crate) acceptor: TlsAcceptor,
    clients: Option<Arc<dyn ClientCertVerifier>>,
}

impl ServerTls {
    /// With `client_ca`, every client must present a certificate from it that `crl` does not list.
    pub(crate) fn new(
        own: &Credentials,
        client_ca: Option<&Pem>,
        crl: Option<&Pem>,
    ) -> Result<Self, SetupError> {
        let clients = client_ca.map(|ca| client_verifier(ca, crl)).transpose()?;
        let mut config = ServerConfig::builder_with_provider(PROVIDER.clone())
            .with_safe_default_protocol_versions()
            .map_err(|error| SetupError(format!("cannot set up TLS: {error}")))?
            .with_client_cert_verifier(clients.clone().unwrap_or_else(WebPkiClientVerifier::no_client_auth))
            .with_cert_resolver(own.resolver());
        // A resumed session would skip the check of the client's certificate, revocation included.
        // Connections last long, so resuming would save little.
        config.session_storage = Arc::new(NoServerSessionStorage {});
        config.send_tls13_tickets = 0;
        // Every suite is strong, but scanners fail a server that has no order of its own.
        config.ignore_client_order = true;
        Ok(Self { acceptor: Arc::new(config).into(), clients })
    }

    /// Whether a client that once presented this chain, or none, would be let in now.
    pub(crate) fn accepts(&self, chain: &[CertificateDer<'_>]) -> bool {
        self.clients.as_ref().is_none_or(|verifier| {
            chain
                .split_first()
                .is_some_and(|(leaf, rest)| verifier.verify_client_cert(leaf, rest, UnixTime::now()).is_ok())
        })
    }
}

fn client_verifier(ca: &Pem, crl: Option<&Pem>) -> Result<Arc<dyn ClientCertVerifier>, SetupError> {
    let (mut roots, certificates) = (RootCertStore::empty(), ca.certificates()?);
    if certificates.iter().all(|der| Certificate::parse(der).is_some_and(|found| !found.can_sign)) {
        return Err(
            ca.unusable("it holds no CA; give the one that signs the clients' certificates, such as ca.pem")
        );
    }
    for certificate in certificates {
        roots.add(certificate).map_err(|_| ca.unusable("a certificate in it is damaged"))?;
    }
    WebPkiClientVerifier::builder_with_provider(Arc::new(roots), PROVIDER.clone())
        .with_crls(crl.map(Pem::revocation_lists).transpose()?.unwrap_or_default())
        // One CA's list must not lock out the clients of another that has none.
        .allow_unknown_revocation_status()
        .build()
        .map_err(|error| {
            crl.unwrap_or(ca).unusable(format_args!("{error}; a list must be version 2, with a CRL number"))
        })
}

/// Why a client's handshake failed, for the operator.
pub(crate) fn explain_handshake(error: &io::Error) -> String {
    match tls_error(error) {
        Some(Error::InvalidMessage(_)) => {
            "it does not speak TLS; a plain client needs a listener with tls = false".into()
        }
        Some(Error::NoCertificatesPresented) => {
            "it presented no certificate, and client_ca requires one".into()
        }
        Some(Error::InvalidCertificate(error)) => match error {
            CertificateError::ExpiredContext { not_after, .. } => {
                format!("its certificate expired on {}", Date::from(*not_after))
            }
            CertificateError::Revoked => "its certificate is revoked".into(),
            CertificateError::UnknownIssuer | CertificateError::BadSignature => {
                "its certificate was not signed by client_ca".into()
            }
            other => format!("its certificate is not acceptable: {other}"),
        },
        Some(Error::AlertReceived(AlertDescription::UnknownCA)) => "it does not trust this hub's CA".into(),
        Some(Error::AlertReceived(AlertDescription::CertificateExpired)) => {
            "it says that this hub's certificate has expired".into()
        }
        Some(Error::AlertReceived(AlertDescription::BadCertificate)) => {
            "it refused this hub's certificate, which may not cover the name that it dialled".into()
        }
        _ => error.to_string(),
    }
}
