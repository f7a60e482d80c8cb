//! What each hub knows of the cluster's mail: everything but the messages themselves.
//!
//! It is a function of the log alone, and does no I/O. Hubs that have applied the same records have the same index, so
//! they agree on what was accepted. Any change in what a record does needs a new [`record::FORMAT`].

mod accept;
mod import;
mod owners;
pub(super) mod record;
mod remove;
mod space;
pub(super) mod state;
#[cfg(test)]
mod tests;

use std::convert::Infallible;
use std::ops::{ControlFlow, RangeInclusive};

use crate::hub::mail::Rejection;
use crate::protocol::{ClientId, KeyId, Status, same_name};
use crate::store::ids::IdSet;
use crate::store::log_line::{LogLine, OPERATOR_ASKED, OWNER_ASKED};
use crate::store::message::{Attempts, Entry, MailboxId};
use crate::store::readers::{Change, Entries};
use crate::store::rules;
use record::{Key, Logged, Name, Op, Record};
use state::{Held, Holder, Mailbox, Session, State};

/// After these milliseconds of silence a hub's connections count as closed, and after those its session is forgotten.
const SILENT_AFTER: i64 = 10_000;
const FORGOTTEN_AFTER: i64 = 3_600_000;

pub(super) struct Index {
    pub(super) state: State,
    pub(super) ids: IdSet,
    /// What the records have done that a hub must act on. The hub takes them out.
    pub(super) effects: Vec<Effect>,
    /// The hub that wrote the present record.
    hub: u16,
}

pub(super) enum Effect {
    Delivery(MailboxId, Change),
    /// The connections that have the mailbox open have changed.
    Holders(MailboxId),
    /// This key may have lasting memberships that no hub has checked against its present roles. Every hub checks them,
    /// since the one that wrote the operation may be gone.
    UncheckedMember(Key),
    Log(LogLine),
}

/// What an operation has come to, for the hub that asked.
pub(super) enum Applied {
    /// With the number of messages, where there is one.
    Done(u64),
    Opened(MailboxId),
    Kept {
        repeat: bool,
    },
    KeptForGroup {
        reached: u64,
        is_new: bool,
        missed: Vec<(KeyId, Status)>,
    },
}

pub(super) type Outcome = Result<Applied, Rejection>;

fn ids_of(state: &State) -> IdSet {
    let Ok(ids) = IdSet::load::<Infallible>(state.secret.unwrap_or_default(), |visit| {
        state.recent_ids.iter().for_each(|(_, records)| visit(records));
        Ok(())
    });
    ids
}

impl Index {
    pub(super) fn new(state: State) -> Self {
        Self { ids: ids_of(&state), state, effects: Vec::new(), hub: 0 }
    }

    /// Applies the log's next record, and calls `applied` after each of its operations. A record that is a
    /// repeat or out of turn only moves the clock.
    pub(super) fn apply(&mut self, logged: &Logged, mut applied: impl FnMut(&mut Self, Outcome)) {
        let position = logged.mark.position;
        self.state.mark = logged.mark;
        self.state.clock.advance((logged.mark.nanoseconds / 1_000_000) as i64);
        self.state.space.add_record(logged);
        for op in self.take_turn(logged) {
            let outcome = self.carry_out(op);
            applied(self, outcome);
        }
        self.state.space.finish_body(position);
        self.end_silent_sessions();
        self.expire();
    }

    /// Whether a record begins a newer session of its hub's, or is the next of the present one.
    pub(super) fn is_next(&self, record: &Record) -> bool {
        let (session, applied) =
            self.state.sessions.get(&record.hub).map_or((0, 0), |session| (session.id, session.applied));
        (record.session > session && record.number == 1)
            || (record.session, record.number) == (session, applied + 1)
    }

    /// Gives the operations that are to be carried out.
    fn take_turn<'a>(&mut self, logged: &'a Logged) -> &'a [Op] {
        let record = logged.record.as_ref().filter(|record| self.is_next(record));
        let (State { sessions, space, clock, .. }, position) = (&mut self.state, logged.mark.position);
        let Some(record) = record else {
            space.release([logged.mark]);
            return &[];
        };
        let mut parts = sessions.remove(&record.hub).map(|session| session.parts).unwrap_or_default();
        if record.number == 1 {
            space.release(parts.drain(..));
        }
        parts.extend(logged.has_body.then_some(logged.mark));
        if !record.is_continued && !parts.is_empty() {
            space.add_body(position, std::mem::take(&mut parts));
        }
        let session = Session {
            id: record.session,
            applied: record.number,
            heard: clock.uptime,
            needs: record.needs,
            is_live: true,
            parts,
        };
        sessions.insert(record.hub, session);
        self.hub = record.hub;
        &record.ops
    }

    fn carry_out(&mut self, op: &Op) -> Outcome {
        let (hub, position) = (self.hub, self.state.mark.position);
        match op {
            Op::Nothing => {}
            Op::Start { secret } => {
                if self.state.secret.is_none() {
                    self.state.secret = Some(*secret);
                    self.ids = ids_of(&self.state);
                }
            }
            Op::Stop => self.end_session(hub),
            Op::Configure(settings) => self.state.settings = *settings,
            Op::Keep { mailbox, role_changes, is_sealed, message } => {
                return self.keep(*mailbox, *role_changes, *is_sealed, message);
            }
            Op::KeepForGroup { group, endpoint, sender, message } => {
                return Ok(self.keep_for_group(group, endpoint, *sender, message));
            }
            Op::Open { name, card, roles, forbidden, client } => {
                let opened = self.open(
                    name,
                    card.as_deref(),
                    roles,
                    Holder { opened: position, client: *client, hub },
                )?;
                forbidden.iter().for_each(|group| self.expel(name.owner, group));
                return Ok(opened);
            }
            &Op::Attach { mailbox, client, opened } => {
                self.set_holder(mailbox, client, Some(Holder { opened, client, hub }))
            }
            &Op::Close { mailbox, client } => self.set_holder(mailbox, client, None),
            Op::SetRoles { name, roles, forbidden, as_of } => {
                let id = self.id_of(name)?;
                if self.state.mailboxes.get(&id).is_some_and(|mailbox| mailbox.opened <= *as_of) {
                    self.set_roles(id, roles);
                    forbidden.iter().for_each(|group| self.expel(name.owner, group));
                }
            }
            Op::Tried { mailbox, seqs } => self.count_tries(*mailbox, seqs),
            Op::Done { mailbox, seqs } => self.mark_done(*mailbox, seqs),
            &Op::Fail { mailbox, seq, client, revision, sender_tag, for_good } => {
                let sender_tag =
                    self.mark_failed(mailbox, seq, for_good).or(sender_tag).filter(|_| !for_good);
                let client = ClientId::new(client);
                let change =
                    sender_tag.map(|sender_tag| Change::Failed { client, revision, sender_tag, seq });
                self.effects.extend(change.map(|change| Effect::Delivery(mailbox, change)));
            }
            &Op::Damaged { mailbox, seq, position } => self.set_aside_damaged(mailbox, seq, position),
            Op::Join { owner, group, most, as_of } => {
                self.join(*owner, group, Some(*most as usize))?;
                if self.state.owners.get(owner).is_some_and(|known| known.roles_changed > *as_of) {
                    self.effects.push(Effect::UncheckedMember(*owner));
                }
            }
            Op::Leave { owner, group, is_expelled: true } => self.expel(*owner, group),
            Op::Leave { owner, group, is_expelled: false } => _ = self.leave(*owner, group),
            Op::Purge(name) => return Ok(Applied::Done(self.purge(self.id_of(name)?))),
            Op::Retry(name) => return Ok(Applied::Done(self.restore(self.id_of(name)?))),
            Op::Delete { name, by_owner } => {
                let why = if *by_owner { OWNER_ASKED } else { OPERATOR_ASKED };
                return Ok(Applied::Done(self.delete(self.id_of(name)?, why)));
            }
            Op::Moved { body } => self.state.space.replace(*body, position),
            Op::Cleaned(cleaned) => self.state.space.note_cleaned(cleaned),
            Op::Import { source, item } => self.import(*source, item),
        }
        Ok(Applied::Done(0))
    }

    fn end_silent_sessions(&mut self) {
        let uptime = self.state.clock.uptime;
        let silent = self.state.live_sessions().filter(|(_, session)| uptime > session.heard + SILENT_AFTER);
        for hub in Vec::from_iter(silent.map(|(hub, _)| hub)) {
            self.end_session(hub);
        }
        let State { sessions, space, .. } = &mut self.state;
        let forgotten = sessions.extract_if(.., |_, session| uptime > session.heard + FORGOTTEN_AFTER);
        forgotten.for_each(|(_, session)| space.release(session.parts));
    }

    fn end_session(&mut self, hub: u16) {
        self.state.sessions.entry(hub).and_modify(|session| session.is_live = false);
        for (mailbox, client) in self.holders_at(hub) {
            self.set_holder(mailbox, client, None);
        }
    }

    /// Each mailbox that a client of this hub has open, with that client.
    pub(super) fn holders_at(&self, hub: u16) -> Vec<(MailboxId, u64)> {
        let mailboxes = self.state.mailboxes.iter();
        let holders =
            mailboxes.flat_map(|(&id, mailbox)| mailbox.holders.iter().map(move |holder| (id, holder)));
        holders.filter(|(_, holder)| holder.hub == hub).map(|(id, holder)| (id, holder.client)).collect()
    }

    /// The mailbox that mail for this address goes in.
    pub(super) fn find(&self, owner: Key, endpoint: &str) -> Result<(MailboxId, &Mailbox), Rejection> {
        let found =
            self.state.mailboxes_of(owner).find(|(_, mailbox)| same_name(&mailbox.name.endpoint, endpoint));
        found.ok_or_else(|| rules::no_mailbox(self.state.owners.contains_key(&owner)))
    }

    fn id_of(&self, name: &Name) -> Result<MailboxId, Rejection> {
        self.find(name.owner, &name.endpoint).map(|(id, _)| id)
    }

    pub(super) fn attempts(&self, mailbox: MailboxId, seq: i64, held: &Held) -> Attempts {
        let failures = self.state.failures.get(&(mailbox, seq)).copied().unwrap_or_default();
        Attempts { tries: held.tries.into(), failures: failures.count, retry_at: failures.retry_at }
    }

    /// `line` is given the mailbox's address.
    fn log(&mut self, mailbox: MailboxId, line: impl FnOnce(String) -> LogLine) {
        let address = self.state.mailboxes.get(&mailbox).map(|mailbox| mailbox.name.address());
        self.effects.extend(address.map(line).map(Effect::Log));
    }
}

impl Entries for Index {
    type Error = Infallible;

    fn each(
        &self,
        mailbox: MailboxId,
        seqs: RangeInclusive<i64>,
        mut visit: impl FnMut(Entry, Attempts) -> Result<ControlFlow<()>, Infallible>,
    ) -> Result<(), Infallible> {
        for (seq, held) in
            self.state.entries_of(mailbox, *seqs.start()).take_while(|(seq, _)| seqs.contains(seq))
        {
            let Held { sender_tag, expires, cost, is_shared, .. } = *held;
            let notifies = self.state.notify.contains_key(&(mailbox, seq));
            let entry = Entry { seq, sender_tag, expires, cost, is_shared, notifies };
            if visit(entry, self.attempts(mailbox, seq, held))?.is_break() {
                break;
            }
        }
        Ok(())
    }
}
