//! Which messages a connection takes.

use serde::{Deserialize, Serialize};

use crate::protocol::payload::Bytes;
use crate::protocol::post::{CardId, Flags, card_id};
use crate::protocol::{Address, MAX_RELAY_BYTES, Status, spot};

/// A status other than `SUCCESS`, and the reason for people.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Refusal(pub(super) Status, pub(super) &'static str);

impl Refusal {
    pub(super) const ABSENT: Self = Self(Status::INVALID_ID, "nobody has that address");
    pub(super) const FULL: Self = Self(Status::NO_BUFFER, "the recipient's queue is full");
    /// The queue is full, and its client has taken nothing from it for seconds.
    pub(super) const STOPPED: Self =
        Self(Status::NO_BUFFER, "the recipient's queue is full, and it has stopped reading");
    /// There would be room, but for what other clients hold.
    pub(super) const HUB_SHORT: Self = Self(Status::NO_BUFFER, "the hub is short of memory");
    pub(super) const CLOSING: Self = Self(Status::CONNECTION_ERROR, "the recipient is leaving");
}

/// What a message asks of its recipient.
#[derive(Clone, Debug, PartialEq)]
pub(super) struct Needs {
    /// `None` for a core relay.
    pub(super) address: Option<Address>,
    pub(super) flags: Flags,
    pub(super) card: Option<CardId>,
    pub(super) size: Size,
}

/// The smallest kind of message that a payload fits in.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) enum Size {
    Relay,
    Spot,
    Large,
}

impl Size {
    pub(super) fn of(payload: &[u8]) -> Self {
        match payload.len() {
            ..=MAX_RELAY_BYTES => Self::Relay,
            len if len <= spot::MAX_BODY => Self::Spot,
            _ => Self::Large,
        }
    }
}

impl Default for Needs {
    fn default() -> Self {
        Self::RELAY
    }
}

impl Needs {
    pub(super) const RELAY: Self = Self { address: None, flags: Flags::CLEAR, card: None, size: Size::Relay };

    pub(super) fn endpoint(&self) -> &str {
        self.address.as_ref().map_or("", Address::endpoint)
    }
}

/// Hubs send this to each other, so its names are fixed.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) enum Reception {
    /// Not admitted, and so not there as far as others can tell.
    #[default]
    Absent,
    /// It has not said hello.
    Core,
    Full(Box<Endpoints>),
    /// It takes messages at every endpoint, and has its own way of sealing.
    Spot,
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct Endpoints {
    /// Each with whether it answers requests.
    open: Vec<(Box<str>, bool)>,
    card: Option<Bytes>,
    /// That card's, and the one before it.
    card_ids: [Option<CardId>; 2],
}

impl Endpoints {
    pub(super) fn is_open(&self, endpoint: &str) -> bool {
        self.open.iter().any(|(open, _)| **open == *endpoint)
    }

    pub(super) fn count(&self) -> usize {
        self.open.len()
    }

    pub(super) fn card_len(&self) -> usize {
        self.card.as_ref().map_or(0, |card| card.0.len())
    }

    pub(super) fn open(&mut self, endpoint: &str, serving: bool) {
        self.shut(endpoint);
        self.open.push((endpoint.into(), serving));
    }

    pub(super) fn shut(&mut self, endpoint: &str) {
        self.open.retain(|(open, _)| **open != *endpoint);
    }

    pub(super) fn publish(&mut self, card: &[u8]) {
        (self.card_ids, self.card) = ([Some(card_id(card)), self.card_ids[0]], Some(Bytes(card.into())));
    }
}

impl Reception {
    /// Whether the message is for this connection, leaving aside whether it could open it.
    pub(super) fn receives(&self, needs: &Needs) -> Result<(), Refusal> {
        let unsupported = |why| Err(Refusal(Status::UNSUPPORTED, why));
        match self {
            Self::Absent => Err(Refusal::ABSENT),
            Self::Spot if needs.size == Size::Large => {
                Err(Refusal(Status::TOO_LONG, "a Spot client takes 65535 bytes at most"))
            }
            Self::Spot if needs.flags.has(Flags::CONFIRM) => unsupported("a Spot client cannot confirm"),
            Self::Spot => Ok(()),
            _ if needs.flags.has(Flags::RESPONSE) => Ok(()),
            Self::Core if needs.flags.has(Flags::REQUEST) || !needs.endpoint().is_empty() => Err(Refusal(
                Status::NO_SERVICE,
                "the recipient speaks only the core commands, and serves nothing",
            )),
            Self::Core if needs.flags.has(Flags::CONFIRM) => {
                unsupported("the recipient speaks only the core commands, and cannot confirm")
            }
            Self::Core if needs.size != Size::Relay => {
                unsupported("the recipient speaks only the core commands, and takes 1024 bytes at most")
            }
            Self::Core => Ok(()),
            Self::Full(endpoints) => {
                match endpoints.open.iter().find(|(open, _)| **open == *needs.endpoint()) {
                    Some((_, serving)) if *serving || !needs.flags.has(Flags::REQUEST) => Ok(()),
                    _ if needs.flags.has(Flags::REQUEST) => {
                        Err(Refusal(Status::NO_SERVICE, "nobody serves that endpoint"))
                    }
                    _ => Err(Refusal(Status::NO_SERVICE, "nobody receives at that endpoint")),
                }
            }
        }
    }

    pub(super) fn takes(&self, needs: &Needs) -> Result<(), Refusal> {
        self.receives(needs)?;
        match self {
            _ if needs.flags.has(Flags::CLEAR | Flags::RESPONSE) => Ok(()),
            Self::Full(endpoints) if needs.card.is_some() && endpoints.card_ids.contains(&needs.card) => {
                Ok(())
            }
            Self::Spot if needs.card.is_none() => Ok(()),
            Self::Full(_) if needs.card.is_some() => Err(Refusal(
                Status::STALE_CARD,
                "another connection now receives there; send the message again",
            )),
            _ => Err(Refusal(
                Status::UNSUPPORTED,
                "the recipient could not open it; send it in the clear, with flag 4",
            )),
        }
    }

    pub(super) fn card(&self) -> Result<Vec<u8>, Refusal> {
        match self {
            Self::Full(endpoints) if let Some(card) = &endpoints.card => Ok(card.0.clone()),
            _ => Err(Refusal(
                Status::UNSUPPORTED,
                "the recipient cannot open sealed messages; send in the clear (--clear)",
            )),
        }
    }
}
