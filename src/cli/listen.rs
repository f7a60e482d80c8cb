//! `bhclient listen`.

use std::io::{self, BufWriter, IsTerminal, Write};
use std::pin::pin;

use base64::prelude::{BASE64_STANDARD, Engine};
use serde_json::json;

use super::Failure;
use super::args::Connection;
use super::output::{note, stdout_closed};
use crate::Message;
use crate::printable::Printable;

#[derive(Debug, clap::Args)]
pub(super) struct Options {
    /// Exit after N messages
    #[arg(long, value_name = "N")]
    count: Option<u64>,

    /// Print an object a line: from, and payload (or payload_base64 if it is not UTF-8)
    #[arg(long)]
    json: bool,
}

pub(super) async fn run(hub: &Connection, options: Options) -> Result<(), Failure> {
    let (client, mut inbox) = hub.connect().await?;
    note(client.id());

    let terminal = io::stdout().is_terminal();
    let mut stdout = BufWriter::with_capacity(64 << 10, io::stdout().lock());
    let mut reader_gone = pin!(stdout_closed());
    for _ in 0..options.count.unwrap_or(u64::MAX) {
        let message = match inbox.try_recv() {
            Some(message) => message,
            None => {
                stdout.flush()?;
                tokio::select! {
                    message = inbox.recv() => message?,
                    error = &mut reader_gone => return Err(error.into()),
                }
            }
        };
        let json = options.json.then(|| as_json(&message));
        let line = json.as_ref().map_or(message.payload(), String::as_bytes);
        if terminal {
            writeln!(stdout, "{}", Printable(line))?;
        } else {
            stdout.write_all(line)?;
            stdout.write_all(b"\n")?;
        }
    }
    stdout.flush()?;
    drop(inbox);
    client.close().await;
    Ok(())
}

fn as_json(message: &Message) -> String {
    let from = message.from().to_string();
    match str::from_utf8(message.payload()) {
        Ok(text) => json!({ "from": from, "payload": text }),
        Err(_) => json!({ "from": from, "payload_base64": BASE64_STANDARD.encode(message.payload()) }),
    }
    .to_string()
}
