//! Why the hub does not carry out a request, or cannot deliver to a recipient.

use crate::protocol::{Fault, FaultKind, Status};

/// A status other than `SUCCESS`, and the reason for people.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Refusal(pub(crate) Status, pub(crate) &'static str);

impl Refusal {
    pub(crate) const ABSENT: Self = Self(Status::INVALID_ID, "nobody has that address");
    pub(crate) const FULL: Self = Self(Status::NO_BUFFER, "the recipient's queue is full");
    /// The queue is full, and its client has taken nothing from it for seconds.
    pub(crate) const STOPPED: Self =
        Self(Status::NO_BUFFER, "the recipient's queue is full, and it has stopped reading");
    /// There would be room, but for what other clients hold.
    pub(crate) const HUB_MEMORY_SHORT: Self = Self(Status::NO_BUFFER, "the hub is short of memory");
    pub(crate) const CLOSING: Self = Self(Status::CONNECTION_ERROR, "the recipient is leaving");
}

impl From<Refusal> for Fault {
    fn from(Refusal(status, text): Refusal) -> Self {
        Self::new(FaultKind::Refused(status), text)
    }
}
