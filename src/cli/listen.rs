//! `bhclient listen`.

use std::io::{self, BufWriter, IsTerminal, Write};
use std::pin::pin;
use std::time::Duration;

use base64::prelude::{BASE64_STANDARD, Engine};
use serde_json::{Map, Value};
use tokio::time::Instant;

use super::connection::{ConnectionOptions, duration};
use super::failure::Failure;
use super::output::{complain, stdout_closed};
use super::payload::Show;
use super::receive::{self, ReceiveOptions};
use super::signals::Signals;
use crate::cbor::Hex;
use crate::printable::Printable;
use crate::{Client, ErrorKind, Message};

/// How long the remaining messages may take to be printed when `listen` stops.
const STOP_TIMEOUT: Duration = Duration::from_secs(5);

#[derive(Debug, clap::Args)]
pub(super) struct Options {
    /// Exit after N messages
    #[arg(long, value_name = "N")]
    count: Option<u64>,

    /// Stop after this long; the exit status is then 1 if --count was not reached
    #[arg(long = "for", value_name = "TIME", value_parser = duration)]
    time: Option<Duration>,

    /// Receive what is sent to ADDRESS/NAME
    #[arg(long, value_name = "NAME", value_parser = receive::endpoint)]
    endpoint: Option<String>,

    #[command(flatten)]
    receive: ReceiveOptions,

    /// Print an object a line: from, payload (or payload_base64 if it is not UTF-8), and any
    /// group and sealed_by
    #[arg(long)]
    json: bool,

    /// Put no newline after a payload, as for a file from `send --whole`
    #[arg(long, conflicts_with = "json")]
    raw: bool,

    /// Show each payload in this form
    #[arg(long, value_name = "FORM", conflicts_with_all = ["json", "raw"])]
    show: Option<Show>,
}

pub(super) async fn run(hub: &ConnectionOptions, options: Options) -> Result<(), Failure> {
    let (mut signals, end) = (Signals::stop()?, options.time.map(|time| Instant::now() + time));
    let (client, mut inbox) = tokio::select! {
        opened = options.receive.open(hub, options.endpoint.as_deref().unwrap_or_default(), false) => opened?,
        () = signals.next() => return check_count(0, options.count),
        () = sleep_until(end) => return Err(Failure::Other("the time was up before a hub was reached".into())),
    };
    tokio::spawn(stop_when_asked(client.clone(), signals, end));
    let mut received = 0;
    // A message is confirmed once it is out of this process.
    inbox.hold_confirmations();

    let terminal = io::stdout().is_terminal();
    // Small, so that the hub sees a slow reader of the output take something often.
    let mut stdout = BufWriter::with_capacity(8 << 10, io::stdout().lock());
    let mut reader_gone = pin!(stdout_closed());
    for count in 0..options.count.unwrap_or(u64::MAX) {
        let message = match (count % 256 > 0).then(|| inbox.try_recv()).flatten() {
            Some(message) => message,
            None => {
                stdout.flush()?;
                inbox.confirm_taken();
                tokio::select! {
                    message = inbox.recv() => match message {
                        Err(error) if error.kind() == ErrorKind::Drained => break,
                        message => message?,
                    },
                    error = &mut reader_gone => return Err(error.into()),
                }
            }
        };
        received += 1;
        let shown = match options.show.map(|show| show.render(message.payload())).transpose() {
            Ok(shown) => shown.or_else(|| options.json.then(|| as_json(&message))),
            Err(error) => {
                complain(format_args!(
                    "a payload from {} is {error}; in hex it is {}",
                    message.from(),
                    Hex(message.payload())
                ));
                continue;
            }
        };
        let line = shown.as_ref().map_or(message.payload(), String::as_bytes);
        if terminal {
            writeln!(stdout, "{}", Printable(line))?;
        } else {
            stdout.write_all(line)?;
            stdout.write_all(if options.raw { b"" } else { b"\n" })?;
        }
    }
    stdout.flush()?;
    inbox.confirm_taken();
    drop(inbox);
    client.close().await;
    check_count(received, options.count)
}

fn check_count(received: u64, wanted: Option<u64>) -> Result<(), Failure> {
    match wanted.filter(|&wanted| received < wanted) {
        Some(wanted) => Err(Failure::Other(format!("stopped after {received} of {wanted} messages"))),
        None => Ok(()),
    }
}

async fn sleep_until(end: Option<Instant>) {
    match end {
        Some(end) => tokio::time::sleep_until(end).await,
        None => std::future::pending().await,
    }
}

/// At a signal or at `end`, lets the main thread print what the hub has accepted and then finish.
/// That thread may be blocked on stdout, so this ends the process if it takes too long.
async fn stop_when_asked(client: Client, mut signals: Signals, end: Option<Instant>) {
    tokio::select! {
        () = signals.next() => {}
        () = sleep_until(end) => {}
    }
    tokio::spawn(async move { receive::stop_receiving(&client).await });
    tokio::select! {
        () = signals.next() => {}
        () = tokio::time::sleep(STOP_TIMEOUT) => {}
    }
    complain("stopped before all messages were printed");
    std::process::exit(1);
}

fn as_json(message: &Message) -> String {
    let payload = match str::from_utf8(message.payload()) {
        Ok(text) => ("payload", Some(text.to_owned())),
        Err(_) => ("payload_base64", Some(BASE64_STANDARD.encode(message.payload()))),
    };
    let fields = [
        ("from", Some(message.from().to_string())),
        ("group", message.group().map(str::to_owned)),
        ("sealed_by", message.sealed_by().map(|key| key.to_string())),
        payload,
    ];
    Value::from(Map::from_iter(
        fields.into_iter().filter_map(|(name, value)| Some((name.to_owned(), value?.into()))),
    ))
    .to_string()
}
