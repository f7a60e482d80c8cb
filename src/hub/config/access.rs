//! Who may connect, and what they may do.

use std::collections::{HashMap, HashSet};

use crate::hub::refusal::Refusal;
use crate::protocol::{KeyId, Status};

/// The rules of access. The default lets anyone do anything.
#[derive(Clone, Debug, PartialEq, Eq)]
#[must_use]
pub struct Access {
    /// Whether clients without a key are admitted. With `None` they are, unless `allowed` is set.
    anonymous: Option<bool>,
    /// The keys that are admitted, each with a name for the log. `None` admits any key.
    allowed: Option<HashMap<KeyId, Option<String>>>,
    list: Who,
    /// Who may own a mailbox.
    mailbox: Who,
    groups: Vec<GroupRule>,
}

/// A set of admitted clients.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Who {
    /// All of them.
    Anyone,
    /// Those that have proved a key.
    AnyKey,
    /// Those that have proved one of these.
    Keys(HashSet<KeyId>),
}

impl Who {
    pub(crate) fn includes(&self, key: Option<KeyId>) -> bool {
        match self {
            Self::Anyone => true,
            Self::AnyKey => key.is_some(),
            Self::Keys(keys) => key.is_some_and(|key| keys.contains(&key)),
        }
    }
}

/// What may be done with some groups. A new rule lets nobody do anything.
#[derive(Clone, Debug, PartialEq, Eq)]
#[must_use]
pub struct GroupRule {
    pattern: String,
    /// Who has each right, indexed by [`Right`].
    holders: [Option<Who>; 3],
}

#[derive(Clone, Copy, Debug)]
pub(crate) enum Right {
    Join,
    Watch,
    Send,
}

impl GroupRule {
    /// A rule for the group of this name. A name that ends in `*` covers all groups whose names start with
    /// the rest. A leading `g.` is ignored.
    pub fn new(pattern: &str) -> Self {
        Self { pattern: pattern.strip_prefix("g.").unwrap_or(pattern).into(), holders: Default::default() }
    }

    /// Who may join.
    pub fn join(self, who: Who) -> Self {
        self.grant(Right::Join, who)
    }

    /// Who may watch, and list the members.
    pub fn watch(self, who: Who) -> Self {
        self.grant(Right::Watch, who)
    }

    /// Who may send.
    pub fn send(self, who: Who) -> Self {
        self.grant(Right::Send, who)
    }

    fn grant(mut self, right: Right, who: Who) -> Self {
        self.holders[right as usize] = Some(who);
        self
    }

    pub(crate) fn covers(&self, group: &str) -> bool {
        self.pattern.strip_suffix('*').map_or(self.pattern == group, |prefix| group.starts_with(prefix))
    }
}

impl Default for Access {
    fn default() -> Self {
        Self { anonymous: None, allowed: None, list: Who::Anyone, mailbox: Who::AnyKey, groups: Vec::new() }
    }
}

impl Access {
    /// Whether clients that prove no key are admitted. Default: yes, unless [`allow`](Self::allow) is used.
    pub fn anonymous(self, admitted: bool) -> Self {
        Self { anonymous: Some(admitted), ..self }
    }

    /// Admits these keys and no other, each with an optional name for the log.
    pub fn allow(self, keys: impl IntoIterator<Item = (KeyId, Option<String>)>) -> Self {
        Self { allowed: Some(keys.into_iter().collect()), ..self }
    }

    /// Who may list all clients.
    pub fn list(self, who: Who) -> Self {
        Self { list: who, ..self }
    }

    pub(crate) fn mailbox(self, who: Who) -> Self {
        Self { mailbox: who, ..self }
    }

    /// Adds a rule. The first that covers a group decides, and once there is any rule, a group
    /// that none covers is closed.
    pub fn group(mut self, rule: GroupRule) -> Self {
        self.groups.push(rule);
        self
    }

    pub(crate) fn admits(&self, key: Option<KeyId>) -> bool {
        key.map_or(self.anonymous.unwrap_or(self.allowed.is_none()), |key| {
            self.allowed.as_ref().is_none_or(|allowed| allowed.contains_key(&key))
        })
    }

    pub(crate) fn may_list(&self, key: Option<KeyId>) -> bool {
        self.list.includes(key)
    }

    pub(crate) fn may_own_mailbox(&self, key: KeyId) -> bool {
        self.admits(Some(key)) && self.mailbox.includes(Some(key))
    }

    pub(crate) fn may_stay_in(&self, group: &str, key: KeyId) -> bool {
        self.may_own_mailbox(key) && self.may(Right::Join, group, Some(key))
    }

    pub(crate) fn may(&self, right: Right, group: &str, key: Option<KeyId>) -> bool {
        let holders = self
            .groups
            .iter()
            .find(|rule| rule.covers(group))
            .and_then(|rule| rule.holders[right as usize].as_ref());
        self.groups.is_empty() || holders.is_some_and(|who| who.includes(key))
    }

    /// Like [`Self::may`], with the refusal to send if the answer is no.
    pub(crate) fn check(&self, right: Right, group: &str, key: Option<KeyId>) -> Result<(), Refusal> {
        let text = match right {
            _ if self.may(right, group, key) => return Ok(()),
            Right::Join => "you may not join that group",
            Right::Watch => "you may not see who is in that group",
            Right::Send => "you may not send to that group",
        };
        Err(Refusal(Status::DENIED, text))
    }

    pub(crate) fn name_of(&self, key: KeyId) -> Option<&str> {
        self.allowed.as_ref()?.get(&key)?.as_deref()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_list_of_keys_shuts_out_clients_with_none_unless_they_are_let_in() {
        let keys = [(KeyId::of_public_key(b""), None)];
        assert!(Access::default().admits(None) && !Access::default().allow(keys.clone()).admits(None));
        assert!(Access::default().anonymous(true).allow(keys).admits(None));
    }
}
