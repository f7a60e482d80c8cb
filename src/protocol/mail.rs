//! Mailboxes: the commands that keep a message, deliver it later, and mark it as done or failed.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::lists::{self, Failures};
use super::payload::Bytes;
use super::send::{Flags, MessageId, is_default};
use super::{KeyId, Status};

#[derive(Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct OpenMailboxRequest {
    #[serde(rename = "ept", default, skip_serializing_if = "is_default")]
    pub(crate) endpoint: String,
    /// The lasting card that senders seal to. Without it the mailbox keeps the one that it has.
    #[serde(rename = "crd", default, skip_serializing_if = "is_default")]
    pub(crate) card: Option<Bytes>,
    /// Each [`MailIndication`] repeats this, so that the client can tell it from mail that was sent before.
    #[serde(rename = "rev", default, skip_serializing_if = "is_default")]
    pub(crate) revision: u64,
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct DeleteMailboxRequest {
    #[serde(rename = "ept", default, skip_serializing_if = "is_default")]
    pub(crate) endpoint: String,
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct MailCardRequest {
    #[serde(rename = "dst")]
    pub(crate) to: String,
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct JoinLastingRequest {
    #[serde(rename = "grp")]
    pub(crate) group: String,
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct LeaveLastingRequest {
    #[serde(rename = "grp")]
    pub(crate) group: String,
}

/// With `&str` and `&[u8]` it borrows from a frame or from its sender.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(bound(deserialize = "Text: Deserialize<'de> + Default, Data: TryFrom<Vec<u8>> + Default"))]
#[serde(bound(serialize = "Text: Serialize + PartialEq, Data: AsRef<[u8]>"))]
pub(crate) struct KeepRequest<Text = String, Data = Vec<u8>> {
    #[serde(rename = "dst")]
    pub(crate) to: Text,
    #[serde(rename = "mid")]
    pub(crate) id: MessageId,
    #[serde(rename = "flg", default)]
    pub(crate) flags: Flags,
    /// Seconds to keep it.
    #[serde(rename = "kep", default, skip_serializing_if = "is_default")]
    pub(crate) keep: Option<u64>,
    /// It is refused unless the message with this id has been accepted.
    #[serde(rename = "aft", default, skip_serializing_if = "is_default")]
    pub(crate) after: Option<MessageId>,
    /// The endpoint of the sender's own mailbox that is told if the message is removed or set aside.
    #[serde(rename = "ntf", default, skip_serializing_if = "is_default")]
    pub(crate) notify: Option<Text>,
    #[serde(rename = "msg", default)]
    pub(crate) payload: Bytes<Data>,
}

pub(crate) type KeepRequestRef<'a> = KeepRequest<&'a str, &'a [u8]>;

impl KeepRequest {
    pub(crate) fn borrow(&self) -> KeepRequestRef<'_> {
        let Self { id, flags, keep, after, .. } = *self;
        let (notify, payload) = (self.notify.as_deref(), Bytes(&self.payload.0[..]));
        KeepRequestRef { to: &self.to, id, flags, keep, after, notify, payload }
    }
}

/// The `MS` that answers a [`KeepRequest`]. Any other `MS` decodes as one without the last three fields.
#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct KeepResponse {
    #[serde(rename = "sta")]
    pub(crate) status: Status,
    #[serde(rename = "cnt")]
    pub(crate) reached: u64,
    /// The members of a group that were not reached, and have no key.
    #[serde(
        rename = "csm",
        default,
        skip_serializing_if = "is_default",
        deserialize_with = "lists::failures"
    )]
    pub(crate) failures: Failures,
    #[serde(rename = "txt", default, skip_serializing_if = "is_default")]
    pub(crate) text: String,
    /// Every mailbox that has the message had it already.
    #[serde(rename = "dup", default, skip_serializing_if = "is_default")]
    pub(crate) repeat: bool,
    #[serde(rename = "ksm", default, skip_serializing_if = "is_default")]
    pub(crate) missed_keys: BTreeMap<KeyId, Status>,
    /// With `NO_BUFFER`: there may be room soon, because the owner is reading or the disk is only behind.
    #[serde(rename = "bsy", default, skip_serializing_if = "is_default")]
    pub(crate) busy: bool,
}

impl KeepResponse {
    pub(crate) fn new(status: Status, reached: u64) -> Self {
        let (failures, missed_keys) = Default::default();
        Self { status, reached, failures, text: String::new(), repeat: false, missed_keys, busy: false }
    }
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct DoneRequest {
    #[serde(rename = "ept", default, skip_serializing_if = "is_default")]
    pub(crate) endpoint: String,
    #[serde(rename = "seq")]
    pub(crate) sequence: Vec<u64>,
}

#[derive(Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct FailRequest {
    #[serde(rename = "ept", default, skip_serializing_if = "is_default")]
    pub(crate) endpoint: String,
    #[serde(rename = "seq")]
    pub(crate) sequence: u64,
    /// The message's [`MailIndication::sender_tag`], in case the message has gone from the mailbox meanwhile.
    #[serde(rename = "snd", default, skip_serializing_if = "is_default")]
    pub(crate) sender_tag: Option<u64>,
    /// The revision of the mail that is sent from now on.
    #[serde(rename = "rev", default, skip_serializing_if = "is_default")]
    pub(crate) revision: u64,
    /// Set it aside at once, and hold nothing back.
    #[serde(rename = "end", default, skip_serializing_if = "is_default")]
    pub(crate) for_good: bool,
}

/// Empty text and 0 stand for an absent field.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(bound(deserialize = "Text: Deserialize<'de> + Default, Data: TryFrom<Vec<u8>> + Default"))]
#[serde(bound(serialize = "Text: Serialize + Default + PartialEq, Data: AsRef<[u8]>"))]
pub(crate) struct MailIndication<Text = String, Data = Vec<u8>> {
    #[serde(rename = "seq")]
    pub(crate) sequence: u64,
    /// The sender's `k.` address.
    #[serde(default, skip_serializing_if = "is_default")]
    pub(crate) key: Text,
    #[serde(rename = "ept", default, skip_serializing_if = "is_default")]
    pub(crate) endpoint: Text,
    #[serde(rename = "grp", default, skip_serializing_if = "is_default")]
    pub(crate) group: Text,
    /// The sender's name and roles when it was accepted.
    #[serde(rename = "nam", default, skip_serializing_if = "is_default")]
    pub(crate) name: Text,
    #[serde(rename = "rol", default, skip_serializing_if = "is_default")]
    pub(crate) roles: Text,
    /// When the hub accepted it, in milliseconds since 1970.
    #[serde(rename = "at")]
    pub(crate) accepted_at: u64,
    #[serde(rename = "try")]
    pub(crate) tries: u32,
    #[serde(rename = "flg", default)]
    pub(crate) flags: Flags,
    #[serde(rename = "mid")]
    pub(crate) id: MessageId,
    /// It is the hub's notice of what became of the recipient's own message with this id.
    #[serde(rename = "ntc", default, skip_serializing_if = "is_default")]
    pub(crate) notice: Text,
    /// This and the next two are sent only to a client that has given a revision.
    #[serde(rename = "rev", default, skip_serializing_if = "is_default")]
    pub(crate) revision: u64,
    /// The same for all mail of one sender.
    #[serde(rename = "snd", default, skip_serializing_if = "is_default")]
    pub(crate) sender_tag: u64,
    /// Seconds until it expires, rounded up.
    #[serde(rename = "kep", default, skip_serializing_if = "is_default")]
    pub(crate) seconds_left: u64,
    #[serde(rename = "msg", default)]
    pub(crate) payload: Bytes<Data>,
}

pub(crate) type MailRef<'a> = MailIndication<&'a str, &'a [u8]>;

impl MailIndication {
    /// The values of `notice`.
    pub(crate) const EXPIRED: &str = "expired";
    pub(crate) const PURGED: &str = "purged";
    pub(crate) const SET_ASIDE: &str = "set_aside";

    pub(crate) fn borrow(&self) -> MailRef<'_> {
        let Self { sequence, accepted_at, tries, flags, id, revision, sender_tag, seconds_left, .. } = *self;
        let (key, endpoint, group, notice) = (&*self.key, &*self.endpoint, &*self.group, &*self.notice);
        let payload = Bytes(&self.payload.0[..]);
        MailRef {
            sequence,
            key,
            endpoint,
            group,
            name: &self.name,
            roles: &self.roles,
            accepted_at,
            tries,
            flags,
            id,
            notice,
            revision,
            sender_tag,
            seconds_left,
            payload,
        }
    }
}

/// Something has happened to a mailbox that the client opened with a revision.
#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct MailboxIndication {
    #[serde(rename = "ept", default, skip_serializing_if = "is_default")]
    pub(crate) endpoint: String,
    #[serde(rename = "why")]
    pub(crate) reason: String,
}

impl MailboxIndication {
    /// A newer connection gets the mail.
    pub(crate) const REPLACED: &str = "replaced";
    /// That connection has left, and this one may open the mailbox again.
    pub(crate) const FREE: &str = "free";
    /// The mail that has been sent ahead is gone, and the mailbox must be opened again.
    pub(crate) const PURGED: &str = "purged";
    pub(crate) const DELETED: &str = "deleted";
    pub(crate) const DENIED: &str = "denied";
}
