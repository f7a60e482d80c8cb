//! What is stored for one CA: the account, the certificate with its key, and the recent orders.

use std::path::{Path, PathBuf};

use aws_lc_rs::digest::{SHA256, digest};
use instant_acme::AccountCredentials;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::schedule::History;
use crate::cbor::Hex;
use crate::daemon::config::AcmeSection;
use crate::transport::credentials::Credentials;
use crate::transport::pem::Pem;
use crate::transport::{SetupError, authority, file};

const ACCOUNT: &str = "account.json";
const HISTORY: &str = "orders.json";

/// The key and the chain are in one file, so that a crash cannot leave the one without the other.
const CERTIFICATE: &str = "certificate.pem";

/// Each CA has its own, so that a certificate from a staging CA is never taken for a real one.
#[derive(Clone, PartialEq)]
pub(super) struct Folder(PathBuf);

#[derive(Serialize, Deserialize)]
pub(super) struct StoredAccount {
    pub(super) credentials: AccountCredentials,
    /// The address that the CA was last told.
    pub(super) email: Option<String>,
}

impl Folder {
    pub(super) fn of(section: &AcmeSection) -> Self {
        let url = section.directory.trim_start_matches("https://");
        let host = url.chars().take_while(|c| c.is_ascii_alphanumeric() || ".-".contains(*c)).take(64);
        let hash = digest(&SHA256, url.as_bytes());
        Self(section.dir.join(format!("{}-{}", String::from_iter(host), Hex(&hash.as_ref()[..4]))))
    }

    pub(super) fn check_writable(&self) -> Result<(), SetupError> {
        authority::check_writable(&self.0.join(CERTIFICATE))
    }

    /// A damaged file counts as none, since the CA can issue another. One that cannot be read is an error.
    pub(super) fn certificate(&self) -> Result<Option<Credentials>, SetupError> {
        let path = self.0.join(CERTIFICATE);
        let Some(bytes) = read("certificate", &path)? else { return Ok(None) };
        let pem = Pem::new(format!("certificate {}", path.display()), bytes);
        let loaded = Credentials::load(&pem, &pem);
        Ok(loaded.inspect_err(|error| tracing::warn!("{error}; it will be replaced")).ok())
    }

    pub(super) fn account(&self) -> Result<Option<StoredAccount>, SetupError> {
        self.read_json("ACME account", ACCOUNT)
    }

    pub(super) fn history(&self) -> Result<History, SetupError> {
        Ok(self.read_json("list of orders", HISTORY)?.unwrap_or_default())
    }

    pub(super) async fn save_certificate(&self, pem: String) -> Result<(), SetupError> {
        self.write(CERTIFICATE, Ok(pem)).await
    }

    pub(super) async fn save_account(&self, account: &StoredAccount) -> Result<(), SetupError> {
        self.write(ACCOUNT, serde_json::to_string_pretty(account)).await
    }

    pub(super) async fn save_history(&self, history: &History) -> Result<(), SetupError> {
        self.write(HISTORY, serde_json::to_string_pretty(history)).await
    }

    fn read_json<T: DeserializeOwned>(&self, what: &str, name: &str) -> Result<Option<T>, SetupError> {
        let path = self.0.join(name);
        let Some(bytes) = read(what, &path)? else { return Ok(None) };
        // The parser's own message could quote the key.
        let damaged =
            |_: &_| tracing::warn!("the {what} in {} is damaged, and will be replaced", path.display());
        Ok(serde_json::from_str(&file::decode(&bytes)).inspect_err(damaged).ok())
    }

    async fn write(&self, name: &str, text: serde_json::Result<String>) -> Result<(), SetupError> {
        let (path, text) = (self.0.join(name), text.map_err(|error| SetupError(error.to_string()))?);
        let written = tokio::task::spawn_blocking(move || authority::replace_secret(&path, text)).await;
        written.map_err(|error| SetupError(error.to_string()))?
    }
}

fn read(what: &str, path: &Path) -> Result<Option<Vec<u8>>, SetupError> {
    if path.try_exists().unwrap_or(true) { file::read(what, path).map(Some) } else { Ok(None) }
}
