//! What the application's handles and the client's task share: inboxes, watches and flow control.

mod client;
mod credit;
mod fair_order;
mod inbox_buffer;
mod receive_queue;
mod received;
mod reply_locks;
mod watch_buffer;

pub(crate) use client::{ClientState, HubInfo, core_only_error};
pub(crate) use credit::CreditMode;
pub(crate) use inbox_buffer::{ENDPOINT_CLOSED, InboxBuffer, MessageCredit};
pub(crate) use receive_queue::ReceiveQueue;
pub(crate) use received::{Received, ReplyTo};
pub(crate) use watch_buffer::WatchBuffer;
