//! The commands by which a client says what it receives: endpoints, its card, and credit.

use super::dispatch::Router;
use crate::hub::refusal::Refusal;
use crate::hub::session::Memberships;
use crate::protocol::send::LARGEST_CARD;
use crate::protocol::session::{
    Acknowledgement, Done, DoneWithDetails, OpenRequest, PublishRequest, ShutRequest,
};
use crate::protocol::{Fault, FaultKind, Status, check_endpoint};

impl Router<'_, '_> {
    pub(super) fn acknowledge(&mut self, _: u32, acknowledgement: Acknowledgement) -> Result<(), Fault> {
        self.ctx.work += 1;
        let Acknowledgement { weight, endpoint } = acknowledgement;
        if weight > 0 {
            self.ctx
                .client
                .outbox
                .with_queues(|queues| queues.add_credit(endpoint.as_deref(), weight, self.ctx.now));
        }
        Ok(())
    }

    pub(super) fn publish(&mut self, id: u32, request: PublishRequest) -> Result<(), Fault> {
        if request.card.len() > LARGEST_CARD {
            return Err(Refusal(Status::TOO_LONG, "a card has 2048 bytes at most").into());
        }
        Memberships::check_room_for_card(self.ctx, request.card.len())?;
        self.flush_batch();
        self.ctx.client.outbox.change_endpoints(|endpoints, _| endpoints.publish(&request.card));
        self.respond(id, &Done {})
    }

    pub(super) fn open(
        &mut self,
        id: u32,
        OpenRequest { endpoint, serving, window }: OpenRequest,
    ) -> Result<(), Fault> {
        check_endpoint(&endpoint)?;
        self.flush_batch();
        let (most, now, outbox) = (self.ctx.limits.endpoints, self.ctx.now, &self.ctx.client.outbox);
        let is_new = outbox.change_endpoints(|endpoints, _| !endpoints.is_open(&endpoint)) == Some(true);
        if let Some(greeted) = self.session.greeted.as_ref().filter(|_| is_new) {
            greeted.memberships.check_room_to_subscribe(self.ctx)?;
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
        self.flush_batch();
        self.session.mail.close(self.ctx, Some(&request.endpoint));
        let more = self.ctx.client.outbox.change_endpoints(|endpoints, queues| {
            endpoints.shut(&request.endpoint);
            queues.shut(&request.endpoint)
        });
        self.respond(id, &DoneWithDetails { more: more == Some(true), lasts: None })
    }
}
