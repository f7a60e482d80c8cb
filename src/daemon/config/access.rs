//! The `[access]` section as it is written. `daemon/access` makes the hub's rules of it.

use std::path::PathBuf;

use serde::de::Error;
use serde::{Deserialize, Deserializer};
use toml::Spanned;

use super::values;
use crate::protocol::roles::check_role;
use crate::protocol::{KeyId, check_group};

/// A list of clients or endpoints, each with its place in the file.
pub(crate) type Entries = Vec<Spanned<String>>;

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields, expecting = "an [access] section")]
pub(crate) struct AccessSection {
    /// `None` if it is left out, which means true.
    pub(super) anonymous: Option<bool>,
    pub(crate) allow: Option<Vec<Spanned<AllowedKey>>>,
    pub(crate) deny: Entries,
    pub(crate) list: Option<Entries>,
    pub(crate) mailbox: Entries,
    #[serde(deserialize_with = "values::optional_path")]
    pub(crate) token_key: Option<PathBuf>,
    pub(crate) issuer: Vec<Spanned<IssuerSection>>,
    pub(crate) group: Vec<Spanned<GroupSection>>,
    pub(crate) send: Vec<Spanned<SendSection>>,
}

impl AccessSection {
    pub(crate) fn admits_anonymous(&self) -> bool {
        self.anonymous.unwrap_or(true)
    }
}

impl Default for AccessSection {
    fn default() -> Self {
        Self {
            anonymous: None,
            allow: None,
            deny: Vec::new(),
            list: None,
            mailbox: vec![Spanned::new(0..0, "k.*".to_owned())],
            token_key: None,
            issuer: Vec::new(),
            group: Vec::new(),
            send: Vec::new(),
        }
    }
}

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(deny_unknown_fields, expecting = "an [[access.group]] section")]
pub(crate) struct GroupSection {
    #[serde(deserialize_with = "pattern")]
    pub(crate) name: String,
    #[serde(default)]
    pub(crate) join: Entries,
    #[serde(default)]
    pub(crate) watch: Entries,
    #[serde(default)]
    pub(crate) send: Entries,
    #[serde(default)]
    pub(crate) spot_members: Entries,
}

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(deny_unknown_fields, expecting = "an [[access.send]] section")]
pub(crate) struct SendSection {
    pub(crate) from: Entries,
    pub(crate) to: Entries,
    pub(crate) endpoints: Option<Entries>,
}

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(deny_unknown_fields, expecting = "an [[access.issuer]] section")]
pub(crate) struct IssuerSection {
    #[serde(deserialize_with = "paths")]
    pub(crate) key: Vec<PathBuf>,
    #[serde(deserialize_with = "audience")]
    pub(crate) audience: String,
    #[serde(default, deserialize_with = "roles")]
    pub(crate) roles: Vec<String>,
}

impl AccessSection {
    pub(super) fn paths(&mut self) -> impl Iterator<Item = &mut PathBuf> {
        self.issuer.iter_mut().flat_map(|issuer| &mut issuer.get_mut().key).chain(&mut self.token_key)
    }
}

fn pattern<'de, D: Deserializer<'de>>(deserializer: D) -> Result<String, D::Error> {
    let pattern = String::deserialize(deserializer)?;
    let pattern = pattern.trim().strip_prefix("g.").unwrap_or(pattern.trim());
    if pattern != "*" {
        check_group(pattern.strip_suffix('*').unwrap_or(pattern)).map_err(Error::custom)?;
    }
    Ok(pattern.to_owned())
}

fn paths<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Vec<PathBuf>, D::Error> {
    #[derive(Deserialize)]
    #[serde(untagged, expecting = "expected a path, or a list of paths")]
    enum Paths {
        One(String),
        Several(Vec<String>),
    }
    let paths = match Paths::deserialize(deserializer)? {
        Paths::One(path) => vec![path],
        Paths::Several(paths) => paths,
    };
    if paths.is_empty() || paths.iter().any(|path| path.trim().is_empty()) {
        return Err(Error::custom("the path is empty"));
    }
    Ok(paths.iter().map(|path| path.trim().into()).collect())
}

fn audience<'de, D: Deserializer<'de>>(deserializer: D) -> Result<String, D::Error> {
    let audience = String::deserialize(deserializer)?.trim().to_owned();
    if (1..=128).contains(&audience.len()) { Ok(audience) } else { Err(Error::custom("give 1 to 128 bytes")) }
}

fn roles<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Vec<String>, D::Error> {
    checked_roles(Vec::deserialize(deserializer)?).map_err(Error::custom)
}

fn checked_roles(roles: Vec<String>) -> Result<Vec<String>, String> {
    roles.iter().map(|role| check_role(role.trim()).map(|()| role.trim().to_owned())).collect()
}

/// An entry of `allow`: an address, or a table of an address, a name and roles.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct AllowedKey {
    pub(crate) key: KeyId,
    pub(crate) name: Option<String>,
    pub(crate) roles: Vec<String>,
}

impl<'de> Deserialize<'de> for AllowedKey {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        #[derive(Deserialize)]
        #[serde(
            untagged,
            deny_unknown_fields,
            expecting = r#"expected "k.…" or { key = "k.…", name = "alice", roles = ["operator"] }"#
        )]
        enum Entry {
            Bare(String),
            Named {
                key: String,
                name: Option<String>,
                #[serde(default)]
                roles: Vec<String>,
            },
        }
        let (key, name, roles) = match Entry::deserialize(deserializer)? {
            Entry::Bare(key) => (key, None, Vec::new()),
            Entry::Named { key, name, roles } => (key, name, roles),
        };
        Ok(Self {
            key: key.parse().map_err(Error::custom)?,
            name,
            roles: checked_roles(roles).map_err(Error::custom)?,
        })
    }
}
