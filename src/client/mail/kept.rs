//! What a message from a mailbox has that a live one has not.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use parking_lot::Mutex;
use tokio::sync::watch;
use tokio::time::Instant;

use super::mailbox::{Delivery, Mailbox};
use crate::identity::mail::Times;
use crate::protocol::mail::{MailIndication, MailRef};

/// About a message that comes from a mailbox. Get it from [`Message::kept`](crate::Message::kept).
pub struct Kept {
    mailbox: Arc<Mailbox>,
    delivery: Delivery,
    tries: u32,
    accepted_at: SystemTime,
    notice: Option<Notice>,
    /// By the hub's word.
    expires: Option<Instant>,
    sealed: Option<Times>,
    /// Set from when the application takes it until it is marked, so that a drain waits for that.
    unmarked: Mutex<Option<watch::Receiver<()>>>,
}

/// What the hub says has become of a message that this client had it keep. See [`Sender::notify`](crate::client::Sender::notify).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Notice {
    /// Its time ran out before its recipient had marked it as done.
    Expired,
    /// The operator removed it, or its mailbox was deleted.
    Purged,
    /// It is no longer delivered, because it has failed ten times or cannot be opened. The operator can retry it.
    SetAside,
    /// A newer hub has given a reason that this release does not know.
    Other,
}

/// No time from a hub or a sender is taken to be further off than this, so that sums cannot overflow.
const FURTHEST: Duration = Duration::from_hours(1000 * 366 * 24);

fn time_at(milliseconds: u64) -> SystemTime {
    SystemTime::UNIX_EPOCH + Duration::from_millis(milliseconds).min(FURTHEST)
}

impl Kept {
    pub(crate) fn new(mailbox: Arc<Mailbox>, mail: &MailRef<'_>, sealed: Option<Times>) -> Self {
        let notice = match mail.notice {
            "" => None,
            MailIndication::EXPIRED => Some(Notice::Expired),
            MailIndication::PURGED => Some(Notice::Purged),
            MailIndication::SET_ASIDE => Some(Notice::SetAside),
            _ => Some(Notice::Other),
        };
        Self {
            mailbox,
            delivery: Delivery {
                seq: mail.sequence,
                id: mail.id,
                sender_tag: mail.sender_tag,
                revision: mail.revision,
            },
            tries: mail.tries,
            accepted_at: time_at(mail.accepted_at),
            notice,
            expires: (mail.seconds_left > 0)
                .then(|| Instant::now().checked_add(Duration::from_secs(mail.seconds_left)))
                .flatten(),
            sealed,
            unmarked: Mutex::default(),
        }
    }

    /// The id that its sender gave it. Mail comes at least once, so use this together with
    /// [`Message::sealed_by`](crate::Message::sealed_by) to tell a repeat.
    pub fn id(&self) -> [u8; 16] {
        self.delivery.id.0
    }

    /// How often the hub has sent it, this time included. It may be too low after a crash of the hub.
    pub fn tries(&self) -> u32 {
        self.tries
    }

    /// When the hub accepted it, by the hub's clock.
    pub fn accepted_at(&self) -> SystemTime {
        self.accepted_at
    }

    /// When its sender sealed it, by the sender's clock. The hub cannot change this. `None` if it came in the clear.
    pub fn sealed_at(&self) -> Option<SystemTime> {
        self.sealed.map(|times| time_at(times.sent))
    }

    /// The expiry that its sender sealed with [`Sender::keep_for`](crate::client::Sender::keep_for). After this it is rejected, so
    /// its id need not be remembered any longer.
    pub fn sealed_until(&self) -> Option<SystemTime> {
        self.sealed.filter(|times| times.expires > 0).map(|times| time_at(times.expires))
    }

    /// Set if this is a notice from the hub. [`id`](Self::id) is then that of your own message, and the payload
    /// is the address of the mailbox that it was in.
    pub fn notice(&self) -> Option<Notice> {
        self.notice
    }

    /// Whether the application is to get it now. An error means that it has been rejected, and says why.
    pub(crate) fn take(&mut self, unanswered: &watch::Sender<()>) -> Result<bool, &'static str> {
        if self.expires.is_some_and(|moment| moment <= Instant::now()) || !self.mailbox.take(&self.delivery) {
            return Ok(false);
        }
        *self.unmarked.get_mut() = Some(unanswered.subscribe());
        if self.sealed_until().is_some_and(|moment| moment <= SystemTime::now()) {
            self.mailbox.reject(self.delivery.seq);
            return Err("its sender sealed an expiry that has passed; check both clocks");
        }
        Ok(true)
    }

    /// Only the first mark counts.
    pub(crate) fn mark(&self, is_done: bool) {
        // The receiver goes last, so that a drain closes the client only after the mark has been queued.
        if let Some(_unmarked) = self.unmarked.lock().take() {
            if is_done { self.mailbox.done(&self.delivery) } else { self.mailbox.fail(&self.delivery) }
        }
    }
}

impl Drop for Kept {
    fn drop(&mut self) {
        if self.unmarked.get_mut().is_some() {
            self.mailbox.release(&self.delivery);
        }
    }
}

impl std::fmt::Debug for Kept {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Kept")
            .field("id", &self.id())
            .field("tries", &self.tries)
            .field("notice", &self.notice)
            .finish_non_exhaustive()
    }
}
