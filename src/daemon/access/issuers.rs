//! Reads the keys of those who may sign tokens.

use std::path::Path;

use crate::daemon::config::Config;
use crate::identity::Key;
use crate::identity::token::{Issuer, IssuerKey};
use crate::transport::SetupError;
use crate::transport::pem::Pem;

/// The `aud` of the hub's own tokens.
pub(super) const OWN_AUDIENCE: &str = "bhub";

/// Each issuer, or why its files cannot be used. The hub itself comes first, with no key until it has issued a token.
pub(crate) fn load_issuers(config: &Config) -> impl Iterator<Item = Result<Issuer, SetupError>> {
    let path = config.token_key_path();
    let own = path.exists().then(|| read_own_key(&path).map(|(_, key)| key)).transpose();
    let own = own.map(|key| Issuer { keys: Vec::from_iter(key), audience: OWN_AUDIENCE.into(), roles: None });
    let others = config.access.issuer.iter().map(toml::Spanned::get_ref).map(|section| {
        let mut keys = Vec::new();
        for path in &section.key {
            let pem = Pem::read("issuer's key", path)?;
            for der in pem.public_keys()? {
                keys.push(IssuerKey::new(&der).map_err(|why| pem.unusable(why))?);
            }
        }
        Ok(Issuer { keys, audience: section.audience.clone(), roles: Some(section.roles.clone()) })
    });
    std::iter::once(own).chain(others)
}

/// The private key in PKCS#8, and the public one.
pub(super) fn read_own_key(path: &Path) -> Result<(Vec<u8>, IssuerKey), SetupError> {
    let pem = Pem::read("token key", path)?;
    let private = pem.private_key()?.secret_der().to_vec();
    let public = Key::from_der(&private).and_then(|key| IssuerKey::new(key.public_key()).ok());
    let public =
        public.filter(IssuerKey::is_ed25519).ok_or_else(|| pem.unusable("it is not an Ed25519 key"))?;
    Ok((private, public))
}
