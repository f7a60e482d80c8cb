//! What hubs say to each other. A record is four bytes of length, a CBOR map with one key, and for
//! a parcel its commands.
//!
//! Hubs of different releases read these. So add records and optional fields, which older hubs
//! pass over, and change none.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use crate::hub::delivery::Outcome;
use crate::hub::reception::{Reception, Size};
use crate::protocol::post::{CardId, Flags, MessageId};
use crate::protocol::{ClientId, KeyId};

const PREFIX: usize = size_of::<u32>();

/// Room for the largest payload that a hub can be set to carry, with a whole hub's ids beside it.
const LARGEST: usize = 96 << 20;

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Record {
    Profile(Profile),
    Left(ClientId),
    /// Asks for `Seen`, once all before it is applied.
    Mark(u64),
    Seen(u64),
    Parcel(Parcel),
    Report(u32, Outcome),
    /// What is queued for a member of a group that is behind, or 0 once it has caught up.
    Backlog(ClientId, usize),
}

/// All that other hubs need to know of a client.
#[derive(Serialize, Deserialize)]
pub(crate) struct Profile {
    pub(crate) id: ClientId,
    pub(crate) key: Option<KeyId>,
    /// Since when messages to its key can reach it, in microseconds since 1970.
    pub(crate) holds_since: Option<u64>,
    pub(crate) spot: bool,
    pub(crate) reception: Reception,
    pub(crate) groups: BTreeSet<Box<str>>,
}

/// A block for some of the receiving hub's clients.
#[derive(Serialize, Deserialize)]
pub(crate) struct Parcel {
    /// Its report repeats this.
    pub(crate) serial: u32,
    pub(crate) from: ClientId,
    pub(crate) to: Vec<ClientId>,
    pub(crate) address: Option<String>,
    pub(crate) flags: Flags,
    pub(crate) card: Option<CardId>,
    pub(crate) size: Size,
    pub(crate) ids: Vec<MessageId>,
    pub(crate) wait: u32,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub(crate) skips_stalled: bool,
    pub(crate) ttl: u32,
    pub(crate) weight: u64,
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
