//! The commands that send messages, and the one that fetches a recipient's card.

use std::fmt::Write;

use super::batch::SendBatch;
use super::dispatch::{Router, invalid};
use crate::hub::authorise::hides_members;
use crate::hub::delivery::{find_card, resolve_address, resolve_response, write_receipts};
use crate::hub::queue::MessageHeader;
use crate::protocol::core_commands::RelayRequest;
use crate::protocol::lists::Failures;
use crate::protocol::send::{
    CardRequest, CardResponse, Flags, LONGEST_WAIT, MessageRef, SEALING_ALLOWANCE, SendRequest,
    SendRequestRef, SendResponse, weight,
};
use crate::protocol::{
    Address, Fault, MAX_RELAY_BYTES, MAX_RELAY_RECIPIENTS, SizeClass, Status, borrowed, check_endpoint,
};

impl Router<'_, '_> {
    pub(super) fn decoded_relay(&mut self, id: u32, request: RelayRequest) -> Result<(), Fault> {
        if request.payload.len() > MAX_RELAY_BYTES || request.to.len() > MAX_RELAY_RECIPIENTS {
            self.ctx.traffic.messages_in += 1;
            self.ctx.traffic.refuse(Status::TOO_LONG, 1);
            borrowed::write_response(self.encoding, id, Status::TOO_LONG, &Failures::new(), self.out());
        } else {
            self.batch.relay_to.clone_from(&request.to);
            self.relay(id, &request.payload);
        }
        Ok(())
    }

    /// Adds a relay for the recipients in `self.batch.relay_to` to the batch, or starts a new batch with
    /// it.
    #[inline]
    pub(super) fn relay(&mut self, id: u32, payload: &[u8]) {
        self.ctx.traffic.messages_in += 1;
        self.ctx.work += self.batch.relay_to.len().max(1) as u64;
        if !self.batch.takes_relay() {
            self.flush_batch();
            let SendBatch { relay_to, delivery, .. } = &mut *self.batch;
            std::mem::swap(&mut delivery.to, relay_to);
            (delivery.header, delivery.wait, delivery.ttl) = (MessageHeader::RELAY, 0, 0);
            delivery.skips_stalled = false;
        }
        self.batch.delivery.frame_ids.push(id);
        self.batch
            .builder
            .push(weight(payload.len()), |out| borrowed::encode_indication(self.ctx.client.id, payload, out));
    }

    pub(super) fn decoded_send(&mut self, id: u32, request: SendRequest) -> Result<(), Fault> {
        self.send(id, request.borrow());
        Ok(())
    }

    #[inline(always)]
    pub(super) fn send(&mut self, id: u32, mut send: SendRequestRef<'_>) {
        self.ctx.traffic.messages_in += 1;
        send.wait = self.session.pending.wait_left(send.wait, self.ctx.now);
        let joins_batch = send.payload.0.len() <= self.ctx.limits.payload && self.batch.takes_send(&send);
        if !joins_batch && !self.start_batch_or_refuse(id, send) {
            return;
        }

        let SendBatch { delivery, builder, message_start, .. } = &mut *self.batch;
        self.ctx.work += delivery.to.len() as u64;
        delivery.frame_ids.push(id);
        if send.ttl > 0 || send.flags.has(Flags::RESPONSE) {
            delivery.ids.push(send.id);
        }
        builder.push(weight(send.payload.0.len()), |out| {
            let start = out.len();
            out.extend_from_slice(message_start);
            borrowed::encode_message_end(start, send.id, send.payload.0, out);
        });
    }

    /// False if the message is refused, and so has its receipt.
    #[inline(never)]
    fn start_batch_or_refuse(&mut self, id: u32, send: SendRequestRef<'_>) -> bool {
        let started = match self.check_size(send.flags, send.payload.0) {
            Ok(()) => {
                self.start_batch(&send).map_err(|fault| (fault.kind.on_the_wire().1, fault.to_string()))
            }
            Err(text) => Err((Status::TOO_LONG, text)),
        };
        let Err((status, text)) = started else { return true };
        self.ctx.traffic.refuse(status, 1);
        self.encoding.write(
            id,
            &SendResponse { status, reached: 0, failures: Failures::new(), text },
            self.out(),
        );
        false
    }

    #[inline]
    pub(super) fn check_size(&self, flags: Flags, payload: &[u8]) -> Result<(), String> {
        let (allowance, most) =
            (if flags.has(Flags::CLEAR) { 0 } else { SEALING_ALLOWANCE }, self.ctx.limits.payload);
        if payload.len().saturating_sub(allowance) > most {
            Err(format!("this hub carries {most} bytes at most"))
        } else {
            Ok(())
        }
    }

    fn start_batch(&mut self, send: &SendRequestRef<'_>) -> Result<(), Fault> {
        self.flush_batch();
        let last = self.batch.delivery.header.address.as_ref().filter(|last| last.as_str() == send.to);
        let address = last.cloned().map_or_else(|| send.to.parse(), Ok)?;
        check_endpoint(send.return_to)?;
        check_flags(send, &address).map_err(invalid)?;
        let mut header = MessageHeader {
            address: Some(address),
            flags: send.flags,
            card: send.card,
            size: SizeClass::of(send.payload.0),
        };

        let (destinations, to) = (self.session.pending.destinations(), &mut self.batch.delivery.to);
        to.clear();
        if header.is_response() {
            header.flags = resolve_response(self.ctx, destinations, &header, send.id, to)?;
        } else {
            resolve_address(self.ctx, destinations, &header, to)?;
        }
        let SendBatch { delivery, key, return_to, message_start, .. } = &mut *self.batch;
        delivery.hides_members = header.group().is_some_and(|group| hides_members(self.ctx, group));
        (delivery.header, delivery.wait, delivery.ttl) = (header, send.wait, send.ttl);
        (delivery.skips_stalled, delivery.is_lazy) = (send.skips_stalled, send.is_lazy);
        if key.0 != self.ctx.client.key() {
            key.0 = self.ctx.client.key();
            key.1.clear();
            key.0.iter().for_each(|id| _ = write!(key.1, "{id}"));
        }
        send.return_to.clone_into(return_to);
        let address = delivery.header.address.as_ref();
        let message = MessageRef {
            from: self.ctx.client.id,
            key: &key.1,
            return_to,
            group: address.and_then(Address::group).unwrap_or_default(),
            endpoint: address.map_or("", Address::endpoint),
            ttl: send.ttl,
            flags: delivery.header.flags,
            id: send.id,
            payload: send.payload,
        };
        message_start.clear();
        borrowed::encode_message_start(&message, message_start);
        Ok(())
    }

    pub(super) fn card(&mut self, id: u32, request: CardRequest) -> Result<(), Fault> {
        let address: Address = request.to.parse()?;
        let key = address.key().ok_or_else(|| invalid("only a k. address has a card"))?;
        let header = MessageHeader {
            address: Some(address),
            flags: Flags::REQUEST.when(request.serving),
            ..MessageHeader::RELAY
        };
        let card = find_card(self.ctx, self.session.pending.destinations(), key, &header)?;
        self.respond(id, &CardResponse { card })
    }

    /// Submits the batch for delivery, and writes its receipts if it is settled at once.
    pub(super) fn flush_batch(&mut self) {
        let SendBatch { delivery, builder, .. } = &mut *self.batch;
        if delivery.frame_ids.is_empty() {
            return;
        }
        let block = builder.finish(delivery.to.len(), || self.ctx.client.account(self.ctx.budget));
        if self.session.pending.submit(self.ctx, delivery, block) {
            write_receipts(delivery, self.encoding, self.responses, &mut self.session.lazy);
        }
    }
}

fn check_flags(send: &SendRequestRef<'_>, address: &Address) -> Result<(), &'static str> {
    let SendRequestRef { flags, wait, ttl, .. } = *send;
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
