//! All that is queued for one connection, and the credit that lets it out.
//!
//! Responses have a queue of their own, which goes first and needs no credit. Everything else is in
//! the main queue, unless the client has asked for a queue for each endpoint. Those have separate
//! credit, so that an endpoint which the client does not read holds up no other.

use std::time::Duration;

use tokio::time::Instant;

use super::block::{Block, Entry, QueueUsage};
use super::fair_queue::{FairQueue, Run};
use crate::hub::memory::{QueueLimits, SMALL_BLOCK};
use crate::hub::refusal::Refusal;
use crate::protocol::{ClientId, same_name};

/// A client that has taken nothing from a queue for this long has stopped reading it.
const STOPPED_AFTER: Duration = Duration::from_secs(2);

/// A client that has taken something from a queue this recently is keeping up.
const KEEPING_UP: Duration = Duration::from_millis(100);

const UNLIMITED: i64 = i64::MAX;

/// Which queue something is for.
#[derive(Clone, Copy)]
pub(crate) enum QueueKind<'a> {
    /// Responses from other clients, which need no credit.
    Replies,
    Notices,
    Endpoint(&'a str),
}

pub(crate) struct Queues {
    main: Queue,
    responses: Option<Box<Queue>>,
    /// Only for a client that has asked for them.
    endpoints: Option<Box<EndpointQueues>>,
    /// What is queued, and what has been taken but is not yet flushed to the stream.
    held: QueueUsage,
    /// The cost of what has been taken but is not yet flushed.
    in_flight: usize,
    /// When the stream last took messages from any queue.
    written_at: Instant,
}

struct Queue {
    messages: FairQueue,
    /// How much more weight may be delivered before the client acknowledges some.
    credit: i64,
    /// When the client last took something, or the queue stopped being empty.
    progress_at: Instant,
}

struct EndpointQueues {
    queues: Vec<EndpointQueue>,
    /// The credit of an endpoint that is opened without a window of its own.
    window: i64,
    /// The index of the queue to serve next. `queues.len()` stands for the main queue.
    next: usize,
}

struct EndpointQueue {
    name: Box<str>,
    /// The queue of an endpoint that has been shut is removed once it is empty.
    open: bool,
    queue: Queue,
}

impl Queue {
    fn new(credit: i64, now: Instant) -> Self {
        Self { messages: FairQueue::default(), credit, progress_at: now }
    }

    fn is_ready(&self) -> bool {
        self.credit > 0 && !self.messages.is_empty()
    }

    fn pop(&mut self, now: Instant) -> Option<Entry> {
        let entry = self.messages.pop(u64::try_from(self.credit).ok().filter(|&credit| credit > 0)?)?;
        (self.credit, self.progress_at) = (self.credit.saturating_sub_unsigned(entry.weight), now);
        Some(entry)
    }

    /// How long the client has taken nothing from this queue. While the queue has credit, progress of the
    /// stream counts too, since only the stream holds it up.
    fn idle_time(&self, written_at: Instant, now: Instant) -> Duration {
        now - if self.credit > 0 { self.progress_at.max(written_at) } else { self.progress_at }
    }
}

impl EndpointQueues {
    fn find(&mut self, name: &str) -> Option<&mut EndpointQueue> {
        self.queues.iter_mut().find(|endpoint| same_name(&endpoint.name, name))
    }
}

fn credit_of(window: Option<u64>) -> Option<i64> {
    window.map(|window| window.try_into().unwrap_or(UNLIMITED))
}

impl Queues {
    pub(crate) fn new(now: Instant) -> Self {
        Self {
            main: Queue::new(UNLIMITED, now),
            responses: None,
            endpoints: None,
            held: QueueUsage::default(),
            in_flight: 0,
            written_at: now,
        }
    }

    /// Sets the credit from the client's hello. With `separate` each endpoint gets a queue of its own, and
    /// what was queued before the hello needs no credit.
    pub(crate) fn start_flow_control(&mut self, window: Option<u64>, separate: bool, now: Instant) {
        let window = credit_of(window).unwrap_or(UNLIMITED);
        if separate {
            let early = std::mem::replace(&mut self.main, Queue::new(window, now));
            let early = (!early.messages.is_empty()).then(|| EndpointQueue {
                name: "".into(),
                open: false,
                queue: early,
            });
            self.endpoints =
                Some(Box::new(EndpointQueues { queues: Vec::from_iter(early), window, next: 0 }));
        }
        (self.main.credit, self.main.progress_at) = (window, now);
    }

    /// Lets out all that is queued, whatever the credit.
    pub(crate) fn end_flow_control(&mut self) {
        self.main.credit = UNLIMITED;
        let endpoints = self.endpoints.iter_mut().flat_map(|endpoints| &mut endpoints.queues);
        endpoints.for_each(|endpoint| endpoint.queue.credit = UNLIMITED);
    }

    pub(crate) fn has_endpoint_queues(&self) -> bool {
        self.endpoints.is_some()
    }

    /// Opens an endpoint's queue. False if there are `most` already, counting those that are shut and not
    /// yet empty.
    pub(crate) fn open(&mut self, name: &str, window: Option<u64>, most: usize, now: Instant) -> bool {
        let Some(endpoints) = &mut self.endpoints else { return true };
        let credit = credit_of(window).unwrap_or(endpoints.window);
        if let Some(endpoint) = endpoints.find(name) {
            (endpoint.open, endpoint.queue.credit) = (true, credit);
        } else if endpoints.queues.len() < most {
            endpoints.queues.reserve_exact(1);
            endpoints.queues.push(EndpointQueue {
                name: name.into(),
                open: true,
                queue: Queue::new(credit, now),
            });
        } else {
            return false;
        }
        true
    }

    /// Like [`Self::open`], but leaves the credit of an open queue as it is.
    pub(crate) fn open_if_shut(&mut self, name: &str, most: usize, now: Instant) -> bool {
        let is_open = self
            .endpoints
            .as_mut()
            .and_then(|endpoints| endpoints.find(name))
            .is_some_and(|endpoint| endpoint.open);
        is_open || self.open(name, None, most, now)
    }

    /// The credit at this endpoint, and the cost of what this sender has queued there. `None` if it is shut.
    pub(super) fn credit_and_queued(&mut self, name: &str, from: ClientId) -> Option<(i64, usize)> {
        let queue = match &mut self.endpoints {
            Some(endpoints) => &endpoints.find(name).filter(|endpoint| endpoint.open)?.queue,
            None => &self.main,
        };
        Some((queue.credit, queue.messages.cost_of(from)))
    }

    /// Shuts an endpoint. What is still queued for it goes out without credit. True if there is any.
    pub(crate) fn shut(&mut self, name: &str) -> bool {
        let Some(endpoints) = &mut self.endpoints else { return false };
        if let Some(endpoint) = endpoints.find(name) {
            (endpoint.open, endpoint.queue.credit) = (false, UNLIMITED);
        }
        endpoints.queues.retain(|endpoint| endpoint.open || !endpoint.queue.messages.is_empty());
        endpoints.find(name).is_some()
    }

    /// Adds to the credit of an endpoint that has its own, or else to that of the main queue.
    pub(crate) fn add_credit(&mut self, endpoint: Option<&str>, weight: u64, now: Instant) {
        let queue = match (endpoint, &mut self.endpoints) {
            (Some(name), Some(endpoints)) => endpoints.find(name).map(|endpoint| &mut endpoint.queue),
            _ => Some(&mut self.main),
        };
        if let Some(queue) = queue {
            (queue.credit, queue.progress_at) = (queue.credit.saturating_add_unsigned(weight), now);
        }
    }

    /// Queues a block if there is room, and gives what the budget is to be charged.
    pub(crate) fn offer(
        &mut self,
        (from, run, kind): (ClientId, Option<Run>, QueueKind<'_>),
        block: &Block,
        copied: bool,
        room: &QueueLimits,
        now: Instant,
    ) -> Result<usize, Refusal> {
        let (total, is_separate) = (self.held.cost, self.endpoints.is_some());
        // `held` is what counts towards this queue's limit. `elsewhere` is what the client's other queues
        // hold.
        let (queue, held, elsewhere) = match (kind, &mut self.endpoints) {
            (QueueKind::Replies, _) => {
                let queue = &mut **self.responses.get_or_insert_with(|| Box::new(Queue::new(UNLIMITED, now)));
                let held = queue.messages.cost();
                (queue, held, 0)
            }
            (QueueKind::Endpoint(name), Some(endpoints)) => {
                let queue = &mut endpoints.find(name).ok_or(Refusal::CLOSING)?.queue;
                let held = queue.messages.cost() + self.in_flight;
                (queue, held, total - held)
            }
            _ if is_separate => {
                let held = self.main.messages.cost() + self.in_flight;
                (&mut self.main, held, total - held)
            }
            _ => (&mut self.main, total, 0),
        };

        let cost = block.cost();
        let added = if copied { cost } else { block.added_cost() };
        let mut limit = if added > room.largest_block { 0 } else { limit_beside(elsewhere, room.limit) };
        if held == 0 && (added <= room.first_block || (total == 0 && cost <= SMALL_BLOCK && room.normal > 0))
        {
            limit = limit_beside(elsewhere, room.normal);
        }
        run.into_iter().for_each(|run| queue.messages.take_over(from, run));
        if queue.messages.has_room(from, cost, held, limit) {
            if queue.messages.is_empty() {
                queue.progress_at = now;
            }
            let entry = Entry::new(block, copied);
            let usage = entry.usage;
            queue.messages.push(from, entry, held, limit);
            run.into_iter().for_each(|run| queue.messages.set_run(from, run));
            self.held += usage;
            return Ok(usage.charge);
        }

        let (idle, normal) = (queue.idle_time(self.written_at, now), limit_beside(elsewhere, room.normal));
        Err(match held {
            0 => Refusal::FULL,
            _ if idle >= STOPPED_AFTER => Refusal::STOPPED,
            _ if idle < KEEPING_UP && limit < normal && queue.messages.has_room(from, cost, held, normal) => {
                Refusal::HUB_MEMORY_SHORT
            }
            _ => Refusal::FULL,
        })
    }

    /// The cost of what is queued ahead of a message to this endpoint, or `usize::MAX` if the
    /// client has stopped reading there.
    pub(crate) fn backlog(&self, name: &str, now: Instant) -> usize {
        let mut endpoints = self.endpoints.iter().flat_map(|endpoints| &endpoints.queues);
        let (queue, held) = match endpoints.find(|endpoint| same_name(&endpoint.name, name)) {
            Some(endpoint) => (&endpoint.queue, endpoint.queue.messages.cost() + self.in_flight),
            None => (&self.main, self.held.cost),
        };
        if held > 0 && queue.idle_time(self.written_at, now) >= STOPPED_AFTER { usize::MAX } else { held }
    }

    /// Moves entries to `batch` until they cost `size`, or none is left that has credit.
    pub(crate) fn take(&mut self, size: usize, batch: &mut Vec<Entry>, now: Instant) -> QueueUsage {
        let mut taken = QueueUsage::default();
        while taken.cost < size
            && let Some(entry) = self.pop(now)
        {
            taken += entry.usage;
            batch.push(entry);
        }
        self.responses.take_if(|responses| responses.messages.is_empty());
        if taken.cost > 0 {
            (self.in_flight, self.written_at) = (self.in_flight + taken.cost, now);
        }
        taken
    }

    fn pop(&mut self, now: Instant) -> Option<Entry> {
        if let Some(entry) = self.responses.as_mut().and_then(|responses| responses.pop(now)) {
            return Some(entry);
        }
        let Some(EndpointQueues { queues, next, .. }) = self.endpoints.as_deref_mut() else {
            return self.main.pop(now);
        };
        for _ in 0..=queues.len() {
            let index = (*next).min(queues.len());
            *next = if index == queues.len() { 0 } else { index + 1 };
            let queue = queues.get_mut(index).map_or(&mut self.main, |endpoint| &mut endpoint.queue);
            if let Some(entry) = queue.pop(now) {
                if queues
                    .get(index)
                    .is_some_and(|endpoint| !endpoint.open && endpoint.queue.messages.is_empty())
                {
                    queues.remove(index);
                }
                return Some(entry);
            }
        }
        None
    }

    /// Whether anything more can be taken, and since when anything has waited for credit.
    pub(super) fn readiness(&self) -> (bool, Option<Instant>) {
        let (mut more, mut starved_since) = (self.responses.is_some(), None::<Instant>);
        let endpoints = self.endpoints.iter().flat_map(|endpoints| &endpoints.queues);
        for queue in endpoints.map(|endpoint| &endpoint.queue).chain([&self.main]) {
            more |= queue.is_ready();
            if queue.credit <= 0 && !queue.messages.is_empty() {
                starved_since =
                    Some(starved_since.map_or(queue.progress_at, |since| since.min(queue.progress_at)));
            }
        }
        (more, starved_since)
    }

    /// Records that the stream has taken part of a large message.
    pub(crate) fn note_progress(&mut self, now: Instant) {
        self.written_at = now;
    }

    /// Records that entries which were taken have been flushed to the stream.
    pub(crate) fn release(&mut self, delivered: QueueUsage) {
        self.held -= delivered;
        self.in_flight -= delivered.cost;
    }

    pub(crate) fn held(&self) -> QueueUsage {
        self.held
    }

    pub(crate) fn responses_held(&self) -> usize {
        self.responses.as_ref().map_or(0, |responses| responses.messages.cost())
    }

    /// Empties every queue, and gives what was in them for the caller to drop.
    pub(crate) fn discard(&mut self) -> impl Sized + use<> {
        (std::mem::take(&mut self.main.messages), self.responses.take(), self.endpoints.take())
    }
}

/// The limit for one of a client's queues while its other queues hold `elsewhere` bytes.
///
/// That is `limit - elsewhere`, but at least `limit / 4`. Once they hold twice `limit` it is so low that
/// the queue takes large blocks one at a time.
fn limit_beside(elsewhere: usize, limit: usize) -> usize {
    match elsewhere / 2 {
        0 => limit,
        half if half < limit => limit.saturating_sub(elsewhere).max(limit / 4),
        _ => limit / 64,
    }
}
