//! The messages for one endpoint, until the application takes them.

use std::future::poll_fn;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use super::credit::Window;
use super::message::Asked;
use super::queue::Queue;
use super::shared::Shared;
use super::turns::Turns;
use super::{Client, Error, ErrorKind, Message};
use crate::protocol::check_endpoint;
use crate::protocol::session::{OpenRequest, ShutRequest};

pub(super) const GONE: &str = "it no longer receives at that endpoint";

/// How many of one sender's messages may be ahead of another's. Requests can each take long.
const BURST: usize = 8;
const SERVING_BURST: usize = 2;

/// The messages that have arrived for one endpoint, and that the application has not taken.
#[derive(Default)]
pub(super) struct Unread {
    /// Whether the endpoint answers requests. `None` until the application opens it.
    pub(super) serving: Option<bool>,
    pub(super) window: Window,
    messages: Turns<(Message, Weight)>,
}

/// The credit that a message took.
#[derive(Clone, Copy)]
pub(super) enum Weight {
    /// It goes back to the hub when the message is taken.
    Held(u64),
    /// It went back at once, since the inbox was not open and might never be.
    Early(u64),
}

impl Unread {
    /// `sequence` is that of a sealed message.
    pub(super) fn push(&mut self, message: Message, weight: u64, sequence: Option<u64>) -> Weight {
        let weight = match self.serving {
            Some(_) => {
                self.window.arrived(weight);
                Weight::Held(weight)
            }
            None => Weight::Early(weight),
        };
        let (sender, burst) =
            (message.sender.id, if self.serving == Some(true) { SERVING_BURST } else { BURST });
        self.messages.push((message, weight), sender, sequence, burst);
        weight
    }

    pub(super) fn pop(&mut self, endpoint: &str, shared: &Shared) -> Option<Message> {
        let (message, weight) = self.messages.pop()?;
        match weight {
            Weight::Held(weight) => shared.credit.taken((endpoint, &mut self.window), weight, &shared.calls),
            Weight::Early(weight) => shared.credit.taken_early(weight),
        }
        Some(message)
    }
}

/// The messages for one endpoint.
///
/// None is ever dropped while the inbox lasts. When it holds
/// [`inbox_limit`](super::Builder::inbox_limit), the hub holds back the rest and in time refuses
/// senders. The client's other inboxes, its watches and its own calls go on.
///
/// Each sender's messages come in order. Senders take turns once one has a backlog.
///
/// Dropping it closes the endpoint. Senders that await a reply or confirmation are told.
pub struct Inbox {
    client: Client,
    endpoint: String,
    queue: Arc<Queue<Unread>>,
    /// Confirmations that wait for [`Self::confirm_taken`], if they are being held.
    held: Option<Vec<Asked>>,
}

impl Inbox {
    pub(super) async fn open(client: &Client, endpoint: &str, serving: bool) -> Result<Self, Error> {
        check_endpoint(endpoint)?;
        let shared = client.shared();
        let (queue, window) = {
            let mut subscriptions = shared.subscriptions.lock();
            let queue = subscriptions.inboxes.entry(endpoint.to_owned()).or_default().clone();
            shared.credit.set_inboxes(subscriptions.inboxes.len());
            let window = queue.with(|unread| {
                unread.serving.is_none().then(|| {
                    unread.serving = Some(serving);
                    shared.credit.open(&mut unread.window)
                })
            });
            let twice = || format!("this client has an inbox for the endpoint \"{endpoint}\" already");
            (queue, window.ok_or_else(|| Error::new(ErrorKind::Setup, twice()))?)
        };
        let inbox = Self { client: client.clone(), endpoint: endpoint.to_owned(), queue, held: None };
        if serving || !endpoint.is_empty() || !shared.is_core_only() {
            shared.ask_beyond_core(&OpenRequest { endpoint: endpoint.to_owned(), serving, window }).await?;
        }
        Ok(inbox)
    }

    /// The next message, which is confirmed now if its sender asked for that. It waits through a
    /// reconnection. Once the client has ended and every message is taken, it gives the reason.
    /// This is cancel-safe.
    pub async fn recv(&mut self) -> Result<Message, Error> {
        tokio::task::coop::consume_budget().await;
        poll_fn(|cx| self.poll_recv(cx)).await
    }

    /// The next message, if one has arrived.
    pub fn try_recv(&mut self) -> Option<Message> {
        if let Poll::Ready(Ok(message)) = self.take(None) { Some(message) } else { None }
    }

    /// [`recv`](Self::recv) for hand-written futures and streams.
    pub fn poll_recv(&mut self, cx: &mut Context<'_>) -> Poll<Result<Message, Error>> {
        self.take(Some(cx))
    }

    /// From now on, taking a message does not confirm it: [`confirm_taken`](Self::confirm_taken) does.
    /// Use it to confirm only what you have stored or passed on.
    pub fn hold_confirmations(&mut self) {
        self.held.get_or_insert_default();
    }

    /// Confirms every message taken so far.
    pub fn confirm_taken(&mut self) {
        self.held
            .iter_mut()
            .flat_map(|held| held.drain(..))
            .for_each(|asked| asked.confirm(self.client.shared()));
    }

    fn take(&mut self, cx: Option<&mut Context<'_>>) -> Poll<Result<Message, Error>> {
        let shared = self.client.shared();
        let mut message = ready!(self.queue.poll_pop(cx, |unread| unread.pop(&self.endpoint, shared)))?;
        match (message.asked.take_if(|asked| asked.confirmation), &mut self.held) {
            (Some(asked), Some(held)) => held.push(*asked),
            (Some(asked), None) => asked.confirm(shared),
            (None, _) => {}
        }
        Poll::Ready(Ok(message))
    }
}

impl Drop for Inbox {
    fn drop(&mut self) {
        let shared = self.client.shared();
        let mut subscriptions = shared.subscriptions.lock();
        subscriptions.inboxes.remove(&self.endpoint);
        shared.credit.set_inboxes(subscriptions.inboxes.len());
        if !shared.is_core_only() {
            shared.calls.tell(|frame| frame.write(&ShutRequest { endpoint: self.endpoint.clone() }));
        }
        self.held.iter().flatten().for_each(|asked| asked.decline(shared, GONE));
        self.queue.end(&Error::closed());
        while let Some(message) = self.queue.with(|unread| unread.pop(&self.endpoint, shared)) {
            message.asked.iter().for_each(|asked| asked.decline(shared, GONE));
        }
    }
}

impl std::fmt::Debug for Inbox {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Inbox").field("endpoint", &self.endpoint).finish_non_exhaustive()
    }
}
