//! The structure of CBOR (RFC 8949): where an item ends and whether it is well formed.
//! Turning items into values is ciborium's job.

mod head;
mod map;
mod scan;

pub(crate) use head::{Head, Major};
pub(crate) use map::text_entries;
pub(crate) use scan::{Bounds, ScanError, Scanner};
