//! Groups: their members, and those who watch them come and go.
//!
//! A change and the notices of it happen under one lock, as does a snapshot and the start of its
//! watch. All watchers therefore see the same events in the same order, with no gap.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::ops::Bound;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use parking_lot::RwLock;

use super::block::Block;
use super::budget::{Account, Budget};
use super::reception::{Needs, Refusal};
use super::registry::Sharded;
use super::turn::Turn;
use crate::protocol::presence::PresenceIndication;
use crate::protocol::{ClientId, Contact, Status};

pub(super) const NOBODY: Refusal = Refusal(Status::NO_SERVICE, "the group has no other member");

/// The memory of a group with one member.
const GROUP_COST: isize = 1 << 10;

pub(super) struct Groups {
    by_name: Sharded<RwLock<HashMap<Box<str>, Group>>>,
    budget: Arc<Budget>,
}

/// It exists while it has a member or a watcher.
#[derive(Default)]
struct Group {
    members: BTreeMap<ClientId, Contact>,
    watchers: BTreeSet<ClientId>,
    /// Who got the last message for any one member.
    last_picked: AtomicU64,
}

impl Groups {
    pub(super) fn new(budget: Arc<Budget>) -> Self {
        Self { by_name: Sharded::default(), budget }
    }

    fn change<R>(&self, name: &str, change: impl FnOnce(&mut Group) -> R) -> R {
        let mut shard = self.by_name.by_hash(name).write();
        let group = shard.entry(name.into()).or_insert_with(|| {
            self.budget.change(Account::Subscriptions, GROUP_COST);
            Group::default()
        });
        let outcome = change(group);
        if group.members.is_empty() && group.watchers.is_empty() {
            shard.remove(name);
            self.budget.change(Account::Subscriptions, -GROUP_COST);
        }
        outcome
    }

    fn read<R>(&self, name: &str, read: impl FnOnce(&Group) -> R) -> Option<R> {
        self.by_name.by_hash(name).read().get(name).map(read)
    }

    pub(super) fn join(&self, turn: &mut Turn<'_>, name: &str, contact: Contact) {
        self.change(name, |group| {
            if group.members.insert(contact.id, contact).is_none() {
                group.announce(
                    turn,
                    PresenceIndication { group: name.into(), joined: Some(contact), ..Default::default() },
                );
            }
        });
    }

    pub(super) fn leave(&self, turn: &mut Turn<'_>, name: &str, id: ClientId) {
        self.change(name, |group| {
            if let left @ Some(_) = group.members.remove(&id) {
                group.announce(turn, PresenceIndication { group: name.into(), left, ..Default::default() });
            }
        });
    }

    /// Queues a snapshot for the turn's client, and from then on every change.
    pub(super) fn watch(&self, turn: &mut Turn<'_>, name: &str) -> Result<(), Refusal> {
        self.change(name, |group| {
            turn.work += group.members.len() as u64;
            let everyone = Some(group.members.values().copied().collect());
            let snapshot = notice(&PresenceIndication { group: name.into(), everyone, ..Default::default() });
            turn.notify(turn.member.id, &snapshot).map_err(|Refusal(status, _)| {
                Refusal(status, "your queue has no room for the list of members")
            })?;
            group.watchers.insert(turn.member.id);
            Ok(())
        })
    }

    pub(super) fn unwatch(&self, name: &str, id: ClientId) {
        self.change(name, |group| group.watchers.remove(&id));
    }

    #[cfg(any(test, fuzzing))]
    pub(super) fn is_empty(&self) -> bool {
        self.by_name.iter().all(|shard| shard.read().is_empty())
    }

    pub(super) fn has(&self, name: &str, id: ClientId) -> bool {
        self.read(name, |group| group.members.contains_key(&id)).unwrap_or(false)
    }

    /// Up to `most` members in order of id, from the one after `after`.
    pub(super) fn page(&self, name: &str, after: ClientId, most: usize) -> Vec<Contact> {
        self.read(name, |group| group.after(after).take(most).copied().collect()).unwrap_or_default()
    }

    /// How many members there are beside this client.
    pub(super) fn count_others(&self, name: &str, own: ClientId) -> usize {
        self.read(name, |group| group.members.len() - usize::from(group.members.contains_key(&own)))
            .unwrap_or(0)
    }

    /// Appends the ids of all members but the sender.
    pub(super) fn others(&self, name: &str, sender: ClientId, ids: &mut Vec<ClientId>) {
        self.read(name, |group| ids.extend(group.members.keys().filter(|&&id| id != sender)));
    }

    /// The next member in rotation that receives such a message, passing over those that are
    /// behind while any other is not.
    pub(super) fn pick(&self, turn: &mut Turn<'_>, name: &str, needs: &Needs) -> Result<ClientId, Refusal> {
        let behind = turn.hub.budget.behind(&turn.rules.limits);
        let picked = self.read(name, |group| {
            let last = ClientId::new(group.last_picked.load(Relaxed));
            let rotation = group.after(last).chain(group.members.range(..=last).map(|(_, member)| member));
            let mut best = Err(turn.hub.or_elsewhere(NOBODY));
            for member in rotation.filter(|member| member.id != turn.member.id) {
                turn.work += 1;
                best = match (turn.hub.receives(member.id, needs, turn.now), best) {
                    (Ok(queued), Ok((least, _))) if queued >= least => continue,
                    (Err(_), Ok(_)) => continue,
                    (found, _) => found.map(|queued| (queued, member.id)),
                };
                if best.is_ok_and(|(queued, _)| queued <= behind) {
                    break;
                }
            }
            best.map(|(_, id)| id).inspect(|id| group.last_picked.store(id.get(), Relaxed))
        });
        picked.unwrap_or(Err(turn.hub.or_elsewhere(NOBODY)))
    }
}

impl Group {
    fn after(&self, id: ClientId) -> impl Iterator<Item = &Contact> {
        self.members.range((Bound::Excluded(id), Bound::Unbounded)).map(|(_, member)| member)
    }

    fn announce(&mut self, turn: &mut Turn<'_>, news: PresenceIndication) {
        if self.watchers.is_empty() {
            return;
        }
        turn.work += self.watchers.len() as u64;
        let block = notice(&news);
        self.watchers.retain(|&watcher| {
            let queued = turn.notify(watcher, &block);
            if queued.is_err_and(|refusal| refusal.0 == Status::NO_BUFFER) {
                // One at most, since a new watch needs room for its snapshot.
                turn.insist(
                    watcher,
                    &notice(&PresenceIndication::ending(&news.group, PresenceIndication::LAGGED)),
                    false,
                );
            }
            queued.is_ok()
        });
    }
}

pub(super) fn notice(news: &PresenceIndication) -> Block {
    Block::notice(news, news.weight())
}
