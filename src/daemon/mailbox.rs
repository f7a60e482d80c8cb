//! The `bhd mailbox` commands.

use std::path::Path;

use super::admin::{self, SocketPath};
use super::args::MailboxCommand;
use super::config::{Config, Source};
use super::failure::Failure;
use crate::store::{self, Action, jetstream};

pub(super) fn run(source: &Source, socket: &SocketPath, command: MailboxCommand) -> Result<String, Failure> {
    let act = |action, address: &String| admin::change_mailbox(socket, action, address.clone()).map(messages);
    Ok(match command {
        MailboxCommand::List { json } => admin::list_mailboxes(socket, json)?,
        MailboxCommand::Purge { address } => {
            format!("purged {} from {address}", act(Action::Purge, &address)?)
        }
        MailboxCommand::Retry { address } => {
            format!("{} will be delivered again to {address}", act(Action::Retry, &address)?)
        }
        MailboxCommand::Delete { address } => {
            format!("deleted {address} with {}", act(Action::Delete, &address)?)
        }
        MailboxCommand::Backup { file } => backup(source, &file)?,
        MailboxCommand::Import { file, again } => import(source, &file, again)?,
    })
}

fn messages(count: u64) -> String {
    format!("{count} message{}", if count == 1 { "" } else { "s" })
}

fn jetstream_of(config: &Config) -> Result<Option<jetstream::Options>, Failure> {
    Ok(config.mailbox.for_jetstream(config.cluster.options(&config.name)?.as_ref()))
}

/// This process writes the copy, because the hub's own sandbox may not reach where it goes.
fn backup(source: &Source, file: &Path) -> Result<String, Failure> {
    let config = source.load()?;
    let wrote = |count: i64| format!("wrote {}, with {}", file.display(), messages(count as u64));
    let (written, warning) = match (&config.mailbox.dir, jetstream_of(&config)?) {
        (Some(dir), _) => (
            store::backup(dir, file),
            "The mail file is damaged, and this has what could be read. Restore it to repair the store.",
        ),
        (None, Some(options)) => (
            jetstream::backup(options, config.mailbox.for_store(), file).and_then(|saved| {
                match saved.cut_short {
                    Some(why) => Err(format!(
                        "{}, but it has nothing that came after this fault: {why}",
                        wrote(saved.messages)
                    )),
                    None => Ok((saved.messages, saved.lacks_some)),
                }
            }),
            "JetStream has lost some of the mail, and this has what could be read.",
        ),
        (None, None) => return Err(Failure::Other(admin::NO_MAILBOXES.to_owned())),
    };
    let (count, is_damaged) = written.map_err(Failure::Other)?;
    let line = wrote(count);
    Ok(if is_damaged { format!("{line}\n{warning}") } else { line })
}

fn import(source: &Source, file: &Path, again: bool) -> Result<String, Failure> {
    let config = source.load()?;
    let options = jetstream_of(&config)?.ok_or_else(|| Failure::Other("only a cluster with jetstream = true in [mailbox] imports mail; one hub restores a backup by copying it".into()))?;
    let access = super::access::load(&config)?.0.into();
    let jetstream::Imported { mailboxes, messages: count, earlier_messages, held, left_out, damaged } =
        jetstream::import(options, config.mailbox.for_store(), access, file, again)
            .map_err(Failure::Other)?;
    let mut lines = vec![format!(
        "imported {} and {mailboxes} mailbox{}",
        messages(count),
        if mailboxes == 1 { "" } else { "es" }
    )];
    for (count, what) in [
        (earlier_messages, "had been imported before; --again brings back any that are gone"),
        (held, "had been in the cluster already"),
        (left_out, "could not be, because the mailbox has since been deleted from the cluster"),
        (damaged, "could not be read, because the file is damaged"),
    ] {
        lines.extend((count > 0).then(|| format!("{} {what}", messages(count))));
    }
    if damaged > 0 { Err(Failure::Other(lines.join("; "))) } else { Ok(lines.join("\n")) }
}
