//! The `[acme]` section.

use std::collections::BTreeSet;
use std::path::PathBuf;

use rustls::pki_types::ServerName;
use serde::de::Error;
use serde::{Deserialize, Deserializer};

use super::values::{self, Endpoint};
use crate::printable::Printable;
use crate::transport::dial::Location;

const LETS_ENCRYPT: &str = "https://acme-v02.api.letsencrypt.org/directory";

/// Let's Encrypt puts no more in one certificate.
const MOST_NAMES: usize = 100;

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(deny_unknown_fields, expecting = "an [acme] section")]
pub(crate) struct AcmeSection {
    #[serde(deserialize_with = "names")]
    pub(crate) names: BTreeSet<String>,
    #[serde(default)]
    accept_terms: bool,
    #[serde(default, deserialize_with = "email")]
    pub(crate) email: Option<String>,
    #[serde(default = "lets_encrypt", deserialize_with = "directory")]
    pub(crate) directory: String,
    #[serde(default, deserialize_with = "values::optional_path")]
    pub(crate) ca: Option<PathBuf>,
    /// Empty until the config has been read whole, if it was left out.
    #[serde(default, deserialize_with = "values::path")]
    pub(crate) dir: PathBuf,
    pub(crate) http_address: Option<Endpoint>,
    pub(crate) external_account_id: Option<String>,
    #[serde(default, deserialize_with = "values::optional_path")]
    pub(crate) external_account_key_file: Option<PathBuf>,
}

impl AcmeSection {
    pub(super) fn paths(&mut self) -> impl Iterator<Item = &mut PathBuf> {
        let dir = Some(&mut self.dir).filter(|dir| !dir.as_os_str().is_empty());
        dir.into_iter().chain(&mut self.ca).chain(&mut self.external_account_key_file)
    }

    pub(super) fn mistake(&self) -> Option<&'static str> {
        if !self.accept_terms {
            Some("[acme] needs accept_terms = true, which says that you agree to the CA's terms of service")
        } else if self.external_account_id.is_some() != self.external_account_key_file.is_some() {
            Some("external_account_id and external_account_key_file in [acme] go together")
        } else {
            None
        }
    }

    pub(crate) fn name_list(&self) -> String {
        Vec::from_iter(self.names.iter().map(String::as_str)).join(", ")
    }
}

fn lets_encrypt() -> String {
    LETS_ENCRYPT.to_owned()
}

fn names<'de, D: Deserializer<'de>>(deserializer: D) -> Result<BTreeSet<String>, D::Error> {
    let name = |text: &String| {
        let name = text.trim().trim_end_matches('.').to_ascii_lowercase();
        let why = match ServerName::try_from(name.as_str()) {
            Ok(ServerName::DnsName(_)) => return Ok(name),
            Ok(_) => "is an IP address; give a host name that leads to this hub",
            Err(_) if name.starts_with("*.") => "is a wildcard, which needs a DNS challenge; list each name",
            Err(_) => "is not a host name; give it in ASCII, with no port or scheme",
        };
        Err(Error::custom(format_args!("\"{}\" {why}", Printable(text))))
    };
    let names: BTreeSet<_> =
        Vec::<String>::deserialize(deserializer)?.iter().map(name).collect::<Result<_, _>>()?;
    let fits = (1..=MOST_NAMES).contains(&names.len());
    fits.then_some(names).ok_or_else(|| Error::custom(format_args!("give 1 to {MOST_NAMES} host names")))
}

fn email<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<String>, D::Error> {
    let text = String::deserialize(deserializer)?;
    let address = text.trim().strip_prefix("mailto:").unwrap_or(text.trim());
    let is_one =
        address.trim_matches('@').matches('@').count() == 1 && !address.contains([' ', ',', '<', '?']);
    is_one
        .then(|| Some(address.to_owned()))
        .ok_or_else(|| Error::custom("give one address, such as ops@example.org"))
}

fn directory<'de, D: Deserializer<'de>>(deserializer: D) -> Result<String, D::Error> {
    let text = String::deserialize(deserializer)?.trim().to_owned();
    let is_url = text.starts_with("https://")
        && !text.contains('@')
        && text.parse::<hyper::Uri>().is_ok()
        && Location::parse(&text.replacen("https", "wss", 1)).is_ok();
    is_url
        .then_some(text)
        .ok_or_else(|| Error::custom(format_args!("give an https:// URL, such as {LETS_ENCRYPT}")))
}
