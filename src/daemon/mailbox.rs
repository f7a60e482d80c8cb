//! The `bhd mailbox` commands.

use super::admin::{self, SocketPath};
use super::args::MailboxCommand;
use super::config::Source;
use super::failure::Failure;
use crate::store::{self, Action};

pub(super) fn run(source: &Source, socket: &SocketPath, command: MailboxCommand) -> Result<String, Failure> {
    let messages = |count| format!("{count} message{}", if count == 1 { "" } else { "s" });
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
        MailboxCommand::Backup { file } => {
            // This process writes the copy, because the hub's own sandbox may not reach where it goes.
            let dir =
                source.load()?.mailbox.dir.ok_or_else(|| Failure::Other(admin::NO_MAILBOXES.to_owned()))?;
            let (count, is_damaged) = store::backup(&dir, &file).map_err(Failure::Other)?;
            let warning = if is_damaged {
                "\nThe mail file is damaged, and this has what could be read. Restore it to repair the store."
            } else {
                ""
            };
            format!("wrote {}, with {}{warning}", file.display(), messages(count as u64))
        }
    })
}
