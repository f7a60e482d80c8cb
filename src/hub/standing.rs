//! A client's standing with the hub: whether it is admitted, what it has joined, and whether it is
//! still there. Only its own task touches this, so a change of rules cannot race with a request.

use std::collections::BTreeSet;
use std::sync::atomic::Ordering;
use std::time::Duration;

use tokio::time::Instant;

use super::access::Right;
use super::budget::Account;
use super::federation::Profile;
use super::groups::notice;
use super::limits::deadline;
use super::pending::{PendingSends, receipts};
use super::queues::Queues;
use super::reception::{Reception, Refusal};
use super::turn::Turn;
use super::{CloseReason, asks};
use crate::protocol::presence::PresenceIndication;
use crate::protocol::session::{HelloRequest, PingIndication};
use crate::protocol::{Encoding, Status};
use crate::random::random;

/// How long a response waits for other hubs to hear of its change.
const SPREADING: Duration = Duration::from_millis(500);

/// A connection may always have this many memberships, watches and endpoints together, and a card
/// of this length.
const SUBSCRIPTION_ALLOWANCE: usize = 8;
pub(super) const CARD_ALLOWANCE: usize = 256;

/// The memory for each one past that.
const SUBSCRIPTION_COST: usize = 384;

pub(super) const NO_ROOM_TO_SUBSCRIBE: Refusal = Refusal(
    Status::NO_BUFFER,
    "the hub has no room for more groups, endpoints and cards (total_queue in [limits])",
);

pub(super) struct Standing {
    /// `None` for a client that has not said hello.
    pub(super) greeted: Option<Box<Greeted>>,
    pub(super) pending: PendingSends,
    /// Since when messages to its key can reach it.
    holds_since: Option<u64>,
    /// The version of the directory that other hubs have yet to see, and until when that is awaited.
    unspread: Option<(u64, Instant)>,
    rules_seen: u64,
}

pub(super) struct Greeted {
    pub(super) nonce: [u8; 32],
    pub(super) joined: BTreeSet<Box<str>>,
    pub(super) watched: BTreeSet<Box<str>>,
    pub(super) last_heard: Instant,
    last_ping: Instant,
    /// What the budget is charged for its subscriptions.
    charged: usize,
}

impl Standing {
    pub(super) fn new() -> Self {
        Self {
            greeted: None,
            pending: PendingSends::default(),
            holds_since: None,
            unspread: None,
            rules_seen: 0,
        }
    }

    pub(super) fn greet(&mut self, turn: &Turn<'_>, hello: &HelloRequest) -> &Greeted {
        turn.member
            .outbox
            .with_queues(|queues| queues.start_flow_control(hello.window, hello.separate, turn.now));
        if turn.member.is_admitted() {
            turn.member.outbox.set_reception(reception(turn, true));
        }
        self.greeted.insert(Box::new(Greeted {
            nonce: random(),
            joined: BTreeSet::new(),
            watched: BTreeSet::new(),
            last_heard: turn.now,
            last_ping: turn.now,
            charged: 0,
        }))
    }

    /// Lets messages to the client's key reach it. This waits for its first frame: until then it
    /// would pass for a core client, and take messages from a connection that wants them.
    pub(super) fn take_up_key(&mut self, turn: &Turn<'_>) {
        if self.holds_since.is_none()
            && let Some(key) = turn.member.key().filter(|_| turn.member.is_admitted())
        {
            self.holds_since = Some(turn.hub.keys.insert(key, turn.member.id, None));
            self.publish(turn);
        }
    }

    /// Follows any change in what the client has proved, opened or joined.
    pub(super) fn changed(&mut self, turn: &Turn<'_>) {
        self.recharge(turn);
        self.publish(turn);
    }

    /// Charges the budget for the client's subscriptions as they are now.
    pub(super) fn recharge(&mut self, turn: &Turn<'_>) {
        let Some(greeted) = &mut self.greeted else { return };
        let card = turn.member.outbox.change_endpoints(|endpoints, _| endpoints.card_len()).unwrap_or(0);
        let cost = greeted.subscriptions(turn).saturating_sub(SUBSCRIPTION_ALLOWANCE) * SUBSCRIPTION_COST;
        turn.hub.budget.set(
            Account::Subscriptions,
            &mut greeted.charged,
            cost + card.saturating_sub(CARD_ALLOWANCE),
        );
    }

    /// Tells any other hubs what has changed about the client.
    fn publish(&mut self, turn: &Turn<'_>) {
        let profile = || Profile {
            id: turn.member.id,
            key: turn.member.key(),
            holds_since: self.holds_since,
            spot: turn.member.peer.spot.is_some(),
            reception: turn.member.outbox.reception(),
            groups: self.greeted.as_ref().map(|greeted| greeted.joined.clone()).unwrap_or_default(),
        };
        if turn.hub.federation.is_some() && turn.member.is_admitted() {
            self.spread(turn, Some(profile()));
        }
    }

    fn spread(&mut self, turn: &Turn<'_>, profile: Option<Profile>) {
        if let Some(version) =
            turn.hub.federation.as_ref().and_then(|federation| federation.publish(turn.member.id, profile))
        {
            self.unspread = Some((version, self.unspread.map_or(turn.now + SPREADING, |(_, until)| until)));
        }
    }

    pub(super) fn is_spreading(&self) -> bool {
        self.unspread.is_some()
    }

    /// Whether the client may be read and written to. It is told of a change only once the other
    /// hubs know of it, so that whatever it then tells others holds on every hub. With one change
    /// under way at a time, it cannot flood the links with them.
    pub(super) fn has_spread(&mut self, turn: &mut Turn<'_>) -> bool {
        let federation = turn.hub.federation.as_ref();
        self.unspread.take_if(|(version, until)| {
            federation.is_none_or(|federation| federation.has_spread(*version)) || turn.has_reached(*until)
        });
        self.unspread.is_none()
    }

    /// Admits the client if the rules do, and it is not in yet.
    pub(super) fn try_admission(&mut self, turn: &Turn<'_>) {
        if turn.rules.access.admits(turn.member.key())
            && !turn.rules.has_revoked(turn.member)
            && !turn.member.admitted.swap(true, Ordering::Relaxed)
        {
            turn.member.outbox.set_reception(reception(turn, self.greeted.is_some()));
            turn.hub.registry.list(turn.member.id);
            turn.member.log_arrival(&turn.rules.access);
            self.publish(turn);
        }
    }

    /// Holds the client to the rules, which may have changed. This comes before any of its requests.
    pub(super) fn review_rights(&mut self, turn: &mut Turn<'_>) -> Result<(), CloseReason> {
        let (member, limits) = (turn.member, &turn.rules.limits);
        if std::mem::replace(&mut self.rules_seen, turn.rules.serial) != turn.rules.serial {
            if turn.rules.has_revoked(member) {
                return Err(CloseReason::Revoked);
            }
            // One with no key that is not in yet may still prove one.
            if !turn.rules.access.admits(member.key()) && (member.is_admitted() || member.key().is_some()) {
                return Err(CloseReason::Denied);
            }
            self.try_admission(turn);
            self.greeted.iter_mut().for_each(|greeted| greeted.give_up_forbidden_groups(turn));
            self.changed(turn);
        }
        if !member.is_admitted() && turn.has_reached(deadline(member.since, limits.admission_timeout)) {
            return Err(CloseReason::Denied);
        }

        Ok(())
    }

    /// Does what has fallen due, and sets the alarm for the rest. This follows any of its requests.
    /// `listening` says that the hub has been ready to read, so that silence is the client's own.
    /// After an error, nothing more can be delivered.
    pub(super) fn review_clocks(
        &mut self,
        turn: &mut Turn<'_>,
        listening: bool,
        encoding: Encoding,
        out: &mut Vec<u8>,
    ) -> Result<(), CloseReason> {
        let limits = &turn.rules.limits;
        self.pending.attend(turn, &mut receipts(turn.size, encoding, out));
        let Some(greeted) = &mut self.greeted else { return Ok(()) };
        asks::expire(turn);
        // While the hub is not reading, its pings still go out, and show the client that it lives.
        let quiet_since =
            if listening { greeted.last_heard.max(greeted.last_ping) } else { greeted.last_ping };
        if !listening {
            greeted.last_heard = turn.now;
        }
        if turn.has_reached(deadline(quiet_since, limits.dead_peer_timeout / 3)) {
            encoding.write(0, &PingIndication {}, out);
            greeted.last_ping = turn.now;
            turn.wake_at(deadline(turn.now, limits.dead_peer_timeout / 3));
        }
        if turn.has_reached(deadline(greeted.last_heard, limits.dead_peer_timeout)) {
            Err(CloseReason::DeadPeer)
        } else {
            Ok(())
        }
    }

    /// The client makes no more requests. Undoes all that it set up, and may be called again.
    pub(super) fn depart(&mut self, turn: &mut Turn<'_>, encoding: Encoding, out: &mut Vec<u8>) {
        let (hub, id) = (turn.hub, turn.member.id);
        turn.member.outbox.close();
        // What was accepted for it goes out now, whether or not there is credit.
        turn.member.outbox.with_queues(Queues::end_flow_control);
        if let Some(key) = turn.member.key().filter(|_| self.holds_since.take().is_some()) {
            hub.keys.remove(key, id);
        }
        self.pending.give_up(turn, &mut receipts(turn.size, encoding, out));
        if let Some(greeted) = &mut self.greeted {
            std::mem::take(&mut greeted.watched).iter().for_each(|group| hub.groups.unwatch(group, id));
            std::mem::take(&mut greeted.joined).iter().for_each(|group| hub.groups.leave(turn, group, id));
            hub.budget.set(Account::Subscriptions, &mut greeted.charged, 0);
        }
        asks::abandon(turn);
        self.spread(turn, None);
    }
}

fn reception(turn: &Turn<'_>, greeted: bool) -> Reception {
    match (turn.member.peer.spot.is_some(), greeted) {
        (false, false) => Reception::Core,
        (false, true) => Reception::Full(Box::default()),
        // Nothing may come before the end of its handshake.
        (true, false) => Reception::Absent,
        (true, true) => Reception::Spot,
    }
}

impl Greeted {
    fn subscriptions(&self, turn: &Turn<'_>) -> usize {
        let endpoints = turn.member.outbox.change_endpoints(|endpoints, _| endpoints.count());
        self.joined.len() + self.watched.len() + endpoints.unwrap_or(0)
    }

    /// Whether the hub has room for one more membership, watch or endpoint of this client's.
    pub(super) fn check_room_to_subscribe(&self, turn: &Turn<'_>) -> Result<(), Refusal> {
        let is_full = turn.hub.budget.is_full(Account::Subscriptions, &turn.rules.limits);
        if is_full && self.subscriptions(turn) >= SUBSCRIPTION_ALLOWANCE {
            Err(NO_ROOM_TO_SUBSCRIBE)
        } else {
            Ok(())
        }
    }

    fn give_up_forbidden_groups(&mut self, turn: &mut Turn<'_>) {
        let (hub, access, id, key) = (turn.hub, &turn.rules.access, turn.member.id, turn.member.key());
        for group in self.watched.extract_if(.., |group| !access.may(Right::Watch, group, key)) {
            hub.groups.unwatch(&group, id);
            turn.insist(id, &notice(&PresenceIndication::ending(&group, PresenceIndication::DENIED)), false);
        }
        for group in self.joined.extract_if(.., |group| !access.may(Right::Join, group, key)) {
            hub.groups.leave(turn, &group, id);
            turn.insist(
                id,
                &notice(&PresenceIndication::ending(&group, PresenceIndication::EXPELLED)),
                false,
            );
        }
    }
}
