//! The messages that clients and hubs exchange, and their encodings. No I/O happens here.
//!
//! `docs/protocol.md` describes the wire.

mod abilities;
mod address;
pub(crate) mod borrowed;
pub(crate) mod bounds;
pub(crate) mod command;
pub(crate) mod core_commands;
mod envelope;
mod fault;
#[cfg(feature = "hub")]
mod foreign;
mod frame;
pub(crate) mod lists;
pub(crate) mod mail;
pub(crate) mod payload;
pub(crate) mod presence;
pub(crate) mod roles;
pub(crate) mod send;
pub(crate) mod session;
pub mod spot;
mod status;
#[cfg(test)]
mod tests;
mod transcode;

pub(crate) use abilities::{Abilities, SizeClass};
pub use address::{Address, AddressError, ClientId, KeyId};
pub(crate) use address::{
    Target, check_endpoint, check_group, check_hub_name, is_hub_name, repeated_ids, same_name,
};
pub use envelope::Encoding;
pub(crate) use envelope::Envelope;
pub(crate) use fault::{Fault, FaultKind};
#[cfg(feature = "hub")]
pub(crate) use foreign::explain_foreign;
#[cfg(feature = "daemon")]
pub(crate) use foreign::{STRAY_PROXY_HEADER, is_proxy_header};
pub(crate) use frame::{Framer, frame_bounds};
pub use presence::Contact;
pub use status::Status;

/// The most bytes that one relay may carry.
pub const MAX_RELAY_BYTES: usize = 1024;

/// The most recipients that one relay may name.
pub const MAX_RELAY_RECIPIENTS: usize = 255;

/// The port that hubs and clients use unless told otherwise.
pub(crate) const DEFAULT_PORT: u16 = 3030;

/// Longer timeouts are cut to this, since adding them to the clock would overflow.
pub(crate) const LONGEST_TIMEOUT: std::time::Duration = std::time::Duration::from_secs(10 * 365 * 24 * 3600);
