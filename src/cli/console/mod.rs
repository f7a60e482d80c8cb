//! The console: commands typed or piped in, and messages shown as they arrive.

mod command;
mod input;
mod roger;

use std::io;
use std::sync::Arc;

use tokio::runtime::Handle;

use super::Failure;
use super::args::Connection;
use super::output::{note, print_lines};
use crate::printable::Printable;
use crate::{Client, ClientId, ErrorKind, Inbox};
use command::{Command, HELP};
use input::{Input, Printer};
use roger::Rogers;

pub(super) async fn run(hub: &Connection, rogers: u16) -> Result<(), Failure> {
    let (client, inbox) = hub.connect().await?;
    let rogers = Arc::new(Rogers::start(hub, rogers).await?);
    let (mut input, printer) = Input::open();
    if input.is_typed() {
        note(format_args!("Connected as client {}. Type help for the commands.", client.id()));
    }
    let (runtime, answerers) = (Handle::current(), rogers.clone());
    let mut shown = tokio::task::spawn_blocking(move || show_messages(&runtime, inbox, printer, &answerers));
    let lost = |ended: Result<Failure, _>| ended.unwrap_or_else(|error| Failure::Other(format!("{error}")));

    let mut all_done = true;
    loop {
        let line = tokio::select! {
            line = input.next() => line.map_err(|error| Failure::Other(format!("cannot read stdin: {error}")))?,
            ended = &mut shown => return Err(lost(ended)),
        };
        all_done &= match line.as_deref().map_or(Ok(Some(Command::Quit)), Command::parse) {
            Ok(None) => true,
            Ok(Some(Command::Quit)) => break,
            Ok(Some(command)) => match carry_out(command, &client, &rogers).await {
                Err(Failure::Client(error))
                    if matches!(error.kind(), ErrorKind::Refused(_) | ErrorKind::Timeout) =>
                {
                    note(error);
                    false
                }
                outcome => outcome?,
            },
            Err(mistake) => {
                note(mistake);
                false
            }
        };
    }

    rogers.settle().await;
    client.close().await;
    if let failure @ Failure::Output(_) = lost(shown.await) {
        return Err(failure);
    }
    // A person has seen each failure and gone on. A script has only the exit status.
    if all_done || input.is_typed() { Ok(()) } else { Err(Failure::Reported) }
}

/// Whether all that the command asked for happened.
async fn carry_out(command: Command, client: &Client, rogers: &Rogers) -> Result<bool, Failure> {
    match command {
        Command::GetId => print_lines([format!("My ID: {}", client.id())])?,
        Command::List => {
            let others = Vec::from_iter(client.list().await?.iter().map(ClientId::to_string));
            print_lines([format!("Other IDs: [{}]", others.join(" "))])?;
        }
        Command::Relay { to, payload } => {
            let receipt = client.relay(&to, payload).await?;
            rogers
                .expect_answers(to.iter().filter(|&&id| receipt.failures().all(|(missed, _)| missed != id)));
            print_lines(receipt.failures().map(|(id, status)| format!("Failed to reach {id}: {status}")))?;
            print_lines(receipt.is_success().then_some("Success!"))?;
            return Ok(receipt.is_success());
        }
        Command::Help => print_lines([HELP])?,
        Command::Quit => {}
    }
    Ok(true)
}

/// Runs until the connection ends or stdout fails, and says which.
fn show_messages(runtime: &Handle, mut inbox: Inbox, mut printer: Printer, rogers: &Rogers) -> Failure {
    loop {
        let message = match runtime.block_on(inbox.recv()) {
            Ok(message) => message,
            Err(error) => return error.into(),
        };
        let shown: io::Result<()> =
            printer.print(format!("Rx from {}: {}", message.from(), Printable(message.payload())));
        if let Err(error) = shown {
            return error.into();
        }
        rogers.heard_from(message.from());
    }
}
