//! The commands by which a client starts its session, proves who it is, and checks that the hub is alive.

use super::dispatch::{COMMANDS, Router, invalid, not_admitted, what_admits};
use crate::hub::delivery::LONGEST_HOLD;
use crate::hub::refusal::Refusal;
use crate::hub::session::{is_welcome, log};
use crate::identity::proof::{Binding, statement};
use crate::identity::verify;
use crate::protocol::core_commands::{IdentifyRequest, IdentifyResponse};
use crate::protocol::payload::Bytes;
use crate::protocol::session::{
    Done, DoneWithDetails, HelloRequest, HelloResponse, PingRequest, ProofRequest, TokenRequest,
};
use crate::protocol::{Fault, FaultKind, Status};

impl Router<'_, '_> {
    pub(super) fn identify(&mut self, id: u32, _: IdentifyRequest) -> Result<(), Fault> {
        match (self.ctx.client.is_admitted(), &self.session.greeted) {
            (true, _) => self.respond(id, &IdentifyResponse { id: self.ctx.client.id }),
            // Clients send this beside their hello, to find out whether the hub knows more than the core.
            // So it does not count as a refusal.
            (false, Some(_)) => {
                let fault = Fault::from(Refusal(Status::DENIED, what_admits(self.ctx))).answering(id);
                self.encoding.write_fault(&fault, self.out());
                Ok(())
            }
            (false, None) => Err(not_admitted(self.ctx)),
        }
    }

    pub(super) fn hello(&mut self, id: u32, request: HelloRequest) -> Result<(), Fault> {
        if self.session.greeted.is_some() {
            return Err(invalid("a connection says hello once"));
        }
        let (client, limits, mail) = (self.ctx.client, self.ctx.limits, self.session.mail.terms());
        let response = HelloResponse {
            hub: self.ctx.hub_name().to_owned(),
            id: client.id,
            admitted: client.is_admitted(),
            key: client.key(),
            nonce: Bytes(self.session.greet(self.ctx, &request).nonce),
            separate: request.separate,
            channel: client.peer.channel.and_then(|channel| channel.first_chunk().copied().map(Bytes)),
            largest_payload: limits.largest_payload(self.encoding) as u64,
            silence: limits.dead_peer_timeout.as_millis().min(u32::MAX.into()) as u64,
            commands: COMMANDS
                .iter()
                .take_while(|&&key| key != "bo" || mail.is_some())
                .filter(|&&key| key != "tk" || self.ctx.rules.access.takes_tokens())
                .map(|&key| key.to_owned())
                .collect(),
            keep: mail.map(|terms| terms.keep.as_secs()),
            repeat_window: mail.map(|terms| terms.repeat_window.as_millis() as u64),
            longest_hold: Some(LONGEST_HOLD.as_millis() as u64),
        };
        self.respond(id, &response)
    }

    /// A proof that fails ends the connection, so a client gets one signature checked and no more.
    pub(super) fn prove(&mut self, id: u32, proof: ProofRequest) -> Result<(), Fault> {
        self.flush_batch();
        let (client, denied) = (self.ctx.client, |text: &str| Fault::new(FaultKind::Denied, text));
        let nonce = match &self.session.greeted {
            Some(greeted) if client.key().is_none() && greeted.memberships.joined().is_empty() => {
                &greeted.nonce
            }
            _ => return Err(invalid("a connection has one key, and proves it before it joins a group")),
        };
        let binding = match (&proof.dialled, &client.peer.channel) {
            (Some(name), _) if client.peer.may_have_dialled(name) => Binding::Dialled(name),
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

        let was_admitted = client.is_admitted();
        client.set_key(key);
        if self.ctx.rules.has_revoked(client) {
            return Err(denied(&format!("the certificate for {key} is revoked")));
        }
        if self.ctx.rules.access.denies(Some(key)) {
            return Err(denied(&format!("{key} is denied on this hub")));
        }
        if !is_welcome(self.ctx) && !self.ctx.rules.access.takes_tokens() {
            return Err(denied(&format!("{key} is not among the keys that this hub allows")));
        }
        if was_admitted {
            log::proved_key(client, &self.ctx.rules.access);
        }
        self.session.try_admit(self.ctx)?;
        self.respond(id, &Done {})
    }

    pub(super) fn token(&mut self, id: u32, TokenRequest { token }: TokenRequest) -> Result<(), Fault> {
        self.flush_batch();
        self.last_envelope = None;
        let lasts = self.session.take_token(self.ctx, &token)?;
        self.respond(id, &DoneWithDetails { more: false, lasts: Some(lasts.as_millis() as u64) })
    }

    pub(super) fn ping(&mut self, id: u32, _: PingRequest) -> Result<(), Fault> {
        self.respond(id, &Done {})
    }
}
