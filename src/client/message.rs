//! A message that has arrived, and answering it.

use std::sync::{Arc, Weak};
use std::time::Duration;

use serde::de::DeserializeOwned;
use tokio::time::Instant;

use super::calls::{Frame, Terms};
use super::sender::check_size;
use super::shared::Shared;
use super::{Error, ErrorKind};
use crate::cbor::{self, Item};
use crate::identity::seal::{Label, ReplyKey};
use crate::protocol::payload::Bytes;
use crate::protocol::post::{Flags, MessageId, Post};
use crate::protocol::{Address, ClientId, Contact, KeyId, Status, borrowed};

/// A message from another client.
pub struct Message {
    pub(super) sender: Contact,
    pub(super) group: Option<Arc<str>>,
    pub(super) payload: Vec<u8>,
    pub(super) sealed_by: Option<KeyId>,
    pub(super) asked: Option<Box<Asked>>,
}

impl Message {
    /// The connection that sent it and its key, as the hub wrote them. If the message is sealed,
    /// there is a key here only if it is the one that sealed it.
    pub fn sender(&self) -> Contact {
        self.sender
    }

    /// Where to send something back: the sender's `k.` address, or else its number.
    pub fn from(&self) -> Address {
        self.sender.address()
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
    pub fn time_to_reply(&self) -> Option<Duration> {
        self.asked.as_ref().map(|asked| asked.until.saturating_duration_since(Instant::now()))
    }

    /// Answers a request, sealed if it was. Only the first answer counts.
    pub async fn reply(&self, payload: impl AsRef<[u8]>) -> Result<(), Error> {
        self.answer(Flags::NONE, payload.as_ref()).await
    }

    /// Answers a request with an error.
    pub async fn reply_error(&self, text: &str) -> Result<(), Error> {
        self.answer(Flags::ERROR, text.as_bytes()).await
    }

    async fn answer(&self, flags: Flags, payload: &[u8]) -> Result<(), Error> {
        let asked = self
            .asked
            .as_ref()
            .ok_or_else(|| Error::refused(Status::DENIED, "the message is not a request"))?;
        let shared = asked.shared.upgrade().ok_or_else(Error::closed)?;
        check_size(payload, shared.session.lock().largest_payload)?;
        // A reply waits for room here and not at the hub, where one asker that does not read would
        // hold up the replies to all others.
        let mut pause = Duration::from_millis(1);
        loop {
            let call = shared
                .calls
                .start(Terms::within(shared.calls.timeout), |frame| asked.write(flags, payload, frame));
            match call.await?.await {
                Err(error)
                    if error.kind() == ErrorKind::Refused(Status::NO_BUFFER)
                        && Instant::now() + pause < asked.until =>
                {
                    tokio::time::sleep(pause).await;
                    pause = Duration::from_millis(250).min(2 * pause);
                }
                outcome => return outcome.map(drop),
            }
        }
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
        let post = Post {
            to: &to,
            id,
            flags,
            payload: Bytes(sealed.as_deref().unwrap_or(payload)),
            ..Post::default()
        };
        borrowed::write_post(frame.encoding, frame.id, &post, frame.out);
        Ok(())
    }

    pub(super) fn confirm(&self, shared: &Shared) {
        shared.calls.tell(|frame| self.write(Flags::NONE, b"", frame));
    }

    pub(super) fn decline(&self, shared: &Shared, why: &str) {
        shared.calls.tell(|frame| self.write(Flags::ERROR, why.as_bytes(), frame));
    }
}
