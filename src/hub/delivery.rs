//! A block on its way to its recipients, and the receipts that its sender is owed.

use std::borrow::Cow;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::access::Right;
use super::asks::{self, Ask};
use super::block::Block;
use super::budget::QueueRoom;
use super::federation::{Claim, Parcel, Reports, UNREACHABLE};
use super::reception::{Needs, Refusal};
use super::turn::Turn;
use crate::protocol::message::Failures;
use crate::protocol::post::{Flags, MessageId, SendResponse};
use crate::protocol::{Address, ClientId, Encoding, Fault, Status, Target, borrowed};

#[derive(Default)]
pub(super) struct Delivery {
    pub(super) needs: Needs,
    /// One for each message in the block.
    pub(super) requests: Vec<u32>,
    /// The messages' own ids, where responses are tracked.
    pub(super) ids: Vec<MessageId>,
    /// Milliseconds to wait for room, and for a response.
    pub(super) wait: u32,
    pub(super) ttl: u32,
    /// It does not wait for a member of its group that has stopped reading.
    pub(super) skips_stalled: bool,
    /// The recipients, until the block has been offered to them.
    pub(super) to: Vec<ClientId>,
    pub(super) forwarded: Vec<Forwarded>,
    pub(super) outcome: Outcome,
}

/// The recipients on one other hub, whose report is still to come.
pub(super) struct Forwarded {
    hub: u16,
    to: Vec<ClientId>,
    /// What a response has answered, in case it must be given again.
    answered: Option<Ask>,
}

/// Hubs send this to each other.
#[derive(Debug, Default, Serialize, Deserialize)]
pub(crate) struct Outcome {
    reached: u64,
    failures: Failures,
    /// The reason for the last failure.
    why: Cow<'static, str>,
}

impl Outcome {
    pub(super) fn missing(recipients: &[ClientId], Refusal(status, why): Refusal) -> Self {
        Self {
            reached: 0,
            failures: recipients.iter().map(|&recipient| (recipient, status)).collect(),
            why: why.into(),
        }
    }
}

impl Delivery {
    fn group(&self) -> Option<&str> {
        self.needs.address.as_ref().and_then(Address::group)
    }

    /// How many recipients have been refused.
    pub(super) fn missed(&self) -> usize {
        self.outcome.failures.len()
    }

    pub(super) fn awaits_report(&self) -> bool {
        !self.forwarded.is_empty()
    }

    /// Whether it may wait after this refusal, if its time is not up.
    pub(super) fn may_wait(&self, turn: &Turn<'_>, refusal: Refusal) -> bool {
        match refusal {
            _ if refusal.0 != Status::NO_BUFFER || self.needs.flags.has(Flags::RESPONSE) => false,
            // The fault is that of other clients, so it is slowed and not refused.
            Refusal::HUB_SHORT => true,
            // One that is for any one member still waits for the only one.
            Refusal::STOPPED if let Some(group) = self.group().filter(|_| self.skips_stalled) => {
                self.wait > 0
                    && self.needs.flags.has(Flags::ANY)
                    && turn.hub.groups.count_others(group, turn.member.id) < 2
            }
            _ => self.wait > 0,
        }
    }

    pub(super) fn has_room_set_aside(&self, block: &Block) -> bool {
        self.needs.flags.has(Flags::RESPONSE) && block.cost() <= asks::SMALL_RESPONSE
    }

    /// Queues the block for a client of this hub.
    pub(super) fn offer(
        &mut self,
        turn: &mut Turn<'_>,
        block: &Block,
        recipient: ClientId,
    ) -> Result<(), Refusal> {
        let (sender, is_response, now) = (turn.member.id, self.needs.flags.has(Flags::RESPONSE), turn.now);
        // Its own hub has checked, but only the asker's knows what is still awaited.
        let awaited = |&id| asks::owed(turn, Target::Client(recipient), id).is_some();
        if is_response && turn.member.home.is_some() && !self.ids.iter().all(awaited) {
            return Err(Refusal(Status::DENIED, "that response is no longer awaited"));
        }
        self.begin_asking(turn, recipient, Duration::ZERO)?;
        let room = if self.has_room_set_aside(block) { QueueRoom::UNLIMITED } else { turn.room_for(block) };
        let queued = turn.queue(recipient, |outbox| outbox.offer(sender, block, &self.needs, &room, now));
        match queued {
            Ok(()) if is_response => asks::end(turn, recipient, sender, &self.ids),
            Ok(()) => {}
            Err(_) => self.stop_asking(turn, recipient),
        }
        self.outcome.reached += u64::from(queued.is_ok());
        queued
    }

    /// Sends the block once for all its recipients on another hub, where it may wait for `patience`.
    /// The report comes to `reports`, under the number `send`.
    pub(super) fn forward(
        &mut self,
        turn: &mut Turn<'_>,
        block: &Block,
        (hub, to): (u16, &[ClientId]),
        (patience, claim): (Duration, Claim),
        (reports, send): (&Reports, u64),
    ) -> Result<(), Refusal> {
        // Whatever is tracked has one recipient.
        let Some(&first) = to.first() else { return Ok(()) };
        let link = turn.hub.federation.as_ref().ok_or(UNREACHABLE)?.link(hub)?;
        let (Needs { address, flags, card, size }, from) = (&self.needs, turn.member.id);
        let parcel = Parcel {
            serial: 0,
            from,
            to: to.to_vec(),
            address: address.as_ref().map(Address::to_string),
            flags: *flags,
            card: *card,
            size: *size,
            ids: self.ids.clone(),
            wait: patience.as_millis() as u32,
            skips_stalled: self.skips_stalled,
            ttl: self.ttl,
            weight: block.weight(),
        };
        self.begin_asking(turn, first, patience)?;
        let forwarded = link.forward(parcel, block, claim, (reports, send), &turn.rules.limits);
        forwarded.inspect_err(|_| self.stop_asking(turn, first))?;
        let answered = self
            .ids
            .first()
            .filter(|_| flags.has(Flags::RESPONSE))
            .and_then(|&id| asks::owed(turn, Target::Client(first), id));
        if answered.is_some() {
            asks::end(turn, first, from, &self.ids);
        }
        self.forwarded.push(Forwarded { hub, to: to.to_vec(), answered: answered.map(|(_, ask)| ask) });
        Ok(())
    }

    fn begin_asking(&self, turn: &mut Turn<'_>, answerer: ClientId, delay: Duration) -> Result<(), Refusal> {
        if self.ttl == 0 {
            return Ok(());
        }
        let expires = turn.now + delay + Duration::from_millis(self.ttl.into());
        let sealed = !self.needs.flags.has(Flags::CLEAR) || turn.member.peer.spot.is_some();
        let optional = !self.needs.flags.has(Flags::REQUEST | Flags::CONFIRM);
        asks::begin(turn, &self.ids, Ask { answerer, expires, sealed, optional })
    }

    fn stop_asking(&self, turn: &Turn<'_>, answerer: ClientId) {
        if self.ttl > 0 {
            asks::end(turn, turn.member.id, answerer, &self.ids);
        }
    }

    /// Takes in another hub's report, or with `None` the news that it will never come.
    pub(super) fn apply_report(&mut self, turn: &mut Turn<'_>, hub: u16, report: Option<Outcome>) {
        let Some(position) = self.forwarded.iter().position(|forwarded| forwarded.hub == hub) else { return };
        let Forwarded { to, answered, .. } = self.forwarded.swap_remove(position);
        // With no report a response may yet arrive, so it cannot be given again.
        let mut answered = answered.filter(|_| report.is_some());
        let Outcome { reached, mut failures, why } =
            report.unwrap_or_else(|| Outcome::missing(&to, UNREACHABLE));
        // The other hub is believed only about those that it was given.
        self.outcome.reached += reached.min(to.len() as u64);
        let why = &why[..why.floor_char_boundary(Fault::LONGEST_TEXT)];
        for (recipient, status) in to.iter().filter_map(|recipient| failures.remove_entry(recipient)) {
            self.stop_asking(turn, recipient);
            if let (Some(ask), Some(&id)) = (answered.take(), self.ids.first()) {
                asks::restore(turn, recipient, id, ask);
            }
            self.fail(turn, recipient, status, why.to_owned().into());
        }
    }

    /// While a message to a group has waited, the member may have left or the right been withdrawn.
    pub(super) fn recheck_group(&self, turn: &Turn<'_>, member: ClientId) -> Result<(), Refusal> {
        let Some(group) = self.group() else { return Ok(()) };
        // The rights of another hub's client are that hub's to judge.
        if turn.member.home.is_none() && !turn.rules.access.may(Right::Send, group, turn.member.key()) {
            Err(Refusal(Status::DENIED, "you may no longer send to that group"))
        } else if !turn.hub.groups.has(group, member) {
            Err(Refusal(Status::NO_SERVICE, "the member has left the group"))
        } else {
            Ok(())
        }
    }

    pub(super) fn refuse(&mut self, turn: &mut Turn<'_>, recipient: ClientId, Refusal(status, why): Refusal) {
        self.fail(turn, recipient, status, why.into());
    }

    fn fail(&mut self, turn: &mut Turn<'_>, recipient: ClientId, status: Status, why: Cow<'static, str>) {
        turn.traffic.refuse(status, self.requests.len() as u64);
        self.outcome.failures.insert(recipient, status);
        self.outcome.why = why;
    }

    /// Appends a receipt for each message, and is then ready to be used again.
    pub(super) fn conclude(&mut self, encoding: Encoding, out: &mut Vec<u8>) {
        let Outcome { reached, failures, why } = std::mem::take(&mut self.outcome);
        self.ids.clear();
        let Some(address) = &self.needs.address else {
            return self
                .requests
                .drain(..)
                .for_each(|id| borrowed::write_response(encoding, id, Status::SUCCESS, &failures, out));
        };
        let response = match failures
            .values()
            .next()
            .filter(|_| address.group().is_none() || self.needs.flags.has(Flags::ANY))
        {
            Some(&status) => {
                SendResponse { status, reached, failures: Failures::new(), text: why.into_owned() }
            }
            None => SendResponse { status: Status::SUCCESS, reached, failures, text: String::new() },
        };
        self.requests.drain(..).for_each(|id| borrowed::write_sent(encoding, id, &response, out));
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::hub::member::Member;
    use crate::hub::{Access, Hub, Limits, Peer};

    #[test]
    fn another_hub_is_believed_only_about_the_recipients_that_it_was_given() {
        let Hub(hub) = Hub::new("hub", Limits::default(), Access::default()).unwrap();
        let [sender, reached, missed, stranger] = [1, 2, 3, 4].map(ClientId::new);
        let mut outcome = Outcome::missing(&[missed, stranger], Refusal::FULL);
        (outcome.reached, outcome.why) = (u64::MAX, "é".repeat(Fault::LONGEST_TEXT).into());

        let forwarded = vec![Forwarded { hub: 2, to: vec![reached, missed], answered: None }];
        let mut delivery = Delivery { forwarded, ..Delivery::default() };
        let sender = Member::new(sender, Peer::default());
        delivery.apply_report(&mut Turn::begin(&hub, &hub.rules.load(), &sender), 2, Some(outcome));
        let Outcome { reached, failures, why } = delivery.outcome;
        assert_eq!(Vec::from_iter(failures), [(missed, Status::NO_BUFFER)]);
        assert!(reached <= 2 && why.len() <= Fault::LONGEST_TEXT);
    }
}
