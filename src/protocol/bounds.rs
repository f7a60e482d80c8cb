//! How long the hub's frames and lists can be, so that a client need not take its word for them.

use std::fmt;
use std::marker::PhantomData;

use serde::de::{Deserialize, Deserializer, Error, MapAccess, SeqAccess, Visitor};

use super::message::Failures;
use super::{Encoding, borrowed, frame_bounds};
use crate::cbor::Bounds;

/// The largest payload that a hub can be set to carry.
pub(crate) const LARGEST_PAYLOAD: usize = 64 << 20;

/// The most clients that one frame may name.
pub(crate) const MOST_LISTED: usize = 1 << 22;

/// The most clients in one page of `MB`.
pub(crate) const MOST_PER_PAGE: usize = 1000;

const NESTING: usize = 32;

/// For all that a hub sends before it has answered the hello.
pub(crate) const BEFORE_HELLO: Bounds = frame_bounds(0, NESTING);

/// The bounds on the frame from the hub that `input` starts with, of which little need have come.
pub(crate) fn for_frame(encoding: Encoding, input: &[u8]) -> Bounds {
    let (command, is_json) = match encoding {
        Encoding::Cbor => (borrowed::peek_command(input), false),
        Encoding::Json => (peek_json_command(input), true),
    };
    let content = match command.as_ref() {
        Some(b"MI") if is_json => LARGEST_PAYLOAD / 3 * 4,
        Some(b"MI") => LARGEST_PAYLOAD,
        Some(b"LR" | b"MS") => MOST_LISTED * if is_json { 22 } else { 10 },
        Some(b"PR") => 96 << 20,
        // A page of members fits, as does whatever a later release adds to the other commands.
        _ => 1 << 20,
    };
    frame_bounds(content, NESTING)
}

fn peek_json_command(input: &[u8]) -> Option<[u8; 2]> {
    let id = input.strip_prefix(b"{\"bhubver\":1,\"id\":")?;
    match id.get(id.iter().take(11).position(|byte| !byte.is_ascii_digit())?..)? {
        &[b',', b'"', first, second, b'"', ..] => Some([first, second]),
        _ => None,
    }
}

/// Decodes a list of up to `MOST` items.
pub(super) fn list<'de, D: Deserializer<'de>, T: Deserialize<'de>, const MOST: usize>(
    deserializer: D,
) -> Result<Vec<T>, D::Error> {
    deserializer.deserialize_seq(BoundedList::<T, MOST>(PhantomData))
}

/// The same for a field that may be absent.
pub(super) fn optional_list<'de, D: Deserializer<'de>, T: Deserialize<'de>>(
    deserializer: D,
) -> Result<Option<Vec<T>>, D::Error> {
    list::<D, T, MOST_LISTED>(deserializer).map(Some)
}

pub(super) fn failures<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Failures, D::Error> {
    deserializer.deserialize_map(BoundedFailures)
}

struct BoundedList<T, const MOST: usize>(PhantomData<T>);

impl<'de, T: Deserialize<'de>, const MOST: usize> Visitor<'de> for BoundedList<T, MOST> {
    type Value = Vec<T>;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "a list of {MOST} clients at most")
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> Result<Vec<T>, A::Error> {
        let (mut list, declared) = (Vec::new(), items.size_hint().unwrap_or(0));
        while let Some(item) = items.next_element()? {
            if declared.max(list.len() + 1) > MOST {
                return Err(Error::invalid_length(declared.max(MOST + 1), &self));
            }
            list.push(item);
        }
        Ok(list)
    }
}

struct BoundedFailures;

impl<'de> Visitor<'de> for BoundedFailures {
    type Value = Failures;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "a map of {MOST_LISTED} clients at most")
    }

    fn visit_map<A: MapAccess<'de>>(self, mut entries: A) -> Result<Failures, A::Error> {
        let (mut failures, declared) = (Failures::new(), entries.size_hint().unwrap_or(0));
        while let Some((recipient, status)) = entries.next_entry()? {
            if declared.max(failures.len() + 1) > MOST_LISTED {
                return Err(Error::invalid_length(declared.max(MOST_LISTED + 1), &self));
            }
            failures.insert(recipient, status);
        }
        Ok(failures)
    }
}
