//! The one lock through which other tasks reach a connection: they queue messages for it, wake it, and
//! tell it to close.

use std::task::Waker;

use parking_lot::Mutex;
use tokio::time::Instant;

use super::block::{Block, Entry, QueueUsage};
use super::fair_queue::Run;
use super::header::MessageHeader;
use super::queues::{QueueKind, Queues};
use super::signal::TaskSignal;
use super::subscriptions::{Endpoints, Subscriptions};
use crate::hub::close_reason::CloseReason;
use crate::hub::memory::QueueLimits;
use crate::hub::refusal::Refusal;
use crate::protocol::send::Flags;
use crate::protocol::{Abilities, ClientId};

/// The sender of the hub's own notices. No client has this id.
const HUB: ClientId = ClientId::new(0);

/// The sender of mail, which takes turns with the senders of live messages.
const STORE: ClientId = ClientId::new(u64::MAX);

pub(crate) struct Outbox(Mutex<State>);

struct State {
    subscriptions: Subscriptions,
    queues: Queues,
    abilities: &'static Abilities,
    /// No more messages are accepted.
    closed: bool,
    signal: TaskSignal,
}

/// A block has been queued. The caller must add `charge` to the budget, and wake `waker`.
pub(crate) struct Queued {
    pub(crate) charge: usize,
    pub(crate) waker: Option<Waker>,
}

/// What [`Outbox::take`] took, and what it left.
pub(crate) struct Taken {
    pub(crate) usage: QueueUsage,
    /// More can be taken at once. If not, the next offer wakes the connection.
    pub(crate) more: bool,
    /// Since when messages have waited for credit.
    pub(crate) starved_since: Option<Instant>,
}

impl State {
    fn queue(
        &mut self,
        place: (ClientId, Option<Run>, QueueKind<'_>),
        block: &Block,
        room: &QueueLimits,
        now: Instant,
    ) -> Result<Queued, Refusal> {
        if self.closed {
            return Err(Refusal::CLOSING);
        }
        let charge = self.queues.offer(place, block, self.abilities.copies_messages, room, now)?;
        Ok(Queued { charge, waker: self.signal.waker_for_new_message() })
    }
}

impl Outbox {
    pub(crate) fn new(abilities: &'static Abilities, now: Instant) -> Self {
        Self(Mutex::new(State {
            subscriptions: Subscriptions::default(),
            queues: Queues::new(now),
            abilities,
            closed: false,
            signal: TaskSignal::default(),
        }))
    }

    pub(crate) fn offer(
        &self,
        (from, run): (ClientId, Option<Run>),
        block: &Block,
        header: &MessageHeader,
        room: &QueueLimits,
        now: Instant,
    ) -> Result<Queued, Refusal> {
        let mut state = self.0.lock();
        state.subscriptions.check_receives(header, state.abilities)?;
        state.subscriptions.check_can_open(header, state.abilities)?;
        let kind = if header.flags.has(Flags::RESPONSE) {
            QueueKind::Replies
        } else {
            QueueKind::Endpoint(header.endpoint())
        };
        state.queue((from, run, kind), block, room, now)
    }

    /// Queues a notice from the hub itself.
    pub(crate) fn notify(
        &self,
        block: &Block,
        kind: QueueKind<'_>,
        room: &QueueLimits,
        now: Instant,
    ) -> Result<Queued, Refusal> {
        self.0.lock().queue((HUB, None, kind), block, room, now)
    }

    /// Queues mail however full the queue is. The caller must keep within [`Self::room_for_mail`].
    pub(crate) fn offer_mail(&self, endpoint: &str, block: &Block, now: Instant) -> Result<Queued, Refusal> {
        self.0.lock().queue((STORE, None, QueueKind::Endpoint(endpoint)), block, &QueueLimits::UNLIMITED, now)
    }

    /// How much more mail the client's credit allows at this endpoint, with `most` queued at a time. It is 0
    /// until half of that has left, so that mail is read from the store in large batches.
    pub(crate) fn room_for_mail(&self, endpoint: &str, most: usize) -> usize {
        let mut state = self.0.lock();
        match state.queues.credit_and_queued(endpoint, STORE) {
            Some((credit, queued)) if !state.closed && queued <= most / 2 => {
                usize::try_from(credit).unwrap_or(0).min(most).saturating_sub(queued)
            }
            _ => 0,
        }
    }

    /// The bytes that are queued ahead of such a message, or a refusal if the client does not receive it.
    /// `usize::MAX` if the client has stopped reading.
    pub(crate) fn backlog(&self, header: &MessageHeader, now: Instant) -> Result<usize, Refusal> {
        let state = self.0.lock();
        state.subscriptions.check_receives(header, state.abilities)?;
        if state.closed { Err(Refusal::CLOSING) } else { Ok(state.queues.backlog(header.endpoint(), now)) }
    }

    pub(crate) fn card(&self) -> Result<Vec<u8>, Refusal> {
        self.0.lock().subscriptions.card()
    }

    pub(crate) fn subscriptions(&self) -> Subscriptions {
        self.0.lock().subscriptions.clone()
    }

    pub(crate) fn set_subscriptions(&self, subscriptions: Subscriptions) {
        self.0.lock().subscriptions = subscriptions;
    }

    /// Calls `change` under the lock. `None` for a client that cannot open endpoints, as before its hello.
    pub(crate) fn change_endpoints<R>(
        &self,
        change: impl FnOnce(&mut Endpoints, &mut Queues) -> R,
    ) -> Option<R> {
        let State { subscriptions, queues, .. } = &mut *self.0.lock();
        if let Subscriptions::Endpoints(endpoints) = subscriptions {
            Some(change(endpoints, queues))
        } else {
            None
        }
    }

    pub(crate) fn with_queues<R>(&self, visit: impl FnOnce(&mut Queues) -> R) -> R {
        visit(&mut self.0.lock().queues)
    }

    /// Stores the waker of the connection's task, and takes any request to close.
    pub(crate) fn register_task(&self, waker: &Waker) -> Option<CloseReason> {
        self.0.lock().signal.register(waker)
    }

    /// Moves about `size` bytes of messages to `batch`, as far as the client's credit goes. They
    /// stay charged until they are released.
    pub(crate) fn take(&self, size: usize, batch: &mut Vec<Entry>, now: Instant) -> Taken {
        let mut state = self.0.lock();
        let usage = state.queues.take(size, batch, now);
        let (more, starved_since) = state.queues.readiness();
        state.signal.set_awaits_messages(!more);
        Taken { usage, more, starved_since }
    }

    pub(crate) fn held(&self) -> QueueUsage {
        self.0.lock().queues.held()
    }

    /// Refuses all further messages.
    pub(crate) fn close(&self) {
        self.0.lock().closed = true;
    }

    /// Drops the queued blocks. They stay in [`Self::held`], as never delivered.
    pub(crate) fn discard(&self) {
        let _dropped_outside_the_lock = self.with_queues(Queues::discard);
    }

    /// Refuses all further messages, and tells the connection to close.
    pub(crate) fn request_close(&self, reason: CloseReason) {
        let mut state = self.0.lock();
        state.closed = true;
        state.signal.request_close(reason);
        drop(state);
        self.wake();
    }

    pub(crate) fn wake(&self) {
        let waker = self.0.lock().signal.waker();
        waker.into_iter().for_each(Waker::wake);
    }
}
