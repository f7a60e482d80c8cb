//! Who may send to whom. The rules are indexed, so that a check looks at few of them however many there are.

use foldhash::HashMap;

use super::clients::{Candidate, Clients};
use crate::protocol::KeyId;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct SendRule {
    pub(crate) from: Clients,
    pub(crate) to: Clients,
    /// One that ends in `*` covers all that start with the rest.
    pub(crate) endpoints: Vec<String>,
}

#[derive(Debug, Default, PartialEq, Eq)]
pub(super) struct SendRules {
    rules: Vec<SendRule>,
    by_sender: Index,
    by_recipient: Index,
    by_endpoint: HashMap<String, Vec<usize>>,
    with_patterns: Vec<usize>,
}

/// The positions of the rules that name each kind of client.
#[derive(Debug, Default, PartialEq, Eq)]
struct Index {
    anyone: Vec<usize>,
    any_key: Vec<usize>,
    by_key: HashMap<KeyId, Vec<usize>>,
    by_role: HashMap<Box<str>, Vec<usize>>,
}

impl Index {
    fn add(&mut self, clients: &Clients, position: usize) {
        self.anyone.extend(clients.anyone.then_some(position));
        self.any_key.extend(clients.any_key.then_some(position));
        clients.keys.iter().for_each(|&key| self.by_key.entry(key).or_default().push(position));
        clients.roles.iter().for_each(|role| self.by_role.entry(role.clone()).or_default().push(position));
    }

    fn lists<'a>(&'a self, client: Candidate<'a>) -> impl Iterator<Item = &'a Vec<usize>> {
        let for_key = [
            Some(&self.anyone),
            client.key.map(|_| &self.any_key),
            client.key.and_then(|key| self.by_key.get(&key)),
        ];
        for_key.into_iter().flatten().chain(client.roles().filter_map(|role| self.by_role.get(role)))
    }
}

/// Whether a name is this one, or starts with what stands before its `*`.
pub(super) fn covers(pattern: &str, name: &str) -> bool {
    pattern.strip_suffix('*').map_or(pattern == name, |prefix| name.starts_with(prefix))
}

impl SendRules {
    pub(super) fn new(rules: Vec<SendRule>) -> Self {
        let mut all = Self::default();
        for (position, rule) in rules.iter().enumerate() {
            all.by_sender.add(&rule.from, position);
            all.by_recipient.add(&rule.to, position);
            if rule.endpoints.iter().any(|pattern| pattern.ends_with('*')) {
                all.with_patterns.push(position);
            } else {
                rule.endpoints
                    .iter()
                    .for_each(|name| all.by_endpoint.entry(name.clone()).or_default().push(position));
            }
        }
        Self { rules, ..all }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.rules.is_empty()
    }

    /// The position of a rule that allows this, at that endpoint or with `None` at any.
    pub(super) fn find(
        &self,
        from: Candidate<'_>,
        to: Candidate<'_>,
        endpoint: Option<&str>,
    ) -> Option<usize> {
        let allows = |&position: &usize| {
            let rule = &self.rules[position];
            rule.from.includes(from)
                && rule.to.includes(to)
                && endpoint.is_none_or(|name| rule.endpoints.iter().any(|pattern| covers(pattern, name)))
        };
        let for_endpoint = |name| self.by_endpoint.get(name).into_iter().chain([&self.with_patterns]);
        // Each index has every rule that could allow it, so the one with the fewest is enough.
        let senders: usize = self.by_sender.lists(from).map(Vec::len).sum();
        let recipients: usize = self.by_recipient.lists(to).map(Vec::len).sum();
        match endpoint
            .filter(|name| for_endpoint(*name).map(Vec::len).sum::<usize>() < senders.min(recipients))
        {
            Some(name) => for_endpoint(name).flatten().copied().find(allows),
            None if senders <= recipients => self.by_sender.lists(from).flatten().copied().find(allows),
            None => self.by_recipient.lists(to).flatten().copied().find(allows),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_indexes_give_the_answer_that_trying_every_rule_gives() {
        let (mut random, key) = (fastrand::Rng::with_seed(1), |byte| KeyId::from_hash([byte; 32]));
        let (roles, names) = (["", "a", "b", "c", "a c"], ["", "x", "x/y", "z", "x*", "*"]);
        for count in 0..400 {
            let mut clients = || Clients {
                anyone: random.u8(..8) == 0,
                any_key: random.u8(..8) == 0,
                keys: (0..random.u8(..2)).map(|_| key(random.u8(..4))).collect(),
                roles: (0..random.u8(..2)).map(|_| roles[random.usize(1..4)].into()).collect(),
            };
            let sides = Vec::from_iter((0..count % 20).map(|_| (clients(), clients())));
            let rules = sides.into_iter().map(|(from, to)| SendRule {
                from,
                to,
                endpoints: vec![names[random.usize(..6)].into()],
            });
            let rules = SendRules::new(rules.collect());
            for _ in 0..20 {
                let [from, to] = [(); 2].map(|()| Candidate {
                    key: random.bool().then(|| key(random.u8(..4))),
                    roles: [(); 2].map(|()| roles[random.usize(..5)]),
                });
                let name = names[random.usize(..4)];
                let allows = |rule: &SendRule| {
                    rule.from.includes(from) && rule.to.includes(to) && covers(&rule.endpoints[0], name)
                };
                let found = rules.find(from, to, Some(name));
                assert_eq!(
                    found.map(|position| allows(&rules.rules[position])),
                    rules.rules.iter().any(allows).then_some(true)
                );
            }
        }
    }
}
