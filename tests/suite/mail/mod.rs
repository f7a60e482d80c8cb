//! Mailboxes: messages that wait on the hub's disk. `tests/jetstream` runs those that are not about its file on a
//! cluster too.

mod access;
mod commands;
mod crashes;
mod faults;
mod files;
mod groups;
mod library;
mod sealing;
mod turns;
mod wire;

use bhub::{Address, Client};

use crate::support::mail::*;
use crate::support::*;

/// A config that ends inside `[mailbox]`.
fn config(more: &str) -> String {
    format!("{PLAIN}[mailbox]\ndir = \"mail\"\n{more}")
}

async fn hub(more: &str) -> Daemon {
    Daemon::start(&config(more)).await
}
