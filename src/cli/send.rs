//! `bhclient send`.

use std::ffi::OsString;
use std::io;

use tokio::sync::mpsc;

use super::Failure;
use super::args::Connection;
use super::lines::Lines;
use super::output::complain;
use crate::client::{PendingReceipt, Receipt};
use crate::protocol::{AddressError, MAX_RELAY_BYTES};
use crate::{Client, ClientId, Error, ErrorKind};

/// How many messages may await their receipts.
const WINDOW: usize = 512;

#[derive(Debug, clap::Args)]
pub(super) struct Options {
    /// The recipients, separated by commas
    #[arg(value_parser = recipients)]
    to: Recipients,

    /// The message [default: each line of stdin]
    message: Option<OsString>,
}

#[derive(Clone, Debug)]
struct Recipients(Vec<ClientId>);

fn recipients(text: &str) -> Result<Recipients, AddressError> {
    text.trim().trim_end_matches(',').split(',').map(str::parse).collect::<Result<_, _>>().map(Recipients)
}

pub(super) async fn run(hub: &Connection, options: Options) -> Result<(), Failure> {
    let (client, _) = hub.connect().await?;
    let all_sent = match options.message {
        Some(message) => report("", client.relay(&options.to.0, message.as_encoded_bytes()).await)?,
        None => send_lines(&client, &options.to.0).await?,
    };
    client.close().await;
    if all_sent { Ok(()) } else { Err(Failure::Reported) }
}

async fn send_lines(client: &Client, to: &[ClientId]) -> Result<bool, Failure> {
    let (under_way, mut receipts) = mpsc::channel::<Result<PendingReceipt, Error>>(WINDOW);
    let reporter = tokio::spawn(async move {
        let (mut number, mut all_sent) = (0_u64, true);
        while let Some(started) = receipts.recv().await {
            number += 1;
            let receipt = match started {
                Ok(pending) => pending.await,
                Err(error) => Err(error),
            };
            all_sent &= report(format_args!("line {number}: "), receipt).map_err(|error| {
                Failure::Other(format!("{error}; lines from {number} on may not have arrived"))
            })?;
        }
        Ok(all_sent)
    });

    let (mut lines, mut line) = (Lines::new(io::stdin().lock(), MAX_RELAY_BYTES), Vec::new());
    let read = loop {
        match lines.read(&mut line) {
            Ok(true) if under_way.send(client.start_relay(to, &line).await).await.is_ok() => {}
            ended => break ended,
        }
    };
    drop(under_way);
    let all_sent = reporter.await.map_err(|error| Failure::Other(error.to_string()))?;
    read.map_err(|error| Failure::Other(format!("cannot read stdin: {error}")))?;
    all_sent
}

/// Whether the message reached everyone. An error means that there is no use in sending more.
fn report(place: impl std::fmt::Display, receipt: Result<Receipt, Error>) -> Result<bool, Error> {
    match receipt {
        Ok(receipt) => {
            receipt
                .failures()
                .for_each(|(to, status)| complain(format_args!("{place}not sent to {to}: {status}")));
            Ok(receipt.is_success())
        }
        Err(error) if matches!(error.kind(), ErrorKind::Refused(_)) => {
            complain(format_args!("{place}{error}"));
            Ok(false)
        }
        Err(error) => Err(error),
    }
}
