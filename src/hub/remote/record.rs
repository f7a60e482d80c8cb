//! What hubs say to each other. A record is four bytes of length and a CBOR map with one key. The
//! record of a block is followed by the block's commands.
//!
//! Hubs of different releases read these. Add records and optional fields, which older hubs skip,
//! and never change a serialized name.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use crate::hub::delivery::{Delivery, DeliveryResult, Offer};
use crate::hub::queue::{Endpoints, MessageHeader, Subscriptions};
use crate::hub::session::Profile;
use crate::protocol::payload::Bytes;
use crate::protocol::send::{CardId, Flags, MessageId};
use crate::protocol::{Abilities, Address, ClientId, KeyId, SizeClass};

const PREFIX: usize = size_of::<u32>();

/// Room for the largest payload that a hub can be set to carry, with a whole hub's ids beside it.
const LARGEST: usize = 96 << 20;

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(super) enum Record {
    /// A client is new, or has changed.
    Profile(ProfileRecord),
    Left(ClientId),
    /// The version of the sending hub's profiles so far. It asks for `Applied` with the same number.
    #[serde(rename = "mark")]
    Version(u64),
    #[serde(rename = "seen")]
    Applied(u64),
    #[serde(rename = "parcel")]
    Block(ForwardedBlock),
    /// The result of the block with this serial number.
    Report(u32, DeliveryResult),
    /// The bytes queued for a group member that has fallen behind, or 0 once it has caught up.
    Backlog(ClientId, usize),
    /// The first record of a link. A hub of release 0.1.0 does not send it.
    Features(Features),
}

/// What a hub can take that one of release 0.1.0 cannot.
#[derive(Serialize, Deserialize)]
pub(super) struct Features {
    /// An endpoint's name may hold a colon. A hub that does not know this restarts the link at such an address.
    #[serde(default)]
    pub(super) colons: bool,
}

/// A [`Profile`] as hubs send it.
#[derive(Serialize, Deserialize)]
pub(super) struct ProfileRecord {
    id: ClientId,
    key: Option<KeyId>,
    #[serde(rename = "holds_since")]
    key_registered_at: Option<u64>,
    /// True for `Abilities::SPOT`, and false for `Abilities::NATIVE`. Any further set needs a field of its
    /// own.
    spot: bool,
    #[serde(rename = "reception", with = "SubscriptionsRecord")]
    subscriptions: Subscriptions,
    groups: BTreeSet<Box<str>>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    id_card: Option<Bytes>,
    #[serde(default, skip_serializing_if = "String::is_empty")]
    name: String,
    /// With spaces between them.
    #[serde(default, skip_serializing_if = "String::is_empty")]
    roles: String,
}

#[derive(Serialize, Deserialize)]
#[serde(remote = "Subscriptions")]
enum SubscriptionsRecord {
    #[serde(rename = "Absent")]
    None,
    Core,
    #[serde(rename = "Full")]
    Endpoints(Box<Endpoints>),
    #[serde(rename = "Spot")]
    AllEndpoints,
}

impl From<Profile> for ProfileRecord {
    fn from(
        Profile { id, key, name, roles, key_registered_at, abilities, id_card, subscriptions, groups }: Profile,
    ) -> Self {
        let id_card = id_card.map(|card| Bytes(card.to_vec()));
        Self {
            id,
            key,
            name,
            roles,
            key_registered_at,
            spot: abilities == Abilities::SPOT,
            subscriptions,
            groups,
            id_card,
        }
    }
}

impl From<ProfileRecord> for Profile {
    fn from(
        ProfileRecord { id, key, name, roles, key_registered_at, spot, subscriptions, groups, id_card }: ProfileRecord,
    ) -> Self {
        let abilities = if spot { Abilities::SPOT } else { Abilities::NATIVE };
        Self {
            id,
            key,
            name,
            roles,
            key_registered_at,
            abilities,
            id_card: id_card.map(|card| card.0.into()),
            subscriptions,
            groups,
        }
    }
}

/// An [`Offer`] as hubs send it: a block for some of the receiving hub's clients.
#[derive(Serialize, Deserialize)]
pub(super) struct ForwardedBlock {
    /// The report repeats this.
    pub(super) serial: u32,
    pub(super) from: ClientId,
    to: Vec<ClientId>,
    address: Option<String>,
    flags: Flags,
    card: Option<CardId>,
    size: SizeClass,
    ids: Vec<MessageId>,
    /// In milliseconds.
    wait: u32,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    skips_stalled: bool,
    ttl: u32,
    pub(super) weight: u64,
}

impl ForwardedBlock {
    /// The caller must set `serial`.
    pub(super) fn new(from: ClientId, offer: &Offer<'_>) -> Self {
        let MessageHeader { ref address, flags, card, size } = *offer.header;
        Self {
            serial: 0,
            from,
            to: offer.to.to_vec(),
            address: address.as_ref().map(Address::to_string),
            flags,
            card,
            size,
            ids: offer.ids.to_vec(),
            wait: offer.wait.as_millis() as u32,
            skips_stalled: offer.skips_stalled,
            ttl: offer.ttl,
            weight: offer.block.weight(),
        }
    }

    /// The delivery at the receiving hub. Its only frame id is the serial number.
    pub(super) fn into_delivery(self) -> Result<Delivery, &'static str> {
        let Self { serial, to, address, flags, card, size, ids, wait, skips_stalled, ttl, .. } = self;
        let address =
            address.map(|address| address.parse()).transpose().map_err(|_| "it sent a malformed address")?;
        if !ids.is_empty() && to.len() > 1 {
            return Err("it sent a request or a response to several recipients");
        }
        let header = MessageHeader { address, flags, card, size };
        Ok(Delivery {
            header,
            frame_ids: vec![serial],
            ids,
            wait,
            skips_stalled,
            ttl,
            to,
            ..Delivery::default()
        })
    }
}

impl Record {
    pub(super) fn encode(&self) -> Vec<u8> {
        self.encode_before(&[])
    }

    /// All but the `tail`, which the caller writes next.
    pub(super) fn encode_before(&self, tail: &[u8]) -> Vec<u8> {
        let mut bytes = Vec::with_capacity(256);
        bytes.extend([0; PREFIX]);
        let _a_vec_takes_every_write = ciborium::into_writer(self, &mut bytes);
        let len = (bytes.len() - PREFIX + tail.len()) as u32;
        bytes[..PREFIX].copy_from_slice(&len.to_be_bytes());
        bytes
    }

    /// Takes the bytes of the next record, if it is whole.
    pub(super) fn take<'a>(input: &mut &'a [u8]) -> Result<Option<&'a [u8]>, &'static str> {
        let Some((len, rest)) = input.split_first_chunk() else { return Ok(None) };
        let len = Some(u32::from_be_bytes(*len) as usize)
            .filter(|&len| len <= LARGEST)
            .ok_or("it sent a record that is too large")?;
        Ok(rest.split_at_checked(len).map(|(record, rest)| {
            *input = rest;
            record
        }))
    }

    /// The record and its tail. `None` for one that this release does not know.
    pub(super) fn decode(mut bytes: &[u8]) -> Option<(Self, &[u8])> {
        Some((ciborium::from_reader(&mut bytes).ok()?, bytes))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::hex;

    #[test]
    fn the_records_of_the_first_release_are_read_and_written() {
        for line in include_str!("../../../tests/fixtures/0.1.0/records.hex")
            .lines()
            .filter(|line| !line.starts_with('#'))
        {
            let bytes = hex(line);
            let (record, tail) = Record::decode(Record::take(&mut &bytes[..]).unwrap().unwrap()).expect(line);
            assert_eq!([&record.encode_before(tail)[..], tail].concat(), bytes);
        }
    }
}
