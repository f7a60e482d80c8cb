//! Who may connect.

use std::collections::HashMap;

use super::Peer;
use crate::protocol::KeyId;

/// The rules of admission. The default admits everyone.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Access {
    keys_only: bool,
    /// `None` admits any key.
    allowed: Option<HashMap<KeyId, Option<String>>>,
}

impl Access {
    /// Whether clients that prove no key are admitted.
    #[must_use]
    pub fn anonymous(self, admitted: bool) -> Self {
        Self { keys_only: !admitted, ..self }
    }

    /// Admits these keys and no other, each with an optional name for the log.
    #[must_use]
    pub fn allow(self, keys: impl IntoIterator<Item = (KeyId, Option<String>)>) -> Self {
        Self { allowed: Some(keys.into_iter().collect()), ..self }
    }

    pub(super) fn admits(&self, peer: &Peer) -> bool {
        match peer.key {
            Some(key) => self.allowed.as_ref().is_none_or(|allowed| allowed.contains_key(&key)),
            None => !self.keys_only,
        }
    }

    pub(super) fn name_of(&self, key: KeyId) -> Option<&str> {
        self.allowed.as_ref()?.get(&key)?.as_deref()
    }
}
