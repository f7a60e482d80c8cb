//! Who may connect, and what they may do.

use std::collections::BTreeSet;
use std::sync::Arc;

use foldhash::{HashMap, HashSet};

use super::clients::{Candidate, Clients, Who};
use super::identity::Principal;
use super::send_rules::{SendRule, SendRules, covers};
use crate::hub::refusal::Refusal;
use crate::identity::token::{Issuer, Token};
use crate::protocol::{KeyId, Status};

/// The rules of access. The default lets anyone do anything.
#[derive(Clone, Debug, PartialEq, Eq)]
#[must_use]
pub struct Access {
    /// Whether clients without a key are admitted. With `None` they are, unless `allowed` is set.
    anonymous: Option<bool>,
    /// The keys that are admitted. `None` admits any key.
    pub(crate) allowed: Option<Arc<HashMap<KeyId, Listing>>>,
    /// The keys that are not, whatever else would admit them.
    pub(crate) denied: HashSet<KeyId>,
    pub(crate) issuers: Vec<Issuer>,
    /// The hub asks for client certificates, so a client that was let off that needs a token.
    pub(crate) requires_certificates: bool,
    pub(crate) list: Clients,
    /// Who may own a mailbox.
    pub(crate) mailbox: Clients,
    groups: Vec<GroupRule>,
    send: Arc<SendRules>,
}

/// What `allow` says of one key.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Listing {
    pub(crate) name: Option<String>,
    pub(crate) roles: String,
}

/// What may be done with some groups. A new rule lets nobody do anything.
#[derive(Clone, Debug, PartialEq, Eq)]
#[must_use]
pub struct GroupRule {
    pattern: String,
    /// Who has each right, indexed by [`Right`].
    holders: [Clients; 4],
}

#[derive(Clone, Copy, Debug)]
pub(crate) enum Right {
    Join,
    Watch,
    Send,
    /// To be put in the group unasked, for a client that cannot join by itself.
    BePut,
}

impl GroupRule {
    /// A rule for the group of this name. A name that ends in `*` covers all groups whose names start with
    /// the rest. A leading `g.` is ignored.
    pub fn new(pattern: &str) -> Self {
        Self { pattern: pattern.strip_prefix("g.").unwrap_or(pattern).into(), holders: Default::default() }
    }

    /// Who may join.
    pub fn join(self, who: Who) -> Self {
        self.grant(Right::Join, Clients::of(who))
    }

    /// Who may watch, and list the members.
    pub fn watch(self, who: Who) -> Self {
        self.grant(Right::Watch, Clients::of(who))
    }

    /// Who may send.
    pub fn send(self, who: Who) -> Self {
        self.grant(Right::Send, Clients::of(who))
    }

    pub(crate) fn grant(mut self, right: Right, clients: Clients) -> Self {
        self.holders[right as usize] = clients;
        self
    }
}

impl Default for Access {
    fn default() -> Self {
        Self {
            anonymous: None,
            allowed: None,
            denied: HashSet::default(),
            issuers: Vec::new(),
            requires_certificates: false,
            list: Clients::of(Who::Anyone),
            mailbox: Clients::of(Who::AnyKey),
            groups: Vec::new(),
            send: Arc::default(),
        }
    }
}

impl Access {
    /// Whether clients that prove no key are admitted. Default: yes, unless [`allow`](Self::allow) is used.
    pub fn anonymous(self, admitted: bool) -> Self {
        Self { anonymous: Some(admitted), ..self }
    }

    /// Admits these keys and no other, each with an optional name for the log.
    pub fn allow(self, keys: impl IntoIterator<Item = (KeyId, Option<String>)>) -> Self {
        let listings = keys.into_iter().map(|(key, name)| (key, Listing { name, roles: String::new() }));
        Self { allowed: Some(Arc::new(listings.collect())), ..self }
    }

    /// Who may list all clients.
    pub fn list(self, who: Who) -> Self {
        Self { list: Clients::of(who), ..self }
    }

    /// Adds a rule. The first that covers a group decides, and once there is any rule, a group
    /// that none covers is closed.
    pub fn group(mut self, rule: GroupRule) -> Self {
        self.groups.push(rule);
        self
    }

    /// With any such rule, a client may send only where one allows it, and a group with no rule is closed.
    pub(crate) fn send_rules(self, rules: Vec<SendRule>) -> Self {
        Self { send: Arc::new(SendRules::new(rules)), ..self }
    }

    pub(crate) fn listing(&self, key: Option<KeyId>) -> Option<&Listing> {
        self.allowed.as_ref()?.get(&key?)
    }

    fn candidate<'a>(&'a self, client: &'a Principal) -> Candidate<'a> {
        let listed =
            self.listing(client.key.filter(|_| !client.is_remote)).map_or("", |listing| &listing.roles);
        Candidate { key: client.key, roles: [client.brought_roles.as_deref().unwrap_or_default(), listed] }
    }

    /// All its roles, in order.
    pub(crate) fn roles_of(&self, client: &Principal) -> String {
        Vec::from_iter(BTreeSet::from_iter(self.candidate(client).roles())).join(" ")
    }

    pub(crate) fn takes_tokens(&self) -> bool {
        self.issuers.iter().any(|issuer| !issuer.keys.is_empty())
    }

    pub(crate) fn issuer_of(&self, token: &Token) -> Option<&Issuer> {
        self.issuers.iter().find(|issuer| issuer.stands_by(token))
    }

    pub(crate) fn denies(&self, key: Option<KeyId>) -> bool {
        key.is_some_and(|key| self.denied.contains(&key))
    }

    pub(crate) fn admits(&self, client: &Principal) -> bool {
        let without_token = match (client.key, &self.allowed) {
            (None, allowed) => self.anonymous.unwrap_or(allowed.is_none()),
            (Some(key), allowed) => allowed.as_ref().is_none_or(|allowed| allowed.contains_key(&key)),
        };
        !self.denies(client.key) && (without_token || (client.has_token && self.takes_tokens()))
    }

    pub(crate) fn may_list(&self, client: &Principal) -> bool {
        self.list.includes(self.candidate(client))
    }

    pub(crate) fn may_own_mailbox(&self, owner: &Principal) -> bool {
        self.admits(owner) && self.mailbox.includes(self.candidate(owner))
    }

    pub(crate) fn may_stay_in(&self, group: &str, owner: &Principal) -> bool {
        self.may_own_mailbox(owner) && self.may(Right::Join, group, owner)
    }

    #[inline]
    pub(crate) fn has_send_rules(&self) -> bool {
        !self.send.is_empty()
    }

    /// The position of a send rule that lets one client reach another, at this endpoint or with `None` at any.
    pub(crate) fn send_rule(
        &self,
        from: &Principal,
        to: &Principal,
        endpoint: Option<&str>,
    ) -> Option<usize> {
        self.send.find(self.candidate(from), self.candidate(to), endpoint)
    }

    /// The position of the rule that decides for a group.
    pub(crate) fn group_rule(&self, group: &str) -> Option<usize> {
        self.groups.iter().position(|rule| covers(&rule.pattern, group))
    }

    pub(crate) fn may(&self, right: Right, group: &str, client: &Principal) -> bool {
        match self.group_rule(group) {
            Some(position) => self.groups[position].holders[right as usize].includes(self.candidate(client)),
            None => self.groups.is_empty() && !self.has_send_rules(),
        }
    }

    /// The groups that a client is put in if it cannot join by itself.
    pub(crate) fn groups_for<'a>(&'a self, client: &'a Principal) -> impl Iterator<Item = &'a str> {
        let decides = move |(position, rule): &(usize, &GroupRule)| {
            rule.holders[Right::BePut as usize].includes(self.candidate(client))
                && self.group_rule(&rule.pattern) == Some(*position)
        };
        self.groups.iter().enumerate().filter(decides).map(|(_, rule)| rule.pattern.as_str())
    }

    /// Like [`Self::may`], with the refusal to send if the answer is no.
    pub(crate) fn check(&self, right: Right, group: &str, client: &Principal) -> Result<(), Refusal> {
        let text = match right {
            _ if self.may(right, group, client) => return Ok(()),
            Right::Join | Right::BePut => "you may not join that group",
            Right::Watch => "you may not see who is in that group",
            Right::Send => "you may not send to that group",
        };
        Err(Refusal(Status::DENIED, text))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_list_of_keys_shuts_out_clients_with_none_unless_they_are_let_in() {
        let (keys, nobody) = ([(KeyId::of_public_key(b""), None)], &Principal::default());
        assert!(Access::default().admits(nobody) && !Access::default().allow(keys.clone()).admits(nobody));
        assert!(Access::default().anonymous(true).allow(keys).admits(nobody));
    }
}
