//! Turns clients' requests into operations, and their outcomes into answers.
//!
//! The index decides again when an operation is applied. A hub looks first so that it can apply its own access rules,
//! and so that a refused message is not written to JetStream. Its index may be a moment behind, so it refuses a
//! request only once a record that was written after the request came is back.

use std::hash::BuildHasher;
use std::sync::Arc;

use super::clients::Client;
use super::delivery::SEQS_PER_OP;
use super::{Then, Waiter, Worker};
use crate::hub::Access;
use crate::hub::mail::{Answer, Keep, MailClient, Permit, Rejection, Request, Ticket};
use crate::protocol::send::Flags;
use crate::protocol::{KeyId, Status};
use crate::store::jetstream::index::record::{Key, Name, NewMessage, Op, Roles};
use crate::store::jetstream::index::{Applied, Index, Outcome};
use crate::store::message::{MailboxId, Message};
use crate::store::readers::Change;
use crate::store::rules;
use crate::store::time::{millis, system_time};

/// The requests that one client may have looked at in its turn, and all clients between two looks at the log.
const REQUESTS_PER_TURN: usize = 256;
const REQUESTS_PER_ROUND: usize = 4096;

/// A client's turn also ends once it has added this much to the records.
const WEIGHT_PER_TURN: usize = 64 << 10;

/// Each member makes a message to a group as much work for the hubs as this many bytes do.
const WEIGHT_PER_MEMBER: usize = 64;

/// The most groups that one operation names, which keeps it well within a record's header.
const GROUPS_PER_OP: usize = 64;

enum Step {
    /// The request is in the record with this number.
    Written(u64),
    /// The same, and the client's next request depends on its outcome.
    WrittenAndAwaited(u64),
    /// The answer, if the index is up to date.
    Answer(Answer),
    /// It has been carried out, and the client gets no response.
    Done,
}

/// A denial is logged only if `is_final`.
fn check_permit(
    index: &Index,
    permit: Option<&Permit>,
    owner: KeyId,
    endpoint: &str,
    is_final: bool,
) -> Result<(), Rejection> {
    let Some(permit) = permit else { return Ok(()) };
    let mailbox = index.find(owner.into(), endpoint).ok().map(|(_, mailbox)| mailbox.principal());
    let others = index.state.mailboxes_of(owner.into()).map(|(_, mailbox)| mailbox.principal());
    let principal = rules::recipient(owner, mailbox, others);
    match permit.allows(&principal, endpoint) {
        true => Ok(()),
        false if is_final => Ok(permit.check(&principal, endpoint)?),
        false => Err(Rejection::new(Status::DENIED, "")),
    }
}

fn card(
    index: &Index,
    owner: KeyId,
    endpoint: &str,
    permit: Option<&Permit>,
    is_final: bool,
) -> Result<Answer, Rejection> {
    check_permit(index, permit, owner, endpoint, is_final)?;
    let card = index.find(owner.into(), endpoint)?.1.card.as_deref().ok_or(rules::NO_CARD)?;
    Ok(Answer::Card(card.to_vec()))
}

/// The answer for a client, once its operation has been applied.
pub(super) fn answer_for(index: &Index, outcome: Outcome, then: &Then) -> Answer {
    match (outcome, then) {
        (Err(rejection), _) => Answer::Refused(rejection),
        (Ok(Applied::Kept { repeat }), _) => Answer::Kept { repeat },
        (Ok(Applied::KeptForGroup { reached, is_new, missed }), Then::Receipt(envelope)) => {
            let lasting = index.state.groups.get(envelope.to.group().unwrap_or_default());
            let mut receipt = envelope
                .receipt_for_group(|key| lasting.is_some_and(|lasting| lasting.contains(&key.into())));
            receipt.missed_keys.extend(missed);
            receipt.reached = reached;
            rules::answer_for_group(envelope, receipt, is_new).unwrap_or_else(Answer::Refused)
        }
        (Ok(_), _) => Answer::Done,
    }
}

impl Worker {
    pub(super) fn submit(&mut self, client: Arc<MailClient>, mut requests: Vec<(Ticket, Request)>) {
        // Delivery does not wait behind the client's own messages.
        for (ticket, request) in
            requests.extract_if(.., |(_, request)| matches!(request, Request::Resume(..)))
        {
            if let Request::Resume(owner, endpoint) = request
                && let Ok(id) = self.id_of(owner, &endpoint)
            {
                self.delivery.apply(id, Change::Ready);
            }
            self.answer(&client, ticket, Answer::Done);
        }
        if self.is_up() {
            let number = self.writer.open_number();
            self.clients.add(client, requests.into_iter().map(|(ticket, request)| (ticket, request, number)));
        } else {
            requests
                .into_iter()
                .for_each(|(ticket, request)| self.answer_while_down(&client, ticket, request));
        }
    }

    pub(super) fn answer_while_down(&mut self, client: &Arc<MailClient>, ticket: Ticket, request: Request) {
        let known = match request {
            Request::Card(owner, endpoint, permit) => {
                card(&self.index, owner, &endpoint, permit.as_deref(), false).ok()
            }
            Request::Close(owner, endpoint) => {
                self.delivery.close(Name::new(owner, &endpoint), client.id());
                Some(Answer::Done)
            }
            Request::RecordRoles(owner, endpoint) => {
                self.note_roles(client, owner, &endpoint);
                Some(Answer::Done)
            }
            _ => None,
        };
        self.answer(client, ticket, known.unwrap_or_else(|| Answer::Refused(self.outage())));
    }

    /// Gives the clients turns, while the records have room.
    pub(super) fn take_requests(&mut self) {
        let mut count = 0;
        while count < REQUESTS_PER_ROUND
            && self.may_take_requests()
            && let Some(mut client) = self.clients.next()
        {
            let (most, most_weight) = (count + REQUESTS_PER_TURN, self.writer.weight() + WEIGHT_PER_TURN);
            while count < most && self.writer.weight() < most_weight && self.take_request(&mut client) {
                count += 1;
            }
            self.clients.put_back(client, self.writer.applied);
        }
    }

    /// False if the client has none that can be taken now.
    fn take_request(&mut self, client: &mut Client) -> bool {
        let applied = self.writer.applied;
        let Some((ticket, request, came)) = client.requests.front().filter(|_| client.waits_for <= applied)
        else {
            return false;
        };
        let (is_settled, up_to_date_at) = (client.last_record <= applied, client.last_record.max(*came));
        let step = self.step(&client.handle, *ticket, request, is_settled, up_to_date_at <= applied);
        match step.unwrap_or_else(|rejection| Step::Answer(Answer::Refused(rejection))) {
            Step::Written(number) => client.last_record = number,
            Step::WrittenAndAwaited(number) => (client.last_record, client.waits_for) = (number, number),
            // A key's card does not change.
            Step::Answer(answer)
                if up_to_date_at <= applied || (is_settled && matches!(answer, Answer::Card(_))) =>
            {
                self.answer(&client.handle, *ticket, answer)
            }
            Step::Answer(_) => {
                client.waits_for = up_to_date_at;
                self.writer.require(up_to_date_at);
                return false;
            }
            Step::Done => self.answer(&client.handle, *ticket, Answer::Done),
        }
        client.requests.pop_front();
        true
    }

    /// `is_settled` if the client has no operation under way, and `is_final` if an answer would be given at once.
    fn step(
        &mut self,
        client: &Arc<MailClient>,
        ticket: Ticket,
        request: &Request,
        is_settled: bool,
        is_final: bool,
    ) -> Result<Step, Rejection> {
        let waiter = |then| Some(Waiter::Client(client.clone(), ticket, then));
        let (op, then) = match request {
            Request::Keep(keep) => return self.keep(client, keep, waiter, is_settled, is_final),
            Request::Card(owner, endpoint, permit) => {
                return card(&self.index, *owner, endpoint, permit.as_deref(), is_final).map(Step::Answer);
            }
            Request::Open(owner, open) => {
                if self.id_of(*owner, &open.endpoint).is_err() {
                    self.check_stream(0)?;
                }
                let (name, card) =
                    (Name::new(*owner, &open.endpoint), open.card.as_ref().map(|card| card.0.clone()));
                let roles = Roles::from(&client.principal());
                let forbidden = self.forbidden_with(name.owner, &roles);
                let op = Op::Open { name, card, roles, forbidden, client: client.id().get() };
                let then = Then::Attach { revision: open.revision };
                return Ok(Step::WrittenAndAwaited(self.writer.push(op, waiter(then))));
            }
            Request::Delete(owner, endpoint) => {
                let op = Op::Delete { name: Name::new(*owner, endpoint), by_owner: true };
                return Ok(Step::WrittenAndAwaited(self.writer.push(op, waiter(Then::Nothing))));
            }
            Request::Close(owner, endpoint) => {
                self.delivery.close(Name::new(*owner, endpoint), client.id());
                // It must come before any later `Open` of this client's.
                self.write_what_delivery_has();
                return Ok(Step::Done);
            }
            // `submit` has carried these out already.
            Request::Resume(..) => return Ok(Step::Done),
            Request::RecordRoles(owner, endpoint) => {
                self.note_roles(client, *owner, endpoint);
                return Ok(Step::Done);
            }
            Request::Done(owner, endpoint, seqs) => {
                let mailbox = self.id_of(*owner, endpoint)?;
                let mut ops = seqs
                    .chunks(SEQS_PER_OP)
                    .map(|seqs| Op::Done { mailbox, seqs: seqs.iter().map(|&seq| seq as i64).collect() });
                let last = ops.next_back().unwrap_or(Op::Nothing);
                for op in ops {
                    self.writer.push(op, None);
                }
                (last, Then::Nothing)
            }
            Request::Fail(owner, failed) => {
                let op = Op::Fail {
                    mailbox: self.id_of(*owner, &failed.endpoint)?,
                    seq: failed.sequence.try_into().unwrap_or(0),
                    client: client.id().get(),
                    revision: failed.revision,
                    sender_tag: failed.sender_tag.map(|tag| tag as i64),
                    for_good: failed.for_good,
                };
                (op, Then::Nothing)
            }
            Request::Join(owner, group, most) => {
                if self
                    .index
                    .state
                    .groups
                    .get(group.as_str())
                    .is_none_or(|members| !members.contains(&(*owner).into()))
                {
                    self.check_stream(0)?;
                }
                if !self.may_be_member((*owner).into(), group) {
                    return Err(rules::MAILBOX_FORBIDDEN_IN_GROUP);
                }
                let (owner, most) = (Key::from(*owner), (*most).try_into().unwrap_or(u32::MAX));
                let as_of = self.index.state.mark.position;
                (Op::Join { owner, group: group.as_str().into(), most, as_of }, Then::Nothing)
            }
            Request::Leave(owner, group) => (
                Op::Leave { owner: (*owner).into(), group: group.as_str().into(), is_expelled: false },
                Then::Nothing,
            ),
        };
        Ok(Step::Written(self.writer.push(op, waiter(then))))
    }

    fn keep(
        &mut self,
        client: &MailClient,
        keep: &Keep,
        waiter: impl Fn(Then) -> Option<Waiter>,
        is_settled: bool,
        is_final: bool,
    ) -> Result<Step, Rejection> {
        let (envelope, index) = (&*keep.envelope, &self.index);
        let message = Message::kept(keep, system_time(), 0);
        let new = index.describe(&message, keep.after, millis(envelope.keep.unwrap_or(self.settings.keep)));
        if let Some(endpoint) = &envelope.notify
            && envelope.sender.is_none_or(|sender| self.id_of(sender, endpoint).is_err())
        {
            return Err(rules::NO_MAILBOX_FOR_NOTICE);
        }
        let (endpoint, is_sealed) = (envelope.to.endpoint(), !envelope.flags.has(Flags::CLEAR));
        let Some(owner) = envelope.to.key() else {
            if !client.has_room_for_names() {
                return Err(rules::TOO_MANY_NAMES);
            }
            self.check_stream(new.cost as usize)?;
            let (group, sender) = (envelope.to.group().unwrap_or_default(), envelope.sender.map(Key::from));
            self.writer.add_weight(
                WEIGHT_PER_MEMBER * index.state.groups.get(group).map_or(0, |members| members.len()),
            );
            let to = foldhash::fast::FixedState::default().hash_one(group);
            let op = |slot| Op::KeepForGroup {
                group: group.into(),
                endpoint: endpoint.into(),
                sender,
                message: NewMessage { slot, ..new },
            };
            return Ok(Step::Written(self.writer.push_message(
                to,
                &message,
                op,
                waiter(Then::Receipt(keep.envelope.clone())),
            )));
        };
        let permitted = || check_permit(index, envelope.permit.as_ref(), owner, endpoint, is_final);
        let (id, mailbox) =
            index.find(owner.into(), endpoint).map_err(|absent| permitted().err().unwrap_or(absent))?;
        if index.has_had(mailbox, new.id) {
            return Ok(Step::Answer(Answer::Kept { repeat: true }));
        }
        permitted()?;
        if self.access.as_ref().is_some_and(|access| !access.may_own_mailbox(&mailbox.principal())) {
            return Err(rules::OWNER_FORBIDDEN);
        } else if is_settled && new.after.is_some_and(|earlier| !index.has_had(mailbox, earlier)) {
            return Err(rules::OUT_OF_ORDER);
        }
        index.check_place((id, mailbox), is_sealed, &new, new.cost.into())?;
        self.check_stream(new.cost as usize)?;
        let role_changes = mailbox.role_changes;
        let op =
            |slot| Op::Keep { mailbox: id, role_changes, is_sealed, message: NewMessage { slot, ..new } };
        Ok(Step::Written(self.writer.push_message(id as u64, &message, op, waiter(Then::Nothing))))
    }

    fn id_of(&self, owner: KeyId, endpoint: &str) -> Result<MailboxId, Rejection> {
        self.index.find(owner.into(), endpoint).map(|(id, _)| id)
    }

    fn may_be_member(&self, owner: Key, group: &str) -> bool {
        self.access.as_ref().is_none_or(|access| self.allows_member(access, owner, group))
    }

    pub(super) fn allows_member(&self, access: &Access, owner: Key, group: &str) -> bool {
        let mailboxes = self.index.state.mailboxes_of(owner).map(|(_, mailbox)| mailbox.principal());
        rules::may_be_member(access, group, mailboxes)
    }

    /// Ends the lasting memberships of these keys that this hub's access rules forbid.
    pub(super) fn expel_forbidden(&mut self, keys: impl IntoIterator<Item = Key>) {
        for owner in keys {
            for group in self.index.state.owners.get(&owner).into_iter().flat_map(|owner| &owner.groups) {
                if !self.may_be_member(owner, group) {
                    self.writer.push(Op::Leave { owner, group: group.clone(), is_expelled: true }, None);
                }
            }
        }
    }

    /// The owner's groups that these roles may not be in. They go in one operation with the roles, so that no group's mail
    /// comes between the two. Any that this hub does not know of yet, or that do not fit, are left to
    /// [`Self::expel_forbidden`] on every hub.
    fn forbidden_with(&self, owner: Key, roles: &Roles) -> Vec<Box<str>> {
        let (groups, principal) = (
            self.index.state.owners.get(&owner).into_iter().flat_map(|known| &known.groups),
            roles.of(owner),
        );
        let is_forbidden =
            |group: &str| self.access.as_ref().is_some_and(|access| !access.may_stay_in(group, &principal));
        groups.filter(|group| is_forbidden(group)).take(GROUPS_PER_OP).cloned().collect()
    }

    /// Writes the roles that an owner has brought since it opened its mailbox. If that fails, the next session writes them.
    pub(super) fn record_roles(&mut self, name: Name, roles: Roles, as_of: u64) {
        self.write_and_then(
            Op::SetRoles {
                name: name.clone(),
                roles: roles.clone(),
                forbidden: self.forbidden_with(name.owner, &roles),
                as_of,
            },
            move |worker, outcome| {
                if outcome.is_err() {
                    worker.unrecorded_roles.insert(name, (roles, as_of));
                }
            },
        );
    }

    fn note_roles(&mut self, client: &MailClient, owner: KeyId, endpoint: &str) {
        self.record_roles(
            Name::new(owner, endpoint),
            Roles::from(&client.principal()),
            self.index.state.mark.position,
        );
    }
}
