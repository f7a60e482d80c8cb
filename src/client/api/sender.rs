//! Sending to one address, with options.

use std::sync::Arc;
use std::time::Duration;

use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::time::Instant;

use super::handle::Handle;
use super::receipt::{PendingReceipt, Receipt};
use crate::cbor::Item;
use crate::client::calls::{Answer, Call, CallOptions, Calls, Expected, WaitingSend};
use crate::client::error::{Error, ErrorKind};
use crate::client::state::core_only_error;
use crate::identity::seal::Label;
use crate::protocol::lists::Failures;
use crate::protocol::payload::Bytes;
use crate::protocol::send::{Flags, LONGEST_WAIT, SendRequestRef};
use crate::protocol::{
    Address, ClientId, LONGEST_TIMEOUT, MAX_RELAY_BYTES, MAX_RELAY_RECIPIENTS, Status, borrowed,
};
use crate::random::random;

/// The pause between tries at a core-only hub doubles from the first of these to the second.
const FIRST_RETRY: Duration = Duration::from_millis(1);
const LONGEST_RETRY: Duration = Duration::from_millis(100);

/// Sends to one address. Get one from [`Client::to`](crate::Client::to), and use it any number of times.
///
/// ```
/// # #[cfg(not(feature = "hub"))] fn main() {}
/// # #[cfg(feature = "hub")]
/// # #[tokio::main(flavor = "current_thread")]
/// # async fn main() -> Result<(), bhub::Error> {
/// # let (near, far) = tokio::io::duplex(4096);
/// # tokio::spawn(bhub::hub::Hub::default().serve(far, Default::default()));
/// # let client = bhub::Client::builder().connect_over(near).await?;
/// # let (collector, _inbox) = (client.address(), client.inbox().await?);
/// let sender = client.to(&collector).wait_for_room(std::time::Duration::from_secs(30));
/// let mut under_way = Vec::new();
/// for reading in 0..100 {
///     under_way.push(sender.start(reading.to_string()).await?);
/// }
/// for receipt in under_way {
///     assert_eq!(receipt.await?.reached(), 1);
/// }
/// # Ok(())
/// # }
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct Sender {
    pub(super) client: Handle,
    pub(super) to: Address,
    pub(super) flags: Flags,
    pub(super) wait: Duration,
    pub(super) skips_stalled: bool,
    pub(super) timeout: Duration,
    /// Unless it is set, a live message does not wait, and a kept one waits for the hub's repeat window.
    pub(super) wait_for_connection: Option<Duration>,
    /// Set if messages are to be kept.
    pub(super) keep: Option<KeepOptions>,
}

#[derive(Clone, Debug, Default)]
pub(super) struct KeepOptions {
    pub(super) time: Option<Duration>,
    pub(super) notify: Option<Arc<str>>,
}

impl Sender {
    pub(super) fn new(client: Handle, to: Address) -> Self {
        let (flags, timeout) = (Flags::CLEAR.when(to.key().is_none()), client.state().calls.timeout);
        Self {
            client,
            to,
            flags,
            wait: Duration::ZERO,
            skips_stalled: false,
            timeout,
            wait_for_connection: None,
            keep: None,
        }
    }

    /// Does not seal messages to a `k.` address. Those to a number or a group never are.
    pub fn clear(self) -> Self {
        Self { flags: self.flags | Flags::CLEAR, ..self }
    }

    /// Sends each message to one member of the group, in rotation, and not to all.
    pub fn any_member(self) -> Self {
        Self { flags: self.flags | Flags::ANY, ..self }
    }

    /// Lets a message wait this long, an hour at most, for room in a full queue. Order is kept.
    ///
    /// Messages to a group then go at the pace of its slowest member; see [`skip_stalled`](Self::skip_stalled).
    pub fn wait_for_room(self, wait: Duration) -> Self {
        Self { wait: wait.min(Duration::from_millis(LONGEST_WAIT.into())), ..self }
    }

    /// Does not [wait for room](Self::wait_for_room) at a member of the group that has taken nothing
    /// for 2 s, so that it does not stop the messages to the others. The receipt names it as missed.
    /// A hub of release 0.1.0 waits all the same.
    pub fn skip_stalled(self) -> Self {
        Self { skips_stalled: self.to.group().is_some(), ..self }
    }

    /// While the client is reconnecting, holds a message this long for the connection to come back.
    /// A message that was already on its way is still not sent twice.
    ///
    /// A message to a number is never held, because after a restart of the hub that number may be another client's.
    pub fn wait_for_connection(self, wait: Duration) -> Self {
        let wait = if self.to.client().is_some() { Duration::ZERO } else { wait.min(LONGEST_TIMEOUT) };
        Self { wait_for_connection: Some(wait), ..self }
    }

    /// Gives the receipt only once the recipient's program has taken the message. A whole group
    /// cannot confirm.
    pub fn confirm(self) -> Self {
        Self { flags: self.flags | Flags::CONFIRM, ..self }
    }

    /// How long a reply or confirmation may take, an hour at most. Default: the client's timeout.
    pub fn timeout(self, timeout: Duration) -> Self {
        Self { timeout, ..self }
    }

    /// Sends a message, and gives its receipt. See [`Client::send`](crate::Client::send).
    pub async fn send(&self, payload: impl AsRef<[u8]>) -> Result<Receipt, Error> {
        self.start(payload).await?.await
    }

    /// Returns as soon as the message is buffered, so that one task can have many in flight. They arrive
    /// in the order in which they were started.
    pub async fn start(&self, payload: impl AsRef<[u8]>) -> Result<PendingReceipt, Error> {
        if self.keep.is_some() {
            // All senders with no key share one set of ids, so whoever could guess the next could have it dropped as a repeat.
            return Box::pin(self.start_with_id(random(), payload.as_ref())).await;
        }
        if !self.client.state().is_core_only() {
            return self.start_call(self.flags, payload.as_ref()).await.map(PendingReceipt::of_message);
        }
        let plain = self.flags == Flags::CLEAR && self.to.endpoint().is_empty();
        let to = self.to.client().filter(|_| plain).ok_or_else(core_only_error)?;
        if self.wait.is_zero() {
            return Ok(start_relay(&self.client.state().calls, &[to], payload.as_ref())
                .await?
                .for_one_recipient());
        }
        Box::pin(self.relay_when_there_is_room(to, payload.as_ref())).await
    }

    /// A core-only hub cannot hold a message, so it is sent again until the queue takes it. This returns only
    /// then, so that no later message overtakes it.
    async fn relay_when_there_is_room(&self, to: ClientId, payload: &[u8]) -> Result<PendingReceipt, Error> {
        let (deadline, mut pause) = (Instant::now() + self.wait, FIRST_RETRY);
        loop {
            match start_relay(&self.client.state().calls, &[to], payload).await?.for_one_recipient().await {
                Err(error)
                    if error.kind() == ErrorKind::Refused(Status::NO_BUFFER) && Instant::now() < deadline =>
                {
                    tokio::time::sleep_until(deadline.min(Instant::now() + pause)).await;
                    pause = LONGEST_RETRY.min(2 * pause);
                }
                receipt => {
                    let answer = receipt.map(|_| Answer::Sent(1, Failures::new()));
                    return Ok(PendingReceipt::of_message(Call::finished(answer)));
                }
            }
        }
    }

    /// Sends a request, and gives the reply. An error reply is an [`ErrorKind::Remote`].
    pub async fn request(&self, payload: impl AsRef<[u8]>) -> Result<Vec<u8>, Error> {
        if self.keep.is_some() {
            return Err(Error::new(
                ErrorKind::Setup,
                "a request cannot be kept; have the recipient keep a message for you in return",
            ));
        }
        if self.client.state().is_core_only() {
            return Err(core_only_error());
        }
        let flags = Flags(self.flags.0 & !Flags::CONFIRM.0)
            | Flags::REQUEST
            | Flags::ANY.when(self.to.group().is_some());
        match self.start_call(flags, payload.as_ref()).await?.await? {
            Answer::Reply(reply) => Ok(reply),
            _ => Err(Answer::mismatch()),
        }
    }

    /// Sends a value in CBOR. The recipient reads it with [`Message::decode`](crate::Message::decode).
    pub async fn send_value<T: Serialize + ?Sized>(&self, value: &T) -> Result<Receipt, Error> {
        self.send(Item::encode(value)?).await
    }

    /// Sends a request that is a value in CBOR, and decodes the reply as one.
    pub async fn request_value<T: Serialize + ?Sized, R: DeserializeOwned>(
        &self,
        value: &T,
    ) -> Result<R, Error> {
        let reply = self.request(Item::encode(value)?).await?;
        let decoded = Item::from_bytes(reply).and_then(|reply| reply.decode());
        decoded.map_err(|error| Error::from(error).in_doubt(true))
    }

    async fn start_call(&self, flags: Flags, payload: &[u8]) -> Result<Call, Error> {
        let (wait, mut deadline) = (self.wait_for_connection.unwrap_or_default(), None);
        loop {
            let error = match self.try_start_call(flags, payload).await {
                Err(error) if error.kind() == ErrorKind::Disconnected && !wait.is_zero() => error,
                started => return started,
            };
            let deadline = *deadline.get_or_insert_with(|| Instant::now() + wait);
            let reconnected = self.client.state().calls.reconnected();
            Box::pin(tokio::time::timeout_at(deadline, reconnected)).await.unwrap_or(Err(error))?;
        }
    }

    async fn try_start_call(&self, flags: Flags, payload: &[u8]) -> Result<Call, Error> {
        let state = self.client.state();
        let hub = *state.hub_info.lock();
        let largest_payload = hub.largest_payload;
        check_size(payload, largest_payload)?;
        let context = match self.to.key().filter(|_| !flags.has(Flags::CLEAR)) {
            Some(key) => Some(state.seal_context(&self.to, key, flags.has(Flags::REQUEST)).await?),
            None => None,
        };

        let awaits_reply = flags.has(Flags::REQUEST | Flags::CONFIRM);
        let ttl =
            if awaits_reply { self.timeout.as_millis().clamp(1, LONGEST_WAIT.into()) as u32 } else { 0 };
        let timeout =
            self.wait + if awaits_reply { Duration::from_millis(ttl.into()) } else { state.calls.timeout };
        let waiting =
            (!self.wait.is_zero()).then(|| WaitingSend::new(&self.to, payload.len(), largest_payload));
        let options = CallOptions { expected: Expected::Sent, timeout, waiting, awaits_reply };
        let send = SendRequestRef {
            to: self.to.as_str(),
            flags,
            wait: self.wait.as_millis() as u32,
            skips_stalled: self.skips_stalled,
            ttl,
            // The response says more than the receipt, but only the receipt frees a place among the messages that may wait.
            is_lazy: awaits_reply && waiting.is_none() && hub.may_be_lazy(timeout),
            ..SendRequestRef::default()
        };
        let started = state.calls.start(options, |frame| {
            if context.is_some() {
                frame.stamp(ttl, state.key.is_some());
            }
            let id = if awaits_reply || context.is_some() { frame.message_id } else { Bytes::default() };
            // Sealed under the buffer's lock, because the recipient accepts sealed messages only in order.
            let label = Label { id, flags, endpoint: self.to.endpoint() };
            let sealed = context.as_ref().map(|context| context.seal(label, payload)).transpose()?;
            let (payload, card) =
                sealed.as_ref().map_or((payload, None), |(payload, card, _)| (payload, Some(*card)));
            borrowed::write_send(
                frame.encoding,
                frame.id,
                &SendRequestRef { id, card, payload: Bytes(payload), ..send },
                frame.out,
            );
            frame.sealed = sealed.map(|(.., sealed)| Box::new(sealed));
            Ok(())
        });
        started.await
    }
}

/// Refuses an oversized payload here, because the hub would close the connection for its frame.
pub(super) fn check_size(payload: &[u8], largest: usize) -> Result<(), Error> {
    if payload.len() > largest {
        Err(Error::refused(Status::TOO_LONG, format_args!("this hub carries {largest} bytes at most")))
    } else {
        Ok(())
    }
}

pub(super) async fn start_relay(
    calls: &Calls,
    to: &[ClientId],
    payload: &[u8],
) -> Result<PendingReceipt, Error> {
    if payload.len() > MAX_RELAY_BYTES || to.len() > MAX_RELAY_RECIPIENTS {
        return Err(Error::refused(
            Status::TOO_LONG,
            "a relay carries 1024 bytes at most, to 255 recipients at most",
        ));
    }
    let call = calls.start(CallOptions::new(Expected::Relayed, calls.timeout), |frame| {
        borrowed::write_request(frame.encoding, frame.id, to, payload, frame.out);
        Ok(())
    });
    Ok(PendingReceipt::of_relay(call.await?, to))
}
