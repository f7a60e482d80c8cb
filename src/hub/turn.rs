//! What one poll of a connection works with. The clock and the rules are read once for all of it,
//! the counters are updated once, and each recipient is woken once.

use std::cell::Cell;
use std::task::Waker;

use tokio::time::Instant;

use super::block::Block;
use super::member::Member;
use super::outbox::{Offered, Outbox};
use super::reception::Refusal;
use super::{Rules, Shared, Traffic};
use crate::protocol::ClientId;

thread_local! {
    static WAKERS: Cell<Vec<Waker>> = const { Cell::new(Vec::new()) };
}

pub(super) struct Turn<'a> {
    pub(super) hub: &'a Shared,
    pub(super) rules: &'a Rules,
    pub(super) member: &'a Member,
    pub(super) now: Instant,
    /// How many bytes may be read.
    pub(super) size: usize,
    pub(super) traffic: Traffic,
    /// The work done, as the rate limit counts it.
    pub(super) work: u64,
    alarm: Option<Instant>,
    wakers: Vec<Waker>,
}

impl<'a> Turn<'a> {
    pub(super) fn begin(hub: &'a Shared, rules: &'a Rules, member: &'a Member) -> Self {
        let size = hub.budget.turn_size(&rules.limits);
        // A connection may be dropped while its thread is ending.
        let wakers = WAKERS.try_with(Cell::take).unwrap_or_default();
        Self {
            hub,
            rules,
            member,
            now: Instant::now(),
            size,
            traffic: Traffic::default(),
            work: 0,
            alarm: None,
            wakers,
        }
    }

    /// Gives the moment by which there must be another turn.
    pub(super) fn end(mut self) -> Option<Instant> {
        self.member.meter.add(self.traffic);
        self.hub.totals.add(self.member.id, self.traffic);
        self.wakers.drain(..).for_each(Waker::wake);
        let _the_thread_may_be_ending = WAKERS.try_with(|spare| spare.set(self.wakers));
        self.alarm
    }

    /// Asks for another turn by this moment.
    pub(super) fn wake_at(&mut self, moment: Instant) {
        self.alarm = Some(self.alarm.map_or(moment, |alarm| alarm.min(moment)));
    }

    /// Whether the moment has come. If not, there will be a turn when it does.
    pub(super) fn has_reached(&mut self, moment: Instant) -> bool {
        if self.now < moment {
            self.wake_at(moment);
        }
        self.now >= moment
    }

    /// Has `offer` put a block in a recipient's outbox, given the limit on that, and keeps the books.
    #[inline]
    pub(super) fn queue(
        &mut self,
        to: ClientId,
        block: &Block,
        offer: impl FnOnce(&Outbox, usize) -> Offered,
    ) -> Result<(), Refusal> {
        let (budget, limits) = (&self.hub.budget, &self.rules.limits);
        let limit = if block.cost() > budget.largest_block(limits) { 0 } else { budget.outbox_limit(limits) };
        let waker = self
            .hub
            .registry
            .with(to, |recipient| {
                if recipient.home.is_none() { offer(&recipient.outbox, limit) } else { Err(Refusal::ABSENT) }
            })
            .ok_or(Refusal::ABSENT)??;
        self.hub.budget.change_queued(to, block.cost() as isize, &self.rules.limits);
        self.wakers.extend(waker);
        Ok(())
    }

    /// Queues a notice whatever the limit. The caller must know a bound on how many there can be.
    pub(super) fn insist(&mut self, to: ClientId, block: &Block, reply: bool) {
        let _it_may_have_left = self.queue(to, block, |outbox, _| outbox.notify(block, reply, usize::MAX));
    }
}
