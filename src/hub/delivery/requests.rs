//! Tracks the messages that await a response, so that only their recipient can respond, and only once.
//!
//! Each is in the tables of both clients, so that either can leave and nothing stays behind. One client's
//! table is never locked while another's is.

use crate::hub::memory::{MOST_REQUESTS, REQUEST_ALLOWANCE};
use crate::hub::queue::{Block, QueueKind};
use crate::hub::refusal::Refusal;
use crate::hub::state::{PendingRequest, PollContext, RequestTable, SMALL_RESPONSE};
use crate::protocol::send::{FailureIndication, MessageId};
use crate::protocol::{ClientId, Status, Target};

/// Scanning this many table entries counts as one message towards the rate limit.
const SWEPT_PER_MESSAGE: usize = 32;

const TOO_MANY: Refusal = Refusal(Status::NO_BUFFER, "too many of your messages await responses");

/// Calls `change` with a client's table. `None` if the client has left.
fn with_table<R>(
    ctx: &PollContext<'_>,
    of: ClientId,
    change: impl FnOnce(&mut RequestTable) -> R,
) -> Option<R> {
    ctx.directory.registry.with(of, |client| client.requests.with_table(ctx.budget, change))
}

/// Records that the polled client awaits responses to these messages. Call it before they are queued, or a
/// response could come first.
pub(crate) fn begin(
    ctx: &mut PollContext<'_>,
    ids: &[MessageId],
    request: PendingRequest,
) -> Result<(), Refusal> {
    let (requester, budget, limits) = (ctx.client.id, ctx.budget, ctx.limits);
    // Small responses are queued however full the queue is, so the unread ones lower this limit.
    let unread = ctx.client.outbox.with_queues(|queues| queues.responses_held());
    let within =
        |queue: usize, most: usize| match queue.max(REQUEST_ALLOWANCE * SMALL_RESPONSE).checked_sub(unread) {
            Some(room) => most.min(room / SMALL_RESPONSE).max(REQUEST_ALLOWANCE),
            None => 0,
        };
    let most = within(budget.queue_limit(limits), budget.request_limit(limits));
    let normally = within(limits.queue, MOST_REQUESTS);
    let (mut expired, mut swept) = (Vec::new(), 0);
    let noted = with_table(ctx, requester, |table| {
        for id in ids {
            if table.awaited.get(id).is_some_and(|old| request.optional || old.expires <= ctx.now) {
                expired.extend(table.awaited.remove_entry(id));
            }
        }
        if request.optional && table.awaited.len() >= most.max(1) {
            swept = table.awaited.len();
            let mut expiries = Vec::from_iter(table.awaited.values().map(|request| request.expires));
            let middle = *expiries.select_nth_unstable(table.awaited.len() / 2).1;
            expired
                .extend(table.awaited.extract_if(|_, request| request.optional && request.expires <= middle));
        }
        if table.awaited.len() >= most {
            return Err(if table.awaited.len() < normally { Refusal::HUB_MEMORY_SHORT } else { TOO_MANY });
        }
        if ids.iter().any(|id| table.awaited.contains_key(id)) {
            return Err(Refusal(Status::ENCODING_ERROR, "another message with that mid awaits its response"));
        }
        table.awaited.extend(ids.iter().map(|&id| (id, request)));
        table.next_expiry = Some(table.next_expiry.map_or(request.expires, |next| next.min(request.expires)));
        Ok(())
    });
    ctx.work += (swept / SWEPT_PER_MESSAGE) as u64;
    remove_from_responders(ctx, expired);
    noted.unwrap_or(Err(Refusal::CLOSING))?;
    with_table(ctx, request.responder, |table| table.owed.extend(ids.iter().map(|&id| (id, requester))));
    Ok(())
}

/// Removes the polled client's requests that have expired.
pub(crate) fn expire(ctx: &mut PollContext<'_>) {
    let next = ctx.client.requests.next_expiry();
    if next.is_some_and(|next| ctx.has_reached(next)) {
        // Without a minimum interval, a steady stream of expiries would have every poll scan the table.
        let soonest = ctx.now + std::time::Duration::from_millis(100);
        let expired = with_table(ctx, ctx.client.id, |table| {
            let expired = Vec::from_iter(table.awaited.extract_if(|_, request| request.expires <= ctx.now));
            table.next_expiry = table.awaited.values().map(|request| request.expires.max(soonest)).min();
            expired
        });
        remove_from_responders(ctx, expired.unwrap_or_default());
        ctx.wake_at(soonest);
    }
}

/// Removes requests of the polled client from their responders' tables.
fn remove_from_responders(
    ctx: &PollContext<'_>,
    requests: impl IntoIterator<Item = (MessageId, PendingRequest)>,
) {
    for (id, request) in requests {
        with_table(ctx, request.responder, |table| table.owed.remove(&(id, ctx.client.id)));
    }
}

/// The client at this address that awaits this response from the polled client, with its request.
pub(crate) fn owed(ctx: &PollContext<'_>, to: Target, id: MessageId) -> Option<(ClientId, PendingRequest)> {
    let for_own_key = ctx.client.key().filter(|_| ctx.client.peer.abilities.responds_for_its_key);
    let has_key = |client, key| ctx.directory.registry.with(client, |client| client.key()) == Some(Some(key));
    let awaits = |requester| {
        let request = with_table(ctx, requester, |table| table.awaited.get(&id).copied())??;
        let may_respond = request.responder == ctx.client.id
            || for_own_key.is_some_and(|key| has_key(request.responder, key));
        (may_respond && request.expires > ctx.now).then_some((requester, request))
    };
    match to {
        Target::Client(requester) => awaits(requester),
        Target::Key(key) => {
            let with_id = (id, ClientId::new(0))..=(id, ClientId::new(u64::MAX));
            let requesters = with_table(ctx, ctx.client.id, |table| {
                Vec::from_iter(table.owed.range(with_id).map(|(_, requester)| *requester))
            })?;
            let found = requesters.into_iter().filter(|&requester| has_key(requester, key)).find_map(awaits);
            found.or_else(|| {
                for_own_key.and_then(|_| ctx.directory.keys.newest_holders(key).into_iter().find_map(awaits))
            })
        }
        Target::Group => None,
    }
}

/// Undoes [`end`] for a response that was refused after all, so that it can be sent again.
pub(super) fn restore(ctx: &PollContext<'_>, requester: ClientId, id: MessageId, request: PendingRequest) {
    let insert = |table: &mut RequestTable| {
        table.next_expiry = Some(table.next_expiry.map_or(request.expires, |next| next.min(request.expires)));
        table.awaited.insert(id, request);
    };
    if with_table(ctx, requester, insert).is_some() {
        with_table(ctx, request.responder, |table| table.owed.insert((id, requester)));
    }
}

/// Removes requests that have been answered, or that could not be queued.
pub(crate) fn end(ctx: &PollContext<'_>, requester: ClientId, ids: &[MessageId]) {
    ids.iter().for_each(|&id| _ = take(ctx, requester, id));
}

/// Removes one request, and gives it if it was there.
pub(super) fn take(ctx: &PollContext<'_>, requester: ClientId, id: MessageId) -> Option<PendingRequest> {
    let request = with_table(ctx, requester, |table| table.awaited.remove(&id))??;
    with_table(ctx, request.responder, |table| table.owed.remove(&(id, requester)));
    Some(request)
}

/// Removes all the requests from and to the polled client, which is leaving. Those who await its responses
/// are told.
pub(crate) fn abandon(ctx: &mut PollContext<'_>) {
    let Some(table) = ctx.client.requests.take(ctx.budget) else { return };
    remove_from_responders(ctx, table.awaited);
    for (id, requester) in table.owed {
        if with_table(ctx, requester, |table| table.awaited.remove(&id))
            .flatten()
            .is_some_and(|request| !request.optional)
        {
            ctx.notify_unlimited(
                requester,
                &Block::notice(&FailureIndication { id, status: Status::CONNECTION_ERROR }, 0),
                QueueKind::Replies,
            );
        }
    }
}
