//! What a peer can do wrong, and how it is told.

use std::fmt;

use super::Status;
use super::core_commands::ErrorResponse;
use crate::printable::Printable;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum FaultKind {
    UnknownCommand,
    InvalidRequest,
    UnknownVersion,
    Malformed,
    TooLarge,
    TooDeep,
    TooSlow,
    Denied,
    Kicked,
    TokenExpired,
    TooManyConnections,
    /// The request was understood, and not granted.
    Refused(Status),
}

impl FaultKind {
    pub(crate) fn on_the_wire(self) -> (&'static str, Status) {
        match self {
            Self::UnknownCommand => ("unknown_command", Status::ENCODING_ERROR),
            Self::InvalidRequest => ("invalid_request", Status::ENCODING_ERROR),
            Self::UnknownVersion => ("unknown_version", Status::ENCODING_ERROR),
            Self::Malformed => ("malformed", Status::ENCODING_ERROR),
            Self::TooLarge => ("frame_too_large", Status::TOO_LONG),
            Self::TooDeep => ("frame_too_deep", Status::TOO_LONG),
            Self::TooSlow => ("frame_too_slow", Status::TIMEOUT),
            Self::Denied => ("denied", Status::DENIED),
            Self::Kicked => ("kicked", Status::DENIED),
            Self::TokenExpired => ("token_expired", Status::DENIED),
            Self::TooManyConnections => ("too_many_connections", Status::TOO_LONG),
            Self::Refused(status) => ("refused", status),
        }
    }

    /// Whether the connection ends. It survives a frame that was whole and of a known version.
    pub(crate) fn is_fatal(self) -> bool {
        !matches!(self, Self::UnknownCommand | Self::InvalidRequest | Self::Refused(_))
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Fault {
    pub(crate) kind: FaultKind,
    /// The id of the request at fault, or 0 where none could be read.
    id: u32,
    /// Counted from the frame's first byte.
    offset: Option<usize>,
    text: String,
}

impl Fault {
    /// Decoders quote their input, and an answer must not grow with the mistake.
    pub(crate) const LONGEST_TEXT: usize = 300;

    pub(crate) fn new(kind: FaultKind, text: impl Into<String>) -> Self {
        let mut text = text.into();
        text.truncate(text.floor_char_boundary(Self::LONGEST_TEXT));
        Self { kind, id: 0, offset: None, text }
    }

    pub(crate) fn at(self, offset: usize) -> Self {
        Self { offset: Some(offset), ..self }
    }

    pub(crate) fn answering(self, id: u32) -> Self {
        Self { id, ..self }
    }

    /// The response that tells the peer, and the id of its frame.
    pub(super) fn response(&self) -> (u32, ErrorResponse) {
        let (code, status) = self.kind.on_the_wire();
        let response = ErrorResponse {
            status,
            code: code.to_owned(),
            text: self.to_string(),
            offset: self.offset.map(|offset| offset as u64),
            closing: self.kind.is_fatal(),
        };
        (self.id, response)
    }
}

impl fmt::Display for Fault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}", Printable(&self.text))?;
        self.offset.map_or(Ok(()), |offset| write!(f, " (at byte {offset} of the frame)"))
    }
}

impl std::error::Error for Fault {}
