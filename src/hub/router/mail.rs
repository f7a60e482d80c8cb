//! The commands about mailboxes. Each is checked here, and carried out by the store.

use std::sync::Arc;
use std::time::Duration;

use super::dispatch::{Router, invalid};
use crate::hub::authorise::{self, Permit, hides_members};
use crate::hub::config::Right;
use crate::hub::mail::{Answer, Envelope, Keep, MailTerms, Rejection, Reply, Request, write_answer};
use crate::hub::refusal::Refusal;
use crate::protocol::mail::{
    DeleteMailboxRequest, DoneRequest, FailRequest, JoinLastingRequest, KeepRequest, KeepRequestRef,
    LeaveLastingRequest, MailCardRequest, OpenMailboxRequest,
};
use crate::protocol::send::{Flags, LARGEST_CARD};
use crate::protocol::{
    Address, ClientId, Contact, Fault, FaultKind, KeyId, Status, check_endpoint, check_group,
};

const NO_MAILBOXES: Refusal =
    Refusal(Status::UNSUPPORTED, "this hub has no mailboxes (see [mailbox] in its config)");

const NOTICE_NAMES_MEMBER: Refusal =
    Refusal(Status::DENIED, "a notice would name a member, and you may not see who is in that group");

impl Router<'_, '_> {
    pub(super) fn decoded_keep(&mut self, id: u32, request: KeepRequest) -> Result<(), Fault> {
        self.keep(id, &request.borrow());
        Ok(())
    }

    pub(super) fn keep(&mut self, id: u32, keep: &KeepRequestRef<'_>) {
        self.ctx.traffic.messages_in += 1;
        let added = self.envelope(keep).and_then(|envelope| {
            let members = envelope.live_members.len();
            self.ctx.work += 1 + members as u64;
            let payload = keep.payload.0.to_vec();
            let bytes = payload.len() + members * size_of::<Contact>();
            let request = Request::Keep(Keep { envelope, id: keep.id, after: keep.after, payload });
            self.session.mail.add(self.ctx, Reply::Receipt(id), bytes, request)
        });
        if let Err(rejection) = added {
            self.out();
            write_answer(
                self.ctx,
                self.encoding,
                Reply::Receipt(id),
                Answer::Refused(rejection),
                self.responses,
            );
        }
    }

    /// Checks a kept message, and gives its envelope. That is the last message's, if nothing in it differs.
    fn envelope(&mut self, keep: &KeepRequestRef<'_>) -> Result<Arc<Envelope>, Rejection> {
        self.check_size(keep.flags, keep.payload.0).map_err(|text| Rejection::new(Status::TOO_LONG, text))?;
        let (sender, time) = (self.ctx.client.key(), keep.keep.map(Duration::from_secs));
        if let Some(last) = &self.last_envelope
            && (last.sender, last.to.as_str(), last.flags, last.keep) == (sender, keep.to, keep.flags, time)
            && last.notify.as_deref() == keep.notify
        {
            return Ok(last.clone());
        }
        let malformed = |text: String| Rejection::new(Status::ENCODING_ERROR, text);
        let (terms, to) =
            (self.mail_terms()?, keep.to.parse::<Address>().map_err(|error| malformed(error.to_string()))?);
        keep.notify.map(check_endpoint).transpose().map_err(|error| malformed(error.to_string()))?;
        check_keep(keep, &to).map_err(|rule| malformed(rule.to_owned()))?;
        if time.is_some_and(|time| time > terms.keep) {
            let text = format!("this hub keeps mail for {} seconds at most", terms.keep.as_secs());
            return Err(Rejection::new(Status::TOO_LONG, text));
        }
        let (mut live_members, hides_members) =
            (Vec::new(), to.group().is_some_and(|group| hides_members(self.ctx, group)));
        if let Some(group) = to.group() {
            authorise::check_group(self.ctx, group)?;
            if keep.notify.is_some() && hides_members {
                return Err(NOTICE_NAMES_MEMBER.into());
            }
            self.ctx.budget.check_room_to_list(
                self.ctx.limits,
                self.ctx.directory.groups.count_others(group, self.ctx.client.id),
            )?;
            live_members = self.ctx.directory.groups.page(group, ClientId::new(0), usize::MAX);
            live_members.retain(|member| member.id != self.ctx.client.id);
        }
        let envelope = Envelope {
            sender,
            identity: self.ctx.client.identity.load_full(),
            permit: to.key().and_then(|_| Permit::of(self.ctx)),
            hides_members,
            to,
            flags: keep.flags,
            keep: time,
            notify: keep.notify.map(Into::into),
            live_members,
        };
        Ok(self.last_envelope.insert(Arc::new(envelope)).clone())
    }

    pub(super) fn open_mailbox(&mut self, id: u32, request: OpenMailboxRequest) -> Result<(), Fault> {
        let (owner, most, now) = (self.owner()?, self.ctx.limits.endpoints, self.ctx.now);
        check_endpoint(&request.endpoint)?;
        let card = request.card.as_ref().map_or(0, |card| card.0.len());
        if card > LARGEST_CARD {
            return Err(Refusal(Status::TOO_LONG, "a card has 2048 bytes at most").into());
        }
        let has_room =
            self.session.mail.count_open_beside(&request.endpoint) < most
                && self.ctx.client.outbox.with_queues(|queues| {
                    queues.open_if_shut(&request.endpoint, most.saturating_mul(2), now)
                });
        if !has_room {
            return Err(Fault::new(
                FaultKind::Refused(Status::TOO_LONG),
                format!("a connection opens {most} mailboxes at most"),
            ));
        }
        self.ask_store(id, card, Request::Open(owner, Box::new(request)))
    }

    pub(super) fn mark_done(
        &mut self,
        id: u32,
        DoneRequest { endpoint, sequence }: DoneRequest,
    ) -> Result<(), Fault> {
        let owner = self.owner()?;
        check_endpoint(&endpoint)?;
        if sequence.is_empty() {
            return Err(invalid("seq needs at least one number"));
        }
        self.ask_store(id, sequence.capacity() * size_of::<u64>(), Request::Done(owner, endpoint, sequence))
    }

    pub(super) fn mark_failed(&mut self, id: u32, request: FailRequest) -> Result<(), Fault> {
        check_endpoint(&request.endpoint)?;
        self.ask_store(id, 0, Request::Fail(self.owner()?, Box::new(request)))
    }

    pub(super) fn delete_mailbox(&mut self, id: u32, request: DeleteMailboxRequest) -> Result<(), Fault> {
        check_endpoint(&request.endpoint)?;
        self.ask_store(id, 0, Request::Delete(self.own_key()?, request.endpoint))
    }

    pub(super) fn mail_card(&mut self, id: u32, request: MailCardRequest) -> Result<(), Fault> {
        self.mail_terms()?;
        let to: Address = request.to.parse()?;
        let key = to.key().ok_or_else(|| invalid("only a k. address has a card"))?;

        self.ask_store(
            id,
            LARGEST_CARD,
            Request::Card(key, to.endpoint().to_owned(), Permit::of(self.ctx).map(Box::new)),
        )
    }

    pub(super) fn join_lasting(
        &mut self,
        id: u32,
        JoinLastingRequest { group }: JoinLastingRequest,
    ) -> Result<(), Fault> {
        let owner = self.owner()?;
        check_group(&group)?;
        self.ctx.rules.access.check(Right::Join, &group, &self.ctx.client.principal())?;
        self.ask_store(id, 0, Request::Join(owner, group, self.ctx.limits.groups))
    }

    pub(super) fn leave_lasting(
        &mut self,
        id: u32,
        LeaveLastingRequest { group }: LeaveLastingRequest,
    ) -> Result<(), Fault> {
        check_group(&group)?;
        self.ask_store(id, 0, Request::Leave(self.own_key()?, group))
    }

    fn ask_store(&mut self, id: u32, bytes: usize, request: Request) -> Result<(), Fault> {
        self.ctx.work += 1;
        Ok(self.session.mail.add(self.ctx, Reply::Response(id), bytes, request)?)
    }

    fn mail_terms(&self) -> Result<MailTerms, Refusal> {
        self.session.mail.terms().ok_or(NO_MAILBOXES)
    }

    fn own_key(&self) -> Result<KeyId, Refusal> {
        self.mail_terms()?;
        self.ctx.client.key().ok_or(Refusal(Status::DENIED, "a mailbox belongs to a key; prove one first"))
    }

    /// The client's key, if it may own a mailbox.
    fn owner(&self) -> Result<KeyId, Refusal> {
        let allowed = Some(self.own_key()?)
            .filter(|_| self.ctx.rules.access.may_own_mailbox(&self.ctx.client.principal()));
        allowed.ok_or(Refusal(Status::DENIED, "you may not own a mailbox (mailbox in [access])"))
    }
}

fn check_keep(keep: &KeepRequestRef<'_>, to: &Address) -> Result<(), &'static str> {
    let broken = [
        (to.client().is_some(), "only a key or a group has mailboxes, and a connection's number has none"),
        (keep.flags != Flags::NONE && keep.flags != Flags::CLEAR, "the only flag of a kept message is 4"),
        (
            to.group().is_some() && keep.flags != Flags::CLEAR,
            "a message to a group is in the clear, and needs flag 4",
        ),
        (keep.keep == Some(0), "kep is one second at least"),
    ];
    broken.into_iter().find(|(broken, _)| *broken).map_or(Ok(()), |(_, rule)| Err(rule))
}
