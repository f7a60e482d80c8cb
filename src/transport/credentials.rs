//! A certificate chain and the key that belongs to it, as either end of TLS presents them.

use std::sync::Arc;

use rustls::sign::{CertifiedKey, SingleCertAndKey};

use super::certificate::Certificate;
use super::pem::Pem;
use super::{PROVIDER, SetupError};

#[derive(Debug)]
pub(crate) struct Credentials {
    pair: Arc<CertifiedKey>,
    pub(crate) leaf: Certificate,
    /// The other certificates in the file.
    others: Vec<Certificate>,
}

impl Credentials {
    /// Both may be the same file, and the chain may have its leaf anywhere.
    pub(crate) fn load(chain: &Pem, key: &Pem) -> Result<Self, SetupError> {
        let mut certificates = chain.certificates()?;
        let signer = PROVIDER.key_provider.load_private_key(key.private_key()?).map_err(|_| {
            key.unusable(
                "the key is damaged, or is not RSA of 2048 bits or more, P-256, P-384, P-521 or Ed25519",
            )
        })?;

        let parsed: Option<Vec<_>> = certificates.iter().map(|der| Certificate::parse(der)).collect();
        let mut others = parsed.ok_or_else(|| chain.unusable("a certificate in it is damaged"))?;
        let public_key = signer.public_key();
        let position = others
            .iter()
            .position(|certificate| public_key.as_deref() == Some(&certificate.public_key))
            .ok_or_else(|| key.unusable(format_args!("it does not match {}", chain.origin())))?;
        certificates[..=position].rotate_right(1);
        Ok(Self {
            pair: Arc::new(CertifiedKey::new(certificates, signer)),
            leaf: others.remove(position),
            others,
        })
    }

    /// The certificates between the leaf and the root. Where two could be next, the longer-lived is.
    pub(crate) fn intermediates(&self) -> impl Iterator<Item = &Certificate> {
        let issuer_of = |child: &&Certificate| {
            let issuers = self.others.iter().filter(|other| other.subject == child.issuer);
            issuers.max_by_key(|issuer| issuer.not_after).filter(|issuer| issuer.subject != issuer.issuer)
        };
        std::iter::successors(Some(&self.leaf), issuer_of).skip(1).take(self.others.len())
    }

    #[cfg(feature = "daemon")]
    pub(crate) fn pair(&self) -> &Arc<CertifiedKey> {
        &self.pair
    }

    pub(super) fn resolver(&self) -> Arc<SingleCertAndKey> {
        Arc::new(self.pair.clone().into())
    }
}
