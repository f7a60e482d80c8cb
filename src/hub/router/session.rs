//! The requests by which a client says who it is and what it receives.

use super::{REQUESTS, Router, invalid, not_admitted};
use crate::hub::budget::Account;
use crate::hub::reception::Refusal;
use crate::hub::standing::{CARD_ALLOWANCE, NO_ROOM_TO_SUBSCRIBE};
use crate::identity::proof::{Binding, statement};
use crate::identity::verify;
use crate::protocol::message::{IdentifyRequest, IdentifyResponse};
use crate::protocol::payload::Bytes;
use crate::protocol::post::LARGEST_CARD;
use crate::protocol::session::{
    Acknowledgement, Done, HelloRequest, HelloResponse, OpenRequest, PingRequest, ProofRequest,
    PublishRequest, ShutRequest,
};
use crate::protocol::{Fault, FaultKind, Status, check_endpoint};

impl Router<'_, '_> {
    pub(super) fn identify(&mut self, id: u32, _: IdentifyRequest) -> Result<(), Fault> {
        match (self.turn.member.is_admitted(), &self.standing.greeted) {
            (true, _) => self.respond(id, &IdentifyResponse { id: self.turn.member.id }),
            // Clients send this beside their hello, to find out whether the hub knows more than the core.
            (false, Some(_)) => Err(Refusal(Status::DENIED, "prove a key first").into()),
            (false, None) => Err(not_admitted()),
        }
    }

    pub(super) fn hello(&mut self, id: u32, request: HelloRequest) -> Result<(), Fault> {
        if self.standing.greeted.is_some() {
            return Err(invalid("a connection says hello once"));
        }
        let (member, limits) = (self.turn.member, &self.turn.rules.limits);
        let response = HelloResponse {
            hub: self.turn.hub.name.to_string(),
            id: member.id,
            admitted: member.is_admitted(),
            key: member.key(),
            nonce: Bytes(self.standing.greet(self.turn, &request).nonce),
            separate: request.separate,
            channel: member.peer.channel.and_then(|channel| channel.first_chunk().copied().map(Bytes)),
            largest_payload: limits.largest_payload(self.encoding) as u64,
            silence: limits.dead_peer_timeout.as_millis().min(u32::MAX.into()) as u64,
            commands: REQUESTS.iter().map(|&key| key.to_owned()).collect(),
        };
        self.respond(id, &response)
    }

    /// A proof that fails ends the connection, so a client gets one signature checked and no more.
    pub(super) fn prove(&mut self, id: u32, proof: ProofRequest) -> Result<(), Fault> {
        self.end_run();
        let (member, denied) = (self.turn.member, |text: &str| Fault::new(FaultKind::Denied, text));
        let nonce = match &self.standing.greeted {
            Some(greeted) if member.key().is_none() && greeted.joined.is_empty() => &greeted.nonce,
            _ => return Err(invalid("a connection has one key, and proves it before it joins a group")),
        };
        let binding = match (&proof.dialled, &member.peer.channel) {
            (Some(name), _) if member.peer.may_have_dialled(name) => Binding::Dialled(name),
            (Some(name), _) => {
                let text = format!(
                    "the proof is for \"{name:.100}\", which is not among this hub's names (dialled_as in [[listen]])"
                );
                return Err(denied(&text));
            }
            (None, Some(channel)) => Binding::Channel(channel),
            (None, None) => {
                return Err(denied("without TLS to the hub itself, a proof must name the hub in aud"));
            }
        };
        let key = verify(&proof.public_key, &statement(nonce, binding), &proof.signature);
        let key = key.ok_or_else(|| denied("the signature is wrong, or the key is not Ed25519 or P-256"))?;

        let was_admitted = member.is_admitted();
        member.set_key(key);
        if self.turn.rules.has_revoked(member) {
            return Err(denied(&format!("the certificate for {key} is revoked")));
        }
        if !self.turn.rules.access.admits(Some(key)) {
            return Err(denied(&format!("{key} is not among the keys that this hub allows")));
        }
        if was_admitted {
            member.log_proof(&self.turn.rules.access);
        }
        self.standing.try_admission(self.turn);
        self.respond(id, &Done {})
    }

    pub(super) fn ping(&mut self, id: u32, _: PingRequest) -> Result<(), Fault> {
        self.respond(id, &Done {})
    }

    pub(super) fn acknowledge(&mut self, _: u32, acknowledgement: Acknowledgement) -> Result<(), Fault> {
        self.turn.work += 1;
        let Acknowledgement { weight, endpoint } = acknowledgement;
        if weight > 0 {
            self.turn
                .member
                .outbox
                .with_queues(|queues| queues.add_credit(endpoint.as_deref(), weight, self.turn.now));
        }
        Ok(())
    }

    pub(super) fn publish(&mut self, id: u32, request: PublishRequest) -> Result<(), Fault> {
        if request.card.len() > LARGEST_CARD {
            return Err(Refusal(Status::TOO_LONG, "a card has 2048 bytes at most").into());
        }
        let is_full = self.turn.hub.budget.is_full(Account::Subscriptions, &self.turn.rules.limits);
        if is_full && request.card.len() > CARD_ALLOWANCE {
            return Err(NO_ROOM_TO_SUBSCRIBE.into());
        }
        self.end_run();
        self.turn.member.outbox.change_endpoints(|endpoints, _| endpoints.publish(&request.card));
        self.respond(id, &Done {})
    }

    pub(super) fn open(
        &mut self,
        id: u32,
        OpenRequest { endpoint, serving, window }: OpenRequest,
    ) -> Result<(), Fault> {
        check_endpoint(&endpoint)?;
        self.end_run();
        let (most, now, outbox) = (self.turn.rules.limits.endpoints, self.turn.now, &self.turn.member.outbox);
        let is_new = outbox.change_endpoints(|endpoints, _| !endpoints.is_open(&endpoint)) == Some(true);
        if let Some(greeted) = self.standing.greeted.as_ref().filter(|_| is_new) {
            greeted.check_room_to_subscribe(self.turn)?;
        }
        let opened = outbox.change_endpoints(|endpoints, queues| {
            // The queue of an endpoint that is shut stays until it is empty, so there may be more queues.
            let has_room = (!is_new || endpoints.count() < most)
                && queues.open(&endpoint, window, most.saturating_mul(2), now);
            has_room.then(|| endpoints.open(&endpoint, serving)).is_some()
        });
        match opened {
            Some(true) => self.respond(id, &Done {}),
            _ => Err(Fault::new(
                FaultKind::Refused(Status::TOO_LONG),
                format!("a connection has {most} endpoints at most"),
            )),
        }
    }

    pub(super) fn shut(&mut self, id: u32, request: ShutRequest) -> Result<(), Fault> {
        self.end_run();
        self.turn.member.outbox.change_endpoints(|endpoints, queues| {
            endpoints.shut(&request.endpoint);
            queues.shut(&request.endpoint);
        });
        self.respond(id, &Done {})
    }
}
