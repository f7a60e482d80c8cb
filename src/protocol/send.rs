//! Addressed messages: the commands that send and deliver them, and their flags.

use serde::{Deserialize, Serialize};

use super::lists::Failures;
use super::payload::{self, Bytes};
use super::{ClientId, Status, lists};

/// Chosen by the sender, and repeated by a response.
pub(crate) type MessageId = Bytes<[u8; 16]>;

/// Names one of a recipient's encryption cards.
pub(crate) type CardId = Bytes<[u8; 8]>;

/// What sealing may add to a payload.
pub(crate) const SEALING_ALLOWANCE: usize = 512;

pub(crate) const LARGEST_CARD: usize = 2048;

/// How long a message may wait for room, and how long for its response, in milliseconds.
pub(crate) const LONGEST_WAIT: u32 = 3_600_000;

/// The credit that an indication takes, where `bytes` is the length of its payload.
pub(crate) const fn weight(bytes: usize) -> u64 {
    bytes as u64 + 256
}

pub(crate) fn card_id(card: &[u8]) -> CardId {
    let hash = aws_lc_rs::digest::digest(&aws_lc_rs::digest::SHA256, card);
    Bytes(hash.as_ref().first_chunk().copied().unwrap_or_default())
}

/// The first three are Spot's.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(transparent)]
pub(crate) struct Flags(pub(crate) u8);

impl Flags {
    pub(crate) const NONE: Self = Self(0);
    pub(crate) const RESPONSE: Self = Self(1);
    /// The payload is the text of an error.
    pub(crate) const ERROR: Self = Self(2);
    /// The payload is not sealed.
    pub(crate) const CLEAR: Self = Self(4);
    /// The recipient's program is to answer.
    pub(crate) const REQUEST: Self = Self(8);
    /// The recipient's library is to answer once its program has taken the message.
    pub(crate) const CONFIRM: Self = Self(16);
    /// To any one member of a group, and not to all.
    pub(crate) const ANY: Self = Self(32);
    pub(crate) const ALL: Self = Self(63);

    /// Whether any of `flags` is set.
    pub(crate) fn has(self, flags: Self) -> bool {
        self.0 & flags.0 != 0
    }

    pub(crate) fn when(self, condition: bool) -> Self {
        if condition { self } else { Self::NONE }
    }
}

impl std::ops::BitOr for Flags {
    type Output = Self;

    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}

pub(super) fn is_default<T: Default + PartialEq>(value: &T) -> bool {
    *value == T::default()
}

/// With `&str` and `&[u8]` it borrows from a frame or from its sender.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(bound(deserialize = "Text: Deserialize<'de> + Default, Data: TryFrom<Vec<u8>> + Default"))]
#[serde(bound(serialize = "Text: Serialize + Default + PartialEq, Data: AsRef<[u8]>"))]
pub(crate) struct SendRequest<Text = String, Data = Vec<u8>> {
    #[serde(rename = "dst")]
    pub(crate) to: Text,
    #[serde(rename = "mid", default, skip_serializing_if = "is_default")]
    pub(crate) id: MessageId,
    #[serde(rename = "flg", default)]
    pub(crate) flags: Flags,
    /// Milliseconds that it may wait for room.
    #[serde(rename = "wai", default, skip_serializing_if = "is_default")]
    pub(crate) wait: u32,
    /// It does not wait for a member of a group that has stopped reading.
    #[serde(rename = "skp", default, skip_serializing_if = "is_default")]
    pub(crate) skips_stalled: bool,
    /// Milliseconds for which it can be answered. With 0 it cannot.
    #[serde(default, skip_serializing_if = "is_default")]
    pub(crate) ttl: u32,
    /// The card that it is sealed to.
    #[serde(rename = "crd", default, skip_serializing_if = "is_default")]
    pub(crate) card: Option<CardId>,
    /// The sender's own endpoint.
    #[serde(rename = "ret", default, skip_serializing_if = "is_default")]
    pub(crate) return_to: Text,
    /// Its receipt may be held back, if that says `SUCCESS`.
    #[serde(rename = "laz", default, skip_serializing_if = "is_default")]
    pub(crate) is_lazy: bool,
    #[serde(rename = "msg", default)]
    pub(crate) payload: Bytes<Data>,
}

pub(crate) type SendRequestRef<'a> = SendRequest<&'a str, &'a [u8]>;

impl SendRequest {
    pub(crate) fn borrow(&self) -> SendRequestRef<'_> {
        let Self { id, flags, wait, skips_stalled, ttl, card, is_lazy, .. } = *self;
        SendRequestRef {
            to: &self.to,
            id,
            flags,
            wait,
            skips_stalled,
            ttl,
            card,
            return_to: &self.return_to,
            is_lazy,
            payload: Bytes(&self.payload.0),
        }
    }
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct SendResponse {
    #[serde(rename = "sta")]
    pub(crate) status: Status,
    #[serde(rename = "cnt")]
    pub(crate) reached: u64,
    /// The members of a group that were not reached.
    #[serde(
        rename = "csm",
        default,
        skip_serializing_if = "is_default",
        deserialize_with = "lists::failures"
    )]
    pub(crate) failures: Failures,
    #[serde(rename = "txt", default, skip_serializing_if = "is_default")]
    pub(crate) text: String,
}

/// Empty text stands for an absent field.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(bound(deserialize = "Text: Deserialize<'de> + Default, Data: TryFrom<Vec<u8>> + Default"))]
#[serde(bound(serialize = "Text: Serialize + Default + PartialEq, Data: AsRef<[u8]>"))]
pub(crate) struct MessageIndication<Text = String, Data = Vec<u8>> {
    #[serde(rename = "src")]
    pub(crate) from: ClientId,
    /// The sender's `k.` address.
    #[serde(default, skip_serializing_if = "is_default")]
    pub(crate) key: Text,
    #[serde(rename = "ret", default, skip_serializing_if = "is_default")]
    pub(crate) return_to: Text,
    #[serde(rename = "grp", default, skip_serializing_if = "is_default")]
    pub(crate) group: Text,
    #[serde(rename = "ept", default, skip_serializing_if = "is_default")]
    pub(crate) endpoint: Text,
    #[serde(default, skip_serializing_if = "is_default")]
    pub(crate) ttl: u32,
    #[serde(rename = "flg", default)]
    pub(crate) flags: Flags,
    #[serde(rename = "mid", default, skip_serializing_if = "is_default")]
    pub(crate) id: MessageId,
    #[serde(rename = "msg", default)]
    pub(crate) payload: Bytes<Data>,
}

pub(crate) type MessageRef<'a> = MessageIndication<&'a str, &'a [u8]>;

impl<'a> MessageRef<'a> {
    /// A core relay, seen as any other message.
    #[inline]
    pub(crate) fn relayed(from: ClientId, payload: &'a [u8]) -> Self {
        let (id, flags) = (Bytes::default(), Flags::CLEAR);
        Self {
            from,
            key: "",
            return_to: "",
            group: "",
            endpoint: "",
            ttl: 0,
            flags,
            id,
            payload: Bytes(payload),
        }
    }
}

impl MessageIndication {
    pub(crate) fn borrow(&self) -> MessageRef<'_> {
        let Self { from, ttl, flags, id, .. } = *self;
        let (key, return_to, group, endpoint) = (&*self.key, &*self.return_to, &*self.group, &*self.endpoint);
        MessageRef { from, key, return_to, group, endpoint, ttl, flags, id, payload: Bytes(&self.payload.0) }
    }
}

/// The response to a message will never come.
#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct FailureIndication {
    #[serde(rename = "mid")]
    pub(crate) id: MessageId,
    #[serde(rename = "sta")]
    pub(crate) status: Status,
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct CardRequest {
    #[serde(rename = "dst")]
    pub(crate) to: String,
    /// Look for a connection that answers requests.
    #[serde(rename = "req", default, skip_serializing_if = "is_default")]
    pub(crate) serving: bool,
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct CardResponse {
    #[serde(rename = "crd", with = "payload")]
    pub(crate) card: Vec<u8>,
}
