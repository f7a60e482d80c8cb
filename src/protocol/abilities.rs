//! What a client's own protocol lets it receive. The transport that translates for the client
//! declares this, so the hub needs to know no protocol but its own.

use serde::{Deserialize, Serialize};

use super::MAX_RELAY_BYTES;

/// The size of a payload, as far as it matters to what a client can receive.
/// Hubs send this to each other, so the serialized names are fixed.
#[derive(Clone, Copy, Debug, PartialEq, PartialOrd, Serialize, Deserialize)]
pub(crate) enum SizeClass {
    /// It fits in a core relay.
    #[serde(rename = "Relay")]
    Small,
    /// Its length fits in 16 bits.
    #[serde(rename = "Spot")]
    Medium,
    Large,
}

impl SizeClass {
    pub(crate) fn of(payload: &[u8]) -> Self {
        match payload.len() {
            ..=MAX_RELAY_BYTES => Self::Small,
            len if len <= u16::MAX.into() => Self::Medium,
            _ => Self::Large,
        }
    }
}

#[derive(Debug, PartialEq)]
pub(crate) struct Abilities {
    /// Before its hello, it receives as a core client does. If not, it receives nothing until then.
    pub(crate) receives_before_hello: bool,
    /// It receives at every endpoint, and need not open any.
    pub(crate) receives_at_every_endpoint: bool,
    /// It has its own end-to-end encryption, so it takes sealed messages that name no card.
    pub(crate) seals_without_cards: bool,
    /// It may respond to a message that went to another connection with its key.
    pub(crate) responds_for_its_key: bool,
    /// Its transport makes a copy of each message, which the memory budget must count.
    pub(crate) copies_messages: bool,
    /// The largest payloads that it takes, and what the sender of a larger one is told.
    pub(crate) size_limit: Option<(SizeClass, &'static str)>,
    /// If it cannot confirm a message, what a sender that asks for confirmation is told.
    pub(crate) cannot_confirm: Option<&'static str>,
}

impl Abilities {
    /// A client of the hub's own protocol.
    pub(crate) const NATIVE: &Self = &Self {
        receives_before_hello: true,
        receives_at_every_endpoint: false,
        seals_without_cards: false,
        responds_for_its_key: false,
        copies_messages: false,
        size_limit: None,
        cannot_confirm: None,
    };

    pub(crate) const SPOT: &Self = &Self {
        receives_before_hello: false,
        receives_at_every_endpoint: true,
        seals_without_cards: true,
        responds_for_its_key: true,
        copies_messages: true,
        size_limit: Some((SizeClass::Medium, "a Spot client takes 65535 bytes at most")),
        cannot_confirm: Some("a Spot client cannot confirm"),
    };
}

impl Default for &Abilities {
    fn default() -> Self {
        Abilities::NATIVE
    }
}
