//! A TLS message hub for programs that cannot reach each other, and its client.
//!
//! Each program dials the hub, gets an address, and sends to other addresses. Every send gets a
//! receipt that names each recipient it did not reach.
//!
//! ```no_run
//! # async fn example() -> Result<(), bhub::Error> {
//! let client = bhub::Client::builder().ca_file("certs/ca.pem").key_file("me.key").connect("localhost").await?;
//! let mut requests = client.serve("shout").await?;
//! println!("try: bhclient request {}/shout hello", client.address());
//!
//! loop {
//!     let request = requests.recv().await?;
//!     if let Err(error) = request.reply(request.payload().to_ascii_uppercase()).await {
//!         eprintln!("no reply for {}: {error}", request.from());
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
//! | `notation` | Reading CBOR diagnostic notation |
//! | `daemon` (default) | The `bhd` program, and `hub` |
//! | `cli` (default) | The `bhclient` program, and `notation` |

#![cfg_attr(not(test), warn(clippy::expect_used, clippy::panic, clippy::unwrap_used))]
#![cfg_attr(not(test), warn(unused_crate_dependencies))]

pub mod cbor;
#[cfg(feature = "cli")]
#[doc(hidden)]
pub mod cli;
pub mod client;
#[cfg(feature = "daemon")]
mod cluster;
#[cfg(feature = "daemon")]
#[doc(hidden)]
pub mod daemon;
#[cfg(all(unix, any(feature = "cli", feature = "daemon")))]
mod descriptors;
mod error_text;
mod field_names;
#[cfg(all(any(test, fuzzing), feature = "cli", feature = "daemon"))]
pub mod fuzz;
#[cfg(feature = "hub")]
#[cfg_attr(
    not(feature = "daemon"),
    allow(dead_code, unused_imports, reason = "some of it serves the daemon alone")
)]
pub mod hub;
#[cfg_attr(
    not(feature = "daemon"),
    allow(dead_code, unused_imports, reason = "it holds both ends of the wire")
)]
mod identity;
#[cfg(feature = "daemon")]
mod nats;
mod printable;
#[cfg_attr(
    not(feature = "daemon"),
    allow(dead_code, unused_imports, reason = "it holds both ends of the wire")
)]
pub mod protocol;
mod random;
#[cfg_attr(not(feature = "daemon"), allow(dead_code, reason = "some of it serves the programs alone"))]
mod redact;
#[cfg(feature = "daemon")]
mod store;
#[cfg(all(unix, any(feature = "cli", feature = "daemon")))]
mod systemd_notify;
#[cfg(test)]
mod testing;
#[cfg_attr(
    not(feature = "daemon"),
    allow(dead_code, unused_imports, reason = "it holds both ends of the wire")
)]
mod transport;

/// The manual's example must build.
#[cfg(doctest)]
#[doc = include_str!("../docs/clients.md")]
struct Manual;

pub use client::{Client, Error, ErrorKind, Inbox, Message};
pub use identity::Key;
pub use protocol::{Address, ClientId, KeyId, Status};
