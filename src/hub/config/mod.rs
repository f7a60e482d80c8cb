//! What the owner of a hub decides: the limits, the access rules, and who each peer is.

mod access;
mod limits;
mod peer;

pub(crate) use access::Right;
pub use access::{Access, GroupRule, Who};
pub use limits::Limits;
pub(crate) use limits::deadline;
pub use peer::Peer;
