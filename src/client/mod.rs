//! The library that applications use to talk to a hub.

mod api;
mod calls;
mod conn;
mod error;
mod events;
mod mail;
mod options;
mod seal;
mod state;
mod token;
mod trace;

pub use api::{Builder, Client, Inbox, Message, PendingReceipt, Receipt, Sender, Watch};
pub use error::{Error, ErrorKind};
pub use events::{ConnectionState, Event, Events, Presence};
pub use mail::{Kept, Notice};
pub use trace::Direction;
