//! Puts kept messages, and the hub's notices, in mailboxes.

use rusqlite::Result;

use super::clock::millis;
use super::engine::{Engine, LogLine, Outcome, or_reject};
use super::messages::NO_MAILBOX;
use super::readers::Change;
use super::recent_ids::HUB_TAG;
use super::rows::{Entry, MESSAGE_COST, MailboxId, Message};
use super::shares::Space;
use crate::hub::mail::{Answer, Keep, MailClient, Rejection};
use crate::protocol::mail::KeepResponse;
use crate::protocol::send::{Flags, MessageId};
use crate::protocol::{KeyId, Status};

/// What each copy of a message to a group adds to the whole store. The message itself counts once.
pub(super) const COPY_COST: i64 = 64;

/// A message of this many bytes is as much work as a row.
const BYTES_PER_ROW: usize = 1024;

/// For this many milliseconds after it has left or the hub has started, an owner may only be reconnecting.
const OWNER_RETURNS_WITHIN: i64 = 15_000;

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
            return Ok(Err(Rejection::new(
                Status::NO_SERVICE,
                "you have no mailbox of your own for the notice",
            )));
        }
        let message = Message {
            expires: self.clock.now() + millis(envelope.keep.unwrap_or(self.settings.keep)),
            accepted_at: self.clock.saved.system,
            sender: envelope.sender,
            bearer: envelope.identity.as_ref().and_then(|identity| identity.bearer),
            name: envelope.identity.as_ref().map_or("", |identity| &identity.name),
            roles: envelope.identity.as_ref().map_or("", |identity| &identity.roles),
            id: keep.id,
            flags: envelope.flags,
            group: envelope.to.group(),
            notify: envelope.notify.as_deref(),
            notice: None,
            payload: &keep.payload,
        };
        let entry =
            Entry::new(self.state.next_seq, self.ids.sender_tag(envelope.sender_or_bearer()), &message);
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
            return Ok(Err(Rejection::busy("you have left too many receipts unread")));
        }
        let (envelope, entry) = (&*keep.envelope, Entry { is_shared: true, ..entry });
        let lasting =
            self.mailboxes.groups.get(message.group.unwrap_or_default()).cloned().unwrap_or_default();
        let (mut receipt, mut copies) = (KeepResponse::new(Status::SUCCESS, 0), 0);
        for member in &envelope.live_members {
            match member.key {
                Some(key) if lasting.contains(&key) || envelope.sender == Some(key) => None,
                Some(key) => receipt.missed_keys.insert(key, Status::NO_SERVICE),
                None => receipt.failures.insert(member.id, Status::NO_SERVICE),
            };
        }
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
            (receipt.repeat, self.totals.repeats) = (true, self.totals.repeats + 1);
        } else if receipt.missed_keys.is_empty() && receipt.failures.is_empty() {
            return Ok(Err(Rejection::new(Status::NO_SERVICE, "the group has no other member")));
        }
        Ok(Ok(envelope.answer_for_group(receipt)))
    }

    /// Tells a sender what has become of its message to `recipient`. `reason` is a value of `ntc`.
    pub(super) fn notify(
        &mut self,
        (sender, endpoint): (KeyId, &str),
        id: MessageId,
        reason: &str,
        recipient: &str,
    ) -> Result<()> {
        let notice = Message {
            expires: self.clock.now() + millis(self.settings.keep),
            accepted_at: self.clock.saved.system,
            sender: None,
            bearer: None,
            name: "",
            roles: "",
            id,
            flags: Flags::CLEAR,
            group: None,
            notify: None,
            notice: Some(reason),
            payload: recipient.as_bytes(),
        };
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
                let text =
                    format!("{sender} cannot be told what became of its message to {recipient}: {text}");
                self.pending.log.push(LogLine {
                    mailbox: recipient.into(),
                    reason: "notice_dropped",
                    messages: 1,
                    text,
                });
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
            (found.row.id, |id| self.ids.fingerprint(envelope.sender_or_bearer(), (owner, endpoint), id));
        let own = fingerprint(keep.id);
        let (status, text) = if self.ids.contains(own) {
            return Ok(Ok(Place { mailbox, fingerprint: None }));
        } else if let Err(rejection) = permitted() {
            return Ok(Err(rejection));
        } else if !self.access.may_own_mailbox(&found.principal()) {
            (Status::DENIED, "that key may no longer own a mailbox")
        } else if !envelope.flags.has(Flags::CLEAR) && !found.has_card {
            (
                Status::UNSUPPORTED,
                "the mailbox has no card, so its owner could not open this; send it in the clear",
            )
        } else if keep.after.is_some_and(|earlier| !self.ids.contains(fingerprint(earlier))) {
            (Status::OUT_OF_ORDER, "the message that it was to follow has not been accepted")
        } else if !self.ids.has_room_for(entry.sender_tag) {
            return Ok(Err(Rejection::busy(
                "the hub holds too many ids of yours (repeat_window in [mailbox])",
            )));
        } else {
            let room = self.check_room(owner, mailbox, entry, added)?;
            return Ok(room.map(|()| Place { mailbox, fingerprint: Some(own) }));
        };
        Ok(Err(Rejection::new(status, text)))
    }

    fn check_room(&mut self, owner: KeyId, mailbox: MailboxId, entry: &Entry, added: i64) -> Outcome<()> {
        let (size, total, cost) = (self.settings.size, self.settings.total_size, i64::from(entry.cost));
        if cost > size {
            let text = format!(
                "a mailbox holds {size} bytes at most, and a message counts {MESSAGE_COST} more than its length"
            );
            return Ok(Err(Rejection::new(Status::TOO_LONG, text)));
        }
        // The write-ahead log holds it too for a while.
        or_reject!(self.check_disk(2 * added));
        let used = self.mailboxes.by_id.get(&mailbox).map_or(0, |mailbox| mailbox.row.bytes);
        let (own, all) = (
            Space { limit: size, used, quiet: (size >> 10).max(1 << 10) },
            Space { limit: total, used: self.state.bytes, quiet: (total >> 14).max(4 << 10) },
        );
        let text = if own.is_short_for(cost)
            && !own.has_room(self.mailboxes.held_by(&self.tables, mailbox, entry.sender_tag)?, cost)
        {
            "the mailbox is full"
        } else if all.is_short_for(added)
            && !all.has_room(self.mailboxes.owners.get(&owner).map_or(0, |owner| owner.bytes), added)
        {
            "the hub's room for mail is full (total_size in [mailbox])"
        } else {
            return Ok(Ok(()));
        };
        let seen =
            self.mailboxes.by_id.get(&mailbox).map_or(0, |mailbox| mailbox.row.last_seen).max(self.started);
        let busy = used > 0
            && (self.readers.client_of(mailbox).is_some()
                || self.clock.uptime() < seen + OWNER_RETURNS_WITHIN);
        Ok(Err(Rejection { busy, ..Rejection::new(Status::NO_BUFFER, text) }))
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
