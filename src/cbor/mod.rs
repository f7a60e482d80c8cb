//! CBOR (RFC 8949) for payloads and for people: checks, diagnostic notation and JSON.
//!
//! An [`Item`] is one well-formed item, kept as its bytes until you want something else of it.
//!
//! ```
//! use bhub::cbor::Item;
//!
//! let item = Item::encode(&("attic", 21.5))?;
//! assert_eq!(item.to_string(), r#"["attic", 21.5]"#);
//! assert_eq!(item.to_json()?, r#"["attic",21.5]"#);
//! assert_eq!(item.decode::<(String, f32)>()?.1, 21.5);
//! # Ok::<(), bhub::cbor::Error>(())
//! ```

mod diagnostic;
mod error;
mod head;
mod item;
mod json;
mod map;
#[cfg(feature = "notation")]
mod notation;
mod reader;
mod scan;
mod sequence;
mod tags;
#[cfg(all(test, feature = "notation"))]
mod tests;
mod validity;
mod well_formed;

#[cfg(any(feature = "cli", feature = "daemon"))]
pub(crate) use diagnostic::Hex;
pub use error::{Error, ErrorKind};
pub(crate) use head::{Head, Major};
pub use item::Item;
pub(crate) use map::text_entries;
#[cfg(feature = "cli")]
pub(crate) use notation::HexReader;
#[cfg(feature = "notation")]
pub use notation::Notation;
pub(crate) use scan::{Bounds, ScanError, Scanner};
pub use sequence::Sequence;

/// The most bytes in an [`Item`].
pub const MAX_SIZE: usize = 16 << 20;

/// The most levels of arrays, maps and tags in an [`Item`].
pub const MAX_DEPTH: usize = 128;

const BOUNDS: Bounds = Bounds { size: MAX_SIZE, nesting: MAX_DEPTH };
