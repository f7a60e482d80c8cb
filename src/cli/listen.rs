//! `bhclient listen`.

use std::io::{self, BufWriter, IsTerminal, Write};
use std::pin::pin;
use std::time::Duration;

use base64::prelude::{BASE64_STANDARD, Engine};
use serde_json::{Map, Value};
use tokio::time::Instant;

use super::connection::{ConnectionOptions, duration};
use super::failure::Failure;
use super::mailbox;
use super::output::{complain, stdout_closed};
use super::payload::Show;
use super::receive::{self, ReceiveOptions};
use super::signals::Signals;
use crate::cbor::Hex;
use crate::printable::{Printable, printable_json};
use crate::{Client, ErrorKind, Inbox, Message};

/// How long the remaining messages may take to be printed when `listen` stops.
const STOP_TIMEOUT: Duration = Duration::from_secs(5);

/// The most bytes of mail that are printed before they are marked as done.
const MOST_UNFLUSHED: usize = 8 << 10;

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
    pub(super) receive: ReceiveOptions,

    /// Print an object a line: from, payload (or payload_base64 if it is not UTF-8), and any
    /// name, roles, group and sealed_by. Kept messages also have id, try, accepted_at and any sealed_at, and the hub's notices have notice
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
    let (client, inbox) = tokio::select! {
        opened = options.receive.open(hub, options.endpoint.as_deref().unwrap_or_default(), false) => opened?,
        () = signals.next() => return check_count(0, options.count),
        () = sleep_until(end) => return Err(Failure::Other("the time was up before a hub was reached".into())),
    };
    tokio::spawn(stop_when_asked(client.clone(), signals, end));
    let printed = print_all(inbox, &options).await;
    let flushed = mailbox::flush_marks(&client).await;
    let received = printed.and_then(|received| flushed.map(|()| received))?;
    client.close().await;
    check_count(received, options.count)
}

/// Gives how many messages it has printed.
async fn print_all(mut inbox: Inbox, options: &Options) -> Result<u64, Failure> {
    let mut received = 0;
    // A message is confirmed once it is out of this process.
    inbox.hold_confirmations();

    let terminal = io::stdout().is_terminal();
    // Small, so that the hub sees a slow reader of the output take something often.
    let mut stdout = BufWriter::with_capacity(8 << 10, io::stdout().lock());
    let mut reader_gone = pin!(stdout_closed());
    // The messages from the mailbox that are not yet out of this process, and their bytes.
    let (mut unflushed, mut unflushed_bytes) = (Vec::<Message>::new(), 0);
    while received < options.count.unwrap_or(u64::MAX) {
        let message = match (received % 256 > 0 && unflushed_bytes < MOST_UNFLUSHED)
            .then(|| inbox.try_recv())
            .flatten()
        {
            Some(message) => message,
            None => {
                stdout.flush()?;
                inbox.confirm_taken();
                unflushed.drain(..).for_each(|message| message.done());
                unflushed_bytes = 0;
                tokio::select! {
                    message = inbox.recv() => match message {
                        Err(error) if error.kind() == ErrorKind::Drained => break,
                        message => message?,
                    },
                    error = &mut reader_gone => return Err(error.into()),
                }
            }
        };
        if !options.json && mailbox::report_notice(&message) {
            continue;
        }
        received += 1;
        print(&message, options, terminal, &mut stdout)?;
        if message.kept().is_some() {
            unflushed_bytes += message.payload().len();
            unflushed.push(message);
        }
    }
    stdout.flush()?;
    inbox.confirm_taken();
    unflushed.iter().for_each(Message::done);
    Ok(received)
}

fn print(message: &Message, options: &Options, terminal: bool, stdout: &mut impl Write) -> io::Result<()> {
    let shown = match options.show.map(|show| show.render(message.payload())).transpose() {
        Ok(shown) => shown.or_else(|| options.json.then(|| printable_json(as_json(message)))),
        Err(error) => {
            complain(format_args!(
                "a payload from {} is {error}; in hex it is {}",
                message.from(),
                Hex(message.payload())
            ));
            return Ok(());
        }
    };
    let line = shown.as_ref().map_or(message.payload(), String::as_bytes);
    if terminal {
        return writeln!(stdout, "{}", Printable(line));
    }
    stdout.write_all(line)?;
    stdout.write_all(if options.raw { b"" } else { b"\n" })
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
        ("name", message.sender_name().map(str::to_owned)),
        ("group", message.group().map(str::to_owned)),
        ("sealed_by", message.sealed_by().map(|key| key.to_string())),
        payload,
    ];
    let mut object =
        Map::from_iter(fields.into_iter().filter_map(|(name, value)| Some((name.to_owned(), value?.into()))));
    let roles = Vec::from_iter(message.sender_roles());
    object.extend((!roles.is_empty()).then(|| ("roles".to_owned(), roles.into())));
    if let Some(kept) = message.kept() {
        let time = |moment| Value::from(humantime::format_rfc3339_millis(moment).to_string());
        let fields = [
            ("id", mailbox::id_in_hex(kept).into()),
            ("try", kept.tries().into()),
            ("accepted_at", time(kept.accepted_at())),
        ];
        let notice = kept.notice().map(|notice| ("notice", mailbox::notice_name(notice).into()));
        let sealed_at = kept.sealed_at().map(|moment| ("sealed_at", time(moment)));
        object.extend(
            fields.into_iter().chain(notice).chain(sealed_at).map(|(name, value)| (name.to_owned(), value)),
        );
    }
    Value::from(object).to_string()
}
