//! The sets of clients that the rules name.

use std::collections::HashSet;

use crate::protocol::KeyId;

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

/// A client is in the set if any one field covers it. The default is nobody.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Clients {
    pub(crate) anyone: bool,
    pub(crate) any_key: bool,
    pub(crate) keys: foldhash::HashSet<KeyId>,
    pub(crate) roles: foldhash::HashSet<Box<str>>,
}

/// A client with all its roles, to be looked for in sets.
#[derive(Clone, Copy)]
pub(super) struct Candidate<'a> {
    pub(super) key: Option<KeyId>,
    /// Those that it has brought, and those that `allow` gives it.
    pub(super) roles: [&'a str; 2],
}

impl<'a> Candidate<'a> {
    pub(super) fn roles(self) -> impl Iterator<Item = &'a str> + Clone {
        self.roles.into_iter().flat_map(str::split_ascii_whitespace)
    }
}

impl Clients {
    pub(super) fn includes(&self, client: Candidate<'_>) -> bool {
        self.anyone
            || client.key.is_some_and(|key| self.any_key || self.keys.contains(&key))
            || (!self.roles.is_empty() && client.roles().any(|role| self.roles.contains(role)))
    }

    pub(crate) fn of(who: Who) -> Self {
        match who {
            Who::Anyone => Self { anyone: true, ..Self::default() },
            Who::AnyKey => Self { any_key: true, ..Self::default() },
            Who::Keys(keys) => Self { keys: keys.into_iter().collect(), ..Self::default() },
        }
    }
}
