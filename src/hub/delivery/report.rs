//! How a deferred destination tells a sender what became of its block.

use std::borrow::Cow;
use std::hash::Hash;
use std::sync::Arc;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use crate::hub::refusal::Refusal;
use crate::hub::state::ClientHandle;
use crate::protocol::lists::Failures;
use crate::protocol::{ClientId, Status};

/// What became of one block. Hubs send this to each other, so the serialized names are fixed.
#[derive(Debug, Default, Serialize, Deserialize)]
pub(crate) struct DeliveryResult {
    /// How many recipients took it.
    pub(crate) reached: u64,
    /// The recipients that did not.
    pub(crate) failures: Failures,
    /// The reason for the last failure.
    pub(crate) why: Cow<'static, str>,
}

impl DeliveryResult {
    pub(crate) fn all_refused(recipients: &[ClientId], Refusal(status, why): Refusal) -> Self {
        let failures = recipients.iter().map(|&recipient| (recipient, status)).collect();
        Self { reached: 0, failures, why: why.into() }
    }
}

/// One of the routes of one deferred destination.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) struct Route {
    /// The destination's index among the hub's deferred destinations.
    pub(super) destination: u8,
    /// The destination's own number for the route.
    pub(super) number: u16,
}

pub(super) struct Report {
    /// The sender's serial number for the block.
    pub(super) serial: u64,
    pub(super) route: Route,
    /// An error means that the result will never be known.
    pub(super) result: Result<DeliveryResult, Refusal>,
}

/// The reports that have come for one sender, and that its task has not yet read.
pub(super) struct Reports {
    unread: Mutex<Vec<Report>>,
    sender: Arc<ClientHandle>,
}

impl Reports {
    pub(super) fn new(sender: Arc<ClientHandle>) -> Arc<Self> {
        Arc::new(Self { unread: Mutex::default(), sender })
    }

    pub(super) fn take(&self) -> Vec<Report> {
        std::mem::take(&mut self.unread.lock())
    }
}

/// Identifies one offer, so that its report finds its way back to the sender.
#[derive(Clone, Copy)]
pub(super) struct ReportAddress<'a> {
    pub(super) reports: &'a Arc<Reports>,
    pub(super) serial: u64,
    pub(super) route: Route,
}

/// Reports the result of one block, from any thread. The sender gets no receipt until then.
/// If it is dropped unused, the sender is told that the result is unknown.
#[must_use]
pub(crate) struct Reporter {
    /// `None` once it has reported.
    reports: Option<Arc<Reports>>,
    serial: u64,
    route: Route,
}

impl Reporter {
    pub(super) fn new(ReportAddress { reports, serial, route }: ReportAddress<'_>) -> Self {
        Self { reports: Some(reports.clone()), serial, route }
    }

    /// An error means that the result will never be known. The sender is told it for each recipient.
    pub(crate) fn report(mut self, result: Result<DeliveryResult, Refusal>) {
        self.send(result);
    }

    fn send(&mut self, result: Result<DeliveryResult, Refusal>) {
        let Some(reports) = self.reports.take() else { return };
        reports.unread.lock().push(Report { serial: self.serial, route: self.route, result });
        reports.sender.outbox.wake();
    }
}

impl Drop for Reporter {
    fn drop(&mut self) {
        self.send(Err(Refusal(Status::CONNECTION_ERROR, "the hub does not know what became of the message")));
    }
}
