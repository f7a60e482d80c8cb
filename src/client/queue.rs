//! What has arrived and is not yet taken, and the credit that keeps it bounded.

use std::collections::VecDeque;
use std::task::{Context, Poll, Waker};

use parking_lot::Mutex;

use super::Error;
use super::calls::Calls;
use crate::protocol::session::Acknowledgement;

/// What an honest hub may send beyond its credit: a whole queue at shutdown, or one large message.
const OVERDRAFT: u64 = 128 << 20;

/// Items for one reader, each with its weight.
pub(super) struct Queue<T>(Mutex<Items<T>>);

struct Items<T> {
    items: VecDeque<(T, u64)>,
    ended: Option<Error>,
    reader: Option<Waker>,
}

impl<T> Default for Queue<T> {
    fn default() -> Self {
        Self(Mutex::new(Items { items: VecDeque::new(), ended: None, reader: None }))
    }
}

impl<T> Queue<T> {
    /// Gives the item back if the queue has ended.
    pub(super) fn push(&self, item: T, weight: u64) -> Result<(), T> {
        let mut queue = self.0.lock();
        if queue.ended.is_some() {
            return Err(item);
        }
        queue.items.push_back((item, weight));
        queue.reader.take().into_iter().for_each(Waker::wake);
        Ok(())
    }

    /// With no context it does not wait.
    pub(super) fn poll_pop(&self, cx: Option<&mut Context<'_>>) -> Poll<Result<(T, u64), Error>> {
        let mut queue = self.0.lock();
        match queue.items.pop_front().map(Ok).or_else(|| queue.ended.clone().map(Err)) {
            Some(next) => Poll::Ready(next),
            None => {
                queue.reader = cx.map(|cx| cx.waker().clone());
                Poll::Pending
            }
        }
    }

    /// The reader gets this once it has taken what is queued.
    pub(super) fn end(&self, error: &Error) {
        let mut queue = self.0.lock();
        queue.ended.get_or_insert_with(|| error.clone());
        queue.reader.take().into_iter().for_each(Waker::wake);
    }

    /// Ends the queue, and gives what was in it.
    pub(super) fn abandon(&self) -> VecDeque<(T, u64)> {
        self.end(&Error::closed());
        std::mem::take(&mut self.0.lock().items)
    }
}

/// The weight of all that is unread. A hub sends no more than it has credit for, so the stream can
/// always be read and responses always get through. With a core-only hub the stream is left unread.
pub(super) struct Credit {
    limit: u64,
    state: Mutex<Balance>,
}

#[derive(Default)]
struct Balance {
    /// Below zero for a moment when an item is taken before its batch is counted.
    unread: i64,
    /// Taken, and not yet given back to the hub.
    unacknowledged: u64,
    acknowledging: bool,
    /// Set while the driver waits for room.
    driver: Option<Waker>,
}

impl Credit {
    pub(super) fn new(limit: u64) -> Self {
        Self { limit: limit.min(1 << 60), state: Mutex::default() }
    }

    /// More bytes than it takes to answer all that a hub may send before it reads again.
    pub(super) fn most_answers(&self) -> u64 {
        2 * self.limit + (16 << 20)
    }

    /// The credit that a new connection starts with.
    pub(super) fn open(&self) -> u64 {
        let mut state = self.state.lock();
        (state.unacknowledged, state.acknowledging) = (0, false);
        self.limit.saturating_sub_signed(state.unread)
    }

    /// The hub has turned out to know about credit.
    pub(super) fn start_acknowledging(&self, calls: &Calls) {
        self.state.lock().acknowledging = true;
        self.taken(0, calls);
    }

    pub(super) fn arrived(&self, weight: u64) {
        self.state.lock().unread += weight as i64;
    }

    pub(super) fn taken(&self, weight: u64, calls: &Calls) {
        let mut state = self.state.lock();
        state.unread -= weight as i64;
        state.unacknowledged += weight;
        if state.acknowledging && state.unacknowledged > self.limit / 8 {
            let weight = std::mem::take(&mut state.unacknowledged);
            calls.tell(|frame| frame.write(&Acknowledgement { weight }));
        }
        state.driver.take().into_iter().for_each(Waker::wake);
    }

    /// `greeting` is true while the hub has yet to say what it knows, which must be read to be heard.
    pub(super) fn poll_room(&self, cx: &mut Context<'_>, greeting: bool) -> Poll<()> {
        let mut state = self.state.lock();
        if state.unread < (self.limit + if state.acknowledging || greeting { OVERDRAFT } else { 0 }) as i64 {
            return Poll::Ready(());
        }
        state.driver = Some(cx.waker().clone());
        Poll::Pending
    }
}
