//! A message that has arrived, and answering it.

use std::sync::{Arc, Weak};
use std::time::Duration;

use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::time::Instant;

use super::receipt::PendingReceipt;
use super::sender::check_size;
use crate::cbor;
use crate::cbor::Item;
use crate::client::calls::{Call, CallOptions, Expected};
use crate::client::error::{Error, ErrorKind};
use crate::client::mail::Kept;
use crate::client::state::{ClientState, Received, ReplyTo};
use crate::protocol::send::Flags;
use crate::protocol::{Address, Contact, KeyId, Status};

/// The longest time between retries of a reply that finds no room.
const LONGEST_PAUSE: Duration = Duration::from_millis(500);

/// A message from another client.
pub struct Message {
    received: Received,
    /// For sending a reply. It is set only for a request.
    client: Weak<ClientState>,
}

impl Message {
    pub(super) fn new(received: Received, client: &Arc<ClientState>) -> Self {
        let client = if received.reply_to.is_some() { Arc::downgrade(client) } else { Weak::new() };
        Self { received, client }
    }

    /// The connection that sent it and its key, as the hub wrote them. If the message is sealed,
    /// there is a key here only if it is the one that sealed it.
    pub fn sender(&self) -> Contact {
        self.received.sender
    }

    /// Where to send something back: the sender's `k.` address, or else its number. For a sealed
    /// message from a client with a key, the hub has no say in it.
    pub fn from(&self) -> Address {
        self.received
            .sealed_by
            .filter(|_| self.received.is_proved)
            .map_or_else(|| self.received.sender.address(), Address::from)
    }

    /// The key that sealed it, which no hub can forge. `None` if it came in the clear.
    pub fn sealed_by(&self) -> Option<KeyId> {
        self.received.sealed_by
    }

    /// The sender's name from the hub's config, its certificate or its token. It is the hub's word, and need not be unique.
    pub fn sender_name(&self) -> Option<&str> {
        Some(self.received.details.as_ref()?.name.as_str()).filter(|name| !name.is_empty())
    }

    /// The sender's roles when it sent this, by the hub's word.
    pub fn sender_roles(&self) -> impl Iterator<Item = &str> {
        self.received.details.iter().flat_map(|details| details.roles.split_ascii_whitespace())
    }

    /// The name of the group that it was sent to.
    pub fn group(&self) -> Option<&str> {
        self.received.group.as_deref()
    }

    /// What was sent.
    pub fn payload(&self) -> &[u8] {
        &self.received.payload
    }

    /// What was sent, without a copy.
    pub fn into_payload(self) -> Vec<u8> {
        self.received.payload
    }

    /// The payload as a value, if it is one CBOR item. [`Item::encode`] makes such payloads.
    pub fn decode<T: DeserializeOwned>(&self) -> Result<T, cbor::Error> {
        Item::from_bytes(self.payload())?.decode()
    }

    /// Set if it comes from a [mailbox](crate::Client::mailbox). Its [`sender`](Self::sender) then has the number 0.
    pub fn kept(&self) -> Option<&Kept> {
        self.received.kept.as_deref()
    }

    /// Removes a message from its mailbox. For a live message this does nothing.
    ///
    /// It returns at once, and the library tells the hub, across reconnections too. A message that is dropped with
    /// no mark stays in the mailbox, and comes again when that is next opened.
    pub fn done(&self) {
        self.kept().iter().for_each(|kept| kept.mark(true));
    }

    /// Has a message from a mailbox come again: after 1 s, then 2 s, and so on. Its sender's later mail waits for it,
    /// unless you have taken that already. The tenth failure sets it aside. For a live message this does nothing.
    pub fn fail(&self) {
        self.kept().iter().for_each(|kept| kept.mark(false));
    }

    /// For a request, how much longer its sender waits at most. `None` for any other message.
    ///
    /// For a sealed request the sender has sealed this time too. It is an hour if the seal does not hold
    /// one.
    pub fn time_to_reply(&self) -> Option<Duration> {
        self.received
            .reply_to
            .as_ref()
            .map(|reply_to| reply_to.until.saturating_duration_since(Instant::now()))
    }

    /// Answers a request, sealed if it was. Only the first answer counts.
    pub async fn reply(&self, payload: impl AsRef<[u8]>) -> Result<(), Error> {
        self.respond(Ok(payload.as_ref()), false, || {}).await
    }

    /// Like [`reply`](Self::reply), but returns as soon as the answer is buffered. The hub may hold a good receipt back
    /// for a moment, which saves it a write. An answer of over 200 bytes may be refused with `NO_BUFFER` if its caller
    /// does not read, and is then not sent again.
    pub async fn start_reply(&self, payload: impl AsRef<[u8]>) -> Result<PendingReceipt, Error> {
        let (state, reply_to) = self.responder(payload.as_ref())?;
        let call = start_response(&state, reply_to, (Flags::NONE, payload.as_ref()), true).await?;
        *reply_to.unanswered.lock() = None;
        Ok(PendingReceipt::of_message(call))
    }

    fn responder(&self, payload: &[u8]) -> Result<(Arc<ClientState>, &ReplyTo), Error> {
        let reply_to = self.received.reply_to.as_ref();
        let reply_to =
            reply_to.ok_or_else(|| Error::refused(Status::DENIED, "the message is not a request"))?;
        let state = self.client.upgrade().ok_or_else(Error::closed)?;
        check_size(payload, state.hub_info.lock().largest_payload)?;
        Ok((state, reply_to))
    }

    /// Answers a request with a value in CBOR, as [`Sender::request_value`](crate::client::Sender::request_value) expects.
    pub async fn reply_value<T: Serialize + ?Sized>(&self, value: &T) -> Result<(), Error> {
        self.reply(Item::encode(value)?).await
    }

    /// Answers a request with an error.
    pub async fn reply_error(&self, text: &str) -> Result<(), Error> {
        self.respond(Err(text), false, || {}).await
    }

    /// Whether it waits for a confirmation and not for a reply. See [`Inbox::confirm_by_response`](crate::Inbox::confirm_by_response).
    #[cfg(feature = "cli")]
    pub(crate) fn wants_confirmation(&self) -> bool {
        self.received.reply_to.as_ref().is_some_and(|reply_to| reply_to.confirmation)
    }

    /// Sends a reply or an error. Calls `on_wait` if it has to wait for room in the requester's queue, or at once
    /// if it `is_lazy` and so waits for its receipt.
    pub(crate) async fn respond(
        &self,
        response: Result<&[u8], &str>,
        is_lazy: bool,
        on_wait: impl FnOnce(),
    ) -> Result<(), Error> {
        self.send_response(response, is_lazy, on_wait).await?;
        self.received.reply_to.iter().for_each(|reply_to| *reply_to.unanswered.lock() = None);
        Ok(())
    }

    async fn send_response(
        &self,
        response: Result<&[u8], &str>,
        is_lazy: bool,
        on_wait: impl FnOnce(),
    ) -> Result<(), Error> {
        let (flags, payload) =
            response.map_or_else(|text| (Flags::ERROR, text.as_bytes()), |reply| (Flags::NONE, reply));
        let (state, reply_to) = self.responder(payload)?;
        let attempt = async |is_lazy| {
            start_response(&state, reply_to, (flags, payload), is_lazy).await?.await.map(drop)
        };
        let mut on_wait = Some(on_wait);
        on_wait.take_if(|_| is_lazy).into_iter().for_each(|on_wait| on_wait());
        let is_full = |result: &Result<(), Error>| {
            result.as_ref().is_err_and(|error| error.kind() == ErrorKind::Refused(Status::NO_BUFFER))
        };
        let mut result = attempt(is_lazy).await;
        if !is_full(&result) {
            return result;
        }

        // The reply waits here and not at the hub, where one requester that does not read would hold up
        // the replies to all others. Each retry sends the whole reply, so only one per requester retries
        // at a time.
        on_wait.into_iter().for_each(|on_wait| on_wait());
        let lock = state.reply_locks.of(reply_to.requester);
        let Ok(_only_one) = tokio::time::timeout_at(reply_to.until, lock.lock()).await else { return result };
        let mut pause = Duration::from_millis(1);
        while is_full(&result) && Instant::now() + pause < reply_to.until {
            tokio::time::sleep(pause).await;
            result = attempt(false).await;
            pause = LONGEST_PAUSE.min(2 * pause);
        }
        result
    }
}

async fn start_response(
    state: &ClientState,
    reply_to: &ReplyTo,
    (flags, payload): (Flags, &[u8]),
    is_lazy: bool,
) -> Result<Call, Error> {
    let is_lazy = is_lazy && state.hub_info.lock().may_be_lazy(state.calls.timeout);
    let options = CallOptions::new(Expected::Sent, state.calls.timeout);
    state.calls.start(options, |frame| reply_to.write(flags, payload, is_lazy, frame)).await
}

impl std::fmt::Debug for Message {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let Received { sender, group, sealed_by, payload, .. } = &self.received;
        let mut shown = f.debug_struct("Message");
        shown.field("sender", sender).field("group", group).field("sealed_by", sealed_by);
        shown.field("bytes", &payload.len()).finish_non_exhaustive()
    }
}
