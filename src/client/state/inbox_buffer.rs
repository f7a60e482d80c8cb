//! The messages that have arrived for one endpoint, and that the application has not taken.

use std::sync::{Arc, Weak};

use super::credit::{Credit, CreditWindow};
use super::fair_order::FairOrder;
use super::received::Received;
use crate::client::calls::Calls;
use crate::client::mail::Mailbox;
use crate::protocol::session::SenderIndication;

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
    /// With each, the bytes of its sender's name and roles, or 0 if it shares them with the message before.
    messages: FairOrder<(Received, MessageCredit, u32)>,
    last_details: Weak<SenderIndication>,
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
    pub(crate) fn push(
        &mut self,
        message: Received,
        (weight, credit): (u64, &Credit),
        sequence: Option<u64>,
    ) -> MessageCredit {
        let new =
            message.details.as_ref().filter(|details| Arc::as_ptr(details) != self.last_details.as_ptr());
        let details = new.map_or(0, |details| {
            self.last_details = Arc::downgrade(details);
            (details.name.len() + details.roles.len()) as u32
        });
        credit.count_details(details.into());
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
        self.messages.push((message, weight, details), sender, sequence, burst);
        weight
    }

    pub(crate) fn pop(&mut self, endpoint: &str, credit: &Credit, calls: &Calls) -> Option<Received> {
        let (message, weight, details) = self.messages.pop()?;
        credit.count_details(-i64::from(details));
        match weight {
            MessageCredit::Held(weight) => credit.taken((endpoint, &mut self.window), weight, calls),
            MessageCredit::AlreadyReturned(weight) => credit.taken_early(weight),
        }
        Some(message)
    }
}
