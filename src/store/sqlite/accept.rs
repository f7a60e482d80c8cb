//! Puts kept messages, and the hub's notices, in mailboxes.

use rusqlite::Result;

use super::engine::{Engine, Outcome, or_reject};
use super::messages::NO_MAILBOX;
use crate::hub::mail::{Answer, Keep, MailClient, Rejection};
use crate::protocol::KeyId;
use crate::protocol::send::{Flags, MessageId};
use crate::store::ids::HUB_TAG;
use crate::store::log_line::LogLine;
use crate::store::message::{COPY_COST, Entry, MailboxId, Message};
use crate::store::readers::Change;
use crate::store::rules::{self, Usage};
use crate::store::time::millis;

/// A message of this many bytes is as much work as a row.
const BYTES_PER_ROW: usize = 1024;

/// A mailbox that takes a message.
struct Place {
    mailbox: MailboxId,
    /// `None` if it has had the message already.
    fingerprint: Option<u64>,
}

impl Engine {
    pub(super) fn keep(&mut self, client: &MailClient, keep: &Keep) -> Outcome<Answer> {
        let envelope = &*keep.envelope;
        self.pending.work += 1 + keep.payload.len() / BYTES_PER_ROW;
        if let Some(endpoint) = &envelope.notify
            && envelope.sender.is_none_or(|sender| self.find(sender, endpoint).is_err())
        {
            return Ok(Err(rules::NO_MAILBOX_FOR_NOTICE));
        }
        let expires = self.clock.now() + millis(envelope.keep.unwrap_or(self.settings.keep));
        let message = Message::kept(keep, self.clock.saved.system, expires);
        let entry =
            Entry::new(self.state.next_seq, self.ids.set.sender_tag(envelope.sender_or_bearer()), &message);
        let Some(owner) = envelope.to.key() else {
            return self.keep_for_group(client, keep, &message, entry);
        };
        let Place { mailbox, fingerprint } =
            or_reject!(self.place(owner, keep, &entry, entry.cost.into())?);
        if let Some(fingerprint) = fingerprint {
            self.ids.insert(fingerprint, entry.sender_tag);
            self.add_message(mailbox, &message, entry)?;
            self.add_entry(mailbox, entry);
        }
        self.totals.repeats += u64::from(fingerprint.is_none());
        Ok(Ok(Answer::Kept { repeat: fingerprint.is_none() }))
    }

    fn keep_for_group(
        &mut self,
        client: &MailClient,
        keep: &Keep,
        message: &Message<'_>,
        entry: Entry,
    ) -> Outcome<Answer> {
        if !client.has_room_for_names() {
            return Ok(Err(rules::TOO_MANY_NAMES));
        }
        let (envelope, entry) = (&*keep.envelope, Entry { is_shared: true, ..entry });
        let lasting =
            self.mailboxes.groups.get(message.group.unwrap_or_default()).cloned().unwrap_or_default();
        let (mut receipt, mut copies) = (envelope.receipt_for_group(|key| lasting.contains(&key)), 0);
        for &owner in lasting.iter().filter(|&&owner| envelope.sender != Some(owner)) {
            let added = COPY_COST + if copies == 0 { entry.cost.into() } else { 0 };
            match self.place(owner, keep, &entry, added)? {
                Ok(Place { mailbox, fingerprint: Some(fingerprint) }) => {
                    if copies == 0 {
                        self.add_message(NO_MAILBOX, message, entry)?;
                    }
                    self.ids.insert(fingerprint, entry.sender_tag);
                    self.add_entry(mailbox, entry);
                    self.state.bytes += COPY_COST;
                    self.disk.take(COPY_COST);
                    (copies, receipt.reached) = (copies + 1, receipt.reached + 1);
                }
                Ok(_) => receipt.reached += 1,
                Err(rejection) => drop(receipt.missed_keys.insert(owner, rejection.status)),
            }
        }
        self.pending.work += lasting.len() + envelope.live_members.len();
        if copies > 0 {
            self.tables.add_copies(entry.seq, copies)?;
        } else if receipt.reached > 0 {
            self.totals.repeats += 1;
        }
        Ok(rules::answer_for_group(envelope, receipt, copies > 0))
    }

    /// Tells a sender what has become of its message to `recipient`. `reason` is a value of `ntc`.
    pub(super) fn notify(
        &mut self,
        (sender, endpoint): (KeyId, &str),
        id: MessageId,
        reason: &str,
        recipient: &str,
    ) -> Result<()> {
        let expires = self.clock.now() + millis(self.settings.keep);
        let notice = Message::notice(id, reason, recipient, self.clock.saved.system, expires);
        let entry = Entry::new(self.state.next_seq, HUB_TAG, &notice);
        let room = match self.find(sender, endpoint).map(|mailbox| mailbox.row.id) {
            Ok(mailbox) => self.check_room(sender, mailbox, &entry, entry.cost.into())?.map(|()| mailbox),
            Err(rejection) => Err(rejection),
        };
        match room {
            Ok(mailbox) => {
                self.add_message(mailbox, &notice, entry)?;
                self.add_entry(mailbox, entry);
            }
            Err(Rejection { text, .. }) => {
                self.totals.notices_dropped += 1;
                self.pending.log.push(LogLine::notice_dropped(sender, recipient, &text));
            }
        }
        Ok(())
    }

    /// Decides whether this owner's mailbox takes a message that adds `added` bytes to the whole store.
    fn place(&mut self, owner: KeyId, keep: &Keep, entry: &Entry, added: i64) -> Outcome<Place> {
        let (envelope, endpoint) = (&*keep.envelope, keep.envelope.to.endpoint());
        let permitted = || self.check_permit(envelope.permit.as_ref(), owner, endpoint);
        let found =
            or_reject!(self.find(owner, endpoint).map_err(|absent| permitted().err().unwrap_or(absent)));
        let (mailbox, fingerprint) =
            (found.row.id, |id| self.ids.set.fingerprint(envelope.sender_or_bearer(), (owner, endpoint), id));
        let own = fingerprint(keep.id);
        Ok(Err(if self.ids.set.contains(own) {
            return Ok(Ok(Place { mailbox, fingerprint: None }));
        } else if let Err(rejection) = permitted() {
            rejection
        } else if !self.access.may_own_mailbox(&found.principal()) {
            rules::OWNER_FORBIDDEN
        } else if !envelope.flags.has(Flags::CLEAR) && !found.has_card {
            rules::SEALED_WITH_NO_CARD
        } else if keep.after.is_some_and(|earlier| !self.ids.set.contains(fingerprint(earlier))) {
            rules::OUT_OF_ORDER
        } else if !self.ids.set.has_room_for(entry.sender_tag) {
            rules::TOO_MANY_IDS
        } else {
            let room = self.check_room(owner, mailbox, entry, added)?;
            return Ok(room.map(|()| Place { mailbox, fingerprint: Some(own) }));
        }))
    }

    fn check_room(&mut self, owner: KeyId, id: MailboxId, entry: &Entry, added: i64) -> Outcome<()> {
        or_reject!(rules::check_cost(&self.settings, entry.cost.into()));
        // The write-ahead log holds it too for a while.
        or_reject!(self.check_disk(2 * added));
        let (mailbox, last_seen) =
            self.mailboxes.by_id.get(&id).map_or((0, 0), |found| (found.row.bytes, found.row.last_seen));
        let owner = self.mailboxes.owners.get(&owner).map_or(0, |owner| owner.bytes);
        Usage { mailbox, owner, store: self.state.bytes }.check_room(
            &self.settings,
            (entry.cost.into(), added),
            || {
                self.readers.client_of(id).is_some()
                    || self.clock.uptime() < last_seen.max(self.started) + rules::OWNER_RETURNS_WITHIN
            },
            || self.mailboxes.held_by(&self.tables, id, entry.sender_tag),
        )
    }

    fn add_message(&mut self, mailbox: MailboxId, message: &Message<'_>, entry: Entry) -> Result<()> {
        (self.state.next_seq, self.state.bytes) = (entry.seq + 1, self.state.bytes + i64::from(entry.cost));
        self.disk.take(2 * i64::from(entry.cost));
        self.pending.messages.add(&self.tables, entry.seq, mailbox, message)
    }

    fn add_entry(&mut self, mailbox: MailboxId, entry: Entry) {
        self.mailboxes.add_entry(mailbox, entry);
        self.totals.accepted += 1;
        if self.readers.client_of(mailbox).is_some() || self.pending.opened.contains(&mailbox) {
            self.mailboxes.change(mailbox);
            if !matches!(self.pending.changes.last(), Some((last, Change::Ready)) if *last == mailbox) {
                self.pending.changes.push((mailbox, Change::Ready));
            }
        }
    }
}
