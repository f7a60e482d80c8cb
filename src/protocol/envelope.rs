//! The map around every command: version, id and command key, in CBOR or JSON.

use std::fmt;

use serde::de::{DeserializeOwned, Deserializer, MapAccess, Visitor};
use serde::ser::{Serialize, SerializeMap, Serializer};
use serde_json::value::RawValue;

use super::command::{Command, KEYS};
use super::{Fault, FaultKind};
use crate::cbor::{self, Major};
use crate::error_text::numbers_in_words;
use crate::field_names::field_names;

const VERSION: u64 = 1;

/// How frames are written on a connection.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Encoding {
    /// A sequence of CBOR maps.
    #[default]
    Cbor,
    /// One JSON object a line, for debugging.
    Json,
}

/// Keys with their values still encoded.
type Entries<'a> = Vec<(&'static str, &'a [u8])>;

impl Encoding {
    /// Appends the frame that tells the peer of a fault.
    pub(crate) fn write_fault(self, fault: &Fault, out: &mut Vec<u8>) {
        let (id, response) = fault.response();
        self.write(id, &response, out);
    }

    /// The encoding of a connection that opens with this byte. No CBOR frame starts like JSON.
    pub(crate) fn opening_with(byte: u8) -> Self {
        if byte == b'{' || byte.is_ascii_whitespace() { Self::Json } else { Self::Cbor }
    }

    /// Appends one frame.
    pub(crate) fn write<C: Command>(self, id: u32, command: &C, out: &mut Vec<u8>) {
        self.write_frame(&Frame { id, command, also: None::<&C> }, out);
    }

    /// Appends one frame that holds two commands.
    pub(crate) fn write_both(
        self,
        id: u32,
        (command, also): (&impl Command, &impl Command),
        out: &mut Vec<u8>,
    ) {
        self.write_frame(&Frame { id, command, also: Some(also) }, out);
    }

    fn write_frame(self, frame: &impl Serialize, out: &mut Vec<u8>) {
        let written = match self {
            Self::Cbor => ciborium::into_writer(frame, out).is_ok(),
            Self::Json => serde_json::to_writer(&mut *out, frame).map(|()| out.push(b'\n')).is_ok(),
        };
        debug_assert!(written, "every command serialises, and a Vec takes every write");
    }

    /// The entries of a map that have one of the `wanted` keys and a value other than null.
    ///
    /// Decoders see nothing else, so an unknown key is skipped whatever it and its value are.
    fn select<'a>(
        self,
        map: &'a [u8],
        wanted: &dyn Fn(&str) -> Option<&'static str>,
    ) -> Result<Entries<'a>, Fault> {
        let mut selection = Selection { wanted, entries: Vec::new(), repeated: None };
        match self {
            Self::Cbor => cbor::text_entries(map)
                .ok_or_else(|| Fault::new(FaultKind::Malformed, "expected a CBOR map").at(0))?
                .filter(|(_, value)| !matches!(value, [0xf6 | 0xf7]))
                .for_each(|(key, value)| selection.offer(&key, value)),
            Self::Json => {
                let mut json = serde_json::Deserializer::from_slice(map);
                json.deserialize_map(&mut selection).and_then(|()| json.end()).map_err(|error| {
                    // Only errors of syntax are free of the input's own words.
                    let why =
                        if error.is_data() { "expected an object".to_owned() } else { error.to_string() };
                    Fault::new(FaultKind::Malformed, format!("malformed JSON: {why}"))
                        .at(error.column().saturating_sub(1))
                })?;
            }
        }
        let id =
            || selection.entries.iter().find(|(key, _)| *key == "id").and_then(|(_, id)| self.parse(id).ok());
        match selection.repeated {
            Some(key) => Err(invalid(format!("the key {key} appears twice")).answering(id().unwrap_or(0))),
            None => Ok(selection.entries),
        }
    }

    /// A struct from a well-formed map, whose unknown keys are skipped.
    pub(super) fn decode_fields<T: DeserializeOwned>(self, map: &[u8]) -> Result<T, String> {
        let fields = field_names::<T>();
        match self.select(map, &|key| fields.iter().copied().find(|field| *field == key)) {
            Ok(entries) => self.parse(&self.join(&entries)).map_err(|why| numbers_in_words(&why)),
            Err(fault) if fault.kind == FaultKind::Malformed => Err("expected a map".to_owned()),
            Err(fault) => Err(fault.to_string()),
        }
    }

    /// A map of these entries.
    fn join(self, entries: &Entries<'_>) -> Vec<u8> {
        let mut map = Vec::new();
        match self {
            Self::Cbor => {
                Major::Map.write(entries.len() as u64, &mut map);
                for (key, value) in entries {
                    Major::Text.write(key.len() as u64, &mut map);
                    map.extend_from_slice(key.as_bytes());
                    map.extend_from_slice(value);
                }
            }
            Self::Json => {
                map.push(b'{');
                for (index, (key, value)) in entries.iter().enumerate() {
                    let comma = if index == 0 { "" } else { "," };
                    map.extend_from_slice(format!("{comma}\"{key}\":").as_bytes());
                    map.extend_from_slice(value);
                }
                map.push(b'}');
            }
        }
        map
    }

    fn parse<T: DeserializeOwned>(self, value: &[u8]) -> Result<T, String> {
        match self {
            Self::Cbor => ciborium::from_reader(value).map_err(|error| match error {
                ciborium::de::Error::Semantic(_, why) => why,
                _ => "a value is not valid CBOR".to_owned(),
            }),
            Self::Json => serde_json::from_slice(value).map_err(|error| error.to_string()),
        }
    }
}

/// A frame of a known version, with its commands not yet decoded.
#[derive(Debug)]
pub(crate) struct Envelope<'a> {
    pub(crate) id: u32,
    encoding: Encoding,
    entries: Entries<'a>,
}

impl<'a> Envelope<'a> {
    /// Opens a whole frame. `None` for a blank line between JSON frames.
    pub(crate) fn open(encoding: Encoding, frame: &'a [u8]) -> Result<Option<Self>, Fault> {
        if encoding == Encoding::Json && frame.trim_ascii().is_empty() {
            return Ok(None);
        }
        let entries = encoding.select(frame, &|key| {
            ["bhubver", "id"].iter().chain(KEYS).copied().find(|known| *known == key)
        })?;
        let mut envelope = Self { id: 0, encoding, entries };
        let id = envelope.value("id").and_then(|id| encoding.parse(id).ok());
        envelope.id = id.unwrap_or(0);

        let version = match envelope.value("bhubver").map(|version| encoding.parse::<u64>(version)) {
            Some(Ok(VERSION)) if id.is_some() => return Ok(Some(envelope)),
            Some(Ok(VERSION)) => return Err(invalid("id must be an integer from 0 to 4294967295")),
            Some(Ok(other)) => other.to_string(),
            Some(Err(_)) => "not a whole number".to_owned(),
            None => "missing".to_owned(),
        };
        let text = format!("unknown version: bhubver is {version}, and only {VERSION} is understood");
        Err(Fault::new(FaultKind::UnknownVersion, text).answering(envelope.id))
    }

    /// Decodes the command `C`, if the frame holds one.
    pub(crate) fn command<C: Command + DeserializeOwned>(&self) -> Result<Option<C>, Fault> {
        let Some(body) = self.value(C::KEY) else { return Ok(None) };
        let decoded = self.encoding.decode_fields(body);
        decoded.map(Some).map_err(|why| invalid(format!("invalid {}: {why}", C::KEY)).answering(self.id))
    }

    /// The keys of the known commands in the frame.
    pub(crate) fn keys(&self) -> impl Iterator<Item = &'static str> {
        self.entries.iter().map(|(key, _)| *key).filter(|key| !matches!(*key, "bhubver" | "id"))
    }

    fn value(&self, key: &str) -> Option<&'a [u8]> {
        self.entries.iter().find(|(known, _)| *known == key).map(|(_, value)| *value)
    }
}

fn invalid(text: impl Into<String>) -> Fault {
    Fault::new(FaultKind::InvalidRequest, text)
}

struct Frame<'a, C, D> {
    id: u32,
    command: &'a C,
    also: Option<&'a D>,
}

impl<C: Command, D: Command> Serialize for Frame<'_, C, D> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let mut map = serializer.serialize_map(Some(3 + usize::from(self.also.is_some())))?;
        map.serialize_entry("bhubver", &VERSION)?;
        map.serialize_entry("id", &self.id)?;
        map.serialize_entry(C::KEY, self.command)?;
        self.also.iter().try_for_each(|also| map.serialize_entry(D::KEY, also))?;
        map.end()
    }
}

struct Selection<'a, 'w> {
    wanted: &'w dyn Fn(&str) -> Option<&'static str>,
    entries: Entries<'a>,
    repeated: Option<&'static str>,
}

impl<'a> Selection<'a, '_> {
    fn offer(&mut self, key: &str, value: &'a [u8]) {
        match (self.wanted)(key) {
            Some(key) if self.entries.iter().any(|(seen, _)| *seen == key) => self.repeated = Some(key),
            Some(key) => self.entries.push((key, value)),
            None => {}
        }
    }
}

impl<'a> Visitor<'a> for &mut Selection<'a, '_> {
    type Value = ();

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an object")
    }

    fn visit_map<A: MapAccess<'a>>(self, mut map: A) -> Result<(), A::Error> {
        while let Some((key, value)) = map.next_entry::<String, &RawValue>()? {
            if value.get() != "null" {
                self.offer(&key, value.get().as_bytes());
            }
        }
        Ok(())
    }
}
