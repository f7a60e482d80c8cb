//! Which messages a client receives: its open endpoints, and its card.

use serde::{Deserialize, Serialize};

use super::header::MessageHeader;
use crate::hub::refusal::Refusal;
use crate::protocol::payload::Bytes;
use crate::protocol::send::{CardId, Flags, card_id};
use crate::protocol::{Abilities, SizeClass, Status};

#[derive(Clone, Default)]
pub(crate) enum Subscriptions {
    /// The client is not admitted yet, or cannot receive before its hello. Senders are told that it does
    /// not exist.
    #[default]
    None,
    /// It has not said hello, and receives only what a core relay can carry.
    Core,
    /// It receives at the endpoints that it has opened.
    Endpoints(Box<Endpoints>),
    /// It receives at every endpoint without opening it.
    AllEndpoints,
}

/// Hubs send this to each other, so the serialized names are fixed.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct Endpoints {
    /// Each open endpoint's name, and whether it answers requests.
    open: Vec<(Box<str>, bool)>,
    /// The client's current card: the public key that senders seal to.
    card: Option<Bytes>,
    /// The ids of the current card and the previous one. Messages sealed to either are accepted.
    card_ids: [Option<CardId>; 2],
}

impl Endpoints {
    pub(crate) fn is_open(&self, endpoint: &str) -> bool {
        self.open.iter().any(|(open, _)| **open == *endpoint)
    }

    pub(crate) fn count(&self) -> usize {
        self.open.len()
    }

    pub(crate) fn card_len(&self) -> usize {
        self.card.as_ref().map_or(0, |card| card.0.len())
    }

    pub(crate) fn open(&mut self, endpoint: &str, serving: bool) {
        self.shut(endpoint);
        self.open.push((endpoint.into(), serving));
    }

    pub(crate) fn shut(&mut self, endpoint: &str) {
        self.open.retain(|(open, _)| **open != *endpoint);
    }

    pub(crate) fn publish(&mut self, card: &[u8]) {
        (self.card_ids, self.card) = ([Some(card_id(card)), self.card_ids[0]], Some(Bytes(card.into())));
    }
}

impl Subscriptions {
    /// What a client receives once it is admitted, until it opens an endpoint.
    pub(crate) fn initial(abilities: &Abilities, has_said_hello: bool) -> Self {
        match has_said_hello {
            false if abilities.receives_before_hello => Self::Core,
            false => Self::None,
            true if abilities.receives_at_every_endpoint => Self::AllEndpoints,
            true => Self::Endpoints(Box::default()),
        }
    }

    /// Checks that the client receives this kind of message at this endpoint.
    pub(super) fn check_receives(
        &self,
        header: &MessageHeader,
        abilities: &Abilities,
    ) -> Result<(), Refusal> {
        let unsupported = |why| Err(Refusal(Status::UNSUPPORTED, why));
        match self {
            Self::None => Err(Refusal::ABSENT),
            _ if let Some((largest, why)) = abilities.size_limit
                && header.size > largest =>
            {
                Err(Refusal(Status::TOO_LONG, why))
            }
            _ if let Some(why) = abilities.cannot_confirm
                && header.flags.has(Flags::CONFIRM) =>
            {
                unsupported(why)
            }
            Self::AllEndpoints => Ok(()),
            _ if header.flags.has(Flags::RESPONSE) => Ok(()),
            Self::Core if header.flags.has(Flags::REQUEST) || !header.endpoint().is_empty() => Err(Refusal(
                Status::NO_SERVICE,
                "the recipient speaks only the core commands, and serves nothing",
            )),
            Self::Core if header.flags.has(Flags::CONFIRM) => {
                unsupported("the recipient speaks only the core commands, and cannot confirm")
            }
            Self::Core if header.size != SizeClass::Small => {
                unsupported("the recipient speaks only the core commands, and takes 1024 bytes at most")
            }
            Self::Core => Ok(()),
            Self::Endpoints(endpoints) => {
                match endpoints.open.iter().find(|(open, _)| **open == *header.endpoint()) {
                    Some((_, serving)) if *serving || !header.flags.has(Flags::REQUEST) => Ok(()),
                    _ if header.flags.has(Flags::REQUEST) => {
                        Err(Refusal(Status::NO_SERVICE, "nobody serves that endpoint"))
                    }
                    _ => Err(Refusal(Status::NO_SERVICE, "nobody receives at that endpoint")),
                }
            }
        }
    }

    /// Checks that the client could decrypt the message, if it is sealed.
    pub(super) fn check_can_open(
        &self,
        header: &MessageHeader,
        abilities: &Abilities,
    ) -> Result<(), Refusal> {
        match self {
            _ if header.flags.has(Flags::CLEAR | Flags::RESPONSE) => Ok(()),
            Self::Endpoints(endpoints)
                if header.card.is_some() && endpoints.card_ids.contains(&header.card) =>
            {
                Ok(())
            }
            _ if abilities.seals_without_cards && header.card.is_none() => Ok(()),
            Self::Endpoints(_) if header.card.is_some() => Err(Refusal(
                Status::STALE_CARD,
                "the recipient has restarted or changed its card; send the message again",
            )),
            _ => Err(Refusal(
                Status::UNSUPPORTED,
                "the recipient could not open it; send it in the clear, with flag 4",
            )),
        }
    }

    pub(crate) fn card(&self) -> Result<Vec<u8>, Refusal> {
        match self {
            Self::Endpoints(endpoints) if let Some(card) = &endpoints.card => Ok(card.0.clone()),
            _ => Err(Refusal(
                Status::UNSUPPORTED,
                "the recipient cannot open sealed messages; send in the clear",
            )),
        }
    }
}
