//! A message that has arrived, and what is needed to respond to it.

use std::sync::Arc;

use parking_lot::Mutex;
use tokio::time::Instant;

use crate::client::calls::{Calls, FrameWriter};
use crate::client::error::{Error, ErrorKind};
use crate::client::mail::Kept;
use crate::identity::seal::{Label, ReplyKey};
use crate::protocol::payload::Bytes;
use crate::protocol::send::{Flags, MessageId, SendRequestRef};
use crate::protocol::session::SenderIndication;
use crate::protocol::{ClientId, Contact, KeyId, borrowed};

pub(crate) struct Received {
    pub(crate) sender: Contact,
    /// The sender's name and roles, by the hub's word.
    pub(crate) details: Option<Arc<SenderIndication>>,
    pub(crate) group: Option<Arc<str>>,
    pub(crate) payload: Vec<u8>,
    pub(crate) sealed_by: Option<KeyId>,
    /// The sender has sealed a statement that `sealed_by` is its address, and not a temporary key.
    pub(crate) is_proved: bool,
    pub(crate) reply_to: Option<Box<ReplyTo>>,
    /// Set for a message from a mailbox.
    pub(crate) kept: Option<Box<Kept>>,
}

/// What is needed to respond to a message.
pub(crate) struct ReplyTo {
    pub(crate) requester: ClientId,
    /// The requester's own endpoint, which the response must name for a Spot client.
    pub(crate) return_to: String,
    pub(crate) id: MessageId,
    pub(crate) until: Instant,
    /// The sender wants a confirmation, which the library sends, and not a reply from the application.
    pub(crate) confirmation: bool,
    pub(crate) replies: Option<ReplyKey>,
    /// A receiver of `ClientState::unanswered`. It is dropped when a response has been sent.
    pub(crate) unanswered: Mutex<Option<tokio::sync::watch::Receiver<()>>>,
}

impl ReplyTo {
    /// Writes a response, sealed if the message was.
    pub(crate) fn write(
        &self,
        flags: Flags,
        payload: &[u8],
        is_lazy: bool,
        frame: &mut FrameWriter<'_>,
    ) -> Result<(), Error> {
        let (id, flags) = (self.id, flags | Flags::RESPONSE | Flags::CLEAR.when(self.replies.is_none()));
        let sealed = self.replies.as_ref().map(|key| key.seal(Label { id, flags, endpoint: "" }, payload));
        let sealed = sealed
            .map(|sealed| sealed.ok_or_else(|| Error::new(ErrorKind::Seal, "the reply cannot be sealed")))
            .transpose()?;
        let to = if self.return_to.is_empty() {
            self.requester.to_string()
        } else {
            format!("{}/{}", self.requester, self.return_to)
        };
        let send = SendRequestRef {
            to: &to,
            id,
            flags,
            is_lazy,
            payload: Bytes(sealed.as_deref().unwrap_or(payload)),
            ..SendRequestRef::default()
        };
        borrowed::write_send(frame.encoding, frame.id, &send, frame.out);
        Ok(())
    }

    pub(crate) fn confirm(&self, calls: &Calls) {
        calls.send_internal(|frame| self.write(Flags::NONE, b"", true, frame));
    }

    pub(crate) fn decline(&self, calls: &Calls, why: &str) {
        calls.send_internal(|frame| self.write(Flags::ERROR, why.as_bytes(), true, frame));
    }
}
