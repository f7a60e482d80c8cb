//! Why a connection ended.

use std::{fmt, io};

use crate::protocol::{Fault, FaultKind};

macro_rules! close_reasons {
    ($($(#[$doc:meta])* $variant:ident = $name:literal, $words:literal;)*) => {
        /// Why a connection ended. It displays as the name used in logs and metrics.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
        #[non_exhaustive]
        pub enum CloseReason {
            $($(#[$doc])* $variant,)*
        }

        impl CloseReason {
            pub(crate) const ALL: &[Self] = &[$(Self::$variant),*];

            pub(crate) fn name(self) -> &'static str {
                match self {
                    $(Self::$variant => $name,)*
                }
            }

            fn words(self) -> &'static str {
                match self {
                    $(Self::$variant => $words,)*
                }
            }
        }
    };
}

close_reasons! {
    /// The client ended its stream.
    ClientClosed = "client_closed", "it closed the connection";
    /// The stream failed.
    ConnectionLost = "connection_lost", "the connection failed";
    /// The client, or the path to it, has gone silent.
    DeadPeer = "dead_peer", "it stopped answering";
    /// The client took nothing for [`stall_timeout`](super::Limits::stall_timeout) while data waited.
    Stalled = "stalled", "it stopped reading";
    /// The client sent something that is not a frame.
    Malformed = "malformed", "it sent something that is not a frame";
    /// A frame had a version that this hub does not speak.
    UnknownVersion = "unknown_version", "it speaks another version";
    /// A frame was past the size limit.
    FrameTooLarge = "frame_too_large", "its frame was too large";
    /// A frame was past the nesting limit.
    FrameTooDeep = "frame_too_deep", "its frame nested too deeply";
    /// A large frame was left unfinished.
    FrameTooSlow = "frame_too_slow", "it left a large frame unfinished";
    /// The rules of access do not admit the client, or no longer do.
    Denied = "denied", "the access rules do not admit it";
    /// The client's certificate is no longer accepted.
    Revoked = "revoked", "its certificate is no longer accepted";
    /// [`Hub::kick`](super::Hub::kick) was called.
    Kicked = "kicked", "the operator kicked it";
    /// The hub shut down.
    Shutdown = "shutdown", "the hub is shutting down";
    /// The [`Connection`](super::Connection) was dropped before it finished.
    Abandoned = "abandoned", "its task was dropped";
}

impl CloseReason {
    /// Whether the client still gets the messages that were queued for it.
    pub(super) fn drains(self) -> bool {
        !matches!(self, Self::Denied | Self::Revoked | Self::Kicked)
    }
}

impl fmt::Display for CloseReason {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}

/// A reason, with its particulars for the log.
#[derive(Debug)]
pub(super) struct Close {
    pub(super) reason: CloseReason,
    pub(super) detail: String,
    /// What the client is told.
    pub(super) fault: Option<Fault>,
}

impl From<CloseReason> for Close {
    fn from(reason: CloseReason) -> Self {
        let fault = match reason {
            CloseReason::Denied => {
                Some(Fault::new(FaultKind::Denied, "this hub's access rules do not admit you"))
            }
            CloseReason::Revoked => {
                Some(Fault::new(FaultKind::Denied, "this hub no longer accepts your certificate"))
            }
            CloseReason::Kicked => Some(Fault::new(FaultKind::Kicked, "the operator has kicked you")),
            _ => None,
        };
        Self { reason, detail: reason.words().to_owned(), fault }
    }
}

impl From<Fault> for Close {
    fn from(fault: Fault) -> Self {
        let reason = match fault.kind {
            FaultKind::Malformed
            | FaultKind::UnknownCommand
            | FaultKind::InvalidRequest
            | FaultKind::Refused(_) => CloseReason::Malformed,
            FaultKind::UnknownVersion => CloseReason::UnknownVersion,
            FaultKind::TooLarge => CloseReason::FrameTooLarge,
            FaultKind::TooDeep => CloseReason::FrameTooDeep,
            FaultKind::TooSlow => CloseReason::FrameTooSlow,
            FaultKind::Denied => CloseReason::Denied,
            FaultKind::Kicked => CloseReason::Kicked,
        };
        Self { reason, detail: fault.to_string(), fault: Some(fault) }
    }
}

impl From<io::Error> for Close {
    fn from(error: io::Error) -> Self {
        // A transport with a framing of its own reports the client's mistakes this way.
        if let Some(fault) = error.get_ref().and_then(|inner| inner.downcast_ref::<Fault>()) {
            return fault.clone().into();
        }
        let reason = match error.kind() {
            // TLS without close_notify. Frames show their own ends, so nothing can be cut unseen.
            io::ErrorKind::UnexpectedEof => return CloseReason::ClientClosed.into(),
            io::ErrorKind::TimedOut => CloseReason::DeadPeer,
            _ => CloseReason::ConnectionLost,
        };
        Self { reason, detail: format!("{}: {error}", reason.words()), fault: None }
    }
}
