//! Joining, leaving and watching groups, with the notices that watchers get.
//!
//! A change and its notices happen under the group's lock, as do a snapshot and the start of a
//! watch. All watchers therefore see the same events in the same order, with no gap.

use crate::hub::queue::{Block, QueueKind};
use crate::hub::refusal::Refusal;
use crate::hub::state::{Group, PollContext};
use crate::protocol::presence::PresenceIndication;
use crate::protocol::{ClientId, Status};

/// Adds the polled client to a group.
pub(crate) fn join(ctx: &mut PollContext<'_>, name: &str) {
    let contact = ctx.client.contact();
    ctx.directory.groups.change(name, |group| {
        if group.members.insert(contact.id, contact).is_none() {
            let event =
                PresenceIndication { group: name.into(), joined: Some(contact), ..Default::default() };
            notify_watchers(ctx, group, &event);
        }
    });
}

/// Takes the polled client out of a group.
pub(crate) fn leave(ctx: &mut PollContext<'_>, name: &str) {
    ctx.directory.groups.change(name, |group| {
        if let left @ Some(_) = group.members.remove(&ctx.client.id) {
            notify_watchers(
                ctx,
                group,
                &PresenceIndication { group: name.into(), left, ..Default::default() },
            );
        }
    });
}

/// Queues the list of members for the polled client, and from then on every change.
pub(super) fn watch(ctx: &mut PollContext<'_>, name: &str) -> Result<(), Refusal> {
    ctx.directory.groups.change(name, |group| {
        ctx.work += group.members.len() as u64;
        let everyone = Some(group.members.values().copied().collect());
        let snapshot = notice(&PresenceIndication { group: name.into(), everyone, ..Default::default() });
        ctx.notify(ctx.client.id, &snapshot).map_err(|Refusal(status, _)| {
            Refusal(status, "your queue has no room for the list of members")
        })?;
        group.watchers.insert(ctx.client.id);
        Ok(())
    })
}

pub(super) fn unwatch(ctx: &PollContext<'_>, name: &str) {
    ctx.directory.groups.change(name, |group| group.watchers.remove(&ctx.client.id));
}

/// Tells a client that the hub has ended its watch or its membership.
pub(super) fn notify_ended(ctx: &mut PollContext<'_>, client: ClientId, group: &str, why: &str) {
    ctx.notify_unlimited(client, &notice(&PresenceIndication::ending(group, why)), QueueKind::Notices);
}

/// A watcher whose queue is full loses its watch, and is told so.
fn notify_watchers(ctx: &mut PollContext<'_>, group: &mut Group, event: &PresenceIndication) {
    if group.watchers.is_empty() {
        return;
    }
    ctx.work += group.watchers.len() as u64;
    let block = notice(event);
    group.watchers.retain(|&watcher| {
        let queued = ctx.notify(watcher, &block);
        if queued.is_err_and(|refusal| refusal.0 == Status::NO_BUFFER) {
            // These cannot pile up: to watch again, the client needs room for a new snapshot.
            notify_ended(ctx, watcher, &event.group, PresenceIndication::LAGGED);
        }
        queued.is_ok()
    });
}

fn notice(event: &PresenceIndication) -> Block {
    Block::notice(event, event.weight())
}
