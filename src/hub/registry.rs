//! Who is connected, in shards so that no lock is in the way of all messages.

use std::collections::BTreeSet;
use std::hash::{BuildHasher, Hash};
use std::ops::Bound;
use std::sync::Arc;

use foldhash::HashMap;
use parking_lot::RwLock;

use super::member::Member;
use crate::protocol::{ClientId, Contact};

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
pub(super) struct Registry {
    members: Sharded<RwLock<HashMap<ClientId, Arc<Member>>>>,
    /// The clients that are admitted, in order, so that a page of them is found without a search.
    listed: RwLock<BTreeSet<ClientId>>,
}

impl Registry {
    pub(super) fn insert(&self, member: Arc<Member>) {
        self.members.of(member.id).write().insert(member.id, member);
    }

    pub(super) fn remove(&self, id: ClientId) {
        self.members.of(id).write().remove(&id);
        self.listed.write().remove(&id);
    }

    /// Puts a client that has been admitted in the lists of all clients.
    pub(super) fn list(&self, id: ClientId) {
        self.listed.write().insert(id);
    }

    pub(super) fn count_listed(&self) -> usize {
        self.listed.read().len()
    }

    /// The admitted clients other than this one, in order.
    pub(super) fn others(&self, own: ClientId) -> Vec<ClientId> {
        self.listed.read().iter().copied().filter(|&id| id != own).collect()
    }

    /// Up to `most` admitted clients in order of id, from the one after `after`.
    pub(super) fn page(&self, after: ClientId, most: usize) -> Vec<Contact> {
        let listed = self.listed.read();
        let ids = listed.range((Bound::Excluded(after), Bound::Unbounded));
        ids.filter_map(|&id| self.with(id, Member::contact)).take(most).collect()
    }

    pub(super) fn with<R>(&self, id: ClientId, visit: impl FnOnce(&Member) -> R) -> Option<R> {
        self.members.of(id).read().get(&id).map(|member| visit(member))
    }

    /// With the stand-ins for clients of other hubs.
    pub(super) fn len(&self) -> usize {
        self.members.iter().map(|shard| shard.read().len()).sum()
    }

    pub(super) fn count_own(&self) -> usize {
        self.members
            .iter()
            .map(|shard| shard.read().values().filter(|member| member.home.is_none()).count())
            .sum()
    }

    /// What `pick` takes from each admitted client.
    pub(super) fn collect<T>(&self, pick: impl Fn(&Member) -> Option<T>) -> Vec<T> {
        let mut picked = Vec::new();
        for shard in self.members.iter() {
            picked.extend(
                shard.read().values().filter(|member| member.is_admitted()).filter_map(|member| pick(member)),
            );
        }
        picked
    }

    /// This hub's own connections, also those that are not admitted yet.
    pub(super) fn members(&self) -> Vec<Arc<Member>> {
        let mut members = Vec::new();
        self.members.iter().for_each(|shard| {
            members.extend(shard.read().values().filter(|member| member.home.is_none()).cloned())
        });
        members
    }
}
