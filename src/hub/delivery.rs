//! A block on its way to its recipients, and the receipts that its sender is owed.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use tokio::sync::oneshot::error::TryRecvError;

use super::access::Right;
use super::asks::{self, Ask};
use super::block::Block;
use super::federation::{Claim, Parcel, Report, UNREACHABLE};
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
    /// Those who have neither taken it nor finally refused it, and to whom it has not been forwarded.
    pub(super) to: Vec<ClientId>,
    pub(super) abroad: Vec<Forwarded>,
    pub(super) outcome: Outcome,
}

/// The recipients on one other hub, whose report is still to come.
pub(super) struct Forwarded {
    to: Vec<ClientId>,
    report: Report,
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

/// What a sender's earlier messages mean for the next.
pub(super) struct Before<F> {
    /// Whether any still waits for this recipient.
    pub(super) waits_for: F,
    /// The bytes under way to other hubs.
    pub(super) abroad: usize,
    /// Whether none is unsettled.
    pub(super) quiet: bool,
}

impl Delivery {
    /// Offers the block to each recipient. Those who lack room stay in `to` if `patience` is left.
    pub(super) fn attempt(
        &mut self,
        turn: &mut Turn<'_>,
        block: &Block,
        patience: Duration,
        before: &Before<impl Fn(ClientId) -> bool>,
    ) {
        let (mut to, mut by_hub) = (std::mem::take(&mut self.to), BTreeMap::<u16, Vec<ClientId>>::new());
        // A response goes in another queue than messages, so it is behind none of them.
        let in_line = !self.needs.flags.has(Flags::RESPONSE);
        to.retain(|&recipient| {
            let offered =
                match turn.hub.federation.as_ref().and_then(|federation| federation.home_of(recipient)) {
                    _ if in_line && (before.waits_for)(recipient) => Err(Refusal::FULL),
                    Some(home) => {
                        by_hub.entry(home).or_default().push(recipient);
                        return false;
                    }
                    None => self.offer(turn, block, recipient),
                };
            self.outcome.reached += u64::from(offered.is_ok());
            offered.is_err_and(|refusal| self.waits_after(turn, recipient, refusal, patience))
        });
        for (home, recipients) in by_hub {
            match self.forward(turn, block, (home, &recipients), patience, before) {
                Ok((report, answered)) => self.abroad.push(Forwarded { to: recipients, report, answered }),
                Err(refusal) => to.extend(
                    recipients
                        .into_iter()
                        .filter(|&recipient| self.waits_after(turn, recipient, refusal, patience)),
                ),
            }
        }
        self.to = to;
    }

    fn waits_after(
        &mut self,
        turn: &mut Turn<'_>,
        recipient: ClientId,
        refusal: Refusal,
        patience: Duration,
    ) -> bool {
        let waits = refusal.0 == Status::NO_BUFFER && !patience.is_zero();
        if !waits {
            self.refused(turn, recipient, refusal);
        }
        waits
    }

    fn has_room_set_aside(&self, block: &Block) -> bool {
        self.needs.flags.has(Flags::RESPONSE) && block.cost() <= asks::SMALL_RESPONSE
    }

    fn offer(&self, turn: &mut Turn<'_>, block: &Block, recipient: ClientId) -> Result<(), Refusal> {
        let (sender, is_response) = (turn.member.id, self.needs.flags.has(Flags::RESPONSE));
        // Its own hub has checked, but only the asker's knows what is still awaited.
        let awaited = |&id| asks::owed(turn, Target::Client(recipient), id).is_some();
        if is_response && turn.member.home.is_some() && !self.ids.iter().all(awaited) {
            return Err(Refusal(Status::DENIED, "that response is no longer awaited"));
        }
        self.begin_asking(turn, recipient, Duration::ZERO)?;
        let has_room = self.has_room_set_aside(block);
        let queued = turn.queue(recipient, block, |outbox, limit| {
            outbox.offer(sender, block, &self.needs, if has_room { usize::MAX } else { limit })
        });
        match queued {
            Ok(()) if is_response => asks::end(turn, recipient, sender, &self.ids),
            Ok(()) => {}
            Err(_) => self.stop_asking(turn, recipient),
        }
        queued
    }

    /// The block crosses once for all its recipients on that hub, and does any waiting there.
    fn forward(
        &self,
        turn: &mut Turn<'_>,
        block: &Block,
        (home, to): (u16, &[ClientId]),
        patience: Duration,
        before: &Before<impl Fn(ClientId) -> bool>,
    ) -> Result<(Report, Option<Ask>), Refusal> {
        let link = turn.hub.federation.as_ref().ok_or(UNREACHABLE)?.link(home)?;
        let claim = match () {
            () if self.has_room_set_aside(block) => Claim::Reserved,
            () if before.quiet => Claim::Quiet,
            () if before.abroad <= turn.hub.budget.outbox_limit(&turn.rules.limits) => Claim::Ordinary,
            () => return Err(Refusal(Status::NO_BUFFER, "too much of yours is under way to other hubs")),
        };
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
            ttl: self.ttl,
            weight: block.weight(),
        };
        // Whatever is tracked has one recipient.
        let first = *to.first().ok_or(Refusal::ABSENT)?;
        self.begin_asking(turn, first, patience)?;
        let report = link.forward(parcel, block, claim).inspect_err(|_| self.stop_asking(turn, first))?;
        let answered = self
            .ids
            .first()
            .filter(|_| flags.has(Flags::RESPONSE))
            .and_then(|&id| asks::owed(turn, Target::Client(first), id));
        if answered.is_some() {
            asks::end(turn, first, from, &self.ids);
        }
        Ok((report, answered.map(|(_, ask)| ask)))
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

    /// Takes in the reports that have come from other hubs, or never will.
    pub(super) fn collect_reports(&mut self, turn: &mut Turn<'_>) {
        let mut abroad = std::mem::take(&mut self.abroad);
        abroad.retain_mut(|Forwarded { to, report, answered }| {
            let Outcome { reached, mut failures, why } = match report.try_recv() {
                Ok(outcome) => outcome,
                Err(TryRecvError::Empty) => return true,
                Err(TryRecvError::Closed) => {
                    // A response may yet arrive, so it cannot be given again.
                    *answered = None;
                    Outcome::missing(to, UNREACHABLE)
                }
            };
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
            false
        });
        self.abroad = abroad;
    }

    /// How many it still holds, as waiting or as failed.
    pub(super) fn recipients(&self) -> usize {
        self.to.len()
            + self.outcome.failures.len()
            + self.abroad.iter().map(|forwarded| forwarded.to.len()).sum::<usize>()
    }

    /// While a message to a group has waited, members may have left and rights been withdrawn.
    pub(super) fn recheck_group(&mut self, turn: &mut Turn<'_>) {
        let Some(group) = self.needs.address.as_ref().and_then(Address::group) else { return };
        // The rights of another hub's client are that hub's to judge.
        let allowed =
            turn.member.home.is_some() || turn.rules.access.may(Right::Send, group, turn.member.key());
        let gone = Vec::from_iter(
            self.to.extract_if(.., |&mut member| !allowed || !turn.hub.groups.has(group, member)),
        );
        let why = if allowed {
            Refusal(Status::NO_SERVICE, "the member has left the group")
        } else {
            Refusal(Status::DENIED, "you may no longer send to that group")
        };
        gone.into_iter().for_each(|member| self.refused(turn, member, why));
    }

    pub(super) fn refused(
        &mut self,
        turn: &mut Turn<'_>,
        recipient: ClientId,
        Refusal(status, why): Refusal,
    ) {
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
        let (reporter, report) = tokio::sync::oneshot::channel();
        let mut outcome = Outcome::missing(&[missed, stranger], Refusal::FULL);
        (outcome.reached, outcome.why) = (u64::MAX, "é".repeat(Fault::LONGEST_TEXT).into());
        reporter.send(outcome).unwrap();

        let abroad = vec![Forwarded { to: vec![reached, missed], report, answered: None }];
        let mut delivery = Delivery { abroad, ..Delivery::default() };
        let sender = Member::new(sender, Peer::default());
        delivery.collect_reports(&mut Turn::begin(&hub, &hub.rules.load(), &sender));
        let Outcome { reached, failures, why } = delivery.outcome;
        assert_eq!(Vec::from_iter(failures), [(missed, Status::NO_BUFFER)]);
        assert!(reached <= 2 && why.len() <= Fault::LONGEST_TEXT);
    }
}
