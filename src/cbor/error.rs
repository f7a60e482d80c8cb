//! What can be wrong with CBOR or its notation, and where.

use std::{fmt, io};

use super::{MAX_DEPTH, ScanError};
use crate::printable::Printable;

/// A failure, and its place in the input.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Error {
    kind: ErrorKind,
    place: Place,
    why: String,
}

/// The kinds of [`Error`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ErrorKind {
    /// The input ends inside an item. More of it could put that right.
    Truncated,
    /// No more input could make this an item.
    Malformed,
    /// It is well formed, but breaks a rule on text, keys or a tag.
    Invalid,
    /// It is past [`MAX_SIZE`](super::MAX_SIZE) or [`MAX_DEPTH`].
    TooLarge,
    /// It does not fit the Rust type.
    Mismatch,
    /// The input could not be read.
    Io,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Place {
    Nowhere,
    Byte(u64),
    /// Line and column, from 1.
    #[cfg_attr(not(feature = "notation"), allow(dead_code, reason = "only notation has lines"))]
    Text(u64, u64),
}

impl Error {
    pub(super) fn new(kind: ErrorKind, place: Place, why: impl fmt::Display) -> Self {
        let mut why = why.to_string();
        why.truncate(why.floor_char_boundary(200));
        Self { kind, place, why }
    }

    pub(super) fn at(kind: ErrorKind, offset: usize, why: impl fmt::Display) -> Self {
        Self::new(kind, Place::Byte(offset as u64), why)
    }

    /// The same error in an item that starts this far into a sequence.
    pub(crate) fn after(mut self, start: u64) -> Self {
        if let Place::Byte(offset) = &mut self.place {
            *offset += start;
        }
        self
    }

    /// What kind of failure this is.
    pub fn kind(&self) -> ErrorKind {
        self.kind
    }

    /// For binary input, the byte at fault, from 0.
    pub fn offset(&self) -> Option<u64> {
        if let Place::Byte(offset) = self.place { Some(offset) } else { None }
    }

    /// For notation, the line and column at fault, from 1.
    pub fn line_and_column(&self) -> Option<(u64, u64)> {
        if let Place::Text(line, column) = self.place { Some((line, column)) } else { None }
    }
}

impl From<ScanError> for Error {
    fn from(error: ScanError) -> Self {
        match error {
            ScanError::Malformed { offset, why } => Self::at(ErrorKind::Malformed, offset, why),
            ScanError::TooLarge { offset } => Self::at(ErrorKind::TooLarge, offset, TOO_LARGE),
            ScanError::TooDeep { offset } => Self::at(ErrorKind::TooLarge, offset, too_deep()),
        }
    }
}

impl From<io::Error> for Error {
    fn from(error: io::Error) -> Self {
        error.downcast().unwrap_or_else(|error| Self::new(ErrorKind::Io, Place::Nowhere, error))
    }
}

pub(super) const TOO_LARGE: &str = "an item has 16 MiB at most";

pub(super) fn too_deep() -> String {
    format!("an item nests {MAX_DEPTH} levels deep at most")
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self.kind {
            ErrorKind::Truncated => "truncated",
            ErrorKind::Malformed => "malformed",
            ErrorKind::Invalid => "invalid",
            ErrorKind::TooLarge => "too large",
            ErrorKind::Mismatch => "of the wrong type",
            ErrorKind::Io => "unreadable",
        })?;
        match self.place {
            Place::Nowhere => {}
            Place::Byte(offset) => write!(f, " at byte {offset}")?,
            Place::Text(line, column) => write!(f, " at line {line}, column {column}")?,
        }
        write!(f, ": {}", Printable(&self.why))
    }
}

impl std::error::Error for Error {}
