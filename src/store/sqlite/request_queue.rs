//! The requests on their way to the store's thread, and the order in which it takes them.

use std::collections::VecDeque;
use std::ops::RangeInclusive;
use std::sync::Arc;
use std::time::Duration;

use foldhash::HashMap;
use parking_lot::{Condvar, Mutex};

use crate::hub::mail::{MailClient, Request, Ticket};
use crate::protocol::ClientId;
use crate::store::command::Command;

/// When clients are this many, a transaction waits for them, for this long for each.
const GATHERED_CLIENTS: RangeInclusive<usize> = 8..=96;
const WAIT_PER_CLIENT: Duration = Duration::from_micros(50);

#[derive(Default)]
pub(super) struct RequestQueue {
    state: Mutex<State>,
    has_work: Condvar,
}

#[derive(Default)]
struct State {
    /// Only a client that has requests is here.
    clients: HashMap<ClientId, ClientRequests>,
    /// The order in which those take turns.
    order: VecDeque<ClientId>,
    /// The store's thread is not woken for fewer clients than this.
    expected: usize,
    commands: Vec<Command>,
    is_closed: bool,
}

/// One client's requests, oldest first.
pub(super) struct ClientRequests {
    pub(super) client: Arc<MailClient>,
    pub(super) requests: VecDeque<(Ticket, Request)>,
}

impl RequestQueue {
    pub(super) fn submit(&self, client: &Arc<MailClient>, requests: Vec<(Ticket, Request)>) {
        let mut state = self.state.lock();

        if let Some(waiting) = state.clients.get_mut(&client.id()) {
            waiting.requests.extend(requests);
        } else {
            state
                .clients
                .insert(client.id(), ClientRequests { client: client.clone(), requests: requests.into() });
            state.order.push_back(client.id());
        }
        let is_enough = state.order.len() >= state.expected;
        drop(state);
        if is_enough {
            self.has_work.notify_one();
        }
    }

    pub(super) fn command(&self, command: Command) {
        let mut state = self.state.lock();
        if !state.is_closed {
            state.commands.push(command);
        }
        self.has_work.notify_one();
    }

    pub(super) fn close(&self) {
        self.state.lock().is_closed = true;
        self.has_work.notify_one();
    }

    /// Waits for work for up to `timeout`, and takes the commands. `None` once it is closed and empty.
    pub(super) fn wait(&self, timeout: Duration) -> Option<Vec<Command>> {
        let mut state = self.state.lock();
        if state.order.is_empty() && state.commands.is_empty() {
            if state.is_closed {
                return None;
            }
            if !timeout.is_zero() {
                self.has_work.wait_for(&mut state, timeout);
            }
        }
        Some(std::mem::take(&mut state.commands))
    }

    /// Gives the clients that have just been answered a moment to send again, so that they share one sync with those
    /// that are waiting (group commit).
    pub(super) fn gather(&self, answered: usize) {
        let mut state = self.state.lock();
        let expected = (answered + state.order.len()).min(*GATHERED_CLIENTS.end());
        if GATHERED_CLIENTS.contains(&expected) && state.order.len() < expected && state.commands.is_empty() {
            state.expected = expected;
            self.has_work.wait_for(&mut state, WAIT_PER_CLIENT * expected as u32);
            state.expected = 0;
        }
    }

    /// All the requests of the client whose turn it is. Give back those that must wait with [`Self::put_back`].
    pub(super) fn next_client(&self) -> Option<ClientRequests> {
        let mut state = self.state.lock();
        let id = state.order.pop_front()?;
        state.clients.remove(&id)
    }

    /// The requests go ahead of any that the client has submitted since, and behind all other clients'.
    pub(super) fn put_back(&self, mut rest: ClientRequests) {
        if rest.requests.is_empty() {
            return;
        }
        let (mut state, id) = (self.state.lock(), rest.client.id());
        match state.clients.remove(&id) {
            Some(later) => rest.requests.extend(later.requests),
            None => state.order.push_back(id),
        }
        state.clients.insert(id, rest);
    }
}
