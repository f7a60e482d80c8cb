//! The groups that a client has joined or watches, and the memory that it is charged for those,
//! its endpoints and its card.

use std::collections::BTreeSet;

use super::presence;
use crate::hub::config::Right;
use crate::hub::memory::Account;
use crate::hub::refusal::Refusal;
use crate::hub::state::PollContext;
use crate::protocol::presence::PresenceIndication;
use crate::protocol::{Fault, FaultKind, Status};

/// However full the hub is, a client may have this many memberships, watches and endpoints together.
const SUBSCRIPTION_ALLOWANCE: usize = 8;

/// However full the hub is, a client may publish a card of this length.
const CARD_ALLOWANCE: usize = 256;

/// The memory for each membership, watch or endpoint past the allowance.
const SUBSCRIPTION_COST: usize = 384;

const NO_ROOM: Refusal = Refusal(
    Status::NO_BUFFER,
    "the hub has no room for more groups, endpoints and cards (total_queue in [limits])",
);

#[derive(Default)]
pub(crate) struct Memberships {
    joined: BTreeSet<Box<str>>,
    watched: BTreeSet<Box<str>>,
    /// What [`Account::Subscriptions`] is charged for this client.
    charged: usize,
}

impl Memberships {
    pub(crate) fn joined(&self) -> &BTreeSet<Box<str>> {
        &self.joined
    }

    pub(crate) fn join(&mut self, ctx: &mut PollContext<'_>, group: &str) -> Result<(), Fault> {
        if !self.joined.contains(group) {
            self.check_limits(ctx, self.joined.len(), "joins")?;
            self.joined.insert(group.into());
            presence::join(ctx, group);
        }
        Ok(())
    }

    pub(crate) fn leave(&mut self, ctx: &mut PollContext<'_>, group: &str) {
        if self.joined.remove(group) {
            presence::leave(ctx, group);
        }
    }

    /// A client that watches the group already gets a new snapshot.
    pub(crate) fn watch(&mut self, ctx: &mut PollContext<'_>, group: &str) -> Result<(), Fault> {
        if !self.watched.contains(group) {
            self.check_limits(ctx, self.watched.len(), "watches")?;
        }
        presence::watch(ctx, group)?;
        self.watched.insert(group.into());
        Ok(())
    }

    pub(crate) fn unwatch(&mut self, ctx: &PollContext<'_>, group: &str) {
        if self.watched.remove(group) {
            presence::unwatch(ctx, group);
        }
    }

    /// Checks that the hub has memory for one more membership, watch or endpoint of this client's.
    pub(crate) fn check_room_to_subscribe(&self, ctx: &PollContext<'_>) -> Result<(), Refusal> {
        let is_full = ctx.budget.is_full(Account::Subscriptions, ctx.limits);
        if is_full && self.count(ctx) >= SUBSCRIPTION_ALLOWANCE { Err(NO_ROOM) } else { Ok(()) }
    }

    /// Checks that the hub has memory for a card of this length.
    pub(crate) fn check_room_for_card(ctx: &PollContext<'_>, len: usize) -> Result<(), Refusal> {
        let is_full = ctx.budget.is_full(Account::Subscriptions, ctx.limits);
        if is_full && len > CARD_ALLOWANCE { Err(NO_ROOM) } else { Ok(()) }
    }

    /// Charges the budget for the client's groups, endpoints and card as they are now.
    pub(super) fn recharge(&mut self, ctx: &PollContext<'_>) {
        let card = ctx.client.outbox.change_endpoints(|endpoints, _| endpoints.card_len()).unwrap_or(0);
        let cost = self.count(ctx).saturating_sub(SUBSCRIPTION_ALLOWANCE) * SUBSCRIPTION_COST;
        ctx.budget.set(Account::Subscriptions, &mut self.charged, cost + card.saturating_sub(CARD_ALLOWANCE));
    }

    /// Ends the watches and memberships that the access rules no longer allow, and tells the client.
    pub(super) fn remove_forbidden(&mut self, ctx: &mut PollContext<'_>) {
        let (access, id, client) = (&ctx.rules.access, ctx.client.id, ctx.client.principal());
        for group in self.watched.extract_if(.., |group| !access.may(Right::Watch, group, &client)) {
            presence::unwatch(ctx, &group);
            presence::notify_ended(ctx, id, &group, PresenceIndication::DENIED);
        }
        for group in self.joined.extract_if(.., |group| !access.may(Right::Join, group, &client)) {
            presence::leave(ctx, &group);
            presence::notify_ended(ctx, id, &group, PresenceIndication::EXPELLED);
        }
    }

    /// Ends every watch and membership, and releases the charge.
    pub(super) fn remove_all(&mut self, ctx: &mut PollContext<'_>) {
        std::mem::take(&mut self.watched).iter().for_each(|group| presence::unwatch(ctx, group));
        std::mem::take(&mut self.joined).iter().for_each(|group| presence::leave(ctx, group));
        ctx.budget.set(Account::Subscriptions, &mut self.charged, 0);
    }

    fn count(&self, ctx: &PollContext<'_>) -> usize {
        let endpoints = ctx.client.outbox.change_endpoints(|endpoints, _| endpoints.count());
        self.joined.len() + self.watched.len() + endpoints.unwrap_or(0)
    }

    /// Checks that a client that joins or watches `count` groups may add one more.
    fn check_limits(&self, ctx: &PollContext<'_>, count: usize, verb: &str) -> Result<(), Fault> {
        let most = ctx.limits.groups;
        if count >= most {
            let text = format!("a connection {verb} {most} groups at most");
            return Err(Fault::new(FaultKind::Refused(Status::TOO_LONG), text));
        }
        Ok(self.check_room_to_subscribe(ctx)?)
    }
}
