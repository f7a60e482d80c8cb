//! Passes items from the client's task to the one reader of an inbox or a watch.

use std::task::{Context, Poll, Waker};

use parking_lot::Mutex;

use crate::client::error::Error;

/// `T` holds the items that the reader has not taken.
#[derive(Default)]
pub(crate) struct ReceiveQueue<T>(Mutex<State<T>>);

#[derive(Default)]
struct State<T> {
    unread: T,
    ended: Option<Error>,
    reader: Option<Waker>,
}

impl<T> ReceiveQueue<T> {
    /// Calls `add` to store the item, and wakes the reader. Gives the item back if the queue has ended.
    pub(crate) fn push<I, R>(&self, item: I, add: impl FnOnce(&mut T, I) -> R) -> Result<R, I> {
        let mut state = self.0.lock();
        if state.ended.is_some() {
            return Err(item);
        }
        let added = add(&mut state.unread, item);
        state.reader.take().into_iter().for_each(Waker::wake);
        Ok(added)
    }

    /// Gives the item that `take` removes, or else the error that the queue ended with. Without `cx` it
    /// registers no waker.
    pub(crate) fn poll_pop<I>(
        &self,
        cx: Option<&mut Context<'_>>,
        take: impl FnOnce(&mut T) -> Option<I>,
    ) -> Poll<Result<I, Error>> {
        let mut state = self.0.lock();
        match take(&mut state.unread).map(Ok).or_else(|| state.ended.clone().map(Err)) {
            Some(next) => Poll::Ready(next),
            None => {
                if let Some(cx) = cx {
                    state.reader = Some(cx.waker().clone());
                }
                Poll::Pending
            }
        }
    }

    pub(crate) fn with<R>(&self, visit: impl FnOnce(&mut T) -> R) -> R {
        visit(&mut self.0.lock().unread)
    }

    /// Ends the queue. The reader gets the error once it has taken all the items.
    pub(crate) fn end(&self, error: &Error) {
        let mut state = self.0.lock();
        state.ended.get_or_insert_with(|| error.clone());
        state.reader.take().into_iter().for_each(Waker::wake);
    }
}
