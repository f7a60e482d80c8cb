//! The hub's answer to a send.

use std::collections::BTreeMap;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use crate::client::calls::{Answer, Call};
use crate::client::error::Error;
use crate::protocol::lists::Failures;
use crate::protocol::{ClientId, KeyId, Status, repeated_ids};

/// Says whom a message reached. For them it is queued on a live connection, or confirmed or on the
/// hub's disk if that was asked for.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Receipt {
    reached: u64,
    failures: Failures,
    missed_keys: BTreeMap<KeyId, Status>,
    is_repeat: bool,
}

impl Receipt {
    fn new(reached: u64, failures: Failures) -> Self {
        Self { reached, failures, missed_keys: BTreeMap::new(), is_repeat: false }
    }

    /// Whether no recipient was missed. Only a group or a relay can miss some and not be an error.
    pub fn is_success(&self) -> bool {
        self.failures.is_empty() && self.missed_keys.is_empty()
    }

    /// How many recipients were reached.
    pub fn reached(&self) -> u64 {
        self.reached
    }

    /// Each recipient that was not reached, and why, in order of number. In a cluster, one with
    /// `CONNECTION_ERROR` may have got the message all the same.
    pub fn failures(&self) -> impl ExactSizeIterator<Item = (ClientId, Status)> {
        self.failures.iter().map(|(&recipient, &status)| (recipient, status))
    }

    /// For a kept message to a group, each member with a key that was not reached, and why. `NO_SERVICE` means that
    /// it has no mailbox there. Sending again with the same id reaches only these.
    pub fn missed_keys(&self) -> impl ExactSizeIterator<Item = (KeyId, Status)> {
        self.missed_keys.iter().map(|(&key, &status)| (key, status))
    }

    /// For a kept message, whether the hub had accepted its id before, and so has not stored it again.
    pub fn is_repeat(&self) -> bool {
        self.is_repeat
    }
}

/// The [`Receipt`] of a message that is on its way. Dropping this does not stop the message.
#[derive(Debug)]
#[must_use = "this is the only sign that a recipient was not reached"]
pub struct PendingReceipt {
    call: Call,
    /// How many recipients a relay names.
    recipients: usize,
    /// The second and later mentions of the recipients that it names more than once.
    repeats: Vec<ClientId>,
    /// The relay stands for a send to one recipient, so a failure is an error and not a receipt.
    failure_is_error: bool,
}

impl PendingReceipt {
    pub(super) fn of_message(call: Call) -> Self {
        Self::of_relay(call, &[])
    }

    pub(super) fn of_relay(call: Call, to: &[ClientId]) -> Self {
        Self { call, recipients: to.len(), repeats: repeated_ids(to), failure_is_error: false }
    }

    pub(super) fn for_one_recipient(self) -> Self {
        Self { failure_is_error: true, ..self }
    }
}

impl Future for PendingReceipt {
    type Output = Result<Receipt, Error>;

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        Poll::Ready(match ready!(Pin::new(&mut self.call).poll(cx))? {
            Answer::Relayed(failures) => match failures.values().next().filter(|_| self.failure_is_error) {
                Some(&status) => Err(Error::refused(status, "the recipient was not reached")),
                None => {
                    let missed =
                        failures.len() + self.repeats.iter().filter(|id| failures.contains_key(id)).count();
                    Ok(Receipt::new(self.recipients.saturating_sub(missed) as u64, failures))
                }
            },
            Answer::Sent(reached, failures) => Ok(Receipt::new(reached, failures)),
            Answer::Kept(kept) => Ok(Receipt {
                missed_keys: kept.missed_keys,
                is_repeat: kept.repeat,
                ..Receipt::new(kept.reached, kept.failures)
            }),
            Answer::Reply(_) => Ok(Receipt::new(1, Failures::new())),
            _ => Err(Answer::mismatch()),
        })
    }
}
