//! The messages that have arrived for one endpoint, and that the application has not taken.

use std::sync::Arc;

use super::credit::{Credit, CreditWindow};
use super::fair_order::FairOrder;
use super::received::Received;
use crate::client::calls::Calls;
use crate::client::mail::Mailbox;

pub(crate) const ENDPOINT_CLOSED: &str = "it no longer receives at that endpoint";

/// How many of one sender's messages may be ahead of another's: normally, and at an endpoint that serves
/// requests, which can each take long.
const BURST: usize = 8;
const SERVING_BURST: usize = 2;

#[derive(Default)]
pub(crate) struct InboxBuffer {
    /// Whether the endpoint answers requests. `None` until the application opens it.
    pub(crate) serving: Option<bool>,
    /// The endpoint is shut, and only messages that the hub had queued still arrive.
    pub(crate) is_draining: bool,
    /// The weight of all the messages that have ever arrived here.
    pub(super) total_weight: u64,
    pub(crate) window: CreditWindow,
    /// Set if the inbox also gets the mail of the mailbox at its endpoint.
    pub(crate) mailbox: Option<Arc<Mailbox>>,
    messages: FairOrder<(Received, MessageCredit)>,
}

/// The flow-control credit that a message used.
#[derive(Clone, Copy)]
pub(crate) enum MessageCredit {
    /// It goes back to the hub when the message is taken.
    Held(u64),
    /// It went back at once, since the inbox was not open and might never be.
    AlreadyReturned(u64),
}

impl InboxBuffer {
    /// `sequence` identifies the ordered stream that a sealed message belongs to.
    pub(crate) fn push(&mut self, message: Received, weight: u64, sequence: Option<u64>) -> MessageCredit {
        self.total_weight += weight;
        let weight = match self.serving {
            Some(_) => {
                self.window.arrived(weight);
                MessageCredit::Held(weight)
            }
            None => MessageCredit::AlreadyReturned(weight),
        };
        let (sender, burst) =
            (message.sender.id, if self.serving == Some(true) { SERVING_BURST } else { BURST });
        self.messages.push((message, weight), sender, sequence, burst);
        weight
    }

    pub(crate) fn pop(&mut self, endpoint: &str, credit: &Credit, calls: &Calls) -> Option<Received> {
        let (message, weight) = self.messages.pop()?;
        credit.count_details(-message.bytes_of_details());
        match weight {
            MessageCredit::Held(weight) => credit.taken((endpoint, &mut self.window), weight, calls),
            MessageCredit::AlreadyReturned(weight) => credit.taken_early(weight),
        }
        Some(message)
    }
}
