//! Who is connected, in shards so that no lock is in the way of all messages.

use std::hash::{BuildHasher, Hash};
use std::sync::Arc;

use foldhash::HashMap;
use parking_lot::RwLock;

use super::member::Member;
use crate::protocol::ClientId;

const SHARDS: usize = 64;

/// A `T` for each group of clients.
pub(super) struct Sharded<T>([OwnCacheLine<T>; SHARDS]);

#[derive(Default)]
#[repr(align(128))]
struct OwnCacheLine<T>(T);

impl<T: Default> Default for Sharded<T> {
    fn default() -> Self {
        Self(std::array::from_fn(|_| OwnCacheLine::default()))
    }
}

impl<T> Sharded<T> {
    pub(super) fn of(&self, id: ClientId) -> &T {
        &self.0[id.get() as usize % SHARDS].0
    }

    pub(super) fn by_hash(&self, key: &(impl Hash + ?Sized)) -> &T {
        &self.0[foldhash::fast::FixedState::default().hash_one(key) as usize % SHARDS].0
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = &T> {
        self.0.iter().map(|shard| &shard.0)
    }
}

#[derive(Default)]
pub(super) struct Registry(Sharded<RwLock<HashMap<ClientId, Arc<Member>>>>);

impl Registry {
    pub(super) fn insert(&self, member: Arc<Member>) {
        self.0.of(member.id).write().insert(member.id, member);
    }

    pub(super) fn remove(&self, id: ClientId) {
        self.0.of(id).write().remove(&id);
    }

    pub(super) fn with<R>(&self, id: ClientId, visit: impl FnOnce(&Member) -> R) -> Option<R> {
        self.0.of(id).read().get(&id).map(|member| visit(member))
    }

    /// With the stand-ins for clients of other hubs.
    pub(super) fn len(&self) -> usize {
        self.0.iter().map(|shard| shard.read().len()).sum()
    }

    pub(super) fn count_own(&self) -> usize {
        self.0.iter().map(|shard| shard.read().values().filter(|member| member.home.is_none()).count()).sum()
    }

    /// What `pick` takes from each admitted client.
    pub(super) fn collect<T>(&self, pick: impl Fn(&Member) -> Option<T>) -> Vec<T> {
        let mut picked = Vec::new();
        for shard in self.0.iter() {
            picked.extend(
                shard.read().values().filter(|member| member.is_admitted()).filter_map(|member| pick(member)),
            );
        }
        picked
    }

    /// This hub's own connections, also those that are not admitted yet.
    pub(super) fn members(&self) -> Vec<Arc<Member>> {
        let mut members = Vec::new();
        self.0.iter().for_each(|shard| {
            members.extend(shard.read().values().filter(|member| member.home.is_none()).cloned())
        });
        members
    }
}
