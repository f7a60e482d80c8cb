//! Where other tasks meet a connection: they queue messages here, and tell it to close.

use std::task::Waker;

use parking_lot::Mutex;
use tokio::time::Instant;

use super::CloseReason;
use super::block::{Block, Entry, Load};
use super::budget::QueueRoom;
use super::queues::{Queues, Target};
use super::reception::{Endpoints, Needs, Reception, Refusal};
use crate::protocol::ClientId;
use crate::protocol::post::Flags;

/// The sender of the hub's own notices. No client has this id.
const HUB: ClientId = ClientId::new(0);

pub(super) struct Outbox(Mutex<State>);

struct State {
    reception: Reception,
    queues: Queues,
    closed: bool,
    dismissal: Option<CloseReason>,
    waker: Option<Waker>,
    /// The connection found nothing to take, so the next offer must wake it.
    waiting: bool,
}

/// A block has been queued. The caller must charge the budget and use the waker.
pub(super) struct Queued {
    pub(super) charge: usize,
    pub(super) waker: Option<Waker>,
}

/// What [`Outbox::take`] took, and what it left.
pub(super) struct Taken {
    pub(super) load: Load,
    /// More can be taken at once. If not, the next offer wakes the connection.
    pub(super) more: bool,
    /// Since when messages have waited for credit.
    pub(super) starved_since: Option<Instant>,
}

impl State {
    fn queue(
        &mut self,
        (from, target): (ClientId, Target<'_>),
        block: &Block,
        room: &QueueRoom,
        now: Instant,
    ) -> Result<Queued, Refusal> {
        if self.closed {
            return Err(Refusal::CLOSING);
        }
        // A Spot packet is written whole, from a copy.
        let copied = matches!(self.reception, Reception::Spot);
        let charge = self.queues.offer((from, target), block, copied, room, now)?;
        Ok(Queued { charge, waker: std::mem::take(&mut self.waiting).then(|| self.waker.clone()).flatten() })
    }
}

impl Outbox {
    pub(super) fn new(now: Instant) -> Self {
        Self(Mutex::new(State {
            reception: Reception::default(),
            queues: Queues::new(now),
            closed: false,
            dismissal: None,
            waker: None,
            waiting: false,
        }))
    }

    pub(super) fn offer(
        &self,
        from: ClientId,
        block: &Block,
        needs: &Needs,
        room: &QueueRoom,
        now: Instant,
    ) -> Result<Queued, Refusal> {
        let mut state = self.0.lock();
        state.reception.takes(needs)?;
        let target = if needs.flags.has(Flags::RESPONSE) {
            Target::Responses
        } else {
            Target::Endpoint(needs.endpoint())
        };
        state.queue((from, target), block, room, now)
    }

    /// Queues a notice from the hub itself, among the responses or in turn with other senders.
    pub(super) fn notify(
        &self,
        block: &Block,
        is_response: bool,
        room: &QueueRoom,
        now: Instant,
    ) -> Result<Queued, Refusal> {
        let target = if is_response { Target::Responses } else { Target::Notices };
        self.0.lock().queue((HUB, target), block, room, now)
    }

    /// If the connection receives this kind of message, how much is queued ahead of it: the
    /// largest number there is, if the client has stopped reading.
    pub(super) fn receives(&self, needs: &Needs, now: Instant) -> Result<usize, Refusal> {
        let state = self.0.lock();
        state.reception.receives(needs)?;
        if state.closed { Err(Refusal::CLOSING) } else { Ok(state.queues.backlog(needs.endpoint(), now)) }
    }

    pub(super) fn card(&self) -> Result<Vec<u8>, Refusal> {
        self.0.lock().reception.card()
    }

    pub(super) fn reception(&self) -> Reception {
        self.0.lock().reception.clone()
    }

    pub(super) fn set_reception(&self, reception: Reception) {
        self.0.lock().reception = reception;
    }

    /// `None` unless the client has said hello and is admitted.
    pub(super) fn change_endpoints<R>(
        &self,
        change: impl FnOnce(&mut Endpoints, &mut Queues) -> R,
    ) -> Option<R> {
        let State { reception, queues, .. } = &mut *self.0.lock();
        if let Reception::Full(endpoints) = reception { Some(change(endpoints, queues)) } else { None }
    }

    pub(super) fn with_queues<R>(&self, visit: impl FnOnce(&mut Queues) -> R) -> R {
        visit(&mut self.0.lock().queues)
    }

    /// Registers the connection's task, and gives any order to close.
    pub(super) fn attend(&self, waker: &Waker) -> Option<CloseReason> {
        let mut state = self.0.lock();
        if !state.waker.as_ref().is_some_and(|known| known.will_wake(waker)) {
            state.waker = Some(waker.clone());
        }
        state.dismissal.take()
    }

    /// Moves about `size` bytes of messages to `batch`, as far as the client's credit goes. They
    /// stay charged until they are released.
    pub(super) fn take(&self, size: usize, batch: &mut Vec<Entry>, now: Instant) -> Taken {
        let mut state = self.0.lock();
        let load = state.queues.take(size, batch, now);
        let (more, starved_since) = state.queues.remainder();
        state.waiting = !more;
        Taken { load, more, starved_since }
    }

    pub(super) fn held(&self) -> Load {
        self.0.lock().queues.held()
    }

    /// Refuses all further messages.
    pub(super) fn close(&self) {
        self.0.lock().closed = true;
    }

    /// Drops the queued blocks. They stay in [`Self::held`], as never delivered.
    pub(super) fn discard(&self) {
        let _dropped_outside_the_lock = self.with_queues(Queues::discard);
    }

    /// Refuses all further messages, and tells the connection to close.
    pub(super) fn dismiss(&self, reason: CloseReason) {
        let mut state = self.0.lock();
        state.closed = true;
        state.dismissal.get_or_insert(reason);
        drop(state);
        self.wake();
    }

    pub(super) fn wake(&self) {
        let waker = self.0.lock().waker.clone();
        waker.into_iter().for_each(Waker::wake);
    }
}
