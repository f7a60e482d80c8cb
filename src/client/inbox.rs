//! The messages for one endpoint, until the application takes them.

use std::future::poll_fn;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use super::message::Asked;
use super::queue::Queue;
use super::shared::Endpoint;
use super::{Client, Error, ErrorKind, Message};
use crate::protocol::check_endpoint;
use crate::protocol::session::{OpenRequest, ShutRequest};

pub(super) const GONE: &str = "it no longer receives at that endpoint";

/// The messages for one endpoint.
///
/// None is ever dropped while the inbox lasts. When a client's inboxes and watches together hold
/// [`inbox_limit`](super::Builder::inbox_limit), the hub holds back the rest and in time refuses
/// senders. The client's own calls are still answered.
///
/// Dropping it closes the endpoint. Senders that await a reply or confirmation are told.
pub struct Inbox {
    client: Client,
    endpoint: String,
    queue: Arc<Queue<Message>>,
    /// Confirmations that wait for [`Self::confirm_taken`], if they are being held.
    held: Option<Vec<Asked>>,
}

impl Inbox {
    pub(super) async fn open(client: &Client, endpoint: &str, serving: bool) -> Result<Self, Error> {
        check_endpoint(endpoint)?;
        let shared = client.shared();
        let queue = {
            let mut subscriptions = shared.subscriptions.lock();
            let entry = subscriptions.inboxes.entry(endpoint.to_owned());
            let entry = entry.or_insert_with(|| Endpoint { queue: Arc::default(), serving: None });
            if entry.serving.is_some() {
                return Err(Error::new(
                    ErrorKind::Setup,
                    format!("this client has an inbox for the endpoint \"{endpoint}\" already"),
                ));
            }
            entry.serving = Some(serving);
            entry.queue.clone()
        };
        let inbox = Self { client: client.clone(), endpoint: endpoint.to_owned(), queue, held: None };
        if serving || !endpoint.is_empty() || !shared.is_core_only() {
            shared.ask_beyond_core(&OpenRequest { endpoint: endpoint.to_owned(), serving }).await?;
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
        let (mut message, weight) = ready!(self.queue.poll_pop(cx))?;
        let shared = self.client.shared();
        shared.credit.taken(weight, &shared.calls);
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
        if !shared.is_core_only() {
            shared.calls.tell(|frame| frame.write(&ShutRequest { endpoint: self.endpoint.clone() }));
        }
        self.held.iter().flatten().for_each(|asked| asked.decline(shared, GONE));
        for (message, weight) in self.queue.abandon() {
            message.asked.iter().for_each(|asked| asked.decline(shared, GONE));
            shared.credit.taken(weight, &shared.calls);
        }
    }
}

impl std::fmt::Debug for Inbox {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Inbox").field("endpoint", &self.endpoint).finish_non_exhaustive()
    }
}
