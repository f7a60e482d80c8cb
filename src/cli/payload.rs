//! Payloads as people write and read them.

use std::borrow::Cow;

use crate::cbor::{self, Hex, Item};
use crate::printable::printable_json;

/// How much of stdin to read for one payload. Notation that is cut short there is too long anyway.
pub(super) fn longest_input(client: &crate::Client, notation: bool) -> usize {
    if notation { 8 * cbor::MAX_SIZE } else { client.largest_payload() }
}

#[derive(Clone, Copy, Debug, clap::ValueEnum)]
pub(super) enum Show {
    /// The payload is CBOR; show it in diagnostic notation
    Notation,
    /// Show any payload as hex digits
    Hex,
    /// The payload is CBOR; show it as JSON
    Json,
}

impl Show {
    pub(super) fn render(self, payload: &[u8]) -> Result<String, cbor::Error> {
        match self {
            Self::Notation => Item::from_bytes(payload).map(|item| item.to_string()),
            Self::Hex => Ok(Hex(payload).to_string()),
            Self::Json => Item::from_bytes(payload)?.to_json().map(printable_json),
        }
    }
}

/// The bytes to send for what was written, which is `notation` or else those very bytes.
pub(super) fn written(text: &[u8], notation: bool) -> Result<Cow<'_, [u8]>, String> {
    if !notation {
        return Ok(text.into());
    }
    let mut items = cbor::Notation::new(text);
    match (items.next(), items.next()) {
        (Some(Ok(item)), None) => Ok(item.into_bytes().into()),
        (Some(Err(error)), _) | (_, Some(Err(error))) => Err(format!("the notation is {error}")),
        _ => Err("a payload in notation is exactly one item".to_owned()),
    }
}
