//! The hub's answer to a send.

use std::pin::Pin;
use std::task::{Context, Poll};

use super::Error;
use super::calls::{Answer, Call};
use crate::protocol::message::Failures;
use crate::protocol::{ClientId, Status};

/// Says which recipients a message did not reach. For all others it is queued on a live connection.
#[derive(Clone, Debug, PartialEq, Eq)]
#[must_use = "a receipt is the only sign that a recipient was not reached"]
pub struct Receipt {
    failures: Failures,
}

impl Receipt {
    /// Whether the message was queued for every recipient.
    pub fn is_success(&self) -> bool {
        self.failures.is_empty()
    }

    /// Each recipient that was not reached, and why, in order of id.
    pub fn failures(&self) -> impl ExactSizeIterator<Item = (ClientId, Status)> {
        self.failures.iter().map(|(&recipient, &status)| (recipient, status))
    }
}

/// The [`Receipt`] of a message that is on its way. Dropping this does not stop the message.
#[derive(Debug)]
#[must_use = "a receipt is the only sign that a recipient was not reached"]
pub struct PendingReceipt(pub(super) Call);

impl Future for PendingReceipt {
    type Output = Result<Receipt, Error>;

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        Pin::new(&mut self.0).poll(cx).map(|answer| match answer? {
            Answer::Relayed(failures) => Ok(Receipt { failures }),
            _ => Err(Answer::mismatch()),
        })
    }
}
