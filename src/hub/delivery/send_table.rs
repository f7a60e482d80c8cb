//! The table of one sender's pending blocks, and the retries of those that wait for room.
//!
//! There is one wait list for each destination that is full, and only the first block of each list is
//! retried, on a timer. A full recipient therefore keeps no list of senders, and a poll costs the
//! same however many blocks wait.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use foldhash::HashMap;
use tokio::time::Instant;

use super::destination::{Destination, Destinations, Priority};
use super::offer::{Delivery, OfferTerms};
use super::report::{Report, ReportAddress, Reports, Route};
use super::resolve::recheck_recipient;
use crate::hub::memory::{Account, Budget, WaitingCharge};
use crate::hub::queue::Block;
use crate::hub::refusal::Refusal;
use crate::hub::state::{ClientHandle, PollContext};
use crate::protocol::{ClientId, Status};

/// The time between retries doubles from the first of these to the second while no block gets through.
pub(super) const SHORTEST_RETRY: Duration = Duration::from_millis(1);
pub(super) const LONGEST_RETRY: Duration = Duration::from_millis(100);

/// The shortest retry interval for each wait list, so that retries take a small share of the time.
const RETRY_PER_LIST: Duration = Duration::from_micros(2);

/// The memory for one wait list.
const LIST_COST: usize = 128;

pub(super) struct SendTable {
    /// By serial number.
    sends: HashMap<u64, PendingSend>,
    next_serial: u64,
    wait_lists: HashMap<Destination, WaitList>,
    progress: Progress,
    reports: Arc<Reports>,
    /// What the budget is charged for `sends`.
    charged: usize,
    /// What the budget is charged for `wait_lists`.
    charged_for_lists: usize,
    /// The sum of [`PendingSend::in_transit`].
    in_transit: usize,
    /// When to retry, and the interval that led to that time.
    next_retry: Option<(Instant, Duration)>,
}

/// Two indexes of the sends, by serial number.
#[derive(Default)]
struct Progress {
    /// The sends that are in a wait list, in order of when they stop waiting.
    deadlines: BTreeSet<(Instant, u64)>,
    /// The sends whose receipts are ready to be written.
    settled: VecDeque<u64>,
}

/// The sends that wait for room at one destination.
struct WaitList {
    /// Serial numbers, in ascending order.
    sends: VecDeque<u64>,
    /// Why the first of them was refused.
    refusal: Refusal,
    /// Some of them do not wait for a recipient that has stopped reading.
    has_skipping_sends: bool,
}

pub(super) struct PendingSend {
    pub(super) delivery: Delivery,
    serial: u64,
    /// Kept only while the send is in a wait list.
    block: Option<Block>,
    deadline: Instant,
    /// The wait lists that it has joined, and how many of them it is still in.
    wait_lists: Vec<Destination>,
    lists_left: usize,
    /// The recipients that a deferred destination has not yet taken the block for, by route.
    unoffered: BTreeMap<Route, Vec<ClientId>>,
    charge: WaitingCharge,
    /// The block's cost, if a deferred destination has it and it did not ask to wait.
    in_transit: usize,
}

/// What an offer to a deferred destination needs to know of the sender.
struct SenderLoad<'a> {
    destinations: &'a Destinations,
    reports: &'a Arc<Reports>,
    /// The sender has other pending blocks than the one that is offered.
    has_others: bool,
    in_transit: usize,
}

impl SendTable {
    pub(super) fn new(sender: Arc<ClientHandle>) -> Self {
        Self {
            sends: HashMap::default(),
            next_serial: 0,
            wait_lists: HashMap::default(),
            progress: Progress::default(),
            reports: Reports::new(sender),
            charged: 0,
            charged_for_lists: 0,
            in_transit: 0,
            next_retry: None,
        }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.sends.is_empty()
    }

    pub(super) fn charged(&self) -> usize {
        self.charged
    }

    pub(super) fn has_settled_sends(&self) -> bool {
        !self.progress.settled.is_empty()
    }

    pub(super) fn has_wait_lists(&self) -> bool {
        !self.wait_lists.is_empty()
    }

    /// Why earlier blocks wait for this destination, if any do. A new block must not overtake them.
    pub(super) fn blocked_by(&self, destination: Destination) -> Option<Refusal> {
        self.wait_lists.get(&destination).map(|list| list.refusal)
    }

    /// The caller must pass the send to [`Self::insert`] or to [`PendingSend::finish`].
    pub(super) fn new_send(
        &mut self,
        delivery: Delivery,
        deadline: Instant,
        charge: WaitingCharge,
    ) -> PendingSend {
        self.next_serial += 1;
        PendingSend {
            delivery: Delivery { to: Vec::new(), ..delivery },
            serial: self.next_serial,
            block: None,
            deadline,
            wait_lists: Vec::new(),
            lists_left: 0,
            unoffered: BTreeMap::new(),
            charge,
            in_transit: 0,
        }
    }

    /// Puts a new send at the end of a destination's wait list.
    pub(super) fn wait_for(&mut self, destination: Destination, send: &mut PendingSend, refusal: Refusal) {
        let list = self.wait_lists.entry(destination);
        let list = list.or_insert(WaitList { sends: VecDeque::new(), refusal, has_skipping_sends: false });
        list.sends.push_back(send.serial);
        list.has_skipping_sends |= send.delivery.skips_stalled;
        send.wait_lists.push(destination);
        send.lists_left += 1;
    }

    /// Offers a new send on one route. It can wait for room there only if its block `is_charged`.
    pub(super) fn offer_deferred(
        &mut self,
        ctx: &mut PollContext<'_>,
        destinations: &Destinations,
        send: &mut PendingSend,
        (block, is_charged): (&Block, bool),
        (route, to): (Route, Vec<ClientId>),
    ) {
        let sender = SenderLoad {
            destinations,
            reports: &self.reports,
            has_others: !self.is_empty(),
            in_transit: self.in_transit,
        };
        let offered = match self.blocked_by(Destination::Deferred(route)) {
            Some(refusal) if !send.delivery.header.is_response() => Err(refusal),
            _ => send.offer_deferred(ctx, &sender, block, (route, &to)),
        };
        match offered {
            Ok(()) => {}
            Err(refusal) if is_charged && send.delivery.may_wait(ctx, refusal) => {
                send.unoffered.insert(route, to);
                self.wait_for(Destination::Deferred(route), send, refusal);
            }
            Err(refusal) => {
                to.into_iter().for_each(|recipient| send.delivery.refuse(ctx, recipient, refusal))
            }
        }
    }

    /// Keeps a new send that is not settled.
    pub(super) fn insert(&mut self, ctx: &mut PollContext<'_>, mut send: PendingSend, block: Block) {
        if send.delivery.wait == 0 && send.delivery.awaits_report() {
            send.in_transit = block.cost();
        }
        if send.lists_left > 0 {
            send.block = Some(block);
            self.progress.deadlines.insert((send.deadline, send.serial));
            ctx.wake_at(send.deadline);
            ctx.wake_at(self.next_retry.get_or_insert((ctx.now + SHORTEST_RETRY, SHORTEST_RETRY)).0);
            self.charge_for_lists(ctx.budget);
        }
        self.charged += send.charge.bytes;
        self.in_transit += send.in_transit;
        self.sends.insert(send.serial, send);
    }

    pub(super) fn apply_reports(&mut self, ctx: &mut PollContext<'_>) {
        for Report { serial, route, result } in self.reports.take() {
            if let Some(send) = self.sends.get_mut(&serial) {
                send.delivery.apply_report(ctx, route, result);
                self.progress.settled.extend(send.is_settled().then_some(serial));
            }
        }
    }

    /// Retries if it is time, refuses the sends that have waited too long, and asks for the next poll.
    pub(super) fn poll_wait_lists(&mut self, ctx: &mut PollContext<'_>, destinations: &Destinations) {
        if let Some((_, interval)) = self.next_retry.filter(|(moment, _)| ctx.has_reached(*moment)) {
            let interval =
                if self.retry(ctx, destinations) { SHORTEST_RETRY } else { LONGEST_RETRY.min(2 * interval) };
            let interval = interval.max(RETRY_PER_LIST * self.wait_lists.len() as u32);
            self.next_retry = self.has_wait_lists().then_some((ctx.now + interval, interval));
            self.next_retry.into_iter().for_each(|(moment, _)| ctx.wake_at(moment));
        }
        self.expire(ctx, None);
        self.progress.deadlines.first().into_iter().for_each(|(deadline, _)| ctx.wake_at(*deadline));
    }

    /// Offers the sends of each wait list until one is refused. True if any send left a list.
    fn retry(&mut self, ctx: &mut PollContext<'_>, destinations: &Destinations) -> bool {
        let Self { sends, wait_lists, progress, reports, in_transit, .. } = self;
        let sender =
            SenderLoad { destinations, reports, has_others: sends.len() > 1, in_transit: *in_transit };
        let mut moved = false;
        wait_lists.retain(|&destination, list| {
            while let Some(send) = list.sends.front().and_then(|first| sends.get_mut(first)) {
                match send.retry(ctx, &sender, destination) {
                    Ok(()) => {}
                    Err(refusal) if send.delivery.may_wait(ctx, refusal) => {
                        list.refusal = refusal;
                        break;
                    }
                    Err(refusal) => send.refuse(ctx, destination, refusal),
                }
                list.sends.pop_front();
                send.leave_list(progress);
                moved = true;
            }
            // The first send goes on waiting for a recipient that has stopped reading. Refuse now the
            // sends behind it that have `skips_stalled`.
            if list.refusal == Refusal::STOPPED && std::mem::take(&mut list.has_skipping_sends) {
                list.sends.retain(|serial| {
                    let Some(send) = sends.get_mut(serial) else { return false };
                    let waits = send.delivery.may_wait(ctx, Refusal::STOPPED);
                    if !waits {
                        send.refuse(ctx, destination, Refusal::STOPPED);
                        send.leave_list(progress);
                        moved = true;
                    }
                    waits
                });
            }
            !list.sends.is_empty()
        });
        moved
    }

    /// Refuses the sends whose deadline has passed, each for the reason that it waited.
    /// With `all_because`, refuses every send that waits, for that reason.
    pub(super) fn expire(&mut self, ctx: &mut PollContext<'_>, all_because: Option<Refusal>) {
        while let Some(&(deadline, serial)) = self.progress.deadlines.first()
            && (all_because.is_some() || deadline <= ctx.now)
        {
            self.progress.deadlines.pop_first();
            let Some(send) = self.sends.get_mut(&serial) else { continue };
            for destination in std::mem::take(&mut send.wait_lists) {
                let Some(list) = self.wait_lists.get_mut(&destination) else { continue };
                let Ok(position) = list.sends.binary_search(&serial) else { continue };
                list.sends.remove(position);
                send.refuse(ctx, destination, all_because.unwrap_or(list.refusal));
                send.leave_list(&mut self.progress);
                if list.sends.is_empty() {
                    self.wait_lists.remove(&destination);
                }
            }
        }
    }

    /// Removes settled sends, oldest first, for as long as `on_settled` takes them.
    pub(super) fn remove_settled(
        &mut self,
        budget: &Budget,
        mut on_settled: impl FnMut(&mut Delivery) -> bool,
    ) {
        while let Some(&serial) = self.progress.settled.front()
            && self.sends.get_mut(&serial).is_none_or(|send| on_settled(&mut send.delivery))
        {
            self.progress.settled.pop_front();
            if let Some(send) = self.sends.remove(&serial) {
                self.charged -= send.charge.bytes;
                self.in_transit -= send.in_transit;
                send.finish(budget);
            }
        }
        self.charge_for_lists(budget);
        if self.sends.capacity() > 4 * self.sends.len().max(16) {
            self.sends.shrink_to_fit();
            self.wait_lists.shrink_to_fit();
        }
    }

    /// Releases all that the budget is charged.
    pub(super) fn discard(mut self, budget: &Budget) {
        budget.set(Account::Waiting, &mut self.charged_for_lists, 0);
        self.sends.into_values().for_each(|send| drop(send.finish(budget)));
    }

    fn charge_for_lists(&mut self, budget: &Budget) {
        budget.set(Account::Waiting, &mut self.charged_for_lists, LIST_COST * self.wait_lists.len());
    }
}

impl PendingSend {
    /// Whether the result is known for every recipient.
    pub(super) fn is_settled(&self) -> bool {
        self.lists_left == 0 && !self.delivery.awaits_report()
    }

    /// Releases its charge, and gives back the delivery.
    pub(super) fn finish(self, budget: &Budget) -> Delivery {
        budget.release_waiting(self.charge);
        self.delivery
    }

    fn offer_deferred(
        &mut self,
        ctx: &mut PollContext<'_>,
        sender: &SenderLoad<'_>,
        block: &Block,
        (route, to): (Route, &[ClientId]),
    ) -> Result<(), Refusal> {
        let is_awaited = || to.iter().all(|&recipient| self.delivery.is_awaited_by(ctx, recipient));
        let priority = if self.delivery.has_reserved_memory(block) && is_awaited() {
            Priority::Reserved
        } else if !sender.has_others {
            Priority::High
        } else if sender.in_transit <= ctx.limits.queue {
            Priority::Normal
        } else {
            return Err(Refusal(Status::NO_BUFFER, "too much of yours is under way to other hubs"));
        };
        let wait = if self.delivery.wait > 0 { self.deadline - ctx.now } else { Duration::ZERO };
        let report_to = ReportAddress { reports: sender.reports, serial: self.serial, route };
        self.delivery.offer_deferred(
            ctx,
            sender.destinations,
            block,
            to,
            OfferTerms { wait, priority, report_to },
        )
    }

    /// Offers the block again to a destination that it waits for.
    fn retry(
        &mut self,
        ctx: &mut PollContext<'_>,
        sender: &SenderLoad<'_>,
        destination: Destination,
    ) -> Result<(), Refusal> {
        let block = self.block.clone().ok_or(Refusal::CLOSING)?;
        match destination {
            Destination::Queue { recipient, .. } => {
                recheck_recipient(ctx, &self.delivery.header, recipient)?;
                self.delivery.offer_to_queue(ctx, &block, recipient)
            }
            Destination::Deferred(route) => {
                let mut to = self.unoffered.remove(&route).unwrap_or_default();
                to.retain(|&recipient| {
                    let checked = recheck_recipient(ctx, &self.delivery.header, recipient);
                    checked.map_err(|refusal| self.delivery.refuse(ctx, recipient, refusal)).is_ok()
                });
                let offered = self.offer_deferred(ctx, sender, &block, (route, &to));
                offered.inspect_err(|_| drop(self.unoffered.insert(route, to)))
            }
        }
    }

    /// Records the refusal for all its recipients at one destination.
    fn refuse(&mut self, ctx: &mut PollContext<'_>, destination: Destination, refusal: Refusal) {
        match destination {
            Destination::Queue { recipient, .. } => self.delivery.refuse(ctx, recipient, refusal),
            Destination::Deferred(route) => {
                let recipients = self.unoffered.remove(&route).into_iter().flatten();
                recipients.for_each(|recipient| self.delivery.refuse(ctx, recipient, refusal));
            }
        }
    }

    /// Records that it has been taken out of one of its wait lists.
    fn leave_list(&mut self, progress: &mut Progress) {
        self.lists_left -= 1;
        if self.lists_left == 0 {
            self.block = None;
            progress.deadlines.remove(&(self.deadline, self.serial));
            progress.settled.extend(self.is_settled().then_some(self.serial));
        }
    }
}
