//! The packets of the Spot protocol (KarpelesLab/spotproto). One is one binary WebSocket message.
//!
//! ```
//! use bhub::protocol::spot::{Message, ToHub};
//!
//! let message = Message { recipient: "g.team".into(), flags: Message::CLEAR, ..Message::default() };
//! let packet = ToHub::Message(message);
//! assert_eq!(ToHub::parse(&packet.serialise()?)?, packet);
//! # Ok::<(), bhub::protocol::spot::Error>(())
//! ```

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::Encoding;
use super::payload::Bytes;
use super::send::is_default;
use crate::cbor::{Bounds, Scanner};

/// The most bytes in an address.
pub const MAX_ADDRESS: usize = 256;

/// The most bytes in a message's body.
pub const MAX_BODY: usize = 65_535;

/// The largest message, with every number at its longest.
pub(crate) const MAX_PACKET: usize = 1 + 16 + 3 * 10 + 2 * MAX_ADDRESS + MAX_BODY;

const PING: u8 = 0;
const HANDSHAKE: u8 = 1;
const MESSAGE: u8 = 2;

/// Why bytes are not a packet, or a packet cannot be written.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// There is not even a first byte.
    #[error("the packet is empty")]
    Empty,
    /// The version is not 0.
    #[error("the packet is of version {0}, and only 0 is known")]
    UnknownVersion(u8),
    /// The type is not ping, handshake or message.
    #[error("the packet is of the unknown type {0}")]
    UnknownType(u8),
    /// It ends before all its parts have.
    #[error("the packet is truncated")]
    Truncated,
    /// A number does not fit in 64 bits.
    #[error("a varint is too long")]
    OverlongVarint,
    /// An address is longer than [`MAX_ADDRESS`].
    #[error("an address is longer than 256 bytes")]
    AddressTooLong,
    /// An address is not text.
    #[error("an address is not UTF-8")]
    AddressNotText,
    /// The body is longer than [`MAX_BODY`].
    #[error("the body is longer than 65535 bytes")]
    BodyTooLong,
    /// A handshake is not one CBOR map with the right fields.
    #[error("the handshake is malformed")]
    MalformedHandshake,
}

/// A packet from a client.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ToHub {
    /// Any bytes, which the hub sends back.
    Ping(Vec<u8>),
    /// The answer to the hub's first handshake.
    Handshake(Proof),
    /// A message for another client.
    Message(Message),
}

/// A packet from a hub.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum FromHub {
    /// What the client sent in its ping.
    Ping(Vec<u8>),
    /// First a challenge, whose bytes after the first the client signs; then the news that it is in.
    Handshake(Greeting),
    /// A message from another client.
    Message(Message),
}

/// The hub's side of the handshake.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Greeting {
    /// The client is in.
    pub ready: bool,
    /// The hub's name.
    pub hub: String,
    /// `HUB.NUMBER`.
    pub connection: String,
    /// Makes each challenge different.
    pub nonce: Vec<u8>,
    /// The client's groups, once it is ready.
    pub groups: Vec<Vec<u8>>,
}

/// The client's side of the handshake.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Proof {
    /// An identity card, which means nothing to the hub.
    pub card: Option<Vec<u8>>,
    /// The DER SubjectPublicKeyInfo.
    pub key: Vec<u8>,
    /// The signature of the challenge.
    pub signature: Vec<u8>,
}

/// An instant message.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Message {
    /// A response has that of its request.
    pub id: [u8; 16],
    /// The constants of this type, or-ed together.
    pub flags: u64,
    /// An address, perhaps with `/endpoint`.
    pub recipient: String,
    /// From a client, `/endpoint` or nothing. The hub puts the client's address in front.
    pub sender: String,
    /// What is sent.
    pub body: Vec<u8>,
}

#[derive(Serialize, Deserialize)]
struct GreetingMap {
    #[serde(default, skip_serializing_if = "is_default")]
    rdy: bool,
    #[serde(default)]
    srv: String,
    #[serde(default)]
    cid: String,
    #[serde(default)]
    rnd: Bytes,
    grp: Option<Vec<Bytes>>,
}

#[derive(Serialize, Deserialize)]
struct ProofMap {
    id: Option<Bytes>,
    key: Bytes,
    sig: Bytes,
}

impl ToHub {
    /// Reads a whole packet.
    pub fn parse(packet: &[u8]) -> Result<Self, Error> {
        Ok(match split(packet)? {
            (PING, rest) => Self::Ping(rest.to_vec()),
            (HANDSHAKE, rest) => {
                let ProofMap { id, key, sig } = read_map(rest)?;
                Self::Handshake(Proof { card: id.map(|id| id.0), key: key.0, signature: sig.0 })
            }
            (_, rest) => Self::Message(Message::parse(rest)?),
        })
    }

    /// Writes a whole packet.
    pub fn serialise(&self) -> Result<Vec<u8>, Error> {
        match self {
            Self::Ping(bytes) => Ok([&[PING], &bytes[..]].concat()),
            Self::Handshake(proof) => {
                let Proof { card, key, signature } = proof.clone();
                write_map(&ProofMap { id: card.map(Bytes), key: Bytes(key), sig: Bytes(signature) })
            }
            Self::Message(message) => message.serialise(),
        }
    }
}

impl FromHub {
    /// Reads a whole packet.
    pub fn parse(packet: &[u8]) -> Result<Self, Error> {
        Ok(match split(packet)? {
            (PING, rest) => Self::Ping(rest.to_vec()),
            (HANDSHAKE, rest) => {
                let GreetingMap { rdy, srv, cid, rnd, grp } = read_map(rest)?;
                let groups = grp.into_iter().flatten().map(|group| group.0).collect();
                Self::Handshake(Greeting { ready: rdy, hub: srv, connection: cid, nonce: rnd.0, groups })
            }
            (_, rest) => Self::Message(Message::parse(rest)?),
        })
    }

    /// Writes a whole packet.
    pub fn serialise(&self) -> Result<Vec<u8>, Error> {
        match self {
            Self::Ping(bytes) => Ok([&[PING], &bytes[..]].concat()),
            Self::Handshake(greeting) => {
                let Greeting { ready, hub, connection, nonce, groups } = greeting.clone();
                let grp = (!groups.is_empty()).then(|| groups.into_iter().map(Bytes).collect());
                write_map(&GreetingMap { rdy: ready, srv: hub, cid: connection, rnd: Bytes(nonce), grp })
            }
            Self::Message(message) => message.serialise(),
        }
    }
}

impl Message {
    /// It answers the message with the same id, and is never answered itself.
    pub const RESPONSE: u64 = 1;
    /// The body is the text of an error.
    pub const ERROR: u64 = 2;
    /// The body is not encrypted.
    pub const CLEAR: u64 = 4;

    fn parse(input: &[u8]) -> Result<Self, Error> {
        let (id, mut rest) = input.split_first_chunk().ok_or(Error::Truncated)?;
        let (flags, recipient, sender) =
            (read_varint(&mut rest)?, read_address(&mut rest)?, read_address(&mut rest)?);
        if rest.len() > MAX_BODY {
            return Err(Error::BodyTooLong);
        }
        Ok(Self { id: *id, flags, recipient, sender, body: rest.to_vec() })
    }

    fn serialise(&self) -> Result<Vec<u8>, Error> {
        if self.body.len() > MAX_BODY {
            return Err(Error::BodyTooLong);
        }
        let mut packet = [&[MESSAGE][..], &self.id].concat();
        write_varint(self.flags, &mut packet);
        for address in [&self.recipient, &self.sender] {
            if address.len() > MAX_ADDRESS {
                return Err(Error::AddressTooLong);
            }
            write_varint(address.len() as u64, &mut packet);
            packet.extend_from_slice(address.as_bytes());
        }
        packet.extend_from_slice(&self.body);
        Ok(packet)
    }
}

/// A known type, and the rest.
fn split(packet: &[u8]) -> Result<(u8, &[u8]), Error> {
    match *packet {
        [] => Err(Error::Empty),
        [kind @ PING..=MESSAGE, ref rest @ ..] => Ok((kind, rest)),
        [kind @ ..16, ..] => Err(Error::UnknownType(kind)),
        [first, ..] => Err(Error::UnknownVersion(first >> 4)),
    }
}

fn read_map<T: DeserializeOwned>(map: &[u8]) -> Result<T, Error> {
    match Scanner::default().scan(map, Bounds { size: usize::MAX, nesting: 32 }) {
        Ok(Some(len)) if len == map.len() => {
            Encoding::Cbor.decode_fields(map).map_err(|_| Error::MalformedHandshake)
        }
        Ok(None) => Err(Error::Truncated),
        _ => Err(Error::MalformedHandshake),
    }
}

fn write_map(map: &impl Serialize) -> Result<Vec<u8>, Error> {
    let mut packet = vec![HANDSHAKE];
    ciborium::into_writer(map, &mut packet).map(|()| packet).map_err(|_| Error::MalformedHandshake)
}

/// Unsigned LEB128.
fn read_varint(input: &mut &[u8]) -> Result<u64, Error> {
    let mut number = 0;
    for shift in (0..64).step_by(7) {
        let byte = *input.split_off_first().ok_or(Error::Truncated)?;
        if shift == 63 && byte > 1 {
            break;
        }
        number |= u64::from(byte & 0x7f) << shift;
        if byte < 0x80 {
            return Ok(number);
        }
    }
    Err(Error::OverlongVarint)
}

fn write_varint(mut number: u64, out: &mut Vec<u8>) {
    while number >= 0x80 {
        out.push(number as u8 | 0x80);
        number >>= 7;
    }
    out.push(number as u8);
}

fn read_address(input: &mut &[u8]) -> Result<String, Error> {
    let len = usize::try_from(read_varint(input)?)
        .ok()
        .filter(|&len| len <= MAX_ADDRESS)
        .ok_or(Error::AddressTooLong)?;
    String::from_utf8(input.split_off(..len).ok_or(Error::Truncated)?.to_vec())
        .map_err(|_| Error::AddressNotText)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::testing::{hex, seeded};

    #[test]
    fn packets_have_the_bytes_that_spot_clients_expect() {
        let message = Message {
            id: [9; 16],
            flags: 300,
            recipient: "g.a".into(),
            sender: "/r".into(),
            body: b"hi".into(),
        };
        let expected = format!("02 {} ac02 03672e61 022f72 6869", "09".repeat(16));
        assert_eq!(ToHub::Message(message).serialise().unwrap(), hex(&expected));
        let greeting =
            Greeting { hub: "h".into(), connection: "h.1".into(), nonce: vec![7], ..Greeting::default() };
        let expected = "01 a4 63737276 6168 63636964 63682e31 63726e64 4107 63677270 f6";
        assert_eq!(FromHub::Handshake(greeting).serialise().unwrap(), hex(expected));
    }

    proptest! {
        #![proptest_config(seeded())]

        #[test]
        fn packets_round_trip(
            (id, flags, ready, card) in any::<([u8; 16], u64, bool, Option<Vec<u8>>)>(),
            (one, two, groups) in (any::<Vec<u8>>(), any::<Vec<u8>>(), prop::collection::vec(any::<Vec<u8>>(), 0..4)),
            [recipient, sender] in [".{0,64}"; 2],
            shift in 0..64,
        ) {
            let greeting = Greeting { ready, hub: recipient.clone(), connection: sender.clone(), nonce: one.clone(), groups };
            let proof = Proof { card, key: one.clone(), signature: two.clone() };
            let message = Message { id, flags: flags >> shift, recipient, sender, body: two };
            for packet in [ToHub::Ping(one.clone()), ToHub::Handshake(proof), ToHub::Message(message.clone())] {
                prop_assert_eq!(ToHub::parse(&packet.serialise()?)?, packet);
            }
            for packet in [FromHub::Ping(one), FromHub::Handshake(greeting), FromHub::Message(message)] {
                prop_assert_eq!(FromHub::parse(&packet.serialise()?)?, packet);
            }
        }

        #[test]
        fn whatever_parses_can_be_written_and_means_the_same(kind in 0..3_u8, rest in prop::collection::vec(prop_oneof![0..4_u8, any::<u8>()], 0..40)) {
            if let Ok(packet) = ToHub::parse(&[vec![kind], rest].concat()) {
                prop_assert_eq!(ToHub::parse(&packet.serialise()?)?, packet);
            }
        }
    }
}
