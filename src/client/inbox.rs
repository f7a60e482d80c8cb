//! Messages that have arrived, until the application takes them.

use std::collections::VecDeque;
use std::future::poll_fn;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};

use parking_lot::Mutex;

use super::{Error, Link};
use crate::protocol::ClientId;

/// A message from another client.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Message {
    pub(super) from: ClientId,
    pub(super) payload: Vec<u8>,
}

impl Message {
    /// The sender, as the hub wrote it.
    pub fn from(&self) -> ClientId {
        self.from
    }

    /// What was sent.
    pub fn payload(&self) -> &[u8] {
        &self.payload
    }

    /// What was sent, without a copy.
    pub fn into_payload(self) -> Vec<u8> {
        self.payload
    }

    fn cost(&self) -> usize {
        self.payload.len() + 2 * size_of::<Self>()
    }
}

/// The receiving side of a connection to a hub.
///
/// No message is ever dropped from it. When it holds [`inbox_limit`](super::Builder::inbox_limit)
/// unread bytes, the connection is no longer read: the hub then refuses senders, and this
/// client's own calls time out. A program that wants no messages drops its inbox.
#[derive(Debug)]
pub struct Inbox {
    link: Arc<Link>,
}

impl Inbox {
    pub(super) fn new(link: Arc<Link>) -> Self {
        Self { link }
    }

    /// The next message. Once the connection has ended and every message is taken, why it ended.
    /// This is cancel-safe.
    pub async fn recv(&mut self) -> Result<Message, Error> {
        tokio::task::coop::consume_budget().await;
        poll_fn(|cx| self.poll_recv(cx)).await
    }

    /// The next message, if one has arrived.
    pub fn try_recv(&mut self) -> Option<Message> {
        self.link.mailbox.take(&mut self.link.mailbox.state.lock())
    }

    /// [`recv`](Self::recv) for hand-written futures and streams.
    pub fn poll_recv(&mut self, cx: &mut Context<'_>) -> Poll<Result<Message, Error>> {
        let mut state = self.link.mailbox.state.lock();
        match self.link.mailbox.take(&mut state).map(Ok).or_else(|| state.ended.clone().map(Err)) {
            Some(next) => Poll::Ready(next),
            None => {
                state.reader = Some(cx.waker().clone());
                Poll::Pending
            }
        }
    }
}

impl Drop for Inbox {
    fn drop(&mut self) {
        let mut state = self.link.mailbox.state.lock();
        (state.unwanted, state.messages, state.cost) = (true, VecDeque::new(), 0);
        state.driver.take().into_iter().for_each(Waker::wake);
    }
}

/// The inbox as the driver fills it.
pub(super) struct Mailbox {
    limit: usize,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    messages: VecDeque<Message>,
    cost: usize,
    unwanted: bool,
    ended: Option<Error>,
    reader: Option<Waker>,
    /// Set while the driver waits for room.
    driver: Option<Waker>,
}

impl Mailbox {
    pub(super) fn new(limit: usize) -> Self {
        Self { limit, state: Mutex::default() }
    }

    pub(super) fn poll_room(&self, cx: &mut Context<'_>) -> Poll<()> {
        let mut state = self.state.lock();
        if state.cost < self.limit {
            return Poll::Ready(());
        }
        state.driver = Some(cx.waker().clone());
        Poll::Pending
    }

    pub(super) fn deliver(&self, messages: &mut Vec<Message>) {
        let mut state = self.state.lock();
        if state.unwanted || messages.is_empty() {
            return messages.clear();
        }
        state.cost += messages.iter().map(Message::cost).sum::<usize>();
        state.messages.extend(messages.drain(..));
        state.reader.take().into_iter().for_each(Waker::wake);
    }

    pub(super) fn end(&self, error: &Error) {
        let mut state = self.state.lock();
        state.ended = Some(error.clone());
        state.reader.take().into_iter().for_each(Waker::wake);
    }

    fn take(&self, state: &mut State) -> Option<Message> {
        let message = state.messages.pop_front()?;
        state.cost -= message.cost();
        if state.cost < self.limit {
            state.driver.take().into_iter().for_each(Waker::wake);
        }
        Some(message)
    }
}

impl std::fmt::Debug for Mailbox {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Mailbox").field("unread", &self.state.lock().messages.len()).finish_non_exhaustive()
    }
}
