//! The messages that clients and hubs exchange, and their encodings. No I/O happens here.
//!
//! `docs/protocol.md` describes the wire.

mod address;
pub(crate) mod borrowed;
mod envelope;
mod fault;
mod frame;
pub(crate) mod message;
mod payload;
mod status;
#[cfg(test)]
mod tests;
mod transcode;

pub use address::{AddressError, ClientId, KeyId};
pub use envelope::Encoding;
pub(crate) use envelope::Envelope;
pub(crate) use fault::{Fault, FaultKind};
pub(crate) use frame::{Framer, frame_bounds};
pub use status::Status;

/// The most bytes that one relay may carry.
pub const MAX_RELAY_BYTES: usize = 1024;

/// The most recipients that one relay may name.
pub const MAX_RELAY_RECIPIENTS: usize = 255;

/// The port that hubs and clients use unless told otherwise.
pub const DEFAULT_PORT: u16 = 3030;
