//! Where other tasks meet a connection: they queue messages here, and tell it to close.

use std::task::Waker;

use parking_lot::Mutex;

use super::CloseReason;
use super::block::Block;
use super::lanes::Lanes;
use crate::protocol::{ClientId, Status};

#[derive(Default)]
pub(super) struct Outbox(Mutex<State>);

#[derive(Default)]
struct State {
    lanes: Lanes,
    /// What is in the lanes, and what has left them but is not yet flushed to the stream.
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

impl Outbox {
    /// Queues a block. The caller must use the waker, and does so once its whole batch is queued.
    pub(super) fn offer(&self, from: ClientId, block: &Block, limit: usize) -> Result<Option<Waker>, Status> {
        let state = &mut *self.0.lock();
        if state.closed {
            return Err(Status::CONNECTION_ERROR);
        }
        if !state.lanes.offer(from, block, state.held.cost, limit) {
            return Err(Status::NO_BUFFER);
        }
        state.held.add(block);
        Ok(std::mem::take(&mut state.waiting).then(|| state.waker.clone()).flatten())
    }

    /// Registers the connection's task, and gives any order to close.
    pub(super) fn attend(&self, waker: &Waker) -> Option<CloseReason> {
        let mut state = self.0.lock();
        if !state.waker.as_ref().is_some_and(|known| known.will_wake(waker)) {
            state.waker = Some(waker.clone());
        }
        state.dismissal.take()
    }

    /// Moves about `size` bytes of blocks to `batch`. They stay charged until they are released.
    /// Also says whether more are queued; if not, the next offer wakes the connection.
    pub(super) fn take(&self, size: usize, batch: &mut Vec<Block>) -> (Load, bool) {
        let mut state = self.0.lock();
        let mut taken = Load::default();
        while taken.cost < size
            && let Some((_, block)) = state.lanes.pop()
        {
            taken.add(&block);
            batch.push(block);
        }
        state.waiting = state.lanes.is_empty();
        (taken, !state.waiting)
    }

    pub(super) fn release(&self, delivered: Load) {
        let held = &mut self.0.lock().held;
        held.messages -= delivered.messages;
        held.cost -= delivered.cost;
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
        let _dropped_outside_the_lock = std::mem::take(&mut self.0.lock().lanes);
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
