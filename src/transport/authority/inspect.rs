//! Recognises the certificates that the hub's own CA has made.

use std::path::Path;

use x509_parser::prelude::{FromDer, X509Certificate};

use crate::transport::certificate::{Certificate, GENERATED_UNIT};
use crate::transport::pem::Pem;

/// Whether bhd made this certificate, and so may replace it.
pub(crate) fn is_generated(certificate: &Certificate) -> bool {
    certificate.unit.as_deref() == Some(GENERATED_UNIT)
}

/// The client certificates from the CA at `ca` that lie in its folder.
pub(crate) fn clients_in(ca: &Path) -> Vec<Certificate> {
    let (Ok(entries), Ok(ca)) = (std::fs::read_dir(ca.with_file_name(".")), Pem::read("CA", ca)) else {
        return Vec::new();
    };
    let paths = entries
        .flatten()
        .map(|entry| entry.path())
        .filter(|path| path.extension().is_some_and(|end| end == "pem"));
    let ders = paths
        .filter_map(|path| Pem::read("certificate", &path).ok()?.certificates().ok()?.into_iter().next());
    let is_client = |leaf: &Certificate| is_generated(leaf) && leaf.names.is_empty() && !leaf.can_sign;
    ders.filter_map(|der| Certificate::parse(&der).filter(|leaf| is_client(leaf) && signed_by(&der, &ca)))
        .collect()
}

pub(super) fn signed_by(der: &[u8], ca: &Pem) -> bool {
    let Ok((_, leaf)) = X509Certificate::from_der(der) else { return false };
    ca.certificates().unwrap_or_default().iter().any(|der| {
        X509Certificate::from_der(der)
            .is_ok_and(|(_, ca)| leaf.verify_signature(Some(ca.public_key())).is_ok())
    })
}
