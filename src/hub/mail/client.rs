//! A connection as the store sees it, from the store's own thread.

use std::collections::VecDeque;
use std::sync::Arc;

use parking_lot::Mutex;
use tokio::time::Instant;

use super::request::{Answer, Ticket};
use crate::hub::config::Principal;
use crate::hub::memory::{Account, Budget, QueueLimits, SMALL_BLOCK};
use crate::hub::queue::{Block, BlockBuilder, QUANTUM, QueueKind, Queued};
use crate::hub::refusal::Refusal;
use crate::hub::state::{ClientHandle, PollContext};
use crate::protocol::mail::{MailRef, MailboxIndication};
use crate::protocol::send::weight;
use crate::protocol::{ClientId, borrowed};

/// The mail that is queued for one endpoint: at most, and while half of the memory for queues is in use.
const MOST_QUEUED: usize = 1 << 20;
const LEAST_QUEUED: usize = 8 << 10;

/// The most missed members that a client's unread receipts may name.
const MOST_UNREAD_NAMES: usize = 1 << 10;

pub(crate) struct MailClient {
    handle: Arc<ClientHandle>,
    budget: Arc<Budget>,
    /// Mail leaves the memory for queues above this to live messages.
    queue_memory: usize,
    most_queued: usize,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    answers: VecDeque<(Ticket, Answer)>,
    /// How many missed members those name.
    names: usize,
    /// The endpoints whose mail waits for room in the outbox.
    blocked: Vec<Box<str>>,
    /// The connection has ended, and takes no more answers.
    is_gone: bool,
}

/// How much mail a client can be given now.
pub(crate) struct Room {
    /// In the units of credit. The last message may overshoot it.
    pub(crate) weight: usize,
    /// The longest payload that the hub has memory for.
    pub(crate) largest: usize,
}

impl Room {
    /// The same, for a client that must leave the memory for messages of over `allowed` bytes to another.
    pub(crate) fn out_of_turn(self, allowed: usize) -> Self {
        Self { largest: self.largest.min(allowed.max(SMALL_BLOCK)), ..self }
    }
}

/// Gathers mail into blocks, and queues each as it fills. The last is queued when this is dropped.
pub(crate) struct MailWriter<'a> {
    client: &'a MailClient,
    endpoint: &'a str,
    builder: BlockBuilder,
}

fn names_in(answer: &Answer) -> usize {
    if let Answer::KeptForGroup(receipt) = answer {
        receipt.missed_keys.len() + receipt.failures.len()
    } else {
        0
    }
}

impl MailClient {
    pub(super) fn new(ctx: &PollContext<'_>) -> Self {
        let queue_memory = Account::Queued.bound(ctx.limits) / 2;
        Self {
            handle: ctx.client.clone(),
            budget: ctx.budget.clone(),
            queue_memory,
            most_queued: (ctx.limits.queue / 4).clamp(LEAST_QUEUED, MOST_QUEUED),
            state: Mutex::default(),
        }
    }

    pub(crate) fn id(&self) -> ClientId {
        self.handle.id
    }

    pub(crate) fn principal(&self) -> Principal {
        self.handle.principal()
    }

    /// Gives answers to the connection, in the order of their requests.
    pub(crate) fn answer(&self, answers: impl IntoIterator<Item = (Ticket, Answer)>) {
        let (mut state, mut cost) = (self.state.lock(), 0);
        for (ticket, answer) in answers {
            cost += ticket.cost;
            if !state.is_gone {
                state.names += names_in(&answer);
                state.answers.push_back((ticket, answer));
            }
        }
        drop(state);
        self.budget.change(Account::Mail, -(cost as isize));
        self.handle.outbox.wake();
    }

    /// Whether the client has read enough of its receipts to be given another that may name a whole group.
    pub(crate) fn has_room_for_names(&self) -> bool {
        self.state.lock().names < MOST_UNREAD_NAMES
    }

    pub(crate) fn room(&self, endpoint: &str) -> Room {
        let free = self.queue_memory.saturating_sub(self.budget.balance(Account::Queued).max(0) as usize);
        let most = (free / 64).clamp(LEAST_QUEUED, self.most_queued);
        // A payload may be larger than half of a small `total_queue`. It then goes while the queues are nearly empty.
        // Otherwise a message leaves as much free as it takes, so that there is memory for smaller ones.
        let largest = if free > self.queue_memory / 2 { usize::MAX } else { (free / 2).max(SMALL_BLOCK) };
        Room { weight: self.handle.outbox.room_for_mail(endpoint, most), largest }
    }

    /// Has the connection send [`Request::Resume`](super::request::Request::Resume) once there is room at this endpoint.
    pub(crate) fn wait_for_room(&self, endpoint: &str) {
        let mut state = self.state.lock();
        if !state.blocked.iter().any(|blocked| **blocked == *endpoint) {
            state.blocked.push(endpoint.into());
        }
        drop(state);
        self.handle.outbox.wake();
    }

    pub(crate) fn writer<'a>(&'a self, endpoint: &'a str) -> MailWriter<'a> {
        MailWriter { client: self, endpoint, builder: BlockBuilder::default() }
    }

    /// Sends a [`MailboxIndication`], ahead of any queued mail.
    pub(crate) fn tell(&self, endpoint: &str, reason: &str) {
        let notice =
            Block::notice(&MailboxIndication { endpoint: endpoint.into(), reason: reason.into() }, 0);
        self.charge(self.handle.outbox.notify(
            &notice,
            QueueKind::Replies,
            &QueueLimits::UNLIMITED,
            Instant::now(),
        ));
    }

    /// What a closing connection refuses stays in the store.
    fn charge(&self, queued: Result<Queued, Refusal>) {
        if let Ok(Queued { charge, waker }) = queued {
            self.budget.change_queued(self.handle.id, charge as isize);
            waker.into_iter().for_each(std::task::Waker::wake);
        }
    }

    /// Calls `take` with each answer, oldest first, until it gives false. True if any answer is left.
    pub(super) fn take_answers(&self, mut take: impl FnMut(Ticket, Answer) -> bool) -> bool {
        let mut state = self.state.lock();
        while let Some((ticket, answer)) = state.answers.pop_front() {
            state.names -= names_in(&answer);
            if !take(ticket, answer) {
                return !state.answers.is_empty();
            }
        }
        state.answers = VecDeque::new();
        false
    }

    /// The endpoints that waited for room, and have some now.
    pub(super) fn take_unblocked(&self) -> Vec<Box<str>> {
        self.state.lock().blocked.extract_if(.., |endpoint| self.room(endpoint).weight > 0).collect()
    }

    pub(super) fn forget_blocked(&self, endpoint: &str) {
        self.state.lock().blocked.retain(|blocked| **blocked != *endpoint);
    }

    pub(super) fn set_gone(&self) {
        *self.state.lock() = State { is_gone: true, ..State::default() };
    }
}

impl MailWriter<'_> {
    pub(crate) fn push(&mut self, mail: &MailRef<'_>) {
        self.builder.push(weight(mail.payload.0.len()), |out| borrowed::encode_mail(mail, out));
        if self.builder.weight() >= QUANTUM as u64 {
            self.flush();
        }
    }

    fn flush(&mut self) {
        if self.builder.weight() > 0 {
            let block = self.builder.finish_uncounted();
            self.client.charge(self.client.handle.outbox.offer_mail(self.endpoint, &block, Instant::now()));
        }
    }
}

impl Drop for MailWriter<'_> {
    fn drop(&mut self) {
        self.flush();
    }
}
