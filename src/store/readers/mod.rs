//! Delivers committed mail to the connections that have opened their mailboxes. It only reads the store.

mod line;
mod position;
mod source;
mod turn;

use std::collections::{BTreeSet, VecDeque};
use std::sync::Arc;

use foldhash::HashMap;

use super::message::MailboxId;
use crate::hub::mail::MailClient;
use crate::protocol::ClientId;
use crate::protocol::mail::MailboxIndication;
use line::Line;
use position::Position;
pub(super) use source::{Entries, Messages, Read};
use turn::{Stop, Turn};

/// The entries that all mailboxes together may read between two transactions.
const ROWS_PER_ROUND: usize = 16_384;

/// The milliseconds before another try, when the hub is short of memory and after an error.
const MEMORY_PAUSE: i64 = 100;
const ERROR_PAUSE: i64 = 5000;

/// An owner that had all its mail gets this many bytes more without waiting for its turn for memory.
const SHORT_BACKLOG: usize = 256 << 10;

/// What a change in the store means for delivery. It is applied once that is committed.
pub(super) enum Change {
    Opened(Box<str>, Attachment),
    Closed(ClientId),
    /// There may be more to deliver.
    Ready,
    /// This client has reported the message as failed, and has dropped its sender's later mail.
    Failed {
        client: ClientId,
        revision: u64,
        sender_tag: i64,
        seq: i64,
    },
    /// A message that had failed is gone, or set aside.
    Settled {
        sender_tag: i64,
        seq: i64,
    },
    /// These were set aside, and are to be delivered again.
    Restored(Vec<i64>),
    Purged,
    Deleted,
}

pub(super) struct Attachment {
    pub(super) client: Arc<MailClient>,
    /// 0 for a client that has not asked for revisions and notices.
    pub(super) revision: u64,
    /// The bytes of mail that wait for it.
    pub(super) backlog: i64,
}

#[derive(Default)]
pub(super) struct Readers {
    by_mailbox: HashMap<MailboxId, Reader>,
    /// The mailboxes that may have mail to deliver.
    due: VecDeque<MailboxId>,
    /// When to look again at a mailbox, or at one sender's hold in it.
    timers: BTreeSet<(i64, MailboxId, Option<i64>)>,
    /// The mailboxes whose next message is large and waits for memory.
    short_of_memory: Line,
    /// The deliveries that the store does not count yet, by mailbox and message.
    pub(super) unsaved_tries: HashMap<(MailboxId, i64), i64>,
    /// The messages that could not be read.
    pub(super) damaged: Vec<(MailboxId, i64)>,
}

struct Reader {
    endpoint: Box<str>,
    /// Oldest first. The last gets the mail.
    attachments: Vec<Attachment>,
    is_due: bool,
    /// It is among those that are short of memory.
    is_short: bool,
    /// The bytes that it has been sent since it last had all its mail. A long backlog at opening counts at once,
    /// so that its owner cannot skip the wait by reconnecting.
    backlog_sent: usize,
    position: Position,
}

impl Readers {
    /// The connection that gets this mailbox's mail.
    pub(super) fn client_of(&self, mailbox: MailboxId) -> Option<ClientId> {
        Some(self.by_mailbox.get(&mailbox)?.attachments.last()?.client.id())
    }

    /// When there is next something to deliver.
    pub(super) fn next_time(&self) -> i64 {
        if self.due.is_empty() { self.timers.first().map_or(i64::MAX, |(time, ..)| *time) } else { 0 }
    }

    pub(super) fn apply(&mut self, mailbox: MailboxId, change: Change) {
        if let Change::Opened(endpoint, _) = &change {
            let new = || Reader {
                endpoint: endpoint.clone(),
                attachments: Vec::new(),
                is_due: false,
                is_short: false,
                backlog_sent: 0,
                position: Position::default(),
            };
            self.by_mailbox.entry(mailbox).or_insert_with(new);
        }
        let Some(reader) = self.by_mailbox.get_mut(&mailbox) else { return };
        reader.apply(change);
        if reader.attachments.is_empty() {
            if self.by_mailbox.remove(&mailbox).is_some_and(|reader| reader.is_short) {
                self.short_of_memory.remove(mailbox);
                self.wake_first_short();
            }
        } else if !std::mem::replace(&mut reader.is_due, true) {
            self.due.push_back(mailbox);
        }
    }

    fn wake_first_short(&mut self) {
        self.short_of_memory.first().into_iter().for_each(|first| self.apply(first, Change::Ready));
    }

    /// Keeps the order in which mailboxes get memory, after one has had its turn.
    fn note_memory(&mut self, mailbox: MailboxId, needs_more: bool, has_sent: bool, now: i64) {
        let Some(reader) = self.by_mailbox.get_mut(&mailbox) else { return };
        let is_served = self.short_of_memory.first() == Some(mailbox) && (has_sent || !needs_more);
        if is_served {
            reader.is_short = false;
            self.short_of_memory.remove(mailbox);
        }
        if needs_more && !std::mem::replace(&mut reader.is_short, true) {
            self.short_of_memory.add(mailbox, reader.backlog_sent < SHORT_BACKLOG);
        }
        if is_served {
            self.wake_first_short();
        }
        self.timers.extend(
            self.short_of_memory.first().map(|first| (next_multiple(now, MEMORY_PAUSE), first, None)),
        );
    }

    /// Gives some of the mailboxes that are due a turn each, and says how many messages that has sent.
    pub(super) fn deliver<E: Entries>(
        &mut self,
        entries: &E,
        messages: &mut impl Messages<E::Error>,
        now: i64,
    ) -> u64 {
        while let Some(&(_, mailbox, sender_tag)) = self.timers.first().filter(|(time, ..)| *time <= now) {
            self.timers.pop_first();
            if let (Some(reader), Some(sender_tag)) = (self.by_mailbox.get_mut(&mailbox), sender_tag) {
                reader.position.end_pause(sender_tag);
            }
            self.apply(mailbox, Change::Ready);
        }
        let (mut rows, mut sent) = (0, 0);
        while rows < ROWS_PER_ROUND
            && let Some(mailbox) = self.due.pop_front()
        {
            let Some(Reader { endpoint, attachments, is_due, backlog_sent, position, .. }) =
                self.by_mailbox.get_mut(&mailbox)
            else {
                continue;
            };
            let Some(Attachment { client, revision, .. }) = attachments.last() else { continue };
            let mut turn = Turn {
                entries,
                mailbox,
                endpoint,
                revision: *revision,
                now,
                room: if self.short_of_memory.first().is_none_or(|first| first == mailbox) {
                    client.room(endpoint)
                } else {
                    client.room(endpoint).out_of_turn(SHORT_BACKLOG.saturating_sub(*backlog_sent))
                },
                writer: client.writer(endpoint),
                messages,
                rows: 1,
                sent: 0,
                sent_bytes: 0,
                stop: None,
                last_sender: Default::default(),
                timers: &mut self.timers,
                unsaved_tries: &mut self.unsaved_tries,
                damaged: &mut self.damaged,
            };
            let result = turn.run(position).map(|()| turn.stop.take());
            (rows, sent) = (rows + turn.rows, sent + turn.sent);
            let has_sent = turn.sent > 0;
            *backlog_sent = backlog_sent.saturating_add(turn.sent_bytes);
            drop(turn);
            // One that waits for its message to be fetched keeps its place among those that are short of memory.
            let is_first = self.short_of_memory.first() == Some(mailbox);
            let needs_memory = matches!(result, Ok(Some(Stop::NoMemory)))
                || (is_first && matches!(result, Ok(Some(Stop::NotFetched))));
            *is_due = matches!(result, Ok(Some(Stop::TurnOver)));
            match result {
                Ok(None) => *backlog_sent = 0,
                Ok(Some(Stop::NoMemory | Stop::NotFetched)) => {}
                Ok(Some(Stop::TurnOver)) => self.due.push_back(mailbox),
                Ok(Some(Stop::NoRoom)) => client.wait_for_room(endpoint),
                Err(error) => {
                    tracing::error!(
                        client_id = client.id().get(),
                        "cannot read the mail for client {}: {error}",
                        client.id()
                    );
                    self.timers.insert((next_multiple(now, ERROR_PAUSE), mailbox, None));
                }
            }
            self.note_memory(mailbox, needs_memory, has_sent, now);
        }
        sent
    }
}

/// A mailbox that asks again and again for a timer gets the same one.
fn next_multiple(now: i64, pause: i64) -> i64 {
    (now / pause + 1) * pause
}

impl Reader {
    fn apply(&mut self, change: Change) {
        let Self { endpoint, attachments, position, backlog_sent, .. } = self;
        let newest = attachments.last().map(|newest| newest.client.id());
        let tell = |attachment: &Attachment, reason| {
            if attachment.revision > 0 {
                attachment.client.tell(endpoint, reason);
            }
        };
        match change {
            Change::Ready => {}
            Change::Opened(_, opened) => {
                if newest != Some(opened.client.id()) {
                    attachments
                        .last()
                        .into_iter()
                        .for_each(|replaced| tell(replaced, MailboxIndication::REPLACED));
                }
                attachments.retain(|other| other.client.id() != opened.client.id());
                if opened.backlog > SHORT_BACKLOG as i64 {
                    *backlog_sent = SHORT_BACKLOG;
                }
                attachments.push(opened);
                *position = Position::default();
            }
            Change::Closed(client) => {
                attachments.retain(|other| other.client.id() != client);
                if newest == Some(client) {
                    // These open it again themselves, with a new revision.
                    attachments
                        .extract_if(.., |other| other.revision > 0)
                        .for_each(|other| tell(&other, MailboxIndication::FREE));
                    *position = Position::default();
                }
            }
            Change::Failed { client, revision, sender_tag, seq } => {
                if let Some(newest) = attachments.last_mut().filter(|newest| newest.client.id() == client) {
                    newest.revision = newest.revision.max(revision);
                    position.hold(sender_tag, seq);
                }
            }
            Change::Settled { sender_tag, seq } => {
                if position.holds.get(&sender_tag).is_some_and(|hold| hold.behind == Some(seq)) {
                    position.release(sender_tag);
                }
            }
            Change::Restored(seqs) => {
                position.restored.extend(seqs.into_iter().filter(|&seq| seq <= position.cursor))
            }
            Change::Purged => {
                attachments.last().into_iter().for_each(|newest| tell(newest, MailboxIndication::PURGED))
            }
            Change::Deleted => {
                attachments.drain(..).for_each(|attachment| tell(&attachment, MailboxIndication::DELETED))
            }
        }
    }
}
