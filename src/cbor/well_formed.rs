//! Whether bytes are exactly one well-formed item.

use super::{BOUNDS, Error, ErrorKind, Scanner};

pub(super) fn well_formed(bytes: &[u8]) -> Result<(), Error> {
    match Scanner::default().scan(bytes, BOUNDS)? {
        Some(len) if len == bytes.len() => Ok(()),
        Some(len) => Err(Error::at(ErrorKind::Malformed, len, "more follows the one item")),
        None => Err(truncated(bytes.len())),
    }
}

pub(super) fn truncated(len: usize) -> Error {
    Error::at(ErrorKind::Truncated, len, "the input ends inside an item")
}
