//! All that the records of the log add up to. A snapshot is this in the postcard format.
//!
//! Every hub must come to the same state, so nothing here depends on a hub's own clock, config or hash order.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use serde::{Deserialize, Serialize};

use super::record::{Key, Mark, Name, Notify, Roles};
use super::space::Space;
use crate::hub::Principal;
use crate::store::ids::ID_RECORD;
use crate::store::message::MailboxId;
use crate::store::report::Totals;
use crate::store::settings::Settings;
use crate::store::time::{JUMP, LONGEST_STOP};

/// A longer time between two records means that JetStream or all the hubs were down.
const LONGEST_STEP: i64 = 2000;

#[derive(Default, Serialize, Deserialize)]
pub(crate) struct State {
    /// The last record that has been applied.
    pub(crate) mark: Mark,
    pub(crate) secret: Option<[u8; 16]>,
    pub(crate) settings: Settings,
    pub(crate) clock: Clock,
    pub(crate) sessions: BTreeMap<u16, Session>,
    pub(crate) last_mailbox: MailboxId,
    pub(crate) mailboxes: BTreeMap<MailboxId, Mailbox>,
    pub(crate) owners: BTreeMap<Key, Owner>,
    pub(crate) groups: BTreeMap<Box<str>, BTreeSet<Key>>,
    pub(crate) memberships: usize,
    pub(crate) last_seq: i64,
    /// These three are by mailbox and message. Few entries have failures, or a sender to tell.
    pub(crate) entries: BTreeMap<(MailboxId, i64), Held>,
    pub(crate) failures: BTreeMap<(MailboxId, i64), Failures>,
    pub(crate) notify: BTreeMap<(MailboxId, i64), Notify>,
    /// The messages that the hubs have made themselves, which have no body.
    pub(crate) notices: BTreeMap<i64, Notice>,
    /// What counts towards `total_size`, and what each sender has in each mailbox, by its tag.
    pub(crate) bytes: i64,
    pub(crate) bytes_of_senders: BTreeMap<(MailboxId, i64), i64>,
    /// When to look for expired mail in a mailbox.
    pub(crate) sweeps: BTreeSet<(i64, MailboxId)>,
    /// The mailboxes that no connection has open, by `last_seen`.
    pub(crate) away: BTreeSet<(i64, MailboxId)>,
    /// The records of the ids that were accepted within a second before each uptime.
    pub(crate) recent_ids: VecDeque<(i64, Vec<u8>)>,
    pub(crate) space: Space,
    pub(crate) imports: BTreeMap<u64, ImportProgress>,
    pub(crate) totals: Totals,
}

/// In milliseconds. It follows the times that JetStream gives the records.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub(crate) struct Clock {
    /// Mail expires by this.
    pub(crate) now: i64,
    /// The same without outages. What clients must have a chance to do is timed by this.
    pub(crate) uptime: i64,
    /// Since 1970.
    pub(crate) system: i64,
}

/// The latest session of one hub.
#[derive(Default, Serialize, Deserialize)]
pub(crate) struct Session {
    pub(crate) id: u64,
    /// The number of its last record, when that came in uptime, and its `needs`.
    pub(crate) applied: u64,
    pub(crate) heard: i64,
    pub(crate) needs: u64,
    /// It has neither stopped nor fallen silent.
    pub(crate) is_live: bool,
    /// The records of a body that its next record continues.
    pub(crate) parts: Vec<Mark>,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Mailbox {
    pub(crate) name: Name,
    pub(crate) card: Option<Box<[u8]>>,
    pub(crate) roles: Roles,
    /// How often those have changed. It wraps around.
    pub(crate) role_changes: u8,
    /// The position at which it was last opened.
    pub(crate) opened: u64,
    /// The connections that have it open, oldest first. The last gets the mail.
    pub(crate) holders: Vec<Holder>,
    /// In uptime.
    pub(crate) last_seen: i64,
    pub(crate) messages: i64,
    pub(crate) bytes: i64,
    pub(crate) set_aside: i64,
    /// Its time in `sweeps`, and the earliest that this may be.
    pub(crate) next_sweep: Option<i64>,
    pub(crate) earliest_sweep: i64,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Holder {
    /// The position at which it opened the mailbox.
    pub(crate) opened: u64,
    pub(crate) client: u64,
    pub(crate) hub: u16,
}

#[derive(Default, Serialize, Deserialize)]
pub(crate) struct Owner {
    pub(crate) mailboxes: Vec<MailboxId>,
    pub(crate) bytes: i64,
    pub(crate) groups: Vec<Box<str>>,
    /// The position at which it last got a new mailbox, or other roles in one.
    pub(crate) roles_changed: u64,
}

/// One message in one mailbox.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(crate) struct Held {
    pub(crate) sender_tag: i64,
    pub(crate) expires: i64,
    /// 0 for a notice.
    pub(crate) body: u64,
    pub(crate) slot: u16,
    pub(crate) cost: i32,
    pub(crate) tries: u32,
    pub(crate) is_shared: bool,
}

#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub(crate) struct Failures {
    pub(crate) count: i64,
    pub(crate) retry_at: i64,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Notice {
    pub(crate) id: [u8; 16],
    pub(crate) reason: Box<str>,
    pub(crate) recipient: Box<str>,
    pub(crate) accepted_at: i64,
}

/// How far the import of one file has come.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub(crate) struct ImportProgress {
    pub(crate) has_all_mailboxes: bool,
    /// The last `seq` and `part`.
    pub(crate) last_message: (i64, u32),
    /// How many mailboxes it has made, how many copies it has put in mailboxes, and how many had none to go in.
    pub(crate) mailboxes: u64,
    pub(crate) messages: u64,
    pub(crate) left_out: u64,
}

impl Clock {
    pub(super) fn advance(&mut self, system: i64) {
        let step = system.saturating_sub(self.system);
        // The servers' clocks differ a little, so a new leader's may be behind.
        if (-JUMP..0).contains(&step) {
            return;
        }
        let step = if (0..=LONGEST_STOP).contains(&step) { step } else { 0 };
        *self = Self { now: self.now + step, uptime: self.uptime + step.min(LONGEST_STEP), system };
    }
}

impl Mailbox {
    pub(crate) fn principal(&self) -> Principal {
        self.roles.of(self.name.owner)
    }
}

impl State {
    pub(crate) fn mailboxes_of(&self, owner: Key) -> impl Iterator<Item = (MailboxId, &Mailbox)> {
        let ids = self.owners.get(&owner).into_iter().flat_map(|owner| &owner.mailboxes);
        ids.filter_map(|&id| Some((id, self.mailboxes.get(&id)?)))
    }

    pub(crate) fn entries_of(&self, mailbox: MailboxId, first: i64) -> impl Iterator<Item = (i64, &Held)> {
        self.entries.range((mailbox, first)..=(mailbox, i64::MAX)).map(|(&(_, seq), held)| (seq, held))
    }

    /// About how many bytes JetStream needs for this, with that many recent ids: the log, the snapshot, and the next
    /// snapshot beside it.
    pub(crate) fn room_needed(&self, ids: usize) -> u64 {
        let rare = self.notify.len() + self.notices.len() + self.memberships;
        let snapshot = 36 * self.entries.len()
            + 24 * self.space.bodies.len()
            + 400 * self.mailboxes.len()
            + 100 * rare
            + ID_RECORD * ids;
        self.space.stored() + 2 * self.space.snapshot.len.max(snapshot as u64)
    }

    pub(crate) fn live_sessions(&self) -> impl Iterator<Item = (u16, &Session)> {
        self.sessions.iter().filter(|(_, session)| session.is_live).map(|(&hub, session)| (hub, session))
    }
}
