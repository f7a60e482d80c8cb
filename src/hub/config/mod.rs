//! What the owner of a hub decides: the limits, the access rules, and who each peer is.

mod access;
mod clients;
mod identity;
mod limits;
mod peer;
mod send_rules;

pub use access::{Access, GroupRule};
pub(crate) use access::{Listing, Right};
pub(crate) use clients::Clients;
pub use clients::Who;
pub(crate) use identity::{Identity, Principal};
pub use limits::Limits;
pub(crate) use limits::deadline;
pub use peer::Peer;
pub(crate) use send_rules::SendRule;
