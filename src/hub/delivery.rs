//! A block on its way to its recipients, and the receipts that its sender is owed.

use std::time::Duration;

use super::access::Right;
use super::asks::{self, Ask};
use super::block::Block;
use super::reception::{Needs, Refusal};
use super::turn::Turn;
use crate::protocol::message::Failures;
use crate::protocol::post::{Flags, MessageId, SendResponse};
use crate::protocol::{Address, ClientId, Encoding, Status, borrowed};

#[derive(Clone, Debug)]
pub(super) struct Delivery {
    pub(super) needs: Needs,
    /// One for each message in the block.
    pub(super) requests: Vec<u32>,
    /// The messages' own ids, where responses are tracked.
    pub(super) ids: Vec<MessageId>,
    /// Milliseconds to wait for room, and for a response.
    pub(super) wait: u32,
    pub(super) ttl: u32,
    /// Those who have neither taken it nor finally refused it.
    pub(super) to: Vec<ClientId>,
    pub(super) outcome: Outcome,
}

#[derive(Clone, Debug, Default)]
pub(super) struct Outcome {
    reached: u64,
    /// For a relay or a whole group.
    failures: Failures,
    /// For one recipient.
    pub(super) refusal: Option<Refusal>,
}

impl Default for Delivery {
    fn default() -> Self {
        Self {
            needs: Needs::RELAY,
            requests: Vec::new(),
            ids: Vec::new(),
            wait: 0,
            ttl: 0,
            to: Vec::new(),
            outcome: Outcome::default(),
        }
    }
}

impl Delivery {
    /// Offers the block to each recipient that is not `behind` with earlier messages of this sender.
    /// If it `may_wait`, those who lack room stay in `to`.
    pub(super) fn attempt(
        &mut self,
        turn: &mut Turn<'_>,
        block: &Block,
        may_wait: bool,
        behind: impl Fn(ClientId) -> bool,
    ) {
        let mut to = std::mem::take(&mut self.to);
        to.retain(|&recipient| {
            let offered =
                if behind(recipient) { Err(Refusal::FULL) } else { self.offer(turn, block, recipient) };
            match offered {
                Ok(()) => self.outcome.reached += 1,
                Err(Refusal(Status::NO_BUFFER, _)) if may_wait => return true,
                Err(refusal) => self.refused(turn, recipient, refusal),
            }
            false
        });
        self.to = to;
    }

    /// How many it still holds, as waiting or as failed.
    pub(super) fn recipients(&self) -> usize {
        self.to.len() + self.outcome.failures.len()
    }

    /// While a message to a group has waited, members may have left and rights been withdrawn.
    pub(super) fn recheck_group(&mut self, turn: &mut Turn<'_>) {
        let Some(group) = self.needs.address.as_ref().and_then(Address::group) else { return };
        let allowed = turn.rules.access.may(Right::Send, group, turn.member.key());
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

    fn offer(&self, turn: &mut Turn<'_>, block: &Block, recipient: ClientId) -> Result<(), Refusal> {
        let (sender, flags) = (turn.member.id, self.needs.flags);
        if self.ttl > 0 {
            let expires = turn.now + Duration::from_millis(self.ttl.into());
            let sealed = !flags.has(Flags::CLEAR) || turn.member.peer.spot.is_some();
            let optional = !flags.has(Flags::REQUEST | Flags::CONFIRM);
            asks::begin(turn, &self.ids, Ask { answerer: recipient, expires, sealed, optional })?;
        }
        let has_room = flags.has(Flags::RESPONSE) && block.cost() <= asks::SMALL_RESPONSE;
        let queued = turn.queue(recipient, block, |outbox, limit| {
            outbox.offer(sender, block, &self.needs, if has_room { usize::MAX } else { limit })
        });
        match queued {
            Ok(()) if flags.has(Flags::RESPONSE) => asks::end(turn, recipient, sender, &self.ids),
            Err(_) if self.ttl > 0 => asks::end(turn, sender, recipient, &self.ids),
            _ => {}
        }
        queued
    }

    pub(super) fn refused(&mut self, turn: &mut Turn<'_>, recipient: ClientId, refusal: Refusal) {
        turn.traffic.refuse(refusal.0, self.requests.len() as u64);
        if self
            .needs
            .address
            .as_ref()
            .is_none_or(|address| address.group().is_some() && !self.needs.flags.has(Flags::ANY))
        {
            self.outcome.failures.insert(recipient, refusal.0);
        } else {
            self.outcome.refusal = Some(refusal);
        }
    }

    /// Appends a receipt for each message, and is then ready to be used again.
    pub(super) fn conclude(&mut self, encoding: Encoding, out: &mut Vec<u8>) {
        let Outcome { reached, failures, refusal } = std::mem::take(&mut self.outcome);
        self.ids.clear();
        if self.needs.address.is_none() {
            return self
                .requests
                .drain(..)
                .for_each(|id| borrowed::write_response(encoding, id, Status::SUCCESS, &failures, out));
        }
        let Refusal(status, text) = refusal.unwrap_or(Refusal(Status::SUCCESS, ""));
        let response = SendResponse { status, reached, failures, text: text.to_owned() };
        self.requests.drain(..).for_each(|id| borrowed::write_sent(encoding, id, &response, out));
    }
}
