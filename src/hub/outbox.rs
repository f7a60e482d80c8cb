//! Where other tasks meet a connection: they queue messages here, and tell it to close.

use std::task::Waker;

use parking_lot::Mutex;

use super::CloseReason;
use super::block::Block;
use super::lanes::Lanes;
use super::reception::{Endpoints, Needs, Reception, Refusal};
use crate::protocol::ClientId;
use crate::protocol::post::Flags;

/// The lane of the hub's own notices. No client has this id.
const HUB: ClientId = ClientId::new(0);

#[derive(Default)]
pub(super) struct Outbox(Mutex<State>);

#[derive(Default)]
struct State {
    reception: Reception,
    lanes: Lanes,
    /// Responses to the client's own messages. They go first, need no credit, and have their own limit.
    replies: Option<Box<(Lanes, usize)>>,
    /// What is queued, and what has been taken but is not yet flushed to the stream.
    held: Load,
    closed: bool,
    dismissal: Option<CloseReason>,
    waker: Option<Waker>,
    /// The connection found nothing to take, so the next offer must wake it.
    waiting: bool,
}

/// An amount of queued messages.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Load {
    pub(super) messages: u64,
    pub(super) cost: usize,
}

impl Load {
    fn add(&mut self, block: &Block) {
        self.messages += block.messages();
        self.cost += block.cost();
    }
}

/// The caller must use the waker, and does so once its whole batch is queued.
pub(super) type Offered = Result<Option<Waker>, Refusal>;

impl State {
    fn queue(&mut self, from: ClientId, block: &Block, reply: bool, limit: usize) -> Offered {
        if self.closed {
            return Err(Refusal::CLOSING);
        }
        let accepted = if reply {
            let (lanes, cost) = &mut **self.replies.get_or_insert_default();
            let accepted = lanes.offer(from, block, *cost, limit);
            *cost += if accepted { block.cost() } else { 0 };
            accepted
        } else {
            self.lanes.offer(from, block, self.held.cost, limit)
        };
        if !accepted {
            return Err(Refusal::FULL);
        }
        self.held.add(block);
        Ok(std::mem::take(&mut self.waiting).then(|| self.waker.clone()).flatten())
    }

    fn next(&mut self, credit: &mut i64) -> Option<Block> {
        if let Some((lanes, cost)) = self.replies.as_deref_mut()
            && let Some((_, block)) = lanes.pop()
        {
            *cost -= block.cost();
            return Some(block);
        }
        let (_, block) = (*credit > 0).then(|| self.lanes.pop())??;
        *credit = credit.saturating_sub_unsigned(block.weight());
        Some(block)
    }
}

impl Outbox {
    pub(super) fn offer(&self, from: ClientId, block: &Block, needs: &Needs, limit: usize) -> Offered {
        let mut state = self.0.lock();
        state.reception.takes(needs)?;
        state.queue(from, block, needs.flags.has(Flags::RESPONSE), limit)
    }

    /// Queues a notice from the hub itself, among the replies or in turn with other senders.
    pub(super) fn notify(&self, block: &Block, reply: bool, limit: usize) -> Offered {
        self.0.lock().queue(HUB, block, reply, limit)
    }

    /// If the connection receives this kind of message, how much is queued for it.
    pub(super) fn receives(&self, needs: &Needs) -> Result<usize, Refusal> {
        let state = self.0.lock();
        state.reception.receives(needs)?;
        if state.closed { Err(Refusal::CLOSING) } else { Ok(state.held.cost) }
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
    pub(super) fn change_endpoints<R>(&self, change: impl FnOnce(&mut Endpoints) -> R) -> Option<R> {
        if let Reception::Full(endpoints) = &mut self.0.lock().reception {
            Some(change(endpoints))
        } else {
            None
        }
    }

    /// Registers the connection's task, and gives any order to close.
    pub(super) fn attend(&self, waker: &Waker) -> Option<CloseReason> {
        let mut state = self.0.lock();
        if !state.waker.as_ref().is_some_and(|known| known.will_wake(waker)) {
            state.waker = Some(waker.clone());
        }
        state.dismissal.take()
    }

    /// Moves about `size` bytes of blocks to `batch`, as far as `credit` goes. They stay charged
    /// until they are released. Also says whether there may be more; if not, the next offer wakes
    /// the connection.
    pub(super) fn take(&self, size: usize, credit: &mut i64, batch: &mut Vec<Block>) -> (Load, bool) {
        let mut state = self.0.lock();
        let mut taken = Load::default();
        while taken.cost < size
            && let Some(block) = state.next(credit)
        {
            taken.add(&block);
            batch.push(block);
        }
        state.replies.take_if(|replies| replies.0.is_empty());
        state.waiting = state.replies.is_none() && (state.lanes.is_empty() || *credit <= 0);
        (taken, !state.waiting)
    }

    pub(super) fn release(&self, delivered: Load) {
        let held = &mut self.0.lock().held;
        held.messages -= delivered.messages;
        held.cost -= delivered.cost;
    }

    pub(super) fn replies_held(&self) -> usize {
        self.0.lock().replies.as_ref().map_or(0, |replies| replies.1)
    }

    pub(super) fn held(&self) -> Load {
        self.0.lock().held
    }

    /// Refuses all further messages.
    pub(super) fn close(&self) {
        self.0.lock().closed = true;
    }

    /// Drops the queued blocks. They stay in [`Self::held`], as never delivered.
    pub(super) fn discard(&self) {
        let mut state = self.0.lock();
        let _dropped_outside_the_lock = (std::mem::take(&mut state.lanes), state.replies.take());
        drop(state);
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
