//! The fields of a message that decide who can receive it.

use crate::protocol::send::{CardId, Flags};
use crate::protocol::{Address, SizeClass};

/// All the messages of one block have the same header.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct MessageHeader {
    /// `None` for a core relay, which names its recipients by number.
    pub(crate) address: Option<Address>,
    pub(crate) flags: Flags,
    /// The card that the payload is sealed to.
    pub(crate) card: Option<CardId>,
    pub(crate) size: SizeClass,
}

impl Default for MessageHeader {
    fn default() -> Self {
        Self::RELAY
    }
}

impl MessageHeader {
    pub(crate) const RELAY: Self =
        Self { address: None, flags: Flags::CLEAR, card: None, size: SizeClass::Small };

    pub(crate) fn endpoint(&self) -> &str {
        self.address.as_ref().map_or("", Address::endpoint)
    }

    pub(crate) fn group(&self) -> Option<&str> {
        self.address.as_ref().and_then(Address::group)
    }

    pub(crate) fn is_response(&self) -> bool {
        self.flags.has(Flags::RESPONSE)
    }
}
