//! A block on its way to its recipients, and the receipts that its sender is owed.

use std::time::Duration;

use super::asks::{self, Ask};
use super::block::Block;
use super::reception::{Needs, Refusal};
use super::turn::Turn;
use crate::protocol::message::Failures;
use crate::protocol::post::{Flags, MessageId, SendResponse};
use crate::protocol::{ClientId, Encoding, Status, borrowed};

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

    fn offer(&self, turn: &mut Turn<'_>, block: &Block, recipient: ClientId) -> Result<(), Refusal> {
        let (sender, flags) = (turn.member.id, self.needs.flags);
        if self.ttl > 0 {
            let expires = turn.now + Duration::from_millis(self.ttl.into());
            asks::begin(
                turn,
                &self.ids,
                Ask { answerer: recipient, expires, sealed: !flags.has(Flags::CLEAR) },
            )?;
        }
        let queued =
            turn.queue(recipient, block, |outbox, limit| outbox.offer(sender, block, &self.needs, limit));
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
