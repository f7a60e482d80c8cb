//! The `[acme]` section together with the files that it names.

use std::path::Path;
use std::sync::Arc;

use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use instant_acme::ExternalAccountKey;

use super::covers_all;
use super::folder::Folder;
use super::https::Https;
use super::schedule::History;
use crate::daemon::config::AcmeSection;
use crate::transport::credentials::Credentials;
use crate::transport::{SetupError, file};

pub(crate) struct Setup {
    pub(super) section: AcmeSection,
    pub(super) https: Https,
    pub(super) external_account: Option<ExternalAccountKey>,
    pub(super) folder: Folder,
    /// The certificate that was in the folder.
    pub(super) stored: Option<Arc<Credentials>>,
    /// The orders that were on record there.
    pub(super) history: History,
}

impl Setup {
    /// This reads files, and neither writes any nor asks the CA.
    pub(crate) fn load(section: &AcmeSection) -> Result<Self, SetupError> {
        let account = section.external_account_id.as_ref().zip(section.external_account_key_file.as_ref());
        let folder = Folder::of(section);
        // A file that cannot be read is found now, and not when the certificate is due.
        folder.account()?;
        Ok(Self {
            section: section.clone(),
            https: Https::new(section.ca.as_deref())?,
            external_account: account.map(|(id, path)| external_account(id, path)).transpose()?,
            stored: folder.certificate()?.map(Arc::new),
            history: folder.history()?,
            folder,
        })
    }
}

/// The line that `bhd --check` prints.
pub(crate) fn check(section: &AcmeSection) -> Result<String, SetupError> {
    let (setup, names) = (Setup::load(section)?, section.name_list());
    setup.folder.check_writable()?;
    Ok(match setup.stored.filter(|stored| covers_all(stored, &section.names)) {
        Some(stored) => format!("the certificate for {names} lasts until {}", stored.leaf.not_after),
        None => format!("a start will order a certificate for {names} from {}", section.directory),
    })
}

/// CAs hand the key out in base64url (RFC 8555 section 7.3.4), and a few in plain base64.
fn external_account(id: &str, path: &Path) -> Result<ExternalAccountKey, SetupError> {
    let text = file::decode(&file::read("external account key", path)?);
    let text = text.trim().trim_end_matches('=').replace('+', "-").replace('/', "_");
    match BASE64_URL_SAFE_NO_PAD.decode(text) {
        Ok(key) if !key.is_empty() => Ok(ExternalAccountKey::new(id.trim().to_owned(), &key)),
        _ => Err(SetupError(format!(
            "{} must hold the CA's HMAC key in base64, and nothing else",
            path.display()
        ))),
    }
}
