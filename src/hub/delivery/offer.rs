//! Offers a block to its destinations, and keeps count of who took it and who did not.

use std::borrow::Cow;
use std::time::Duration;

use super::destination::{Destinations, Offer, Priority};
use super::report::{DeliveryResult, ReportAddress, Route};
use super::requests;
use crate::hub::memory::QueueLimits;
use crate::hub::queue::{Block, MessageHeader, Run};
use crate::hub::refusal::Refusal;
use crate::hub::state::{PendingRequest, PollContext, SMALL_RESPONSE};
use crate::protocol::send::{Flags, MessageId};
use crate::protocol::{ClientId, Fault, Status, Target};

const NOT_AWAITED: Refusal = Refusal(Status::DENIED, "that response is no longer awaited");

/// One block on its way to its recipients.
#[derive(Default)]
pub(crate) struct Delivery {
    pub(crate) header: MessageHeader,
    /// The frame id of each message in the block, which its receipt repeats.
    pub(crate) frame_ids: Vec<u32>,
    /// The ids of the messages, if they are responses or can be responded to.
    pub(crate) ids: Vec<MessageId>,
    /// For how many milliseconds the block may wait for room.
    pub(crate) wait: u32,
    /// For how many milliseconds its messages can be responded to.
    pub(crate) ttl: u32,
    /// It does not wait for a group member that has stopped reading.
    pub(crate) skips_stalled: bool,
    /// Its receipt must not say which members of its group were missed.
    pub(crate) hides_members: bool,
    /// Its receipts may be held back, if they say `SUCCESS`.
    pub(crate) is_lazy: bool,
    /// The recipients, until the block is submitted.
    pub(crate) to: Vec<ClientId>,
    pub(crate) awaited: Vec<AwaitedReport>,
    pub(crate) result: DeliveryResult,
}

/// An offer that a deferred destination has taken, and not yet reported on.
pub(crate) struct AwaitedReport {
    route: Route,
    to: Vec<ClientId>,
    /// The request that the block responds to. If the response is refused, the request is open again.
    answered: Option<PendingRequest>,
}

/// The parts of an [`Offer`] that depend on the sender's other blocks, and on the time.
pub(super) struct OfferTerms<'a> {
    pub(super) wait: Duration,
    pub(super) priority: Priority,
    pub(super) report_to: ReportAddress<'a>,
}

impl Delivery {
    pub(super) fn awaits_report(&self) -> bool {
        !self.awaited.is_empty()
    }

    /// Whether the block may wait and be offered again after this refusal, if its time is not up.
    pub(super) fn may_wait(&self, ctx: &PollContext<'_>, refusal: Refusal) -> bool {
        match refusal {
            _ if refusal.0 != Status::NO_BUFFER || self.header.is_response() => false,
            // Other clients hold the memory, so this sender is slowed even if it did not ask to wait.
            Refusal::HUB_MEMORY_SHORT => true,
            // A message for any one member waits for a stalled member only if there is no other.
            Refusal::STOPPED if let Some(group) = self.header.group().filter(|_| self.skips_stalled) => {
                self.wait > 0
                    && self.header.flags.has(Flags::ANY)
                    && ctx.directory.groups.count_others(group, ctx.client.id) < 2
            }
            _ => self.wait > 0,
        }
    }

    /// Whether the block is a response that fits in the memory which was reserved with its request.
    pub(super) fn has_reserved_memory(&self, block: &Block) -> bool {
        self.header.is_response() && block.cost() <= SMALL_RESPONSE
    }

    /// Whether the block responds to a request of this recipient's that is recorded on this hub.
    pub(super) fn is_awaited_by(&self, ctx: &PollContext<'_>, recipient: ClientId) -> bool {
        self.ids.iter().all(|&id| requests::owed(ctx, Target::Client(recipient), id).is_some())
    }

    /// Offers the block to the queue of a connected client.
    pub(super) fn offer_to_queue(
        &mut self,
        ctx: &mut PollContext<'_>,
        block: &Block,
        recipient: ClientId,
    ) -> Result<(), Refusal> {
        let (sender, is_response, now) = (ctx.client.id, self.header.is_response(), ctx.now);
        // The request may have expired while this response travelled here from the responder's own hub.
        if is_response && !ctx.client.is_connected && !self.is_awaited_by(ctx, recipient) {
            return Err(NOT_AWAITED);
        }
        // Two connections with one key may answer at the same moment, so only the one that takes the request goes on.
        let claimed = match self
            .ids
            .first()
            .filter(|_| is_response && ctx.client.peer.abilities.responds_for_its_key)
        {
            Some(&id) => Some((id, requests::take(ctx, recipient, id).ok_or(NOT_AWAITED)?)),
            None => None,
        };
        self.track_requests(ctx, recipient, Duration::ZERO)?;
        let limits = if self.has_reserved_memory(block) {
            QueueLimits::UNLIMITED
        } else {
            ctx.queue_limits_for(block)
        };
        let sealer =
            (!self.header.flags.has(Flags::CLEAR | Flags::RESPONSE)).then(|| ctx.client.key()).flatten();
        let run = sealer.and_then(|key| Some(Run::new(key, block.first_id()?)));
        let queued =
            ctx.queue(recipient, |outbox| outbox.offer((sender, run), block, &self.header, &limits, now));
        match queued {
            Ok(()) if is_response => requests::end(ctx, recipient, &self.ids),
            Ok(()) => {}
            Err(_) if let Some((id, request)) = claimed => requests::restore(ctx, recipient, id, request),
            Err(_) => self.untrack_requests(ctx),
        }
        self.result.reached += u64::from(queued.is_ok());
        queued
    }

    /// Offers the block to a deferred destination, once for all its recipients on one route.
    pub(super) fn offer_deferred(
        &mut self,
        ctx: &mut PollContext<'_>,
        destinations: &Destinations,
        block: &Block,
        to: &[ClientId],
        OfferTerms { wait, priority, report_to }: OfferTerms<'_>,
    ) -> Result<(), Refusal> {
        // A request or a response has exactly one recipient.
        let Some(&first) = to.first() else { return Ok(()) };
        let route = report_to.route;
        destinations.of(route).check_reachable(route.number)?;
        self.track_requests(ctx, first, wait)?;
        let Self { ref header, ref ids, skips_stalled, ttl, .. } = *self;
        let offer = Offer { to, block, header, ids, wait, skips_stalled, ttl, priority, report_to };
        destinations.of(route).offer(ctx, route.number, offer).inspect_err(|_| self.untrack_requests(ctx))?;

        let response_id = ids.first().filter(|_| header.is_response());
        let answered = response_id.and_then(|&id| requests::owed(ctx, Target::Client(first), id));
        if answered.is_some() {
            requests::end(ctx, first, ids);
        }
        self.awaited.push(AwaitedReport {
            route,
            to: to.to_vec(),
            answered: answered.map(|(_, request)| request),
        });
        Ok(())
    }

    /// Adds a deferred destination's report to the result.
    pub(super) fn apply_report(
        &mut self,
        ctx: &mut PollContext<'_>,
        route: Route,
        report: Result<DeliveryResult, Refusal>,
    ) {
        let Some(position) = self.awaited.iter().position(|awaited| awaited.route == route) else { return };
        let AwaitedReport { to, answered, .. } = self.awaited.swap_remove(position);
        // If the result is unknown the response may still arrive, so the request stays closed.
        let mut answered = answered.filter(|_| report.is_ok());
        let DeliveryResult { reached, mut failures, why } =
            report.unwrap_or_else(|refusal| DeliveryResult::all_refused(&to, refusal));
        // The report may come from the network, so it counts only for the recipients that were offered.
        self.result.reached += reached.min(to.len() as u64);
        let why = &why[..why.floor_char_boundary(Fault::LONGEST_TEXT)];
        for (recipient, status) in to.iter().filter_map(|recipient| failures.remove_entry(recipient)) {
            self.untrack_requests(ctx);
            if let (Some(request), Some(&id)) = (answered.take(), self.ids.first()) {
                requests::restore(ctx, recipient, id, request);
            }
            self.record_failure(ctx, recipient, status, why.to_owned().into());
        }
    }

    /// Records that the block will not reach this recipient.
    pub(super) fn refuse(
        &mut self,
        ctx: &mut PollContext<'_>,
        recipient: ClientId,
        Refusal(status, why): Refusal,
    ) {
        self.record_failure(ctx, recipient, status, why.into());
    }

    fn record_failure(
        &mut self,
        ctx: &mut PollContext<'_>,
        recipient: ClientId,
        status: Status,
        why: Cow<'static, str>,
    ) {
        ctx.traffic.refuse(status, self.frame_ids.len() as u64);
        self.result.failures.insert(recipient, status);
        self.result.why = why;
    }

    /// Records that the sender awaits responses, if the messages allow any. They may take `delay` to arrive.
    fn track_requests(
        &self,
        ctx: &mut PollContext<'_>,
        responder: ClientId,
        delay: Duration,
    ) -> Result<(), Refusal> {
        if self.ttl == 0 {
            return Ok(());
        }
        let expires = ctx.now + delay + Duration::from_millis(self.ttl.into());
        let sealed = !self.header.flags.has(Flags::CLEAR) || ctx.client.peer.abilities.seals_without_cards;
        let optional = !self.header.flags.has(Flags::REQUEST | Flags::CONFIRM);
        requests::begin(ctx, &self.ids, PendingRequest { responder, expires, sealed, optional })
    }

    fn untrack_requests(&self, ctx: &PollContext<'_>) {
        if self.ttl > 0 {
            requests::end(ctx, ctx.client.id, &self.ids);
        }
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use super::*;
    use crate::hub::config::{Access, Limits, Peer};
    use crate::hub::state::{ClientHandle, HubState};

    #[test]
    fn another_hub_is_believed_only_about_the_recipients_that_it_was_given() {
        let hub = HubState::new("hub", Limits::default(), Access::default());
        let [sender, reached, missed, stranger] = [1, 2, 3, 4].map(ClientId::new);
        let mut result = DeliveryResult::all_refused(&[missed, stranger], Refusal::FULL);
        (result.reached, result.why) = (u64::MAX, "é".repeat(Fault::LONGEST_TEXT).into());

        let route = Route { destination: 0, number: 2 };
        let awaited = vec![AwaitedReport { route, to: vec![reached, missed], answered: None }];
        let mut delivery = Delivery { awaited, ..Delivery::default() };
        let sender = Arc::new(ClientHandle::new(sender, Peer::default()));
        delivery.apply_report(&mut PollContext::begin(&hub, &hub.rules.load(), &sender), route, Ok(result));
        let DeliveryResult { reached, failures, why } = delivery.result;
        assert_eq!(Vec::from_iter(failures), [(missed, Status::NO_BUFFER)]);
        assert!(reached <= 2 && why.len() <= Fault::LONGEST_TEXT);
    }
}
