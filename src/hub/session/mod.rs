//! The state of one client's session: admission, keepalive and group memberships.

mod admission;
mod keepalive;
pub(crate) mod log;
mod memberships;
pub(crate) mod presence;
mod profile;
mod state;

pub(crate) use memberships::Memberships;
pub(crate) use profile::{Profile, ProfileObserver};
pub(crate) use state::SessionState;
