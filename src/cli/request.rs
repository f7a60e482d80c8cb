//! `bhclient request`.

use std::ffi::OsString;
use std::io::{self, IsTerminal, Write};

use super::connection::ConnectionOptions;
use super::failure::Failure;
use super::lines::read_whole;
use super::output::print_lines;
use super::payload::{Show, longest_input, written};
use crate::cbor::Hex;
use crate::printable::Printable;
use crate::{Address, ErrorKind};

#[derive(Debug, clap::Args)]
pub(super) struct Options {
    /// ADDRESS/ENDPOINT; for a group, any one member answers
    to: Address,

    /// The request [default: all of stdin]
    message: Option<OsString>,

    /// Do not seal a request to a k. address
    #[arg(long)]
    clear: bool,

    /// The request is written in diagnostic notation; send it as CBOR
    #[arg(long)]
    cbor: bool,

    /// Show the reply in this form
    #[arg(long, value_name = "FORM")]
    show: Option<Show>,
}

pub(super) async fn run(hub: &ConnectionOptions, options: Options) -> Result<(), Failure> {
    let client = hub.connect().await?;
    let payload = match options.message {
        Some(message) => message.into_encoded_bytes(),
        None => read_whole(longest_input(&client, options.cbor))?,
    };
    let payload = written(&payload, options.cbor).map_err(Failure::Other)?;
    let sender = client.to(&options.to);
    let reply = if options.clear { sender.clear() } else { sender }.request(payload).await;
    client.close().await;

    let reply = reply.map_err(|error| {
        let advice = if error.kind() == ErrorKind::Timeout { "; --timeout gives it longer" } else { "" };
        Failure::Other(format!("no reply from {}: {error}{advice}", options.to))
    })?;
    let mut stdout = io::stdout();
    if let Some(show) = options.show {
        let wrong = |error| Failure::Other(format!("the reply is {error}; in hex it is {}", Hex(&reply)));
        print_lines([show.render(&reply).map_err(wrong)?])?;
    } else if stdout.is_terminal() {
        print_lines(reply.strip_suffix(b"\n").unwrap_or(&reply).split(|&byte| byte == b'\n').map(Printable))?;
    } else {
        stdout.write_all(&reply)?;
    }
    Ok(stdout.flush()?)
}
