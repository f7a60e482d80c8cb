//! The methods for mailboxes: those of [`Client`] for their owner, and those of [`Sender`] that keep a message.

use std::time::Duration;

use tokio::time::Instant;

use super::client::Client;
use super::inbox::Inbox;
use super::receipt::{PendingReceipt, Receipt};
use super::sender::{KeepOptions, Sender, check_size};
use crate::client::calls::Answer;
use crate::client::error::{Error, ErrorKind};
use crate::client::mail::{FAULT_PAUSE, KeptMessage, Patience};
use crate::protocol::mail::{DeleteMailboxRequest, JoinLastingRequest, LeaveLastingRequest, MailCardRequest};
use crate::protocol::payload::Bytes;
use crate::protocol::send::{Flags, MessageId};
use crate::protocol::{KeyId, LONGEST_TIMEOUT, Status, check_endpoint};

impl Client {
    /// Like [`inbox`](Self::inbox), and the inbox also gets the mail that the hub has kept for this client's key.
    /// The mailbox is made if there is none, and outlasts the client.
    ///
    /// Each kept message comes at least once, in order from each sender to each address, until you call
    /// [`Message::done`](crate::Message::done). Of several connections with one key, the last to open it gets the mail.
    ///
    /// ```no_run
    /// # async fn example(client: bhub::Client, obey: fn(&[u8]) -> bool) -> Result<(), bhub::Error> {
    /// let mut commands = client.mailbox().await?;
    /// loop {
    ///     let command = commands.recv().await?;
    ///     if obey(command.payload()) { command.done() } else { command.fail() }
    /// }
    /// # }
    /// ```
    pub async fn mailbox(&self) -> Result<Inbox, Error> {
        self.mailbox_at("").await
    }

    /// Like [`mailbox`](Self::mailbox), for the mailbox at this endpoint.
    pub async fn mailbox_at(&self, endpoint: &str) -> Result<Inbox, Error> {
        self.0.state().check_mailboxes()?;
        self.inbox_at(endpoint).await?.open_mailbox().await
    }

    /// Like [`mailbox_at`](Self::mailbox_at), and the inbox takes requests too, as with [`serve`](Self::serve).
    pub async fn serve_mailbox(&self, endpoint: &str) -> Result<Inbox, Error> {
        self.0.state().check_mailboxes()?;
        self.serve(endpoint).await?.open_mailbox().await
    }

    /// Waits until every mark of [`done`](crate::Message::done) or [`fail`](crate::Message::fail) is on the hub's
    /// disk. It waits through a reconnection, and has no timeout of its own.
    pub async fn flush_marks(&self) -> Result<(), Error> {
        tokio::select! {
            biased;
            flushed = self.0.state().marks.flushed() => flushed,
            error = self.closed() => Err(error),
        }
    }

    #[cfg(feature = "cli")]
    pub(crate) fn check_mailboxes(&self) -> Result<(), Error> {
        self.0.state().check_mailboxes().map(drop)
    }

    /// Deletes this key's mailbox at an endpoint, with its mail. The key's last mailbox takes its lasting
    /// memberships with it.
    pub async fn delete_mailbox(&self, endpoint: &str) -> Result<(), Error> {
        self.0.state().check_mailboxes()?;
        self.0.state().call_extended(&DeleteMailboxRequest { endpoint: endpoint.to_owned() }).await.map(drop)
    }

    /// Makes this key a lasting member of a group: its mailboxes get the group's kept messages, whether or not it is
    /// connected. It must have a mailbox. For the group's live messages, [`join`](Self::join) as well.
    pub async fn join_lasting(&self, group: &str) -> Result<(), Error> {
        self.0.state().check_mailboxes()?;
        self.0.state().call_extended(&JoinLastingRequest { group: group.to_owned() }).await.map(drop)
    }

    /// Ends a lasting membership.
    pub async fn leave_lasting(&self, group: &str) -> Result<(), Error> {
        self.0.state().check_mailboxes()?;
        self.0.state().call_extended(&LeaveLastingRequest { group: group.to_owned() }).await.map(drop)
    }
}

impl Sender {
    /// Has the hub keep each message in the recipient's [mailbox](Client::mailbox). The receipt then means that it is
    /// on the hub's disk. A key with no mailbox is an error. To a group, it goes to each lasting member.
    ///
    /// The library sends a message again while the hub or its store is away, and the hub stores it once. That goes on for the
    /// hub's repeat window, or for [`wait_for_connection`](Self::wait_for_connection) if that is set and shorter.
    /// With zero, a message that finds the hub or its store away fails at once.
    /// [`wait_for_room`](Self::wait_for_room) applies only while the owner of a full mailbox is connected, or may be reconnecting.
    /// A kept message cannot be confirmed, go to any one member, or be a request.
    pub fn keep(self) -> Self {
        Self { keep: Some(self.keep.unwrap_or_default()), ..self }
    }

    /// Like [`keep`](Self::keep), for this long and not for the hub's default. It is rounded up to seconds, and the
    /// hub refuses more than its default. For a sealed message the recipient's own clock enforces it too.
    pub fn keep_for(self, time: Duration) -> Self {
        let time = Some(time.clamp(Duration::from_secs(1), LONGEST_TIMEOUT));
        Self { keep: Some(KeepOptions { time, ..self.keep.unwrap_or_default() }), ..self }
    }

    /// Like [`keep`](Self::keep), and the hub puts a [`Notice`](crate::client::Notice) in this client's own mailbox at
    /// `endpoint` if a message expires, is purged or is set aside. That mailbox must exist.
    pub fn notify(self, endpoint: &str) -> Self {
        Self {
            keep: Some(KeepOptions { notify: Some(endpoint.into()), ..self.keep.unwrap_or_default() }),
            ..self
        }
    }

    /// [Keeps](Self::keep) a message under an id of your own. Within the hub's repeat window, a second message with
    /// that id from this key to that mailbox is not stored. All clients with no key or token count as one, so theirs must be random.
    pub async fn send_with_id(&self, id: [u8; 16], payload: impl AsRef<[u8]>) -> Result<Receipt, Error> {
        self.start_with_id(id, payload).await?.await
    }

    /// Like [`send_with_id`](Self::send_with_id), but returns as soon as the message is buffered, as [`start`](Self::start) does.
    pub async fn start_with_id(
        &self,
        id: [u8; 16],
        payload: impl AsRef<[u8]>,
    ) -> Result<PendingReceipt, Error> {
        let (state, id, payload) = (self.client.state(), Bytes(id), payload.as_ref());
        let KeepOptions { time, notify } = self.keep.clone().unwrap_or_default();
        if self.flags.has(Flags::CONFIRM | Flags::ANY) || self.to.client().is_some() {
            let text = "a kept message goes to a key or to a whole group, and cannot be confirmed";
            return Err(Error::new(ErrorKind::Setup, text));
        }
        notify.as_deref().map(check_endpoint).transpose()?;
        let window = state.check_mailboxes()?;
        check_size(payload, state.hub_info.lock().largest_payload)?;
        let for_hub = self.wait_for_connection.map_or(window, |wait| wait.min(window));
        let keep = time.map(|time| time.as_millis().div_ceil(1000) as u64);
        let payload = match self.to.key().filter(|_| !self.flags.has(Flags::CLEAR)) {
            Some(owner) => self.seal(owner, id, keep, payload, for_hub).await?,
            None => payload.to_vec(),
        };
        let (patience, _client) = (Patience::new(for_hub, self.wait, window), Box::new(self.client.clone()));
        let message = KeptMessage { id, flags: self.flags, keep, notify, payload, patience, _client };
        state.outgoing.start(&state.calls, &self.to, message).await.map(PendingReceipt::of_message)
    }

    async fn seal(
        &self,
        owner: KeyId,
        id: MessageId,
        keep: Option<u64>,
        payload: &[u8],
        patience: Duration,
    ) -> Result<Vec<u8>, Error> {
        let state = self.client.state();
        let owner = match state.mail_owners.get(owner) {
            Some(known) => known,
            None => state.mail_owners.accept_card(&Box::pin(self.lasting_card(patience)).await?, owner)?,
        };
        owner.seal((state.mail_sealing_key(), state.key.is_some()), id, self.to.endpoint(), keep, payload)
    }

    /// Asks until the hub and its store answer, for `patience` at most.
    async fn lasting_card(&self, patience: Duration) -> Result<Vec<u8>, Error> {
        let (state, deadline) = (self.client.state(), Instant::now() + patience);
        loop {
            let error = match state.call_extended(&MailCardRequest { to: self.to.to_string() }).await {
                Ok(Answer::Card(card)) => return Ok(card),
                Ok(_) => return Err(Answer::mismatch()),
                Err(error)
                    if error.kind() == ErrorKind::Refused(Status::UNSUPPORTED)
                        && state.check_mailboxes().is_ok() =>
                {
                    let text =
                        "the mailbox's owner cannot open sealed messages; send in the clear (Sender::clear)";
                    return Err(Error::refused(Status::UNSUPPORTED, text));
                }
                Err(error) => error.in_doubt(false),
            };
            let pause = match error.kind() {
                ErrorKind::Disconnected | ErrorKind::Timeout => Duration::from_millis(10),
                _ if error.is_temporary_refusal() => FAULT_PAUSE,
                _ => return Err(error),
            };
            let again = async {
                tokio::time::sleep(pause).await;
                state.calls.reconnected().await
            };
            if !matches!(tokio::time::timeout_at(deadline, again).await, Ok(Ok(()))) {
                return Err(error);
            }
        }
    }
}
