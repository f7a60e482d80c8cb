//! What the hub knows of a client beyond its key.

use std::sync::Arc;

use crate::protocol::KeyId;

/// Only a client that has or has had a name, a role or a token has one.
#[derive(Debug, Default, PartialEq)]
pub(crate) struct Identity {
    /// These two are what recipients are told.
    pub(crate) name: String,
    pub(crate) roles: String,
    /// The roles from its certificate and its token, or from its own hub if that is another.
    pub(crate) brought_roles: Option<Arc<str>>,
    /// With a token: a hash of its issuer and its name, which stands in for a key where the bearer has none.
    pub(crate) bearer: Option<KeyId>,
}

/// A client, or the owner of a mailbox, as the rules are applied to it. The default has no key and no role.
///
/// The roles from `allow` are not held here, so that they change at the very moment that the rules do.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Principal {
    pub(crate) key: Option<KeyId>,
    pub(crate) brought_roles: Option<Arc<str>>,
    pub(crate) has_token: bool,
    /// It is a client of another hub, so it has no roles but those that it has brought.
    pub(crate) is_remote: bool,
}

impl Principal {
    /// One that has proved this key, and brought nothing else.
    pub(crate) fn of_key(key: KeyId) -> Self {
        Self { key: Some(key), ..Self::default() }
    }
}
