//! What one poll of a connection works with. The clock and the rules are read once at its start.
//! The counters are updated and the recipients are woken once, at its end.

use std::cell::Cell;
use std::sync::Arc;
use std::task::Waker;

use tokio::time::Instant;

use super::client::ClientHandle;
use super::hub::{Directory, HubState};
use super::rules::Rules;
use super::stats::Traffic;
use crate::hub::config::Limits;
use crate::hub::memory::{Budget, MOST_RESPONSES, QueueLimits};
use crate::hub::queue::{Block, Outbox, QueueKind, Queued};
use crate::hub::refusal::Refusal;
use crate::protocol::ClientId;

thread_local! {
    static WAKERS: Cell<Vec<Waker>> = const { Cell::new(Vec::new()) };
}

pub(crate) struct PollContext<'a> {
    /// The client that is being polled.
    pub(crate) client: &'a Arc<ClientHandle>,
    pub(crate) directory: &'a Directory,
    pub(crate) budget: &'a Arc<Budget>,
    pub(crate) rules: &'a Rules,
    /// Short for `rules.limits`.
    pub(crate) limits: &'a Limits,
    pub(crate) now: Instant,
    /// How many bytes may be read in this poll.
    pub(crate) read_size: usize,
    /// What this poll adds to the counters.
    pub(crate) traffic: Traffic,
    /// The work done so far, in messages as the rate limit counts them.
    pub(crate) work: u64,
    hub: &'a HubState,
    next_poll: Option<Instant>,
    /// The recipients to wake at the end.
    wakers: Vec<Waker>,
}

impl<'a> PollContext<'a> {
    pub(crate) fn begin(hub: &'a HubState, rules: &'a Rules, client: &'a Arc<ClientHandle>) -> Self {
        Self {
            client,
            directory: &hub.directory,
            budget: &hub.budget,
            rules,
            limits: &rules.limits,
            now: Instant::now(),
            read_size: hub.budget.read_size(&rules.limits),
            traffic: Traffic::default(),
            work: 0,
            hub,
            next_poll: None,
            // `try_with`, because a connection may be dropped while its thread is ending.
            wakers: WAKERS.try_with(Cell::take).unwrap_or_default(),
        }
    }

    /// Updates the counters and wakes the recipients. Gives the time at which the next poll is due.
    pub(crate) fn end(mut self) -> Option<Instant> {
        self.client.counters.add(self.traffic);
        self.hub.counters.add(self.client.id, self.traffic);
        self.wakers.drain(..).for_each(Waker::wake);
        let _the_thread_may_be_ending = WAKERS.try_with(|spare| spare.set(self.wakers));
        self.next_poll
    }

    /// How many bytes of responses may wait to be written. Reading stops at half of this.
    #[inline]
    pub(crate) fn response_limit(&self) -> usize {
        self.read_size.min(MOST_RESPONSES)
    }

    pub(crate) fn hub_name(&self) -> &'a str {
        &self.hub.name
    }

    /// Asks for another poll no later than `moment`.
    pub(crate) fn wake_at(&mut self, moment: Instant) {
        self.next_poll = Some(self.next_poll.map_or(moment, |next| next.min(moment)));
    }

    /// Whether `moment` has come. If not, asks for a poll when it does.
    pub(crate) fn has_reached(&mut self, moment: Instant) -> bool {
        if self.now < moment {
            self.wake_at(moment);
        }
        self.now >= moment
    }

    /// The limits for a queue that is offered this block.
    #[inline]
    pub(crate) fn queue_limits_for(&self, block: &Block) -> QueueLimits {
        self.budget.queue_limits(self.limits, block.added_cost(), block.sender_outstanding())
    }

    /// Calls `offer` with the outbox of a connected client. If that queues a block, charges the budget,
    /// and wakes the client when this poll ends.
    #[inline]
    pub(crate) fn queue(
        &mut self,
        to: ClientId,
        offer: impl FnOnce(&Outbox) -> Result<Queued, Refusal>,
    ) -> Result<(), Refusal> {
        let offer = |recipient: &ClientHandle| {
            if recipient.is_connected { offer(&recipient.outbox) } else { Err(Refusal::ABSENT) }
        };
        let Queued { charge, waker } = self.directory.registry.with(to, offer).ok_or(Refusal::ABSENT)??;
        self.budget.change_queued(to, charge as isize);
        self.wakers.extend(waker);
        Ok(())
    }

    /// Queues a notice from the hub itself, if there is room.
    pub(crate) fn notify(&mut self, to: ClientId, block: &Block) -> Result<(), Refusal> {
        let (room, now) = (self.queue_limits_for(block), self.now);
        self.queue(to, |outbox| outbox.notify(block, QueueKind::Notices, &room, now))
    }

    /// Queues a notice however full the queue is. The caller must bound how many there can be.
    pub(crate) fn notify_unlimited(&mut self, to: ClientId, block: &Block, kind: QueueKind<'_>) {
        let now = self.now;
        let _it_may_have_left =
            self.queue(to, |outbox| outbox.notify(block, kind, &QueueLimits::UNLIMITED, now));
    }
}
