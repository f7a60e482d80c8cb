//! The state of one client's session: admission, its token, keepalive and group memberships.

mod admission;
mod keepalive;
pub(crate) mod log;
mod memberships;
pub(crate) mod presence;
mod profile;
mod state;
mod token;

pub(crate) use admission::{Dismissal, is_welcome};
pub(crate) use memberships::Memberships;
pub(crate) use profile::{Profile, ProfileObserver};
pub(crate) use state::SessionState;
