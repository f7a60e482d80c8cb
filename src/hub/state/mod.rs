//! The state that all connections share, and the [`PollContext`] through which they reach it.

mod client;
mod context;
mod groups;
mod hub;
mod keys;
mod pending_requests;

mod registry;
mod rules;
mod stats;

pub(crate) use client::ClientHandle;
pub use client::ClientInfo;
pub(crate) use context::PollContext;
pub(crate) use groups::Group;
pub(crate) use hub::{Directory, HubState};
pub(crate) use pending_requests::{PendingRequest, RequestTable, SMALL_RESPONSE};

pub(crate) use stats::MemoryUse;
pub use stats::{Stats, Traffic};
