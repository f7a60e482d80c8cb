//! One sender's blocks that have no receipt yet, and the backpressure on that sender.

use std::collections::BTreeMap;
use std::time::Duration;

use tokio::time::Instant;

use super::destination::{Destination, Destinations};
use super::offer::Delivery;
use super::report::Route;
use super::send_table::{LONGEST_RETRY, PendingSend, SHORTEST_RETRY, SendTable};
use crate::hub::authorise::check_recipient;
use crate::hub::memory::{Budget, WaitingKey};
use crate::hub::queue::Block;
use crate::hub::refusal::Refusal;
use crate::hub::state::PollContext;
use crate::protocol::send::Flags;
use crate::protocol::{ClientId, Status, borrowed};

/// How long a block that did not ask to wait may still do so, when only the hub's memory is short.
const BRIEF_WAIT: Duration = Duration::from_secs(1);

/// A block that costs this little may always wait. Its sender is no longer read when too many do.
const SMALL_SEND_ALLOWANCE: usize = 32 << 10;

/// The memory for each recipient and each frame id of a pending block.
const RECIPIENT_COST: usize = 48;

const NO_ROOM_TO_WAIT: Refusal =
    Refusal(Status::NO_BUFFER, "the recipient's queue is full, and so is the hub's room for waiting");

/// The entry point for a sender's blocks. It keeps those that wait for room or for a report.
#[derive(Default)]
pub(crate) struct PendingSends {
    destinations: Destinations,
    /// `None` while nothing is pending, which is nearly always.
    table: Option<Box<SendTable>>,
    /// Since when the sender's next frame has been left unread by [`Self::postpones`].
    postponed_since: Option<Instant>,
}

impl PendingSends {
    pub(crate) fn new(destinations: Destinations) -> Self {
        Self { destinations, ..Self::default() }
    }

    pub(crate) fn destinations(&self) -> &Destinations {
        &self.destinations
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.table.is_none()
    }

    /// Whether any of the sender's messages is pending, or left unread.
    pub(crate) fn holds_up_sender(&self) -> bool {
        self.table.is_some() || self.postponed_since.is_some()
    }

    /// Whether [`Self::poll`] has receipts that it could not yet write.
    pub(crate) fn owes_receipts(&self) -> bool {
        self.table.as_ref().is_some_and(|table| table.has_settled_sends())
    }

    /// Whether so much is pending that the sender must not be read.
    #[inline]
    pub(crate) fn is_full(&self, ctx: &PollContext<'_>) -> bool {
        self.table.as_ref().is_some_and(|table| table.charged() > ctx.budget.waiting_limit(ctx.limits))
    }

    /// Whether the frame that `input` starts with must be left unread for now, so that it waits in
    /// the sender's own buffers and takes none of the hub's memory.
    ///
    /// That applies to a large message that may wait, while many messages wait in the hub and those for
    /// the same recipients have used their share.
    #[inline]
    pub(crate) fn postpones(&mut self, ctx: &mut PollContext<'_>, input: &[u8]) -> bool {
        ctx.budget.is_waiting_memory_high(ctx.limits) && self.postpones_large_frame(ctx, input)
    }

    fn postpones_large_frame(&mut self, ctx: &mut PollContext<'_>, input: &[u8]) -> bool {
        let Some((send, len)) =
            borrowed::peek_send(input).filter(|(send, len)| send.wait > 0 && *len > SMALL_SEND_ALLOWANCE)
        else {
            return false;
        };
        let Ok(address) = &send.to.parse() else { return false };
        let key =
            WaitingKey { address, any_member: send.flags.has(Flags::ANY), skips_stalled: send.skips_stalled };
        if !ctx.budget.has_used_waiting_share(ctx.limits, key, len) {
            return false;
        }
        let since = *self.postponed_since.get_or_insert(ctx.now);
        ctx.wake_at(ctx.now + ((ctx.now - since) / 4).clamp(SHORTEST_RETRY, LONGEST_RETRY));
        !ctx.has_reached(since + Duration::from_millis(send.wait.into()))
    }

    /// A message's `wait` in milliseconds, less the time for which its frame was left unread.
    #[inline]
    pub(crate) fn wait_left(&mut self, wait: u32, now: Instant) -> u32 {
        match self.postponed_since.take() {
            Some(since) if wait > 0 => wait.saturating_sub((now - since).as_millis() as u32).max(1),
            _ => wait,
        }
    }

    /// Offers the block to its recipients. True if that settles the delivery, and the caller must
    /// write the receipts. Otherwise the delivery is kept, and [`Self::poll`] gives it back later.
    #[inline]
    #[must_use]
    pub(crate) fn submit(
        &mut self,
        ctx: &mut PollContext<'_>,
        delivery: &mut Delivery,
        mut block: Block,
    ) -> bool {
        if let Some(identity) = ctx.client.identity.load_full().filter(|_| !delivery.header.is_response()) {
            block.set_sender(ctx.client.id, identity);
        }
        let (mut to, mut blocked) = (std::mem::take(&mut delivery.to), Vec::new());
        let mut deferred = BTreeMap::<Route, Vec<ClientId>>::new();
        // Responses have a queue of their own, so they never wait behind earlier messages.
        let earlier =
            self.table.as_ref().filter(|table| table.has_wait_lists() && !delivery.header.is_response());
        for recipient in to.drain(..) {
            if let Err(refusal) = check_recipient(ctx, &delivery.header, recipient) {
                delivery.refuse(ctx, recipient, refusal);
                continue;
            }
            if let Some(route) = self.destinations.route(recipient) {
                deferred.entry(route).or_default().push(recipient);
                continue;
            }
            let offered = match earlier
                .and_then(|table| table.blocked_by(Destination::queue(ctx, &delivery.header, recipient)))
            {
                // The recipient may be reading again, so the next retry decides whether to skip it.
                Some(Refusal::STOPPED) if delivery.wait > 0 => Err(Refusal::FULL),
                Some(refusal) => Err(refusal),
                None => delivery.offer_to_queue(ctx, &block, recipient),
            };
            match offered {
                Ok(()) => {}
                Err(refusal) if delivery.may_wait(ctx, refusal) => blocked.push((recipient, refusal)),
                Err(refusal) => delivery.refuse(ctx, recipient, refusal),
            }
        }
        delivery.to = to;
        (blocked.is_empty() && deferred.is_empty()) || self.keep(ctx, delivery, block, blocked, deferred)
    }

    /// The rest of [`Self::submit`], for local queues that are full and for deferred destinations.
    fn keep(
        &mut self,
        ctx: &mut PollContext<'_>,
        delivery: &mut Delivery,
        block: Block,
        mut blocked: Vec<(ClientId, Refusal)>,
        deferred: BTreeMap<Route, Vec<ClientId>>,
    ) -> bool {
        let recipients =
            blocked.len() + deferred.values().map(Vec::len).sum::<usize>() + delivery.result.failures.len();
        let records = size_of::<PendingSend>() + RECIPIENT_COST * (recipients + delivery.frame_ids.len());
        // A sender with no connection here cannot be left unread, so the allowance limits its total and
        // not each block.
        let charged =
            self.table.as_ref().filter(|_| !ctx.client.is_connected).map_or(0, |table| table.charged());
        let (any_member, skips_stalled) = (delivery.header.flags.has(Flags::ANY), delivery.skips_stalled);
        let key =
            delivery.header.address.as_ref().map(|address| WaitingKey { address, any_member, skips_stalled });
        let admit = |bytes| {
            ctx.budget.admit_waiting(ctx.limits, bytes, key, SMALL_SEND_ALLOWANCE.saturating_sub(charged))
        };
        // A block that may wait at a deferred destination is charged here too, to slow its sender in time.
        let may_wait = delivery.wait > 0 || delivery.ttl > 0 || !blocked.is_empty();
        let with_block = may_wait.then(|| admit(records + block.cost())).flatten();
        let keeps_block = with_block.is_some();
        let charge = with_block.or_else(|| (!deferred.is_empty()).then(|| admit(records)).flatten());
        if !keeps_block {
            blocked.drain(..).for_each(|(recipient, _)| delivery.refuse(ctx, recipient, NO_ROOM_TO_WAIT));
        }
        let Some(charge) = charge else {
            deferred
                .into_values()
                .flatten()
                .for_each(|recipient| delivery.refuse(ctx, recipient, NO_ROOM_TO_WAIT));
            return true;
        };

        let wait = if delivery.wait > 0 { Duration::from_millis(delivery.wait.into()) } else { BRIEF_WAIT };
        let table = self.table.get_or_insert_with(|| Box::new(SendTable::new(ctx.client.clone())));
        let mut send = table.new_send(std::mem::take(delivery), ctx.now + wait, charge);
        for (recipient, refusal) in blocked {
            table.wait_for(Destination::queue(ctx, &send.delivery.header, recipient), &mut send, refusal);
        }
        for recipients in deferred {
            table.offer_deferred(ctx, &self.destinations, &mut send, (&block, keeps_block), recipients);
        }
        if !send.is_settled() {
            table.insert(ctx, send, block);
            return false;
        }
        *delivery = send.finish(ctx.budget);
        self.table.take_if(|table| table.is_empty());
        true
    }

    /// Applies reports, retries what is due, and calls `on_settled` with each delivery that is settled.
    /// If `on_settled` gives false, it is called with that delivery again in a later poll.
    pub(crate) fn poll(&mut self, ctx: &mut PollContext<'_>, on_settled: impl FnMut(&mut Delivery) -> bool) {
        let Some(table) = &mut self.table else { return };
        table.apply_reports(ctx);
        table.poll_wait_lists(ctx, &self.destinations);
        table.remove_settled(ctx.budget, on_settled);
        self.table.take_if(|table| table.is_empty());
    }

    /// Refuses all that waits for room, because the sender is leaving. Reports may still come.
    pub(crate) fn stop_waiting(
        &mut self,
        ctx: &mut PollContext<'_>,
        on_settled: impl FnMut(&mut Delivery) -> bool,
    ) {
        let closing = Refusal(Status::NO_BUFFER, "your connection is closing, and the queue is still full");
        self.table.iter_mut().for_each(|table| table.expire(ctx, Some(closing)));
        self.poll(ctx, on_settled);
    }

    /// Drops everything and releases its memory, because the sender is gone.
    pub(crate) fn discard(&mut self, budget: &Budget) {
        self.table.take().into_iter().for_each(|table| table.discard(budget));
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use super::*;
    use crate::hub::config::{Access, Limits, Peer};
    use crate::hub::queue::{Subscriptions, block_of};
    use crate::hub::state::{ClientHandle, HubState};

    #[test]
    fn the_pause_between_tries_grows_with_the_recipients_and_not_with_the_messages() {
        for (recipients, messages, milliseconds) in [(1, 1, 2), (1, 5000, 2), (5000, 1, 10)] {
            let hub = HubState::new("hub", Limits { queue: 0, ..Limits::default() }, Access::default());
            let to = Vec::from_iter((2..).take(recipients).map(ClientId::new));
            for &id in &to {
                let full = ClientHandle::new(id, Peer::default());
                full.outbox.set_subscriptions(Subscriptions::Core);
                hub.directory.registry.insert(Arc::new(full));
            }
            let (rules, sender) =
                (hub.rules.load(), Arc::new(ClientHandle::new(ClientId::new(1), Peer::default())));
            let (mut pending, mut ctx) = (PendingSends::default(), PollContext::begin(&hub, &rules, &sender));
            for _ in 0..messages {
                let mut delivery = Delivery { to: to.clone(), wait: 60_000, ..Delivery::default() };
                assert!(!pending.submit(&mut ctx, &mut delivery, block_of(&[0], &hub.budget)));
            }

            let (due, mut ctx) = (ctx.end().unwrap(), PollContext::begin(&hub, &rules, &sender));
            ctx.now = due;
            pending.poll(&mut ctx, |_| panic!("no recipient has room"));
            assert_eq!(ctx.end(), Some(due + Duration::from_millis(milliseconds)));
        }
    }
}
