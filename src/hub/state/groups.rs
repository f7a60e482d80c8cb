//! Groups: their members, and the clients that watch them.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::ops::Bound;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use parking_lot::RwLock;

use crate::hub::memory::{Account, Budget};
use crate::hub::sharded::Sharded;
use crate::protocol::{ClientId, Contact};

/// The memory of a group with one member.
const GROUP_COST: isize = 1 << 10;

pub(crate) struct Groups {
    by_name: Sharded<RwLock<HashMap<Box<str>, Group>>>,
    budget: Arc<Budget>,
}

/// A group exists while it has a member or a watcher.
#[derive(Default)]
pub(crate) struct Group {
    pub(crate) members: BTreeMap<ClientId, Contact>,
    pub(crate) watchers: BTreeSet<ClientId>,
    /// The id of the member that got the last message for any one member.
    last_picked: AtomicU64,
}

impl Groups {
    pub(crate) fn new(budget: Arc<Budget>) -> Self {
        Self { by_name: Sharded::default(), budget }
    }

    /// Calls `change` under a write lock. The group is created first, or removed after, as needed.
    pub(crate) fn change<R>(&self, name: &str, change: impl FnOnce(&mut Group) -> R) -> R {
        let mut shard = self.by_name.by_hash(name).write();
        let group = shard.entry(name.into()).or_insert_with(|| {
            self.budget.change(Account::Subscriptions, GROUP_COST);
            Group::default()
        });
        let result = change(group);
        if group.members.is_empty() && group.watchers.is_empty() {
            shard.remove(name);
            self.budget.change(Account::Subscriptions, -GROUP_COST);
        }
        result
    }

    pub(crate) fn read<R>(&self, name: &str, read: impl FnOnce(&Group) -> R) -> Option<R> {
        self.by_name.by_hash(name).read().get(name).map(read)
    }

    #[cfg(any(test, fuzzing))]
    pub(crate) fn is_empty(&self) -> bool {
        self.by_name.iter().all(|shard| shard.read().is_empty())
    }

    pub(crate) fn has(&self, name: &str, id: ClientId) -> bool {
        self.read(name, |group| group.members.contains_key(&id)).unwrap_or(false)
    }

    /// Up to `most` members in order of id, from the one after `after`.
    pub(crate) fn page(&self, name: &str, after: ClientId, most: usize) -> Vec<Contact> {
        self.read(name, |group| group.after(after).take(most).copied().collect()).unwrap_or_default()
    }

    /// How many members there are beside this client.
    pub(crate) fn count_others(&self, name: &str, own: ClientId) -> usize {
        self.read(name, |group| group.members.len() - usize::from(group.members.contains_key(&own)))
            .unwrap_or(0)
    }

    /// Appends the ids of all members but the sender.
    pub(crate) fn others(&self, name: &str, sender: ClientId, ids: &mut Vec<ClientId>) {
        self.read(name, |group| ids.extend(group.members.keys().filter(|&&id| id != sender)));
    }
}

impl Group {
    fn after(&self, id: ClientId) -> impl Iterator<Item = &Contact> {
        self.members.range((Bound::Excluded(id), Bound::Unbounded)).map(|(_, member)| member)
    }

    /// All the members, starting after the one that was last picked.
    pub(crate) fn rotation(&self) -> impl Iterator<Item = ClientId> {
        let last = ClientId::new(self.last_picked.load(Relaxed));
        let members = self.after(last).chain(self.members.range(..=last).map(|(_, member)| member));
        members.map(|member| member.id)
    }

    pub(crate) fn set_last_picked(&self, id: ClientId) {
        self.last_picked.store(id.get(), Relaxed);
    }
}
