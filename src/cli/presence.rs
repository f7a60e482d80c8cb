//! `bhclient members` and `bhclient watch`.

use std::collections::BTreeSet;
use std::pin::pin;

use serde_json::json;

use super::connection::ConnectionOptions;
use super::failure::Failure;
use super::output::{complain, print_lines, stdout_closed};
use super::receive;
use super::signals::Signals;
use crate::client::Presence;
use crate::protocol::Contact;

#[derive(Debug, clap::Args)]
pub(super) struct Options {
    /// The group's name, with or without g.
    #[arg(value_parser = receive::group)]
    group: String,

    /// Print an object a line: address and id, and for watch, event
    #[arg(long)]
    json: bool,
}

pub(super) async fn members(hub: &ConnectionOptions, options: Options) -> Result<(), Failure> {
    let client = hub.connect().await?;
    let members = client.members(&options.group).await?;
    client.close().await;
    let line = |member: &Contact| match options.json {
        true => json!({ "address": member.address().as_str(), "id": member.id }).to_string(),
        false => member.address().to_string(),
    };
    Ok(print_lines(members.iter().map(line))?)
}

pub(super) async fn watch(hub: &ConnectionOptions, options: Options) -> Result<(), Failure> {
    let mut signals = Signals::stop()?;
    let start = async {
        let client = hub.connect_with(hub.builder()).await?;
        hub.set_up(&client, async || client.watch(&options.group).await)
            .await
            .map(|watch| (client.clone(), watch))
    };
    let (client, mut watch) = tokio::select! {
        started = start => started?,
        () = signals.next() => return Ok(()),
    };
    complain(format_args!("watching {}", options.group));
    receive::notify_ready("Watching");
    // A task of its own, because this thread may be blocked on stdout.
    tokio::spawn(async move {
        signals.next().await;
        std::process::exit(0);
    });
    receive::report_events(client.events());

    let (mut known, mut reader_gone) = (MemberSet::default(), pin!(stdout_closed()));
    loop {
        let event = tokio::select! {
            event = watch.recv() => event?,
            error = &mut reader_gone => return Err(error.into()),
        };
        if event == Presence::Lagged {
            complain("this watch fell behind; some who came and went are not shown");
        }
        print_lines(known.apply(event).into_iter().map(|(event, member)| match options.json {
            true => {
                json!({ "event": event, "address": member.address().as_str(), "id": member.id }).to_string()
            }
            false => format!("{event} {}", member.address()),
        }))?;
    }
}

/// Who is in a group, so that a snapshot can be shown as the joins and leaves that lead to it.
#[derive(Default)]
pub(super) struct MemberSet(BTreeSet<Contact>);

impl MemberSet {
    pub(super) fn apply(&mut self, event: Presence) -> Vec<(&'static str, Contact)> {
        match event {
            Presence::Snapshot(members) => {
                let before = std::mem::replace(&mut self.0, members.into_iter().collect());
                let left = before.difference(&self.0).map(|member| ("leave", *member));
                left.chain(self.0.difference(&before).map(|member| ("join", *member))).collect()
            }
            Presence::Joined(member) => Vec::from_iter(self.0.insert(member).then_some(("join", member))),
            Presence::Left(member) => Vec::from_iter(self.0.remove(&member).then_some(("leave", member))),
            Presence::Lagged => Vec::new(),
        }
    }
}
