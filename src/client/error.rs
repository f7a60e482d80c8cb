//! What can go wrong for a client.

use std::fmt;
use std::sync::Arc;

use crate::protocol::Status;
use crate::transport::SetupError;

/// A failure. Match on its [`kind`](Self::kind); its text is for people, and says what to do.
#[derive(Clone, Debug)]
pub struct Error {
    kind: ErrorKind,
    text: Arc<str>,
}

/// The kinds of [`Error`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ErrorKind {
    /// An address, certificate or key given to the [`Builder`](super::Builder) cannot be used.
    Setup,
    /// No connection could be made.
    Unreachable,
    /// The hub's certificate was refused.
    Certificate,
    /// TLS failed for another reason.
    Tls,
    /// The hub does not admit this client.
    Denied,
    /// The hub did not answer in time. A message may or may not have been queued.
    Timeout,
    /// The connection has ended. A message that was under way may or may not have been queued.
    Disconnected,
    /// The request was refused as a whole, and nobody got the message.
    Refused(Status),
    /// The other end does not speak the protocol.
    Protocol,
}

impl Error {
    pub(super) fn new(kind: ErrorKind, text: impl Into<Arc<str>>) -> Self {
        Self { kind, text: text.into() }
    }

    /// What kind of failure this is.
    pub fn kind(&self) -> ErrorKind {
        self.kind
    }

    /// The protocol's status that is closest to this failure.
    pub fn status(&self) -> Status {
        match self.kind {
            ErrorKind::Refused(status) => status,
            ErrorKind::Timeout => Status::TIMEOUT,
            ErrorKind::Protocol => Status::ENCODING_ERROR,
            _ => Status::CONNECTION_ERROR,
        }
    }

    pub(super) fn setup(error: SetupError) -> Self {
        Self::new(ErrorKind::Setup, error.0)
    }

    pub(super) fn timeout(after: std::time::Duration) -> Self {
        Self::new(ErrorKind::Timeout, format!("the hub did not answer within {after:?}"))
    }

    /// A failure of the stream, or of TLS on it.
    pub(super) fn broken(error: &std::io::Error) -> Self {
        let refusal = match crate::transport::tls_error(error) {
            Some(rustls::Error::AlertReceived(alert)) => crate::transport::dial::explain_refusal(*alert),
            _ => None,
        };
        match refusal {
            Some(why) => Self::new(ErrorKind::Denied, why),
            None if error.kind() == std::io::ErrorKind::UnexpectedEof => Self::hung_up(),
            None => Self::new(ErrorKind::Disconnected, format!("the connection to the hub failed: {error}")),
        }
    }

    pub(super) fn hung_up() -> Self {
        Self::new(ErrorKind::Disconnected, "the hub closed the connection")
    }

    pub(super) fn closed() -> Self {
        Self::new(ErrorKind::Disconnected, "this client has been closed")
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.text)
    }
}

impl std::error::Error for Error {}
