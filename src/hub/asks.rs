//! Messages that await a response. Only the connection that was asked can give it, and only once.
//!
//! Each is known at both ends, so that either can leave and nothing stays behind. One member's
//! lock is never held while another's is taken.

use std::collections::{BTreeSet, HashMap};

use parking_lot::Mutex;
use tokio::time::Instant;

use super::block::Block;
use super::budget::{Account, MOST_REQUESTS, REQUEST_ALLOWANCE};
use super::reception::Refusal;
use super::turn::Turn;
use crate::protocol::post::{FailureIndication, MessageId};
use crate::protocol::{ClientId, Status, Target};

/// Room for a response of this cost is set aside when its message is accepted, so that a
/// confirmation is never refused.
pub(super) const SMALL_RESPONSE: usize = 512;

/// The memory for one, at both ends, with the room for its response.
const REQUEST_COST: usize = 160 + SMALL_RESPONSE;

/// Looking through this many for some to forget costs about as much as carrying a message.
const SWEPT_PER_MESSAGE: usize = 32;

const TOO_MANY: Refusal = Refusal(Status::NO_BUFFER, "too many of your messages await responses");

#[derive(Default)]
pub(super) struct Asks(Mutex<Option<Box<Books>>>);

#[derive(Default)]
struct Books {
    awaited: HashMap<MessageId, Ask>,
    /// None of `awaited` expires before this.
    next_expiry: Option<Instant>,
    /// What the budget is charged for `awaited`.
    charged: usize,
    /// What this client owes to others.
    owed: BTreeSet<(MessageId, ClientId)>,
}

#[derive(Clone, Copy)]
pub(super) struct Ask {
    pub(super) answerer: ClientId,
    pub(super) expires: Instant,
    /// The asker can open a response that is not in the clear.
    pub(super) sealed: bool,
    /// The message may be answered but is no request, so it is forgotten sooner than another is refused.
    pub(super) optional: bool,
}

/// Opens a client's books, if it is still here.
fn with_books<R>(turn: &Turn<'_>, of: ClientId, change: impl FnOnce(&mut Books) -> R) -> Option<R> {
    turn.hub.registry.with(of, |member| {
        let mut books = member.asks.0.lock();
        let open = books.get_or_insert_default();
        let outcome = change(open);
        // In steps, so that the few requests of most clients never touch the hub's one counter.
        let counted = open.awaited.len() / REQUEST_ALLOWANCE * REQUEST_ALLOWANCE;
        turn.hub.budget.set(Account::Requests, &mut open.charged, counted * REQUEST_COST);
        if open.awaited.capacity() > 4 * open.awaited.len().max(64) {
            open.awaited.shrink_to_fit();
        }
        books.take_if(|books| books.awaited.is_empty() && books.owed.is_empty());
        outcome
    })
}

/// Notes that the turn's client awaits responses to these messages. It must come before they are
/// queued, or a response could get here first.
pub(super) fn begin(turn: &mut Turn<'_>, ids: &[MessageId], ask: Ask) -> Result<(), Refusal> {
    let (asker, budget, limits) = (turn.member.id, &turn.hub.budget, &turn.rules.limits);
    // Small responses are queued whatever the limit, so those that are unread count against it here.
    let unread = turn.member.outbox.with_queues(|queues| queues.responses_held());
    let within =
        |queue: usize, most: usize| match queue.max(REQUEST_ALLOWANCE * SMALL_RESPONSE).checked_sub(unread) {
            Some(room) => most.min(room / SMALL_RESPONSE).max(REQUEST_ALLOWANCE),
            None => 0,
        };
    let most = within(budget.queue_limit(limits), budget.request_limit(limits));
    let normally = within(limits.queue, MOST_REQUESTS);
    let (mut expired, mut swept) = (Vec::new(), 0);
    let noted = with_books(turn, asker, |books| {
        for id in ids {
            if books.awaited.get(id).is_some_and(|old| ask.optional || old.expires <= turn.now) {
                expired.extend(books.awaited.remove_entry(id));
            }
        }
        if ask.optional && books.awaited.len() >= most.max(1) {
            swept = books.awaited.len();
            let mut expiries = Vec::from_iter(books.awaited.values().map(|ask| ask.expires));
            let middle = *expiries.select_nth_unstable(books.awaited.len() / 2).1;
            expired.extend(books.awaited.extract_if(|_, ask| ask.optional && ask.expires <= middle));
        }
        if books.awaited.len() >= most {
            return Err(if books.awaited.len() < normally { Refusal::HUB_SHORT } else { TOO_MANY });
        }
        if ids.iter().any(|id| books.awaited.contains_key(id)) {
            return Err(Refusal(Status::ENCODING_ERROR, "another message with that mid awaits its response"));
        }
        books.awaited.extend(ids.iter().map(|&id| (id, ask)));
        books.next_expiry = Some(books.next_expiry.map_or(ask.expires, |next| next.min(ask.expires)));
        Ok(())
    });
    turn.work += (swept / SWEPT_PER_MESSAGE) as u64;
    forget(turn, expired);
    noted.unwrap_or(Err(Refusal::CLOSING))?;
    with_books(turn, ask.answerer, |books| books.owed.extend(ids.iter().map(|&id| (id, asker))));
    Ok(())
}

/// Forgets what the turn's client has awaited for too long.
pub(super) fn expire(turn: &mut Turn<'_>) {
    let next = turn.member.asks.0.lock().as_ref().and_then(|books| books.next_expiry);
    if next.is_some_and(|next| turn.has_reached(next)) {
        // Not too soon again, or a steady stream of expiries would have every turn pay for a sweep.
        let soonest = turn.now + std::time::Duration::from_millis(100);
        let expired = with_books(turn, turn.member.id, |books| {
            let expired = Vec::from_iter(books.awaited.extract_if(|_, ask| ask.expires <= turn.now));
            books.next_expiry = books.awaited.values().map(|ask| ask.expires.max(soonest)).min();
            expired
        });
        forget(turn, expired.unwrap_or_default());
        turn.wake_at(soonest);
    }
}

/// Tells those who were asked that the turn's client no longer awaits these.
fn forget(turn: &Turn<'_>, asks: impl IntoIterator<Item = (MessageId, Ask)>) {
    for (id, ask) in asks {
        with_books(turn, ask.answerer, |books| books.owed.remove(&(id, turn.member.id)));
    }
}

/// The connection at this address that awaits this response from the turn's client, and in time.
pub(super) fn owed(turn: &Turn<'_>, to: Target, id: MessageId) -> Option<(ClientId, Ask)> {
    let awaits = |asker| {
        let ask = with_books(turn, asker, |books| books.awaited.get(&id).copied())??;
        (ask.answerer == turn.member.id && ask.expires > turn.now).then_some((asker, ask))
    };
    match to {
        Target::Client(asker) => awaits(asker),
        Target::Key(key) => {
            let with_id = (id, ClientId::new(0))..=(id, ClientId::new(u64::MAX));
            let askers = with_books(turn, turn.member.id, |books| {
                Vec::from_iter(books.owed.range(with_id).map(|(_, asker)| *asker))
            })?;
            askers
                .into_iter()
                .filter(|&asker| turn.hub.registry.with(asker, |asker| asker.key()) == Some(Some(key)))
                .find_map(awaits)
        }
        Target::Group => None,
    }
}

/// Undoes [`end`] for a response that another hub has refused, so that it can be given again.
pub(super) fn restore(turn: &Turn<'_>, asker: ClientId, id: MessageId, ask: Ask) {
    if with_books(turn, asker, |books| books.awaited.insert(id, ask)).is_some() {
        with_books(turn, ask.answerer, |books| books.owed.insert((id, asker)));
    }
}

/// Forgets messages that have been answered, or were not queued after all.
pub(super) fn end(turn: &Turn<'_>, asker: ClientId, answerer: ClientId, ids: &[MessageId]) {
    for id in ids {
        with_books(turn, asker, |books| books.awaited.remove(id));
        with_books(turn, answerer, |books| books.owed.remove(&(*id, asker)));
    }
}

/// The turn's client will ask and answer no more. Those who await its answers are told.
pub(super) fn abandon(turn: &mut Turn<'_>) {
    let Some(mut books) = turn.member.asks.0.lock().take() else { return };
    turn.hub.budget.set(Account::Requests, &mut books.charged, 0);
    forget(turn, books.awaited);
    for (id, asker) in books.owed {
        if with_books(turn, asker, |books| books.awaited.remove(&id))
            .flatten()
            .is_some_and(|ask| !ask.optional)
        {
            turn.insist(
                asker,
                &Block::notice(&FailureIndication { id, status: Status::CONNECTION_ERROR }, 0),
                true,
            );
        }
    }
}
