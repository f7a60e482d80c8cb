//! The outcome of a request, or of a message to one recipient.

use std::fmt;

use serde::{Deserialize, Serialize};

/// An outcome, as a hub reports it. A newer hub may send codes that have no constant here.
#[derive(Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Status(u64);

impl Status {
    /// The message is queued for a live connection, or is on the hub's disk if it is to be kept.
    pub const SUCCESS: Self = Self(0);
    /// Nobody has that address.
    pub const INVALID_ID: Self = Self(1);
    /// The recipient's queue has no room for more from this sender.
    pub const NO_BUFFER: Self = Self(2);
    /// The connection is closing or gone.
    pub const CONNECTION_ERROR: Self = Self(3);
    /// The request could not be understood.
    pub const ENCODING_ERROR: Self = Self(4);
    /// Something took too long.
    pub const TIMEOUT: Self = Self(5);
    /// The message is too large or names too many recipients.
    pub const TOO_LONG: Self = Self(6);

    /// Nobody there receives, or answers requests, at that endpoint.
    pub const NO_SERVICE: Self = Self(7);
    /// The hub's access rules forbid it.
    pub const DENIED: Self = Self(8);
    /// The recipient cannot take this kind of message.
    pub const UNSUPPORTED: Self = Self(9);
    /// The message was sealed for a connection that no longer receives there. Send it again.
    pub const STALE_CARD: Self = Self(10);
    /// A kept message was to follow an earlier one, which has not been accepted.
    pub const OUT_OF_ORDER: Self = Self(11);

    pub(crate) const NAMES: [&'static str; 12] = [
        "SUCCESS",
        "INVALID_ID",
        "NO_BUFFER",
        "CONNECTION_ERROR",
        "ENCODING_ERROR",
        "TIMEOUT",
        "TOO_LONG",
        "NO_SERVICE",
        "DENIED",
        "UNSUPPORTED",
        "STALE_CARD",
        "OUT_OF_ORDER",
    ];

    /// What it means when one recipient of a message has it.
    #[cfg(feature = "cli")]
    pub(crate) fn for_recipient(self) -> &'static str {
        match self {
            Self::INVALID_ID | Self::CONNECTION_ERROR => "it has left, or cannot be reached",
            Self::NO_BUFFER => "its queue is full",
            Self::NO_SERVICE => "it does not receive at that endpoint",
            Self::DENIED => "the access rules forbid it",
            _ => "it cannot take such a message",
        }
    }

    /// The status with this number on the wire.
    pub const fn from_code(code: u64) -> Self {
        Self(code)
    }

    /// The number on the wire.
    pub const fn code(self) -> u64 {
        self.0
    }
}

impl fmt::Display for Status {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match usize::try_from(self.0).ok().and_then(|code| Self::NAMES.get(code)) {
            Some(name) => f.write_str(name),
            None => write!(f, "STATUS_{}", self.0),
        }
    }
}

impl fmt::Debug for Status {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}
