//! Which connections hold each key.

use std::collections::HashMap;

use parking_lot::RwLock;

use super::Shared;
use super::reception::{Needs, Refusal};
use super::registry::Sharded;
use crate::protocol::{ClientId, KeyId};

/// Each key's connections, oldest first.
#[derive(Default)]
pub(super) struct Keys(Sharded<RwLock<HashMap<KeyId, Vec<ClientId>>>>);

impl Keys {
    pub(super) fn insert(&self, key: KeyId, id: ClientId) {
        self.0.by_hash(&key).write().entry(key).or_default().push(id);
    }

    pub(super) fn remove(&self, key: KeyId, id: ClientId) {
        let mut shard = self.0.by_hash(&key).write();
        let Some(holders) = shard.get_mut(&key) else { return };
        holders.retain(|&holder| holder != id);
        if holders.is_empty() {
            shard.remove(&key);
        }
    }

    /// The newest connection with this key that receives such a message. Adds its search to `work`.
    pub(super) fn newest(
        &self,
        hub: &Shared,
        key: KeyId,
        needs: &Needs,
        work: &mut u64,
    ) -> Result<ClientId, Refusal> {
        let mut newest_refusal = None;
        for &holder in self.0.by_hash(&key).read().get(&key).into_iter().flatten().rev() {
            match hub.receives(holder, needs) {
                Ok(_) => return Ok(holder),
                Err(refusal) => newest_refusal.get_or_insert(refusal),
            };
            *work += 1;
        }
        Err(newest_refusal.unwrap_or(Refusal::ABSENT))
    }
}
