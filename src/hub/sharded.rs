//! A value split into shards, so that threads seldom contend for the same lock or counter.

use std::hash::{BuildHasher, Hash};

use crate::protocol::ClientId;

const SHARDS: usize = 64;

pub(crate) struct Sharded<T>([OwnCacheLine<T>; SHARDS]);

#[derive(Default)]
#[repr(align(128))]
struct OwnCacheLine<T>(T);

impl<T: Default> Default for Sharded<T> {
    fn default() -> Self {
        Self(std::array::from_fn(|_| OwnCacheLine::default()))
    }
}

impl<T> Sharded<T> {
    pub(crate) fn of(&self, id: ClientId) -> &T {
        &self.0[id.get() as usize % SHARDS].0
    }

    pub(crate) fn by_hash(&self, key: &(impl Hash + ?Sized)) -> &T {
        &self.0[foldhash::fast::FixedState::default().hash_one(key) as usize % SHARDS].0
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = &T> {
        self.0.iter().map(|shard| &shard.0)
    }
}
