//! What can go wrong for a client.

use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::{fmt, io};

use crate::error_text::tls_in_words;
use crate::protocol::{AddressError, Fault, Status};
use crate::transport::SetupError;

const REMOTE: &str = "the recipient says: ";

/// A failure. Match on its [`kind`](Self::kind); its text is for people, and says what to do.
#[derive(Clone, Debug)]
pub struct Error {
    kind: ErrorKind,
    text: Arc<str>,
    in_doubt: bool,
    /// The hub cannot store a kept message now, and may soon: it has no room, or its store is away.
    is_busy: bool,
    /// It is never changed, so a panic cannot leave it broken.
    source: Option<Arc<AssertUnwindSafe<io::Error>>>,
}

/// The kinds of [`Error`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ErrorKind {
    /// An address, name, certificate or key that the application gave cannot be used.
    Setup,
    /// No connection could be made.
    Unreachable,
    /// The hub's certificate was refused.
    Certificate,
    /// TLS failed for another reason.
    Tls,
    /// The hub does not admit this client, or has kicked it.
    Denied,
    /// The hub or the recipient did not answer in time.
    Timeout,
    /// The connection was lost, or the client has ended.
    Disconnected,
    /// The hub answered with this status. `INVALID_ID` and `NO_SERVICE` mean that nobody is there.
    Refused(Status),
    /// The other end does not speak the protocol.
    Protocol,
    /// The recipient answered with an error.
    Remote,
    /// A card, message or reply was not sealed as it must be. The hub may be dishonest.
    Seal,
    /// A value could not be made into CBOR, or a payload into a value.
    Payload,
    /// The inbox has been [drained](crate::Inbox::drain), and every message in it has been taken.
    Drained,
}

impl Error {
    pub(crate) fn new(kind: ErrorKind, text: impl Into<Arc<str>>) -> Self {
        Self { kind, text: text.into(), in_doubt: false, is_busy: false, source: None }
    }

    /// What kind of failure this is.
    pub fn kind(&self) -> ErrorKind {
        self.kind
    }

    /// For a send or request: whether the recipient may have got the message all the same. If not,
    /// it is safe to send it again.
    pub fn may_have_arrived(&self) -> bool {
        self.in_doubt
    }

    /// For [`ErrorKind::Remote`], the recipient's own text: its first 4 KiB, with control characters escaped.
    pub fn remote_text(&self) -> Option<&str> {
        self.text.strip_prefix(REMOTE).filter(|_| self.kind == ErrorKind::Remote)
    }

    pub(crate) fn remote(text: impl fmt::Display) -> Self {
        Self::new(ErrorKind::Remote, format!("{REMOTE}{text}"))
    }

    pub(crate) fn setup(error: SetupError) -> Self {
        Self::new(ErrorKind::Setup, error.0)
    }

    pub(crate) fn timeout(who: &str, after: std::time::Duration) -> Self {
        Self::new(ErrorKind::Timeout, format!("{who} did not answer within {after:?}"))
    }

    pub(crate) fn refused(status: Status, why: impl fmt::Display) -> Self {
        Self::new(ErrorKind::Refused(status), format!("{status}: {why}"))
    }

    pub(crate) fn in_doubt(self, in_doubt: bool) -> Self {
        Self { in_doubt, ..self }
    }

    pub(crate) fn busy(self, is_busy: bool) -> Self {
        Self { is_busy, ..self }
    }

    pub(crate) fn is_busy(&self) -> bool {
        self.is_busy
    }

    /// Whether the hub may grant later what it has refused.
    pub(crate) fn is_temporary_refusal(&self) -> bool {
        matches!(self.kind, ErrorKind::Refused(Status::NO_BUFFER | Status::CONNECTION_ERROR))
    }

    pub(crate) fn while_connecting(self, to: &str) -> Self {
        if to.is_empty() {
            self
        } else {
            Self { text: format!("cannot connect to {to}: {self}").into(), in_doubt: false, ..self }
        }
    }

    /// Names the proxy, which may have cut or intercepted the connection.
    pub(crate) fn through(self, proxy: impl fmt::Display) -> Self {
        Self { text: format!("through the proxy {proxy}, {self}").into(), ..self }
    }

    pub(crate) fn caused_by(self, source: io::Error) -> Self {
        Self { source: Some(Arc::new(AssertUnwindSafe(source))), ..self }
    }

    pub(crate) fn drained() -> Self {
        Self::new(ErrorKind::Drained, "this inbox has been drained")
    }

    /// A failure of the stream, or of TLS on it.
    pub(crate) fn broken(error: &std::io::Error) -> Self {
        let refusal = match crate::transport::tls_error(error) {
            Some(rustls::Error::AlertReceived(alert)) => crate::transport::dial::explain_refusal(*alert),
            _ => None,
        };
        match refusal {
            Some(why) => Self::new(ErrorKind::Denied, why),
            None if error.kind() == std::io::ErrorKind::UnexpectedEof => Self::hung_up(),
            None => {
                let why = crate::transport::tls_error(error).map_or_else(|| error.to_string(), tls_in_words);
                Self::new(ErrorKind::Disconnected, format!("the connection to the hub failed: {why}"))
            }
        }
    }

    pub(crate) fn hung_up() -> Self {
        Self::new(ErrorKind::Disconnected, "the hub closed the connection")
    }

    pub(crate) fn closed() -> Self {
        Self::new(ErrorKind::Disconnected, "this client has been closed")
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.text)
    }
}

/// The source is the [`io::Error`] of a connection that failed, or could not be made.
impl std::error::Error for Error {
    fn source(&self) -> Option<&(dyn std::error::Error + 'static)> {
        self.source.as_deref().map(|source| &source.0 as _)
    }
}

impl From<AddressError> for Error {
    fn from(error: AddressError) -> Self {
        Self::new(ErrorKind::Setup, crate::redact::redact(&error.to_string()))
    }
}

impl From<crate::cbor::Error> for Error {
    fn from(error: crate::cbor::Error) -> Self {
        Self::new(ErrorKind::Payload, format!("the payload is {error}"))
    }
}

impl From<Fault> for Error {
    fn from(fault: Fault) -> Self {
        Self::new(ErrorKind::Protocol, format!("the other end does not speak the bhub protocol: {fault}"))
    }
}
