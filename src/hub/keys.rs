//! Which connections hold each key.

use std::collections::HashMap;

use parking_lot::RwLock;

use super::reception::{Needs, Refusal};
use super::registry::Sharded;
use super::turn::Turn;
use crate::protocol::{ClientId, KeyId};

/// Each key's connections, oldest first, with when each took it up.
#[derive(Default)]
pub(super) struct Keys(Sharded<RwLock<HashMap<KeyId, Vec<Holder>>>>);

/// Since when, and who.
type Holder = (u64, ClientId);

impl Keys {
    /// `since` is in microseconds since 1970, for a client of another hub. One of this hub is newer
    /// than all that are known, whatever the clocks say. Gives the time that counts.
    pub(super) fn insert(&self, key: KeyId, id: ClientId, since: Option<u64>) -> u64 {
        let mut shard = self.0.by_hash(&key).write();
        let holders = shard.entry(key).or_default();
        let now = || std::time::UNIX_EPOCH.elapsed().unwrap_or_default().as_micros() as u64;
        let since = since
            .unwrap_or_else(|| now().max(holders.last().map_or(0, |(newest, _)| newest.saturating_add(1))));
        holders.insert(holders.partition_point(|&older| older < (since, id)), (since, id));
        since
    }

    #[cfg(any(test, fuzzing))]
    pub(super) fn is_empty(&self) -> bool {
        self.0.iter().all(|shard| shard.read().is_empty())
    }

    pub(super) fn remove(&self, key: KeyId, id: ClientId) {
        let mut shard = self.0.by_hash(&key).write();
        let Some(holders) = shard.get_mut(&key) else { return };
        holders.retain(|&(_, holder)| holder != id);
        if holders.is_empty() {
            shard.remove(&key);
        }
    }

    /// The newest connection with this key that receives such a message.
    pub(super) fn newest(&self, turn: &mut Turn<'_>, key: KeyId, needs: &Needs) -> Result<ClientId, Refusal> {
        let mut newest_refusal = None;
        for &(_, holder) in self.0.by_hash(&key).read().get(&key).into_iter().flatten().rev() {
            match turn.hub.receives(holder, needs, turn.now) {
                Ok(_) => return Ok(holder),
                Err(refusal) => newest_refusal.get_or_insert(refusal),
            };
            turn.work += 1;
        }
        Err(newest_refusal.unwrap_or_else(|| turn.hub.or_elsewhere(Refusal::ABSENT)))
    }
}
