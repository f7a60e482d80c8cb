//! Sends one mailbox's mail to its reader, until there is no more, no room, or another mailbox's turn has come.

use std::collections::BTreeSet;
use std::ops::ControlFlow::{self, Break, Continue};

use foldhash::HashMap;

use super::position::{Hold, Position};
use super::source::{Entries, Messages, Read};
use crate::hub::mail::{MailWriter, Room};
use crate::protocol::KeyId;
use crate::protocol::mail::MailRef;
use crate::protocol::payload::Bytes;
use crate::store::message::{Attempts, Entry, MESSAGE_COST, MailboxId, SET_ASIDE};

/// The entries that one mailbox may read in its turn.
const ROWS_PER_TURN: usize = 4096;

/// Why a mailbox's turn has ended.
pub(super) enum Stop {
    NoRoom,
    NoMemory,
    NotFetched,
    TurnOver,
}

/// One mailbox's turn.
pub(super) struct Turn<'a, E, M> {
    pub(super) entries: &'a E,
    pub(super) mailbox: MailboxId,
    pub(super) endpoint: &'a str,
    pub(super) revision: u64,
    pub(super) now: i64,
    pub(super) room: Room,
    pub(super) writer: MailWriter<'a>,
    pub(super) messages: &'a mut M,
    pub(super) rows: usize,
    pub(super) sent: u64,
    pub(super) sent_bytes: usize,
    pub(super) stop: Option<Stop>,
    /// The last sender, and its address as text.
    pub(super) last_sender: (Option<KeyId>, String),
    pub(super) timers: &'a mut BTreeSet<(i64, MailboxId, Option<i64>)>,
    pub(super) unsaved_tries: &'a mut HashMap<(MailboxId, i64), i64>,
    pub(super) damaged: &'a mut Vec<(MailboxId, i64)>,
}

impl<E: Entries, M: Messages<E::Error>> Turn<'_, E, M> {
    pub(super) fn run(&mut self, position: &mut Position) -> Result<(), E::Error> {
        let (entries, mailbox) = (self.entries, self.mailbox);
        while self.stop.is_none()
            && let Some(&seq) = position.restored.front()
        {
            self.rows += 1;
            entries.each(mailbox, seq..=seq, |entry, attempts| self.offer(&entry, &attempts))?;
            if self.stop.is_none() {
                position.restored.pop_front();
            }
        }
        while self.stop.is_none()
            && let Some(&sender_tag) = position.released.front()
        {
            if let Some(hold) = position.holds.get_mut(&sender_tag) {
                self.catch_up(sender_tag, hold, position.cursor)?;
                if self.stop.is_some() {
                    break;
                }
                if hold.behind.is_none() {
                    position.holds.remove(&sender_tag);
                }
            }
            position.released.pop_front();
        }
        if self.stop.is_some() {
            return Ok(());
        }
        entries.each(mailbox, position.cursor + 1..=i64::MAX, |entry, attempts| {
            let mut flow = self.count_row();
            if flow.is_continue() && !position.holds.contains_key(&entry.sender_tag) {
                if (1..SET_ASIDE).contains(&attempts.failures) {
                    position.holds.insert(entry.sender_tag, Hold { next: entry.seq, behind: None });
                    position.released.push_back(entry.sender_tag);
                } else {
                    flow = self.offer(&entry, &attempts)?;
                }
            }
            if flow.is_continue() {
                position.cursor = entry.seq;
            }
            Ok(flow)
        })?;
        if !position.released.is_empty() {
            self.stop.get_or_insert(Stop::TurnOver);
        }
        Ok(())
    }

    /// Sends one sender's mail up to the cursor, or up to and with its next failed message.
    fn catch_up(&mut self, sender_tag: i64, hold: &mut Hold, cursor: i64) -> Result<(), E::Error> {
        self.rows += 1;
        self.entries.each(self.mailbox, hold.next..=cursor, |entry, attempts| {
            let has_failed = (1..SET_ASIDE).contains(&attempts.failures) && entry.expires > self.now;
            hold.next = entry.seq;
            if self.count_row().is_break() {
                return Ok(Break(()));
            }
            if entry.sender_tag != sender_tag {
                return Ok(Continue(()));
            }
            if has_failed && attempts.retry_at > self.now {
                self.timers.insert((attempts.retry_at, self.mailbox, Some(sender_tag)));
            } else if self.offer(&entry, &attempts)?.is_break() {
                return Ok(Break(()));
            } else {
                hold.next += 1;
            }
            hold.behind = has_failed.then_some(entry.seq);
            Ok(if has_failed { Break(()) } else { Continue(()) })
        })
    }

    fn count_row(&mut self) -> ControlFlow<()> {
        self.rows += 1;
        if self.rows > ROWS_PER_TURN { self.stop_for(Stop::TurnOver) } else { Continue(()) }
    }

    fn stop_for(&mut self, stop: Stop) -> ControlFlow<()> {
        self.stop = Some(stop);
        Break(())
    }

    /// Sends a message, unless it has expired or is set aside. It breaks if the message has to wait.
    fn offer(&mut self, entry: &Entry, attempts: &Attempts) -> Result<ControlFlow<()>, E::Error> {
        if entry.expires <= self.now || attempts.failures >= SET_ASIDE {
            return Ok(Continue(()));
        } else if self.room.weight == 0 {
            return Ok(self.stop_for(Stop::NoRoom));
        } else if i64::from(entry.cost) - MESSAGE_COST > self.room.largest.try_into().unwrap_or(i64::MAX) {
            return Ok(self.stop_for(Stop::NoMemory));
        }
        let message = match self.messages.read(self.mailbox, entry.seq)? {
            Read::Found(message) => message,
            Read::Later => return Ok(self.stop_for(Stop::NotFetched)),
            Read::Damaged => {
                self.damaged.push((self.mailbox, entry.seq));
                return Ok(Continue(()));
            }
        };
        let unsaved = self.unsaved_tries.entry((self.mailbox, entry.seq)).or_default();
        *unsaved += 1;
        let (tries, extras) = (attempts.tries.saturating_add(*unsaved), u64::from(self.revision > 0));
        if self.last_sender.0 != message.sender {
            self.last_sender =
                (message.sender, message.sender.map(|key| key.to_string()).unwrap_or_default());
        }
        self.writer.push(&MailRef {
            sequence: entry.seq as u64,
            key: &self.last_sender.1,
            endpoint: self.endpoint,
            group: message.group.unwrap_or_default(),
            name: message.name,
            roles: message.roles,
            accepted_at: message.accepted_at as u64,
            tries: tries.try_into().unwrap_or(u32::MAX),
            flags: message.flags,
            id: message.id,
            notice: message.notice.unwrap_or_default(),
            revision: self.revision,
            sender_tag: extras * entry.sender_tag as u64,
            seconds_left: extras * ((entry.expires - self.now) as u64).div_ceil(1000),
            payload: Bytes(message.payload),
        });

        (self.room.weight, self.sent) = (self.room.weight.saturating_sub(entry.cost as usize), self.sent + 1);
        self.sent_bytes += entry.cost as usize;
        Ok(Continue(()))
    }
}
