//! The `[access]` section, and the hub's rules that it stands for.

use std::collections::HashSet;

use serde::de::Error;
use serde::{Deserialize, Deserializer};

use crate::hub::{Access, GroupRule, Who};
use crate::protocol::{KeyId, check_group};

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields, expecting = "an [access] section")]
pub(crate) struct AccessSection {
    pub(super) anonymous: bool,
    pub(super) allow: Option<Vec<AllowedKey>>,
    list: Vec<String>,
    mailbox: Vec<String>,
    group: Vec<GroupSection>,
}

impl Default for AccessSection {
    fn default() -> Self {
        Self {
            anonymous: true,
            allow: None,
            list: vec!["*".to_owned()],
            mailbox: vec!["k.*".to_owned()],
            group: Vec::new(),
        }
    }
}

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(deny_unknown_fields, expecting = "an [[access.group]] section")]
pub(super) struct GroupSection {
    #[serde(deserialize_with = "pattern")]
    name: String,
    #[serde(default)]
    join: Vec<String>,
    #[serde(default)]
    watch: Vec<String>,
    #[serde(default)]
    send: Vec<String>,
    #[serde(default)]
    spot_members: Vec<String>,
}

impl AccessSection {
    pub(crate) fn for_hub(&self) -> Result<Access, String> {
        let mut access = Access::default()
            .anonymous(self.anonymous)
            .list(self.who("list in [access]", &self.list)?)
            .mailbox(self.who("mailbox in [access]", &self.mailbox)?);
        if let Some(allowed) = &self.allow {
            access = access.allow(allowed.iter().map(|allowed| (allowed.key, allowed.name.clone())));
        }
        for GroupSection { name, join, watch, send, spot_members } in &self.group {
            if name.ends_with('*') && !spot_members.is_empty() {
                return Err(format!("spot_members needs the name of one group, and {name} stands for many"));
            }
            let join = &[&join[..], spot_members].concat();
            let who = |key, entries| self.who(&format!("{key} for the group {name}"), entries);
            access = access.group(
                GroupRule::new(name)
                    .join(who("join", join)?)
                    .watch(who("watch", watch)?)
                    .send(who("send", send)?),
            );
        }
        Ok(access)
    }

    /// The groups that a Spot client with this key is put in: those whose deciding rule says so.
    pub(crate) fn spot_groups(&self, key: KeyId) -> impl Iterator<Item = String> {
        let rules = self.group.iter().enumerate().filter(move |(position, rule)| {
            self.who("", &rule.spot_members).is_ok_and(|who| who.includes(Some(key)))
                && !self.group[..*position]
                    .iter()
                    .any(|earlier| GroupRule::new(&earlier.name).covers(&rule.name))
        });
        rules.map(|(_, rule)| rule.name.clone())
    }

    fn who(&self, setting: &str, entries: &[String]) -> Result<Who, String> {
        let entries = entries.iter().map(|entry| entry.trim());
        let mut keys = HashSet::new();
        for entry in entries.clone().filter(|entry| !matches!(*entry, "*" | "k.*")) {
            let named = self.allow.iter().flatten().filter(|allowed| allowed.name.as_deref() == Some(entry));
            let meant = Vec::from_iter(named.map(|allowed| allowed.key).chain(entry.parse()));
            if meant.is_empty() {
                return Err(format!(
                    "{setting} has \"{entry}\", which is not *, k.*, a key's address or a name in allow"
                ));
            }
            keys.extend(meant);
        }
        let has = |wildcard| entries.clone().any(|entry| entry == wildcard);
        Ok(if has("*") {
            Who::Anyone
        } else if has("k.*") {
            Who::AnyKey
        } else {
            Who::Keys(keys)
        })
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

/// An entry of `allow`: an address, or a table of an address and a name.
#[derive(Clone, Debug, PartialEq)]
pub(super) struct AllowedKey {
    key: KeyId,
    name: Option<String>,
}

impl<'de> Deserialize<'de> for AllowedKey {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        #[derive(serde::Deserialize)]
        #[serde(
            untagged,
            deny_unknown_fields,
            expecting = r#"expected "k.…" or { key = "k.…", name = "alice" }"#
        )]
        enum Entry {
            Bare(String),
            Named { key: String, name: Option<String> },
        }

        let (key, name) = match Entry::deserialize(deserializer)? {
            Entry::Bare(key) => (key, None),
            Entry::Named { key, name } => (key, name),
        };
        Ok(Self { key: key.parse().map_err(Error::custom)?, name })
    }
}
