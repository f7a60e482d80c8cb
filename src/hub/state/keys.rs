//! Which clients hold each key.

use foldhash::HashMap;
use parking_lot::RwLock;

use crate::hub::sharded::Sharded;
use crate::protocol::{ClientId, KeyId};

/// Each key's holders are in order, oldest first.
#[derive(Default)]
pub(crate) struct Keys(Sharded<RwLock<HashMap<KeyId, Vec<KeyHolder>>>>);

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct KeyHolder {
    /// When the key was registered, in microseconds since 1970.
    registered_at: u64,
    pub(crate) id: ClientId,
}

impl Keys {
    /// Registers a client as a holder of the key, and gives the time of registration.
    /// Without `registered_at` it becomes the newest holder, even if the clock has gone back.
    pub(crate) fn insert(&self, key: KeyId, id: ClientId, registered_at: Option<u64>) -> u64 {
        let mut shard = self.0.by_hash(&key).write();
        let holders = shard.entry(key).or_default();
        let registered_at = registered_at.unwrap_or_else(|| {
            let now = std::time::UNIX_EPOCH.elapsed().unwrap_or_default().as_micros() as u64;
            now.max(holders.last().map_or(0, |newest| newest.registered_at.saturating_add(1)))
        });
        let holder = KeyHolder { registered_at, id };
        holders.insert(holders.partition_point(|&older| older < holder), holder);
        registered_at
    }

    #[cfg(any(test, fuzzing))]
    pub(crate) fn is_empty(&self) -> bool {
        self.0.iter().all(|shard| shard.read().is_empty())
    }

    pub(crate) fn remove(&self, key: KeyId, id: ClientId) {
        let mut shard = self.0.by_hash(&key).write();
        let Some(holders) = shard.get_mut(&key) else { return };
        holders.retain(|holder| holder.id != id);
        if holders.is_empty() {
            shard.remove(&key);
        }
    }

    /// The key's holders, newest first, and so few that a search of them is cheap.
    pub(crate) fn newest_holders(&self, key: KeyId) -> Vec<ClientId> {
        const MOST: usize = 16;
        self.with_holders(key, |holders| holders.iter().rev().take(MOST).map(|holder| holder.id).collect())
    }

    /// Calls `visit` with the key's holders, oldest first, under a read lock.
    pub(crate) fn with_holders<R>(&self, key: KeyId, visit: impl FnOnce(&[KeyHolder]) -> R) -> R {
        visit(self.0.by_hash(&key).read().get(&key).map_or(&[], Vec::as_slice))
    }
}
