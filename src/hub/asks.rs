//! Messages that await a response. Only the connection that was asked can give it, and only once.
//!
//! Each is known at both ends, so that either can leave and nothing stays behind. One member's
//! lock is never held while another's is taken.

use std::collections::{HashMap, HashSet};

use parking_lot::Mutex;
use tokio::time::Instant;

use super::block::Block;
use super::reception::Refusal;
use super::turn::Turn;
use crate::protocol::post::{FailureIndication, MessageId};
use crate::protocol::{ClientId, Status};

/// A client may always await this many. Beyond that they count in batches of this size towards
/// the hub's budget.
const BATCH: usize = 16;

const TOO_MANY: Refusal = Refusal(Status::NO_BUFFER, "too many of your messages await responses");

#[derive(Default)]
pub(super) struct Asks(Mutex<Option<Box<Books>>>);

#[derive(Default)]
struct Books {
    awaited: HashMap<MessageId, Ask>,
    /// None of `awaited` expires before this.
    next_expiry: Option<Instant>,
    /// How many of `awaited` the hub's budget knows of.
    charged: usize,
    /// What this client owes to others.
    owed: HashSet<(ClientId, MessageId)>,
}

#[derive(Clone, Copy)]
pub(super) struct Ask {
    pub(super) answerer: ClientId,
    pub(super) expires: Instant,
    pub(super) sealed: bool,
}

/// Opens a client's books, if it is still here.
fn with_books<R>(turn: &Turn<'_>, of: ClientId, change: impl FnOnce(&mut Books) -> R) -> Option<R> {
    turn.hub.registry.with(of, |member| {
        let mut books = member.asks.0.lock();
        let open = books.get_or_insert_default();
        let outcome = change(open);
        turn.hub.budget.set_awaited(&mut open.charged, open.awaited.len() / BATCH * BATCH);
        books.take_if(|books| books.awaited.is_empty() && books.owed.is_empty());
        outcome
    })
}

/// Notes that the turn's client awaits responses to these messages. It must come before they are
/// queued, or a response could get here first.
pub(super) fn begin(turn: &Turn<'_>, ids: &[MessageId], ask: Ask) -> Result<(), Refusal> {
    let (asker, most) = (turn.member.id, turn.hub.budget.most_awaited(&turn.rules.limits).max(BATCH));
    let mut expired = Vec::new();
    let noted = with_books(turn, asker, |books| {
        if books.awaited.len() >= BATCH && books.next_expiry.is_some_and(|next| next <= turn.now) {
            expired.extend(books.awaited.extract_if(|_, ask| ask.expires <= turn.now));
            // Not too soon, or a steady stream of expiries would have every message pay for a sweep.
            let soonest = turn.now + std::time::Duration::from_millis(100);
            books.next_expiry = books.awaited.values().map(|ask| ask.expires.max(soonest)).min();
        }
        if books.awaited.len() >= most {
            return Err(TOO_MANY);
        }
        if ids.iter().any(|id| books.awaited.contains_key(id)) {
            return Err(Refusal(Status::ENCODING_ERROR, "another message with that mid awaits its response"));
        }
        books.awaited.extend(ids.iter().map(|&id| (id, ask)));
        books.next_expiry = Some(books.next_expiry.map_or(ask.expires, |next| next.min(ask.expires)));
        Ok(())
    });
    for (id, ask) in expired {
        with_books(turn, ask.answerer, |books| books.owed.remove(&(asker, id)));
    }
    noted.unwrap_or(Err(Refusal::CLOSING))?;
    with_books(turn, ask.answerer, |books| books.owed.extend(ids.iter().map(|&id| (asker, id))));
    Ok(())
}

/// What `asker` awaits under this id, if it is from the turn's client and not overdue.
pub(super) fn owed(turn: &Turn<'_>, asker: ClientId, id: MessageId) -> Option<Ask> {
    let ask = with_books(turn, asker, |books| books.awaited.get(&id).copied())??;
    (ask.answerer == turn.member.id && ask.expires > turn.now).then_some(ask)
}

/// Forgets messages that have been answered, or were not queued after all.
pub(super) fn end(turn: &Turn<'_>, asker: ClientId, answerer: ClientId, ids: &[MessageId]) {
    for id in ids {
        with_books(turn, asker, |books| books.awaited.remove(id));
        with_books(turn, answerer, |books| books.owed.remove(&(asker, *id)));
    }
}

/// The turn's client will ask and answer no more. Those who await its answers are told.
pub(super) fn abandon(turn: &mut Turn<'_>) {
    let Some(mut books) = turn.member.asks.0.lock().take() else { return };
    turn.hub.budget.set_awaited(&mut books.charged, 0);
    for (id, ask) in books.awaited {
        with_books(turn, ask.answerer, |books| books.owed.remove(&(turn.member.id, id)));
    }
    for (asker, id) in books.owed {
        if with_books(turn, asker, |books| books.awaited.remove(&id)).flatten().is_some() {
            turn.insist(
                asker,
                &Block::notice(&FailureIndication { id, status: Status::CONNECTION_ERROR }, 0),
                true,
            );
        }
    }
}
