//! Decides whether a hub's certificate is to be believed.

use std::sync::Arc;

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{WebPkiServerVerifier, verify_server_name};
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::server::ParsedCertificate;
use rustls::{CertificateError, DigitallySignedStruct, Error, RootCertStore, SignatureScheme};

use super::certificate::{Certificate, Date};
use super::pem::Pem;
use super::{PROVIDER, SetupError};

/// The usual chain validation, except that a certificate which is itself in the CA file counts as
/// a pin. `openssl req -x509` marks its certificates as CAs, which no chain may end in.
#[derive(Debug)]
pub(super) struct Trust {
    chains: Arc<WebPkiServerVerifier>,
    pins: Vec<CertificateDer<'static>>,
}

impl Trust {
    /// Trusts the certificates in `ca`, or else the system's roots.
    pub(super) fn new(ca: Option<&Pem>) -> Result<Self, SetupError> {
        let pins = ca.map(Pem::certificates).transpose()?;
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(
            pins.clone().unwrap_or_else(|| rustls_native_certs::load_native_certs().certs),
        );
        let chains = WebPkiServerVerifier::builder_with_provider(Arc::new(roots), PROVIDER.clone()).build();
        let chains = chains.map_err(|_| match ca {
            Some(ca) => ca.unusable("its certificates are damaged"),
            None => SetupError(
                "this system has no trusted root certificates; give the hub's CA file (Builder::ca_file)"
                    .into(),
            ),
        })?;
        Ok(Self { chains, pins: pins.unwrap_or_default() })
    }
}

fn check_pinned(
    der: &CertificateDer<'_>,
    facts: &Certificate,
    name: &ServerName<'_>,
    now: UnixTime,
) -> Result<(), Error> {
    let unix = |date: Date| {
        UnixTime::since_unix_epoch(std::time::Duration::from_secs(date.0.try_into().unwrap_or(0)))
    };
    if Date::from(now) > facts.not_after {
        return Err(CertificateError::ExpiredContext { time: now, not_after: unix(facts.not_after) }.into());
    }
    if Date::from(now) < facts.not_before {
        return Err(
            CertificateError::NotValidYetContext { time: now, not_before: unix(facts.not_before) }.into()
        );
    }
    // Without -addext, OpenSSL puts the name in the subject alone. For an exact pin that will do.
    match &facts.common_name {
        Some(only) if facts.names.is_empty() && only.eq_ignore_ascii_case(&name.to_str()) => Ok(()),
        _ => verify_server_name(&ParsedCertificate::try_from(der)?, name),
    }
}

impl ServerCertVerifier for Trust {
    fn verify_server_cert(
        &self,
        leaf: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        let facts = || Certificate::parse(leaf).ok_or(CertificateError::BadEncoding);
        let pinned = self.pins.contains(leaf);
        let verdict = if pinned {
            check_pinned(leaf, &facts()?, name, now).map(|()| ServerCertVerified::assertion())
        } else {
            self.chains.verify_server_cert(leaf, intermediates, name, ocsp, now)
        };
        match verdict {
            // rustls lists the names in its debug notation; people need them as they would type them.
            Err(Error::InvalidCertificate(CertificateError::NotValidForNameContext { expected, .. })) => {
                let Certificate { names, common_name, .. } = facts()?;
                let presented = if names.is_empty() && pinned { Vec::from_iter(common_name) } else { names };
                Err(CertificateError::NotValidForNameContext { expected, presented }.into())
            }
            other => other,
        }
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.chains.verify_tls12_signature(message, certificate, signature)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.chains.verify_tls13_signature(message, certificate, signature)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.chains.supported_verify_schemes()
    }
}
