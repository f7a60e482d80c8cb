//! Carries out a client's requests, in its own task and straight from its read buffer.
//! `dispatch` has the table of commands, and the other files have their handlers.

mod batch;
mod directory;
mod dispatch;
mod endpoints;
mod mail;
mod sending;
mod session;
#[cfg(test)]
mod tests;

pub(crate) use dispatch::{Work, route_frames};
