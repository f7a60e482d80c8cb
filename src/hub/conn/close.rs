//! The reason that a connection closes, with the details for the log and for the client.

use std::io;

use crate::error_text::tls_in_words;
use crate::hub::close_reason::CloseReason;
use crate::hub::session::Dismissal;
use crate::protocol::{Fault, FaultKind};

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
        Self { reason, detail: reason.description().to_owned(), fault }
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
            FaultKind::TokenExpired => CloseReason::TokenExpired,
            FaultKind::TooManyConnections => CloseReason::TooManyConnections,
        };
        Self { reason, detail: fault.to_string(), fault: Some(fault) }
    }
}

impl From<Dismissal> for Close {
    fn from(dismissal: Dismissal) -> Self {
        match dismissal {
            Dismissal::Reason(reason) => reason.into(),
            Dismissal::Fault(fault) => fault.into(),
        }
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
        // TLS reports its errors as invalid data.
        let why =
            if error.kind() == io::ErrorKind::InvalidData { tls_in_words(error) } else { error.to_string() };
        Self { reason, detail: format!("{}: {why}", reason.description()), fault: None }
    }
}
