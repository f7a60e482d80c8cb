//! The other hubs of a cluster. A link to another hub is a pair of byte streams; the `cluster` module
//! carries those.
//!
//! Every hub sends the others a profile of each of its clients, and enters theirs in its own
//! directory, so addresses resolve as they do on a single hub. A block for a remote client goes over
//! the link, and the hub at the other end reports the result.

mod client;
mod hubs;
mod link;
mod link_end;
mod numbering;
mod output;
mod record;

pub(crate) use hubs::{Connectivity, RemoteHubs};
pub(crate) use link_end::LinkEnd;
pub(crate) use numbering::LAST_HUB_NUMBER;
