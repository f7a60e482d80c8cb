//! What makes a new connection ready for the application: the hello, the proofs, and all that the client had before.

mod greet;
mod restore;
pub(super) mod token;

pub(super) use greet::greet;
