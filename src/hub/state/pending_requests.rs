//! One client's table of the messages that await a response: those that it sent, and those that it got.

use std::cell::RefCell;
use std::collections::BTreeSet;

use foldhash::HashMap;
use parking_lot::Mutex;
use tokio::time::Instant;

use crate::hub::memory::{Account, Budget, REQUEST_ALLOWANCE};
use crate::protocol::ClientId;
use crate::protocol::send::MessageId;

/// The memory that is reserved for a response when its request is accepted. A confirmation fits in
/// it, and so is never refused.
pub(crate) const SMALL_RESPONSE: usize = 512;

/// The memory for one request: its entries in both clients' tables, and its response.
const REQUEST_COST: usize = 160 + SMALL_RESPONSE;

/// The most empty tables that a thread keeps, and the most entries that such a table has room for.
const MOST_SPARES: usize = 256;
const LARGEST_SPARE: usize = 7;

thread_local! {
    /// A client that makes one request at a time would otherwise allocate a table for each.
    #[allow(clippy::vec_box, reason = "the allocation is what is kept")]
    static SPARES: RefCell<Vec<Box<RequestTable>>> = const { RefCell::new(Vec::new()) };
}

/// The table is allocated only while it has entries.
#[derive(Default)]
pub(crate) struct PendingRequests(Mutex<Option<Box<RequestTable>>>);

#[derive(Default)]
pub(crate) struct RequestTable {
    /// The messages that this client has sent, and awaits a response to.
    pub(crate) awaited: HashMap<MessageId, PendingRequest>,
    /// Nothing in `awaited` expires before this.
    pub(crate) next_expiry: Option<Instant>,
    /// The messages that this client may respond to, each with its sender.
    pub(crate) owed: BTreeSet<(MessageId, ClientId)>,
    /// What the budget is charged for `awaited`.
    charged: usize,
}

#[derive(Clone, Copy)]
pub(crate) struct PendingRequest {
    /// The only client that may respond.
    pub(crate) responder: ClientId,
    pub(crate) expires: Instant,
    /// The requester can open a sealed response.
    pub(crate) sealed: bool,
    /// The sender allows a response but does not wait for one. When the table is full, such entries
    /// are dropped to make room.
    pub(crate) optional: bool,
}

impl PendingRequests {
    /// Calls `change` under the table's lock, and then charges the budget for its new size.
    pub(crate) fn with_table<R>(&self, budget: &Budget, change: impl FnOnce(&mut RequestTable) -> R) -> R {
        let mut slot = self.0.lock();
        // `try_with`, because a connection may be dropped while its thread is ending.
        let table = slot.get_or_insert_with(|| {
            SPARES.try_with(|spares| spares.borrow_mut().pop()).ok().flatten().unwrap_or_default()
        });
        let result = change(table);
        // Rounded down, so that a client with few requests never writes to the shared counter.
        let counted = table.awaited.len() / REQUEST_ALLOWANCE * REQUEST_ALLOWANCE;
        budget.set(Account::Requests, &mut table.charged, counted * REQUEST_COST);
        if table.awaited.capacity() > 4 * table.awaited.len().max(64) {
            table.awaited.shrink_to_fit();
        }
        if let Some(mut empty) = slot.take_if(|table| table.awaited.is_empty() && table.owed.is_empty())
            && empty.awaited.capacity() <= LARGEST_SPARE
        {
            empty.next_expiry = None;
            let keep = |spares: &RefCell<Vec<_>>| {
                let mut spares = spares.borrow_mut();
                if spares.len() < MOST_SPARES {
                    spares.push(empty);
                }
            };
            let _the_thread_may_be_ending = SPARES.try_with(keep);
        }
        result
    }

    /// How many messages this client has yet to respond to.
    pub(crate) fn count_owed(&self) -> usize {
        self.0.lock().as_ref().map_or(0, |table| table.owed.len())
    }

    /// Whether this client awaits any response from that one.
    pub(crate) fn awaits(&self, responder: ClientId) -> bool {
        self.0
            .lock()
            .iter()
            .flat_map(|table| table.awaited.values())
            .any(|request| request.responder == responder)
    }

    pub(crate) fn next_expiry(&self) -> Option<Instant> {
        self.0.lock().as_ref().and_then(|table| table.next_expiry)
    }

    /// Removes the whole table of a client that is leaving, and releases its charge.
    pub(crate) fn take(&self, budget: &Budget) -> Option<Box<RequestTable>> {
        // Spares lie all over the heap, so each keeps several pages in memory. They go as the clients do.
        let _the_thread_may_be_ending = SPARES.try_with(|spares| spares.borrow_mut().pop());
        let mut table = self.0.lock().take()?;
        budget.set(Account::Requests, &mut table.charged, 0);
        Some(table)
    }
}
