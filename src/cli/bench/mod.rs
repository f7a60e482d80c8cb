//! `bhclient bench`: drives a running hub through the client library.

mod load;
mod report;

use std::time::Duration;

use clap::value_parser;
use indicatif::{ProgressBar, ProgressStyle};

use super::Failure;
use super::args::{Connection, Servers, duration, servers};
use super::output::{note, print_lines};
use load::Load;
use report::Report;

#[derive(Debug, clap::Args)]
pub(super) struct Options {
    /// How messages are addressed
    #[arg(long, value_enum, default_value_t = Mode::Relay)]
    mode: Mode,

    /// Connections that send
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = value_parser!(u16).range(1..))]
    senders: u16,

    /// Connections that receive; each gets every message
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = value_parser!(u16).range(1..))]
    recipients: u16,

    /// Connect the recipients here, to measure across the hubs of a cluster [default: the senders' hub]
    #[arg(long, value_name = "HOST", value_parser = servers)]
    recipients_at: Option<Servers>,

    /// The payload's size
    #[arg(long, value_name = "BYTES", default_value_t = 128, value_parser = value_parser!(u32).range(16..=1 << 26))]
    size: u32,

    /// How long to send
    #[arg(long, value_name = "TIME", default_value = "5s", value_parser = duration)]
    duration: Duration,

    /// Messages that each sender has under way; 1 measures latency without queueing
    #[arg(long, value_name = "N", default_value_t = 1024, value_parser = value_parser!(u32).range(1..=1 << 20))]
    window: u32,

    /// Print the result as JSON
    #[arg(long)]
    json: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, clap::ValueEnum, serde::Serialize)]
#[serde(rename_all = "lowercase")]
enum Mode {
    /// One core relay names them all: up to 255 recipients and 1,024 bytes
    Relay,
    /// One message goes to a group that they have joined
    Group,
    /// Each gets its own message, in the clear
    Direct,
    /// Each gets its own message, sealed
    Sealed,
}

pub(super) async fn run(hub: &Connection, options: Options) -> Result<(), Failure> {
    #[cfg(unix)]
    crate::descriptors::raise_limit();
    let load = Load::connect(hub, &options).await?;

    // It draws only when stderr is a terminal.
    let bar = ProgressBar::new(options.duration.as_millis() as u64);
    bar.set_style(
        ProgressStyle::with_template("{bar:40} {elapsed} {msg}")
            .unwrap_or_else(|_| ProgressStyle::default_bar()),
    );
    let tally = load.run(&options, |elapsed, delivered| {
        bar.set_position(elapsed.as_millis() as u64);
        bar.set_message(format!("{:.0} deliveries/s", delivered as f64 / elapsed.as_secs_f64()));
    });
    let tally = tally.await;
    bar.finish_and_clear();

    let report = Report::new(&options, &tally?);
    print_lines([if options.json {
        serde_json::to_string(&report).map_err(std::io::Error::from)?
    } else {
        report.to_string()
    }])?;
    if !options.json && report.looks_paced() {
        note(
            "This is close to the hub's default limit on one sender. To lift it, set messages_per_second = 0 in [limits].",
        );
    }
    report.verdict().map_err(Failure::Other)
}
