//! The messages that are queued for one client, and the order in which they leave.

mod block;
mod fair_queue;
mod header;
mod outbox;
mod queues;
mod signal;
mod subscriptions;
#[cfg(test)]
mod testing;
#[cfg(test)]
mod tests;

pub(crate) use block::{Block, BlockBuilder, Entry, QUANTUM, QueueUsage};
pub(crate) use fair_queue::Run;
pub(crate) use header::MessageHeader;
pub(crate) use outbox::{Outbox, Queued};
pub(crate) use queues::{QueueKind, Queues};
pub(crate) use subscriptions::{Endpoints, Subscriptions};
#[cfg(test)]
pub(crate) use testing::block_of;
