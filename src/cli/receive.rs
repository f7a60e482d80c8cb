//! The flags and the set-up of the commands that receive: `listen` and `serve`.

use std::time::{Duration, Instant};

use super::connection::ConnectionOptions;
use super::output::{complain, note};
use crate::client::{Event, Events};
use crate::protocol::{AddressError, KeyId, check_endpoint, check_group};
use crate::{Client, Error, Inbox};

const QUIET_OUTAGE: Duration = Duration::from_secs(10);

#[derive(Debug, clap::Args)]
pub(super) struct ReceiveOptions {
    /// Also receive what is sent to this group; may be repeated
    #[arg(long, value_name = "GROUP", value_parser = group)]
    join: Vec<String>,

    /// Reject every message that is not sealed
    #[arg(long, conflicts_with = "join")]
    sealed_only: bool,
    /// Reject every message that this key has not sealed; may be repeated
    #[arg(long, value_name = "KEY", conflicts_with = "join")]
    allow: Vec<KeyId>,
    /// Also receive what the hub has kept for this key here, making the mailbox if there is none. With
    /// --join, the key stays a member while it is away
    #[arg(long)]
    pub(super) mailbox: bool,
}

impl ReceiveOptions {
    /// Connects, and prints the address once it can be reached.
    pub(super) async fn open(
        &self,
        hub: &ConnectionOptions,
        endpoint: &str,
        serving: bool,
    ) -> Result<(Client, Inbox), Error> {
        let builder = if self.sealed_only { hub.builder().sealed_only() } else { hub.builder() };
        let builder =
            if self.allow.is_empty() { builder } else { builder.only_from(self.allow.iter().copied()) };
        let client = hub.connect_with(builder).await?;
        // Mail that was waiting may be rejected as soon as the mailbox is open.
        let events = client.events();
        let open = async || match (self.mailbox, serving) {
            (false, false) => client.inbox_at(endpoint).await,
            (false, true) => client.serve(endpoint).await,
            (true, false) => client.mailbox_at(endpoint).await,
            (true, true) => client.serve_mailbox(endpoint).await,
        };
        let inbox = hub.set_up(&client, open).await?;
        for group in &self.join {
            if self.mailbox {
                hub.set_up(&client, async || client.join_lasting(group).await).await?;
            }
            hub.set_up(&client, async || client.join(group).await).await?;
        }
        note(client.address());
        notify_ready(&format!("Receiving as {}", client.address()));
        report_events(events);
        Ok((client, inbox))
    }
}

/// Tells systemd, if it is there, that the command can now be reached.
pub(super) fn notify_ready(status: &str) {
    #[cfg(unix)]
    if let Err(error) = crate::systemd_notify::notify(&format!("READY=1\nSTATUS={status}\n")) {
        complain(format_args!("cannot notify systemd: {error}"));
    }
}

/// Leaves the groups and shuts the endpoint. The inbox ends after the messages that the hub had accepted.
pub(super) async fn stop_receiving(client: &Client) {
    if let Err(error) = client.stop_receiving().await {
        complain(format_args!("stopping without the hub: {error}"));
    }
}

/// Prints the client's events on stderr. An outage is printed again only when its reason changes.
pub(super) fn report_events(mut events: Events) {
    tokio::spawn(async move {
        let mut outage = String::new();
        while let Some(event) = events.recv().await {
            match event {
                Event::Disconnected(error)
                    if std::mem::replace(&mut outage, error.to_string()) != error.to_string() =>
                {
                    complain(format_args!("{error}; trying again"));
                }
                Event::Reconnected { address } => {
                    outage.clear();
                    complain(format_args!("connected again, as {address}"));
                }
                Event::Expelled { group } => {
                    complain(format_args!("the hub no longer lets this client be in {group}"))
                }
                Event::Rejected { from, error } if from.get() == 0 => {
                    complain(format_args!("rejected a kept message, which the hub sets aside: {error}"))
                }
                Event::Rejected { from, error } => {
                    complain(format_args!("rejected a message from {from}: {error}"))
                }
                Event::TokenNotRenewed(error) => complain(format_args!("cannot renew the token: {error}")),
                Event::Missed(count) => complain(format_args!("and {count} more events")),
                Event::Disconnected(_) | Event::Closed(_) => {}
            }
        }
    });
}

/// For a command whose work waits through a restart of the hub: it speaks only of an outage that lasts.
pub(super) fn report_long_outages(client: &Client) {
    let (mut events, mut outage) = (client.events(), None);
    tokio::spawn(async move {
        while let Some(event) = events.recv().await {
            match event {
                Event::Disconnected(error) => {
                    let (since, is_reported) = outage.get_or_insert((Instant::now(), false));
                    if since.elapsed() >= QUIET_OUTAGE && !std::mem::replace(is_reported, true) {
                        complain(format_args!("{error}; trying again"));
                    }
                }
                Event::Reconnected { .. } if outage.take().is_some_and(|(_, is_reported)| is_reported) => {
                    complain("connected again")
                }
                Event::TokenNotRenewed(error) => complain(format_args!("cannot renew the token: {error}")),
                _ => {}
            }
        }
    });
}

/// A group's name, with or without `g.`.
pub(super) fn group(text: &str) -> Result<String, AddressError> {
    let name = text.trim().strip_prefix("g.").unwrap_or(text.trim());
    check_group(name).map(|()| name.to_owned())
}

/// An endpoint's name, with or without its slash.
pub(super) fn endpoint(text: &str) -> Result<String, AddressError> {
    let name = text.trim().strip_prefix('/').unwrap_or(text.trim());
    check_endpoint(name).map(|()| name.to_owned())
}
