//! Finds the recipients of an address, among those that the sender may reach.

use std::collections::BTreeSet;

use super::destination::Destinations;
use super::requests;
use crate::hub::authorise::{check_absent_key, check_group, check_recipient, may_reach};

use crate::hub::queue::MessageHeader;
use crate::hub::refusal::Refusal;
use crate::hub::state::PollContext;
use crate::protocol::send::{Flags, MessageId};
use crate::protocol::{ClientId, KeyId, Status, Target};

/// When every member has messages to answer, the least busy of about this many is picked.
const MOST_COMPARED: usize = 64;

const NO_MEMBER: Refusal = Refusal(Status::NO_SERVICE, "the group has no other member");

/// Appends to `recipients` the clients that a message from the polled client is for. It must not be a response.
pub(crate) fn resolve_address(
    ctx: &mut PollContext<'_>,
    destinations: &Destinations,
    header: &MessageHeader,
    recipients: &mut Vec<ClientId>,
) -> Result<(), Refusal> {
    let Some(address) = &header.address else { return Err(Refusal::ABSENT) };

    let recipient = match address.target() {
        Target::Client(client) => {
            let is_on = |name| match destinations.route(client) {
                Some(route) => destinations.of(route).accepts_hub_name(route.number, name),
                None => name == ctx.hub_name(),
            };
            if !address.hub().is_none_or(is_on) {
                return check_recipient(ctx, header, client).and(Err(Refusal::ABSENT));
            }
            client
        }
        Target::Key(key) => newest_key_holder(ctx, destinations, key, header)?,
        Target::Group => {
            let group = address.group().unwrap_or_default();
            check_group(ctx, group)?;

            let member = if header.flags.has(Flags::ANY) {
                pick_member(ctx, destinations, group, header)
            } else {
                ctx.directory.groups.others(group, ctx.client.id, recipients);
                if !recipients.is_empty() {
                    // The receipt may have to name them all.
                    return ctx.budget.check_room_to_list(ctx.limits, recipients.len());
                }
                None
            };
            member.or_else(|| destinations.resolve_absent(header)).unwrap_or(Err(NO_MEMBER))?
        }
    };
    recipients.push(recipient);
    Ok(())
}

/// The card of the recipient that a message with this header, to this key, would go to.
pub(crate) fn find_card(
    ctx: &mut PollContext<'_>,
    destinations: &Destinations,
    key: KeyId,
    header: &MessageHeader,
) -> Result<Vec<u8>, Refusal> {
    let holder = newest_key_holder(ctx, destinations, key, header)?;
    let published = ctx.directory.registry.with(holder, |holder| holder.outbox.card());
    published
        .unwrap_or_else(|| destinations.of(destinations.route(holder).ok_or(Refusal::ABSENT)?).card(header))
}

/// The client that most recently registered this key, among those that receive such a message.
fn newest_key_holder(
    ctx: &mut PollContext<'_>,
    destinations: &Destinations,
    key: KeyId,
    header: &MessageHeader,
) -> Result<ClientId, Refusal> {
    let found = ctx.directory.keys.with_holders(key, |holders| {
        let mut newest_refusal = None;
        for holder in holders.iter().rev() {
            if may_reach(ctx, holder.id, header.endpoint()) {
                match backlog(ctx, destinations, holder.id, header) {
                    Ok(_) => return Some(Ok(holder.id)),
                    Err(refusal) => newest_refusal.get_or_insert(refusal),
                };
            }
            ctx.work += 1;
        }
        newest_refusal.map(Err)
    });
    found.unwrap_or_else(|| {
        check_absent_key(ctx, key, header.endpoint())?;
        destinations.resolve_absent(header).unwrap_or(Err(Refusal::ABSENT))
    })
}

/// Checks a message again after it has waited. Meanwhile a member may have left its group, or the sender may
/// have lost the right to send.
pub(super) fn recheck_recipient(
    ctx: &PollContext<'_>,
    header: &MessageHeader,
    recipient: ClientId,
) -> Result<(), Refusal> {
    check_recipient(ctx, header, recipient)?;
    let Some(group) = header.group() else { return Ok(()) };
    if ctx.client.is_connected && check_group(ctx, group).is_err() {
        Err(Refusal(Status::DENIED, "you may no longer send to that group"))
    } else if !ctx.directory.groups.has(group, recipient) {
        Err(Refusal(Status::NO_SERVICE, "the member has left the group"))
    } else {
        Ok(())
    }
}

/// Appends to `recipients` the client that awaits this response, and gives the flags to deliver it with.
pub(crate) fn resolve_response(
    ctx: &PollContext<'_>,
    destinations: &Destinations,
    header: &MessageHeader,
    id: MessageId,
    recipients: &mut Vec<ClientId>,
) -> Result<Flags, Refusal> {
    let (to, abilities) =
        (header.address.as_ref().ok_or(Refusal::ABSENT)?.target(), ctx.client.peer.abilities);
    let opens_sealed = match requests::owed(ctx, to, id) {
        Some((requester, request)) => {
            recipients.push(requester);
            request.sealed
        }
        None => {
            if abilities.responds_for_its_key {
                recipients.extend(possible_remote_requesters(ctx, destinations, to));
            }
            let newest = recipients
                .first()
                .ok_or(Refusal(Status::DENIED, "that client awaits no such response from you"))?;
            ctx.directory.registry.with(*newest, |client| client.peer.abilities.seals_without_cards)
                == Some(true)
        }
    };
    match () {
        () if opens_sealed || header.flags.has(Flags::CLEAR) => Ok(header.flags),
        // Such a client answers a clear message in the clear, and does not set the flag.
        () if abilities.seals_without_cards => Ok(header.flags | Flags::CLEAR),
        () => Err(Refusal(
            Status::UNSUPPORTED,
            "the message was in the clear, so its sender could not open a sealed response",
        )),
    }
}

/// One client at this address for each deferred route, newest first. A request that went to another hub is
/// not recorded on this one, so the requester's own hub must check the response.
fn possible_remote_requesters(
    ctx: &PollContext<'_>,
    destinations: &Destinations,
    to: Target,
) -> Vec<ClientId> {
    let mut clients = match to {
        Target::Client(client) => vec![client],
        Target::Key(key) => ctx.directory.keys.newest_holders(key),
        Target::Group => Vec::new(),
    };
    let mut routes = BTreeSet::new();
    clients.retain(|&client| destinations.route(client).is_some_and(|route| routes.insert(route)));
    clients
}

/// How busy a group member is. The least is the best choice.
#[derive(Clone, Copy, Default, PartialEq, PartialOrd)]
struct MemberLoad {
    /// The bytes that are queued for it, or 0 unless it has fallen behind.
    backlog: usize,
    /// The messages that it has yet to answer, or 0 if the new one needs no answer.
    unanswered: usize,
}

/// The least busy member that receives such a message, and of equals the next in rotation.
/// `None` if the sender is the only member.
fn pick_member(
    ctx: &mut PollContext<'_>,
    destinations: &Destinations,
    group: &str,
    header: &MessageHeader,
) -> Option<Result<ClientId, Refusal>> {
    let (threshold, sender) = (ctx.budget.backlog_threshold(ctx.limits), ctx.client.id);
    let needs_answer = header.flags.has(Flags::REQUEST | Flags::CONFIRM);
    let load_of = |ctx: &PollContext<'_>, member| {
        let queued = backlog(ctx, destinations, member, header)?;
        let owed = || ctx.directory.registry.with(member, |member| member.requests.count_owed());
        let unanswered = needs_answer.then(owed).flatten().unwrap_or(0);
        Ok(MemberLoad { backlog: if queued > threshold { queued } else { 0 }, unanswered })
    };
    ctx.directory.groups.read(group, |group| {
        let mut best = None;
        for (compared, member) in group.rotation().filter(|&member| member != sender).enumerate() {
            ctx.work += 1;
            best = match (load_of(ctx, member), best) {
                (Ok(load), Some(Ok((least, _)))) if load >= least => best,
                (Err(_), Some(Ok(_))) => best,
                (found, _) => Some(found.map(|load| (load, member))),
            };
            if let Some(Ok((MemberLoad { backlog: 0, unanswered }, _))) = best
                && (unanswered == 0 || compared >= MOST_COMPARED)
            {
                break;
            }
        }
        Some(best?.map(|(_, member)| member).inspect(|&member| group.set_last_picked(member)))
    })?
}

/// The bytes that are queued for a client, or a refusal if it does not receive such a message.
fn backlog(
    ctx: &PollContext<'_>,
    destinations: &Destinations,
    id: ClientId,
    header: &MessageHeader,
) -> Result<usize, Refusal> {
    let deferred = destinations.route(id).map(|route| {
        let destination = destinations.of(route);
        destination.check_reachable(route.number).map(|()| destination.backlog(route.number, id))
    });
    let deferred = deferred.transpose()?;
    let local = ctx.directory.registry.with(id, |client| client.outbox.backlog(header, ctx.now));
    local.ok_or(Refusal::ABSENT)?.map(|local| deferred.unwrap_or(local))
}
