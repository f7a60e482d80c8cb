//! A message that has arrived, and answering it.

use std::collections::HashMap;
use std::sync::{Arc, Weak};
use std::time::Duration;

use parking_lot::Mutex;
use serde::de::DeserializeOwned;
use tokio::time::Instant;

use super::calls::{Expected, Frame, Terms};
use super::sender::check_size;
use super::shared::Shared;
use super::{Error, ErrorKind};
use crate::cbor::{self, Item};
use crate::identity::seal::{Label, ReplyKey};
use crate::protocol::payload::Bytes;
use crate::protocol::send::{Flags, MessageId, SendRequestRef};
use crate::protocol::{Address, ClientId, Contact, KeyId, Status, borrowed};

/// The pause between tries of a reply that finds no room doubles up to this.
const LONGEST_PAUSE: Duration = Duration::from_millis(500);

/// A message from another client.
pub struct Message {
    pub(super) sender: Contact,
    pub(super) group: Option<Arc<str>>,
    pub(super) payload: Vec<u8>,
    pub(super) sealed_by: Option<KeyId>,
    /// The seal says that its key is the sender's address.
    pub(super) is_proved: bool,
    pub(super) asked: Option<Box<Asked>>,
}

impl Message {
    /// The connection that sent it and its key, as the hub wrote them. If the message is sealed,
    /// there is a key here only if it is the one that sealed it.
    pub fn sender(&self) -> Contact {
        self.sender
    }

    /// Where to send something back: the sender's `k.` address, or else its number. For a sealed
    /// message from a client with a key, the hub has no say in it.
    pub fn from(&self) -> Address {
        self.sealed_by.filter(|_| self.is_proved).map_or_else(|| self.sender.address(), Address::from)
    }

    /// The key that sealed it, which no hub can forge. `None` if it came in the clear.
    pub fn sealed_by(&self) -> Option<KeyId> {
        self.sealed_by
    }

    /// The name of the group that it was sent to.
    pub fn group(&self) -> Option<&str> {
        self.group.as_deref()
    }

    /// What was sent.
    pub fn payload(&self) -> &[u8] {
        &self.payload
    }

    /// What was sent, without a copy.
    pub fn into_payload(self) -> Vec<u8> {
        self.payload
    }

    /// The payload as a value, if it is one CBOR item. [`Item::encode`] makes such payloads.
    pub fn decode<T: DeserializeOwned>(&self) -> Result<T, cbor::Error> {
        Item::from_bytes(self.payload())?.decode()
    }

    /// For a request, how much longer its sender waits at most. `None` for any other message.
    ///
    /// For a sealed request this is the sender's own word, or an hour if its seal does not say.
    pub fn time_to_reply(&self) -> Option<Duration> {
        self.asked.as_ref().map(|asked| asked.until.saturating_duration_since(Instant::now()))
    }

    /// Answers a request, sealed if it was. Only the first answer counts.
    pub async fn reply(&self, payload: impl AsRef<[u8]>) -> Result<(), Error> {
        self.respond(Ok(payload.as_ref()), || {}).await
    }

    /// Answers a request with an error.
    pub async fn reply_error(&self, text: &str) -> Result<(), Error> {
        self.respond(Err(text), || {}).await
    }

    /// Sends a reply or an error. Calls `on_wait` if that has to wait for room in the asker's queue.
    pub(crate) async fn respond(
        &self,
        response: Result<&[u8], &str>,
        on_wait: impl FnOnce(),
    ) -> Result<(), Error> {
        let (flags, payload) =
            response.map_or_else(|text| (Flags::ERROR, text.as_bytes()), |reply| (Flags::NONE, reply));
        let asked = self
            .asked
            .as_ref()
            .ok_or_else(|| Error::refused(Status::DENIED, "the message is not a request"))?;
        let shared = asked.shared.upgrade().ok_or_else(Error::closed)?;
        check_size(payload, shared.session.lock().largest_payload)?;
        let terms = Terms::new(Expected::Sent, shared.calls.timeout);
        let attempt = async || {
            shared.calls.start(terms, |frame| asked.write(flags, payload, frame)).await?.await.map(drop)
        };
        let is_full = |outcome: &Result<(), Error>| {
            outcome.as_ref().is_err_and(|error| error.kind() == ErrorKind::Refused(Status::NO_BUFFER))
        };
        let mut outcome = attempt().await;
        if !is_full(&outcome) {
            return outcome;
        }

        // A reply waits for room here and not at the hub, where one asker that does not read would
        // hold up the replies to all others. Each try sends it whole, so only one to an asker tries at a time.
        on_wait();
        let turn = shared.reply_turns.of(asked.asker);
        let Ok(_only_one) = tokio::time::timeout_at(asked.until, turn.lock()).await else { return outcome };
        let mut pause = Duration::from_millis(1);
        while is_full(&outcome) && Instant::now() + pause < asked.until {
            tokio::time::sleep(pause).await;
            outcome = attempt().await;
            pause = LONGEST_PAUSE.min(2 * pause);
        }
        outcome
    }
}

/// A lock for each asker whose replies wait for room.
#[derive(Default)]
pub(super) struct ReplyTurns(Mutex<HashMap<ClientId, Weak<tokio::sync::Mutex<()>>>>);

impl ReplyTurns {
    fn of(&self, asker: ClientId) -> Arc<tokio::sync::Mutex<()>> {
        let mut turns = self.0.lock();
        turns.get(&asker).and_then(Weak::upgrade).unwrap_or_else(|| {
            if turns.len() == turns.capacity() {
                turns.retain(|_, turn| turn.strong_count() > 0);
            }
            let turn = Arc::default();
            turns.insert(asker, Arc::downgrade(&turn));
            turn
        })
    }
}

impl std::fmt::Debug for Message {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let Self { sender, group, sealed_by, payload, .. } = self;
        let mut shown = f.debug_struct("Message");
        shown.field("sender", sender).field("group", group).field("sealed_by", sealed_by);
        shown.field("bytes", &payload.len()).finish_non_exhaustive()
    }
}

/// What it takes to respond to a message.
pub(super) struct Asked {
    pub(super) shared: Weak<Shared>,
    pub(super) asker: ClientId,
    /// The asker's own endpoint, which a Spot client needs back.
    pub(super) return_to: String,
    pub(super) id: MessageId,
    pub(super) until: Instant,
    /// The library responds, and not the application.
    pub(super) confirmation: bool,
    pub(super) replies: Option<ReplyKey>,
}

impl Asked {
    fn write(&self, flags: Flags, payload: &[u8], frame: &mut Frame<'_>) -> Result<(), Error> {
        let (id, flags) = (self.id, flags | Flags::RESPONSE | Flags::CLEAR.when(self.replies.is_none()));
        let sealed = self.replies.as_ref().map(|key| key.seal(Label { id, flags, endpoint: "" }, payload));
        let sealed = sealed
            .map(|sealed| sealed.ok_or_else(|| Error::new(ErrorKind::Seal, "the reply cannot be sealed")))
            .transpose()?;
        let to = if self.return_to.is_empty() {
            self.asker.to_string()
        } else {
            format!("{}/{}", self.asker, self.return_to)
        };
        let post = SendRequestRef {
            to: &to,
            id,
            flags,
            payload: Bytes(sealed.as_deref().unwrap_or(payload)),
            ..SendRequestRef::default()
        };
        borrowed::write_send(frame.encoding, frame.id, &post, frame.out);
        Ok(())
    }

    pub(super) fn confirm(&self, shared: &Shared) {
        shared.calls.tell(|frame| self.write(Flags::NONE, b"", frame));
    }

    pub(super) fn decline(&self, shared: &Shared, why: &str) {
        shared.calls.tell(|frame| self.write(Flags::ERROR, why.as_bytes(), frame));
    }
}
