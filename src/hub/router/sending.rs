//! The requests that carry messages.
//!
//! Messages that follow each other to the same recipients form a run. A run is packed once,
//! offered to each recipient under one lock, and accepted or refused by each as a whole.

use super::{Router, invalid};
use crate::hub::access::Right;
use crate::hub::asks;
use crate::hub::block::Packer;
use crate::hub::budget::REQUEST_ALLOWANCE;
use crate::hub::delivery::Delivery;
use crate::hub::groups::NOBODY;
use crate::hub::reception::{Needs, Refusal, Size};
use crate::protocol::message::{Failures, RelayRequest};
use crate::protocol::post::{
    Arrival, CardRequest, CardResponse, Flags, LONGEST_WAIT, Post, SEALING_ALLOWANCE, SendRequest,
    SendResponse, weight,
};
use crate::protocol::{
    Address, ClientId, Fault, MAX_RELAY_BYTES, MAX_RELAY_RECIPIENTS, Status, Target, borrowed, check_endpoint,
};

#[derive(Default)]
pub(super) struct Run {
    /// The recipients of the relay being read.
    pub(super) named: Vec<ClientId>,
    delivery: Delivery,
    packer: Packer,
    /// The sender's key, as recipients are told it.
    key: String,
}

impl Run {
    fn is_open(&self) -> bool {
        !self.delivery.requests.is_empty() && !self.packer.is_full()
    }

    #[inline]
    fn takes_relay(&self) -> bool {
        let (to, delivery) = (&self.named, &self.delivery);
        // A recipient named twice would get 1 2 1 2 from a run, and is owed 1 1 2 2.
        let may_grow = || delivery.requests.len() > 1 || to.is_sorted_by(|a, b| a < b) || !has_repeats(to);
        self.is_open() && delivery.needs.address.is_none() && delivery.to == *to && may_grow()
    }

    /// Responses, and messages to any one member, each have their own recipient.
    #[inline]
    fn takes_post(&self, post: &Post<'_>) -> bool {
        let Delivery { needs, wait, skips_stalled, ttl, .. } = &self.delivery;
        self.is_open()
            && needs.address.as_ref().is_some_and(|address| address.as_str() == post.to)
            && (needs.flags, needs.card, needs.size, *wait, *ttl)
                == (post.flags, post.card, Size::of(post.payload.0), post.wait, post.ttl)
            && *skips_stalled == post.skips_stalled
            && !post.flags.has(Flags::RESPONSE | Flags::ANY)
            && (*ttl == 0
                || (self.delivery.ids.len() < 2 * REQUEST_ALLOWANCE && !self.delivery.ids.contains(&post.id)))
    }
}

fn has_repeats(ids: &[ClientId]) -> bool {
    let mut ids = ids.to_vec();
    ids.sort_unstable();
    ids.windows(2).any(|pair| pair[0] == pair[1])
}

impl Router<'_, '_> {
    pub(super) fn decoded_relay(&mut self, id: u32, request: RelayRequest) -> Result<(), Fault> {
        if request.payload.len() > MAX_RELAY_BYTES || request.to.len() > MAX_RELAY_RECIPIENTS {
            self.turn.traffic.messages_in += 1;
            self.turn.traffic.refuse(Status::TOO_LONG, 1);
            borrowed::write_response(self.encoding, id, Status::TOO_LONG, &Failures::new(), self.out());
        } else {
            self.run.named.clone_from(&request.to);
            self.relay(id, &request.payload);
        }
        Ok(())
    }

    /// Adds a relay to `self.run.named` to the run, or starts a new run with it.
    #[inline]
    pub(super) fn relay(&mut self, id: u32, payload: &[u8]) {
        self.turn.traffic.messages_in += 1;
        self.turn.work += self.run.named.len().max(1) as u64;
        if !self.run.takes_relay() {
            self.end_run();
            let Run { named, delivery, .. } = &mut *self.run;
            std::mem::swap(&mut delivery.to, named);
            (delivery.needs, delivery.wait, delivery.ttl) = (Needs::RELAY, 0, 0);
            delivery.skips_stalled = false;
        }
        self.run.delivery.requests.push(id);
        self.run.packer.push(weight(payload.len()), |out| {
            borrowed::encode_indication(self.turn.member.id, payload, out)
        });
    }

    pub(super) fn decoded_post(&mut self, id: u32, request: SendRequest) -> Result<(), Fault> {
        self.post(id, &request.borrow());
        Ok(())
    }

    #[inline]
    pub(super) fn post(&mut self, id: u32, post: &Post<'_>) {
        self.turn.traffic.messages_in += 1;
        let post = &Post { wait: self.standing.pending.wait_left(post.wait, self.turn.now), ..*post };
        let allowance = if post.flags.has(Flags::CLEAR) { 0 } else { SEALING_ALLOWANCE };
        let ready = if post.payload.0.len().saturating_sub(allowance) > self.turn.rules.limits.payload {
            Err((
                Status::TOO_LONG,
                format!("this hub carries {} bytes at most", self.turn.rules.limits.payload),
            ))
        } else if self.run.takes_post(post) && check_endpoint(post.return_to).is_ok() {
            Ok(())
        } else {
            self.start_run(post).map_err(|fault| (fault.kind.on_the_wire().1, fault.to_string()))
        };
        if let Err((status, text)) = ready {
            self.turn.traffic.refuse(status, 1);
            return self.encoding.write(
                id,
                &SendResponse { status, reached: 0, failures: Failures::new(), text },
                self.out(),
            );
        }

        let Run { delivery, packer, key, .. } = &mut *self.run;
        self.turn.work += delivery.to.len() as u64;
        delivery.requests.push(id);
        if post.ttl > 0 || post.flags.has(Flags::RESPONSE) {
            delivery.ids.push(post.id);
        }
        let address = delivery.needs.address.as_ref();
        let arrival = Arrival {
            from: self.turn.member.id,
            key,
            return_to: post.return_to,
            group: address.and_then(Address::group).unwrap_or_default(),
            endpoint: address.map_or("", Address::endpoint),
            ttl: post.ttl,
            flags: post.flags,
            id: post.id,
            payload: post.payload,
        };
        packer.push(weight(post.payload.0.len()), |out| borrowed::encode_arrival(&arrival, out));
    }

    fn start_run(&mut self, post: &Post<'_>) -> Result<(), Fault> {
        self.end_run();
        let address: Address = post.to.parse()?;
        check_endpoint(post.return_to)?;
        check_flags(post, &address).map_err(invalid)?;
        let needs = Needs {
            address: Some(address.clone()),
            flags: post.flags,
            card: post.card,
            size: Size::of(post.payload.0),
        };

        self.run.delivery.to.clear();
        match address.group() {
            Some(group) if !post.flags.has(Flags::ANY) => {
                self.check_right(Right::Send, group)?;
                self.turn.hub.groups.others(group, self.turn.member.id, &mut self.run.delivery.to);
                self.run.delivery.to.first().ok_or_else(|| self.turn.hub.or_elsewhere(NOBODY))?;
                self.check_room_to_list(self.run.delivery.to.len())?;
            }
            _ => {
                let recipient = if post.flags.has(Flags::RESPONSE) {
                    self.asker(&address, post)
                } else {
                    self.resolve(&address, &needs)
                };
                self.run.delivery.to.push(recipient?);
            }
        }
        let Run { delivery, key, .. } = &mut *self.run;
        (delivery.needs, delivery.wait, delivery.ttl) = (needs, post.wait, post.ttl);
        delivery.skips_stalled = post.skips_stalled;
        key.clear();
        key.extend(self.turn.member.key().map(|key| key.to_string()));
        Ok(())
    }

    /// The one connection that a message is for.
    fn resolve(&mut self, address: &Address, needs: &Needs) -> Result<ClientId, Refusal> {
        let hub = self.turn.hub;
        match (address.target(), address.group()) {
            (Target::Client(id), _) if address.hub().is_some_and(|name| !hub.may_be_on(id, name)) => {
                Err(Refusal::ABSENT)
            }
            (Target::Client(id), _) => Ok(id),
            (Target::Key(key), _) => hub.keys.newest(self.turn, key, needs),
            (Target::Group, group) => {
                let group = group.unwrap_or_default();
                self.check_right(Right::Send, group)?;
                hub.groups.pick(self.turn, group, needs)
            }
        }
    }

    /// The connection at that address which awaits this response.
    fn asker(&self, address: &Address, post: &Post<'_>) -> Result<ClientId, Refusal> {
        match asks::owed(self.turn, address.target(), post.id) {
            Some((asker, ask)) if ask.sealed || post.flags.has(Flags::CLEAR) => Ok(asker),
            Some(_) => Err(Refusal(
                Status::UNSUPPORTED,
                "the message was in the clear, so its sender could not open a sealed response",
            )),
            None => Err(Refusal(Status::DENIED, "that client awaits no such response from you")),
        }
    }

    pub(super) fn card(&mut self, id: u32, request: CardRequest) -> Result<(), Fault> {
        let address: Address = request.to.parse()?;
        let key = address.key().ok_or_else(|| invalid("only a k. address has a card"))?;
        let needs =
            Needs { address: Some(address), flags: Flags::REQUEST.when(request.serving), ..Needs::RELAY };
        let holder = self.turn.hub.keys.newest(self.turn, key, &needs)?;
        let card =
            self.turn.hub.registry.with(holder, |holder| holder.outbox.card()).ok_or(Refusal::ABSENT)??;
        self.respond(id, &CardResponse { card })
    }

    pub(super) fn end_run(&mut self) {
        let Run { delivery, packer, .. } = &mut *self.run;
        if delivery.requests.is_empty() {
            return;
        }
        let block = packer.finish(delivery.to.len(), || self.turn.member.account(&self.turn.hub.budget));
        if self.standing.pending.submit(self.turn, delivery, block) {
            delivery.conclude(self.encoding, self.responses);
        }
    }
}

fn check_flags(post: &Post<'_>, address: &Address) -> Result<(), &'static str> {
    let Post { flags, wait, ttl, .. } = *post;
    let to_group = address.group().is_some();
    let broken = [
        (flags.0 > Flags::ALL.0, "flg has a flag that this hub does not know"),
        (wait.max(ttl) > LONGEST_WAIT, "wai and ttl are an hour at most"),
        (flags.has(Flags::RESPONSE) && (ttl > 0 || wait > 0), "a response cannot be answered, nor wait"),
        (flags.has(Flags::RESPONSE) && to_group, "a response goes to the client that asked"),
        (
            flags.has(Flags::REQUEST) && flags.has(Flags::CONFIRM),
            "a message is a request or is confirmed, and not both",
        ),
        (
            flags.has(Flags::REQUEST | Flags::CONFIRM) && ttl == 0,
            "a message that is to be answered needs ttl",
        ),
        (flags.has(Flags::ANY) && !to_group, "only a group has any one member"),
        (
            to_group && ttl > 0 && !flags.has(Flags::ANY),
            "a whole group cannot answer or confirm; send to any one member",
        ),
    ];
    broken.into_iter().find(|(broken, _)| *broken).map_or(Ok(()), |(_, rule)| Err(rule))
}
