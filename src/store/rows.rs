//! What the rows of the file hold. `schema.sql` describes each column.

use std::sync::Arc;

use super::clock::SavedClock;
use crate::protocol::KeyId;
use crate::protocol::send::{Flags, MessageId};

/// What a message counts beside its payload. It is more than its records usually take in the file.
pub(super) const MESSAGE_COST: i64 = 256;

/// A message with this many failures is set aside.
pub(super) const SET_ASIDE: i64 = 10;

pub(super) type MailboxId = i64;

#[derive(Clone, Copy)]
pub(super) struct State {
    pub(super) secret: [u8; 16],
    pub(super) next_seq: i64,
    pub(super) indexed_seq: i64,
    pub(super) bytes: i64,
    pub(super) clock: SavedClock,
}

pub(super) struct MailboxRow {
    pub(super) id: MailboxId,
    pub(super) owner: KeyId,
    pub(super) endpoint: Box<str>,
    pub(super) last_seen: i64,
    pub(super) messages: i64,
    pub(super) bytes: i64,
    pub(super) set_aside: i64,
    pub(super) next_expiry: i64,
    pub(super) roles: Option<Arc<str>>,
    pub(super) has_token: bool,
}

#[derive(Clone, Copy)]
pub(super) struct Message<'a> {
    pub(super) expires: i64,
    pub(super) accepted_at: i64,
    pub(super) sender: Option<KeyId>,
    /// Stands for a sender that has a token and no key.
    pub(super) bearer: Option<KeyId>,
    pub(super) name: &'a str,
    pub(super) roles: &'a str,
    pub(super) id: MessageId,
    pub(super) flags: Flags,
    pub(super) group: Option<&'a str>,
    pub(super) notify: Option<&'a str>,
    pub(super) notice: Option<&'a str>,
    pub(super) payload: &'a [u8],
}

/// The part of an entry that never changes.
#[derive(Clone, Copy)]
pub(super) struct Entry {
    pub(super) seq: i64,
    pub(super) sender_tag: i64,
    pub(super) expires: i64,
    pub(super) cost: i32,
    pub(super) is_shared: bool,
    pub(super) notifies: bool,
}

#[derive(Clone, Copy, Default)]
pub(super) struct Attempts {
    pub(super) tries: i64,
    pub(super) failures: i64,
    pub(super) retry_at: i64,
    /// It has a row in the table of attempts.
    pub(super) is_saved: bool,
}

impl Entry {
    pub(super) fn new(seq: i64, sender_tag: i64, message: &Message<'_>) -> Self {
        let len = message.payload.len() + message.name.len() + message.roles.len();
        let (cost, notifies) = ((len as i64 + MESSAGE_COST) as i32, message.notify.is_some());
        Self { seq, sender_tag, expires: message.expires, cost, is_shared: false, notifies }
    }
}
