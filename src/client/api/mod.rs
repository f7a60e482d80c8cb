//! What applications call.

mod builder;
mod client;
mod handle;
mod inbox;
mod mail;
mod message;
mod receipt;
mod sender;
mod watch;

pub use builder::Builder;
pub use client::Client;
pub use inbox::Inbox;
pub use message::Message;
pub use receipt::{PendingReceipt, Receipt};
pub use sender::Sender;
pub use watch::Watch;
