//! All that talks to JetStream.
//!
//! It uses JetStream's JSON API directly. The client library's typed version cannot be built to suit both the
//! servers that mailboxes need and the older ones that a cluster without them may use.

pub(super) mod api;
pub(super) mod cleanup;
pub(super) mod follower;
pub(super) mod log;
mod read_limit;
mod replicas;
mod snapshots;
pub(super) mod streams;
