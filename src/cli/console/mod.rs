//! The console: commands typed or piped in, and messages shown as they arrive.

mod command;
mod input;
mod raw;
mod roger;

use std::collections::HashMap;
use std::sync::Arc;

use tokio::sync::mpsc;
use tokio::task::JoinHandle;

use super::connection::ConnectionOptions;
use super::failure::Failure;
use super::lines::unreadable;
use super::output::with_flags;
use super::output::{milliseconds, note, print_lines};
use super::presence::MemberSet;
use super::receive;
use crate::client::{Receipt, Watch};
use crate::printable::Printable;
use crate::{Client, ClientId, Error, ErrorKind, Inbox};
use command::{Command, HELP};
use input::Input;
use raw::FrameRecorder;
use roger::Rogers;

struct Console {
    client: Client,
    recorder: FrameRecorder,
    rogers: Arc<Rogers>,
    /// Lines to show above the prompt.
    output: mpsc::Sender<String>,
    watches: HashMap<String, JoinHandle<()>>,
}

pub(super) async fn run(hub: &ConnectionOptions, roger_count: u16) -> Result<(), Failure> {
    // Messages to a key go to its newest connection, which must be the console's own.
    let early = if hub.has_key() { Some(Rogers::start(hub, roger_count).await?) } else { None };
    let recorder = FrameRecorder::default();
    let (tracer, for_trace) = (hub.tracer(), recorder.clone());
    let builder = hub.builder().reconnect(false).trace(move |direction, frame| {
        tracer(direction, frame);
        for_trace.observe(direction, frame);
    });
    let client = hub.connect_with(builder).await?;
    let inbox = client.inbox().await?;
    let rogers = Arc::new(match early {
        Some(rogers) => rogers,
        None => Rogers::start(hub, roger_count).await?,
    });
    receive::report_events(client.events());

    let (mut input, mut printer) = Input::open();
    if input.is_typed() {
        note(format_args!("Connected as {}. Type help for the commands.", client.address()));
    }
    let (output, mut lines) = mpsc::channel(64);
    let printing = tokio::task::spawn_blocking(move || {
        std::iter::from_fn(|| lines.blocking_recv()).try_for_each(|line| printer.print(line))
    });
    let mut receiving = tokio::spawn(show_messages(inbox, output.clone(), rogers.clone()));
    let mut console = Console { client, recorder, rogers, output, watches: HashMap::new() };

    let mut all_done = true;
    let lost = loop {
        let line = tokio::select! {
            line = input.next() => line.map_err(unreadable)?,
            ended = &mut receiving => break ended.ok().flatten(),
        };
        all_done &= match line.as_deref().map_or(Ok(Some(Command::Quit)), Command::parse) {
            Ok(None) => true,
            Ok(Some(Command::Quit)) => {
                console.rogers.settle().await;
                break None;
            }
            Ok(Some(command)) => match console.carry_out(command).await {
                Err(Failure::Client(error))
                    if !matches!(error.kind(), ErrorKind::Disconnected | ErrorKind::Denied) =>
                {
                    note(with_flags(error));
                    false
                }
                outcome => outcome?,
            },
            Err(mistake) => {
                note(mistake);
                false
            }
        };
    };

    // Printing ends once the tasks that bring news have.
    console.client.close().await;
    drop(console);
    printing.await.map_err(|error| Failure::Other(error.to_string()))??;
    match lost {
        Some(error) => Err(error.into()),
        // A person has seen each failure and gone on. A script has only the exit status.
        None if all_done || input.is_typed() => Ok(()),
        None => Err(Failure::Reported),
    }
}

impl Console {
    /// Whether all that the command asked for happened.
    async fn carry_out(&mut self, command: Command) -> Result<bool, Failure> {
        let client = &self.client;
        let line = match command {
            Command::GetId => match client.address() {
                address if address.key().is_some() => {
                    format!("My ID: {}\nMy address: {address}", client.id())
                }
                _ => format!("My ID: {}", client.id()),
            },
            Command::List => format!(
                "Other IDs: [{}]",
                Vec::from_iter(client.list().await?.iter().map(ClientId::to_string)).join(" ")
            ),
            Command::Relay(to, payload) => return self.show_receipt(&client.relay(&to, payload).await?, &to),
            Command::Send(to, payload) => {
                return self.show_receipt(&client.send(&to, payload).await?, to.client().as_slice());
            }
            Command::Request(to, payload) => {
                format!("Reply: {}", Printable(client.request(&to, payload).await?.trim_ascii_end()))
            }
            Command::Join(group) => client.join(&group).await.map(|()| format!("Joined g.{group}"))?,
            Command::Leave(group) => client.leave(&group).await.map(|()| format!("Left g.{group}"))?,
            Command::Members(group) => {
                let members = client.members(&group).await?;
                format!(
                    "Members: [{}]",
                    Vec::from_iter(members.iter().map(|member| member.address().to_string())).join(" ")
                )
            }
            Command::Watch(group) => {
                let showing = tokio::spawn(show_presence(
                    client.watch(&group).await?,
                    group.clone(),
                    self.output.clone(),
                ));
                self.watches.insert(group.clone(), showing);
                format!("Watching g.{group}")
            }
            Command::Unwatch(group) => {
                if let Some(showing) = self.watches.remove(&group) {
                    showing.abort();
                    let _it_was_aborted = showing.await;
                }
                format!("Not watching g.{group}")
            }
            Command::Raw(frame) => return self.recorder.send(client, &frame).await.map(|()| true),
            Command::Ping => milliseconds(client.ping().await?),
            Command::Help => HELP.to_owned(),
            Command::Quit => return Ok(true),
        };
        print_lines([line])?;
        Ok(true)
    }

    fn show_receipt(&self, receipt: &Receipt, named: &[ClientId]) -> Result<bool, Failure> {
        self.rogers
            .expect_answers(named.iter().filter(|&&id| receipt.failures().all(|(missed, _)| missed != id)));
        print_lines(receipt.failures().map(|(id, status)| format!("Failed to reach {id}: {status}")))?;
        print_lines(receipt.is_success().then_some("Success!"))?;
        Ok(receipt.is_success())
    }
}

/// Runs until the connection ends, and gives the reason; or until printing fails.
async fn show_messages(mut inbox: Inbox, output: mpsc::Sender<String>, rogers: Arc<Rogers>) -> Option<Error> {
    loop {
        let message = match inbox.recv().await {
            Ok(message) => message,
            Err(error) => return Some(error),
        };
        let how = match (message.group(), message.sealed_by()) {
            (Some(group), _) => format!(" in g.{}", Printable(group)),
            (_, Some(_)) => " (sealed)".to_owned(),
            _ => String::new(),
        };
        output
            .send(format!("Rx from {}{how}: {}", message.from(), Printable(message.payload())))
            .await
            .ok()?;
        rogers.heard_from(message.sender().id);
    }
}

async fn show_presence(mut watch: Watch, group: String, output: mpsc::Sender<String>) {
    let mut known = MemberSet::default();
    loop {
        match watch.recv().await {
            Ok(change) => {
                for (event, member) in known.apply(change) {
                    let _the_console_may_be_over =
                        output.send(format!("g.{group}: {event} {}", member.address())).await;
                }
            }
            Err(error) if matches!(error.kind(), ErrorKind::Refused(_)) => {
                return note(format_args!("g.{group}: {error}"));
            }
            Err(_) => return,
        }
    }
}
