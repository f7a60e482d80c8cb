//! The flags of `bhclient bench`.

use std::time::Duration;

use clap::value_parser;

use crate::cli::connection::{Servers, duration, servers};

#[derive(Debug, clap::Args)]
pub(crate) struct Options {
    /// How messages are addressed
    #[arg(long, value_enum, default_value_t = Mode::Relay)]
    pub(super) mode: Mode,

    /// Connections that send
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = value_parser!(u16).range(1..))]
    pub(super) senders: u16,

    /// Connections that receive; each gets every message
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = value_parser!(u16).range(1..))]
    pub(super) recipients: u16,

    /// Connect the recipients here, to measure across the hubs of a cluster [default: the senders' hub]
    #[arg(long, value_name = "HOST", value_parser = servers)]
    pub(super) recipients_at: Option<Servers>,

    /// The payload's size
    #[arg(long, value_name = "BYTES", default_value_t = 128, value_parser = value_parser!(u32).range(16..=1 << 26))]
    pub(super) size: u32,

    /// How long to send
    #[arg(long, value_name = "TIME", default_value = "5s", value_parser = duration)]
    pub(super) duration: Duration,

    /// Messages that each sender has under way; 1 measures latency without queueing
    #[arg(long, value_name = "N", default_value_t = 1024, value_parser = value_parser!(u32).range(1..=1 << 20))]
    pub(super) window: u32,

    /// Print the result as JSON
    #[arg(long)]
    pub(super) json: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, clap::ValueEnum, serde::Serialize)]
#[serde(rename_all = "lowercase")]
pub(super) enum Mode {
    /// One core relay names them all: up to 255 recipients and 1,024 bytes
    Relay,
    /// One message goes to a group that they have joined
    Group,
    /// Each gets its own message, in the clear
    Direct,
    /// Each gets its own message, sealed
    Sealed,
    /// Each request goes to one of them, in the clear, and counts once its reply is back
    Request,
}
