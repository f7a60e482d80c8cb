//! What one poll of a connection works with. The clock and the rules are read once for all of it,
//! the counters are updated once, and each recipient is woken once.

use std::cell::Cell;
use std::task::Waker;

use tokio::time::Instant;

use super::block::Block;
use super::budget::QueueRoom;
use super::member::Member;
use super::outbox::{Outbox, Queued};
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
        let size = hub.budget.read_size(&rules.limits);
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

    /// How much any queue may hold, if it is to take this block.
    #[inline]
    pub(super) fn room_for(&self, block: &Block) -> QueueRoom {
        self.hub.budget.queue_room(&self.rules.limits, block.added_cost(), block.sender_outstanding())
    }

    /// Has `offer` put a block in the outbox of a client of this hub, and charges the budget.
    #[inline]
    pub(super) fn queue(
        &mut self,
        to: ClientId,
        offer: impl FnOnce(&Outbox) -> Result<Queued, Refusal>,
    ) -> Result<(), Refusal> {
        let offer = |recipient: &Member| {
            if recipient.home.is_none() { offer(&recipient.outbox) } else { Err(Refusal::ABSENT) }
        };
        let Queued { charge, waker } = self.hub.registry.with(to, offer).ok_or(Refusal::ABSENT)??;
        self.hub.budget.change_queued(to, charge as isize);
        self.wakers.extend(waker);
        Ok(())
    }

    /// Queues a notice from the hub itself, if there is room.
    pub(super) fn notify(&mut self, to: ClientId, block: &Block) -> Result<(), Refusal> {
        let (room, now) = (self.room_for(block), self.now);
        self.queue(to, |outbox| outbox.notify(block, false, &room, now))
    }

    /// Queues a notice whatever the limit. The caller must know a bound on how many there can be.
    pub(super) fn insist(&mut self, to: ClientId, block: &Block, is_response: bool) {
        let now = self.now;
        let _it_may_have_left =
            self.queue(to, |outbox| outbox.notify(block, is_response, &QueueRoom::UNLIMITED, now));
    }
}
