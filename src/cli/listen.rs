//! `bhclient listen`.

use std::io::{self, BufWriter, IsTerminal, Write};
use std::pin::pin;

use base64::prelude::{BASE64_STANDARD, Engine};
use serde_json::{Map, Value};

use super::connection::ConnectionOptions;
use super::failure::Failure;
use super::output::{complain, stdout_closed};
use super::payload::Show;
use super::receive::{self, ReceiveOptions};
use crate::Message;
use crate::cbor::Hex;
use crate::printable::Printable;

#[derive(Debug, clap::Args)]
pub(super) struct Options {
    /// Exit after N messages
    #[arg(long, value_name = "N")]
    count: Option<u64>,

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
    let (client, mut inbox) =
        options.receive.open(hub, options.endpoint.as_deref().unwrap_or_default(), false).await?;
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
                    message = inbox.recv() => message?,
                    error = &mut reader_gone => return Err(error.into()),
                }
            }
        };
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
    Ok(())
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
