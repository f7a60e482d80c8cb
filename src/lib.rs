//! A TLS message hub for programs that cannot reach each other, and its client.
//!
//! Each program dials the hub, gets an address, and sends to other addresses. Every send gets a
//! receipt that names each recipient it did not reach.
//!
//! ```no_run
//! # async fn example() -> Result<(), bhub::Error> {
//! let (client, mut inbox) = bhub::Client::builder().ca_file("certs/ca.pem").connect("localhost").await?;
//! println!("I am {}", client.id());
//!
//! loop {
//!     let message = inbox.recv().await?;
//!     let receipt = client.relay(&[message.from()], message.payload()).await?;
//!     for (recipient, status) in receipt.failures() {
//!         eprintln!("no echo for {recipient}: {status}");
//!     }
//! }
//! # }
//! ```
//!
//! # Features
//!
//! With `default-features = false` the crate is the client alone.
//!
//! | Feature | Adds |
//! |---|---|
//! | `hub` | The `hub` module, to run a hub inside your own program |
//! | `daemon` (default) | The `bhd` program, and `hub` |
//! | `cli` (default) | The `bhclient` program |

#![cfg_attr(not(test), warn(clippy::expect_used, clippy::panic, clippy::unwrap_used))]

mod cbor;
#[cfg(feature = "cli")]
#[doc(hidden)]
pub mod cli;
pub mod client;
#[cfg(feature = "daemon")]
#[doc(hidden)]
pub mod daemon;
mod field_names;
#[cfg(feature = "hub")]
#[cfg_attr(not(feature = "daemon"), allow(dead_code, reason = "some of it serves the daemon alone"))]
pub mod hub;
mod printable;
#[cfg_attr(not(feature = "daemon"), allow(dead_code, reason = "it holds both ends of the wire"))]
pub mod protocol;
#[cfg(test)]
mod testing;
#[cfg_attr(not(feature = "daemon"), allow(dead_code, reason = "it holds both ends of the wire"))]
mod transport;

pub use client::{Client, Error, ErrorKind, Inbox, Message};
pub use protocol::{ClientId, Status};
