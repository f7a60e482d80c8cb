//! The records of the log: what one hub asks all hubs to do to their indexes.
//!
//! They are stored in the postcard format, which has no names. The order of fields and variants is part of the format.

use serde::{Deserialize, Serialize};

use crate::hub::Principal;
use crate::protocol::KeyId;
use crate::store::message::{Attempts, MailboxId};
use crate::store::settings::Settings;
use crate::store::time::millis;

/// The format of records and snapshots, and of the rules by which records are applied.
pub(crate) const FORMAT: u8 = 1;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Record {
    pub(crate) hub: u16,
    /// It rises each time that the hub starts, or gives up on its unanswered records.
    pub(crate) session: u64,
    /// It counts a session's records from 1. A record takes effect only if it is the next one, so each can be
    /// sent any number of times.
    pub(crate) number: u64,
    /// The hub needs the log from this position on.
    pub(crate) needs: u64,
    /// Its body goes on in the session's next record.
    pub(crate) is_continued: bool,
    pub(crate) ops: Vec<Op>,
}

/// A record as JetStream has stored it.
#[derive(Clone, Debug)]
pub(crate) struct Logged {
    pub(crate) mark: Mark,
    /// About what it takes in the stream.
    pub(crate) size: u64,
    pub(crate) has_body: bool,
    /// `None` for a message that no hub has written.
    pub(crate) record: Option<Record>,
}

/// A place in the log. The time tells it from the same position in a log that has been replaced.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Mark {
    /// The stream's sequence number.
    pub(crate) position: u64,
    /// JetStream's time of storing, since 1970.
    pub(crate) nanoseconds: u64,
}

/// A [`KeyId`] as its 32 bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub(crate) struct Key([u8; 32]);

/// A mailbox's address.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(crate) struct Name {
    pub(crate) owner: Key,
    pub(crate) endpoint: Box<str>,
}

/// What an owner had brought when it last opened a mailbox.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Roles {
    pub(crate) brought: Option<Box<str>>,
    pub(crate) has_token: bool,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) enum Op {
    /// It only marks a moment in the log.
    Nothing,
    /// The first secret in the log is the one that counts.
    Start {
        secret: [u8; 16],
    },
    Stop,
    Configure(Settings),
    /// The hub has applied its access rules to the mailbox as it was with that many changes of roles.
    Keep {
        mailbox: MailboxId,
        role_changes: u8,
        is_sealed: bool,
        message: NewMessage,
    },
    KeepForGroup {
        group: Box<str>,
        endpoint: Box<str>,
        sender: Option<Key>,
        message: NewMessage,
    },
    Open {
        name: Name,
        card: Option<Vec<u8>>,
        roles: Roles,
        /// The groups that the owner leaves along with taking these roles.
        forbidden: Vec<Box<str>>,
        client: u64,
    },
    /// Lists a connection again, which had been dropped because its hub was silent.
    Attach {
        mailbox: MailboxId,
        client: u64,
        opened: u64,
    },
    Close {
        mailbox: MailboxId,
        client: u64,
    },
    /// It does nothing if the mailbox has been opened after the position `as_of`.
    SetRoles {
        name: Name,
        roles: Roles,
        forbidden: Vec<Box<str>>,
        as_of: u64,
    },
    /// Each of these has been delivered once more.
    Tried {
        mailbox: MailboxId,
        seqs: Vec<i64>,
    },
    Done {
        mailbox: MailboxId,
        seqs: Vec<i64>,
    },
    Fail {
        mailbox: MailboxId,
        seq: i64,
        client: u64,
        revision: u64,
        sender_tag: Option<i64>,
        for_good: bool,
    },
    /// The message could not be read from the body that starts at this position.
    Damaged {
        mailbox: MailboxId,
        seq: i64,
        position: u64,
    },
    /// The hub has checked it against the roles that the owner had at the position `as_of`.
    Join {
        owner: Key,
        group: Box<str>,
        most: u32,
        as_of: u64,
    },
    Leave {
        owner: Key,
        group: Box<str>,
        is_expelled: bool,
    },
    Purge(Name),
    Retry(Name),
    Delete {
        name: Name,
        by_owner: bool,
    },
    /// This record's body takes the place of that one. It has only the messages that are still wanted.
    Moved {
        body: u64,
    },
    Cleaned(Cleaned),
    Import {
        source: Source,
        item: Box<Imported>,
    },
}

/// What the index needs of a message. The rest is in the record's body.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct NewMessage {
    /// Its number in the body.
    pub(crate) slot: u16,
    pub(crate) sender_tag: i64,
    /// The keyed hashes of the sender with this message's id, and with that of the one which it must follow.
    pub(crate) id: [u8; 8],
    pub(crate) after: Option<[u8; 8]>,
    pub(crate) cost: i32,
    /// In milliseconds.
    pub(crate) keep: i64,
    pub(crate) notify: Option<Box<Notify>>,
}

/// Where to tell a sender what has become of the message with this id.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Notify {
    pub(crate) mailbox: Name,
    pub(crate) id: [u8; 16],
}

/// What has been deleted from the log.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Cleaned {
    pub(crate) snapshot: SnapshotInfo,
    /// The records with no body before this position, all records before that one, and these.
    pub(crate) bare_below: u64,
    pub(crate) all_below: u64,
    pub(crate) others: Vec<u64>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct SnapshotInfo {
    /// It has the effect of every record up to this one.
    pub(crate) position: u64,
    pub(crate) uptime: i64,
    pub(crate) len: u64,
    pub(crate) written: Written,
}

/// The bytes that have ever been written to the log: in all records, and in those with no body.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Written {
    pub(crate) all: u64,
    pub(crate) bare: u64,
}

/// A file of mail that is imported.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Source {
    /// It tells this file from every other, and from itself at another time.
    pub(crate) id: u64,
    /// Its messages have lower numbers than this.
    pub(crate) end: i64,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) enum Imported {
    Mailbox {
        name: Name,
        card: Option<Vec<u8>>,
        roles: Roles,
    },
    Member {
        owner: Key,
        group: Box<str>,
    },
    /// All the file's mailboxes and members have come.
    EndOfMailboxes,
    /// `seq` is its number in the file. A message to a large group comes in several parts, each with some of its
    /// copies.
    Message {
        seq: i64,
        part: u32,
        message: NewMessage,
        is_shared: bool,
        is_recent: bool,
        copies: Vec<(Name, Attempts)>,
    },
}

impl Record {
    /// Whether a hub could have written it. With larger numbers than these, the index's sums could overflow.
    pub(crate) fn is_sound(&self) -> bool {
        const LARGE: i64 = 1 << 45;
        let is_sound = |message: &NewMessage| message.cost > 0 && (-LARGE..LARGE).contains(&message.keep);
        self.session < 1 << 62
            && self.ops.iter().all(|op| match op {
                Op::Configure(Settings {
                    size,
                    total_size,
                    mailboxes,
                    keep,
                    repeat_window,
                    abandoned_after,
                }) => {
                    let times = [*keep, *repeat_window, *abandoned_after].map(millis);
                    [*size, *total_size, *mailboxes as i64]
                        .iter()
                        .chain(&times)
                        .all(|value| (0..LARGE).contains(value))
                }
                Op::Keep { message, .. } | Op::KeepForGroup { message, .. } => is_sound(message),
                Op::Import { source, item } => {
                    (1..1 << 61).contains(&source.end)
                        && if let Imported::Message { message, .. } = &**item {
                            is_sound(message)
                        } else {
                            true
                        }
                }
                _ => true,
            })
    }
}

impl From<KeyId> for Key {
    fn from(key: KeyId) -> Self {
        Self(*key.hash())
    }
}

impl Key {
    pub(crate) fn id(self) -> KeyId {
        KeyId::from_hash(self.0)
    }
}

impl Name {
    pub(crate) fn new(owner: KeyId, endpoint: &str) -> Self {
        Self { owner: owner.into(), endpoint: endpoint.into() }
    }

    pub(crate) fn address(&self) -> String {
        crate::store::message::mailbox_address(self.owner.id(), &self.endpoint)
    }
}

impl Roles {
    pub(crate) fn of(&self, owner: Key) -> Principal {
        Principal {
            brought_roles: self.brought.as_deref().map(Into::into),
            has_token: self.has_token,
            ..Principal::of_key(owner.id())
        }
    }
}

impl From<&Principal> for Roles {
    fn from(owner: &Principal) -> Self {
        Self { brought: owner.brought_roles.as_deref().map(Into::into), has_token: owner.has_token }
    }
}

/// Appends a value in the postcard format.
pub(crate) fn append(value: &impl Serialize, out: &mut Vec<u8>) {
    // It fails only for a sequence of unknown length, and no type here has one.
    *out = postcard::to_extend(value, std::mem::take(out)).unwrap_or_default();
}

/// Gives a value with the format's number before it.
pub(crate) fn encode(value: &impl Serialize) -> Vec<u8> {
    let mut bytes = vec![FORMAT];
    append(value, &mut bytes);
    bytes
}

/// `None` for anything but a whole value. The error is the number of a later format.
pub(crate) fn decode<T: serde::de::DeserializeOwned>(bytes: &[u8]) -> Result<Option<T>, u8> {
    match bytes.split_first() {
        Some((&FORMAT, value)) => Ok(postcard::from_bytes(value).ok()),
        Some((&later, _)) if later > FORMAT => Err(later),
        _ => Ok(None),
    }
}
