//! One well-formed item.

use std::fmt;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use super::error::Place;
use super::well_formed::well_formed;
use super::{Error, ErrorKind, diagnostic, json, validity};

/// One well-formed CBOR item, as its bytes.
///
/// It displays in diagnostic notation, which holds no control character; `{:#}` adds lines and
/// comments. As a field of a serde type it keeps its value to decode later, in the shortest encoding.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Item(pub(super) Vec<u8>);

impl Item {
    /// Checks that the bytes are exactly one well-formed item.
    pub fn from_bytes(bytes: impl Into<Vec<u8>>) -> Result<Self, Error> {
        let bytes = bytes.into();
        well_formed(&bytes).map(|()| Self(bytes))
    }

    /// Encodes a value. Note that serde makes an array of numbers of a `Vec<u8>`.
    pub fn encode<T: Serialize + ?Sized>(value: &T) -> Result<Self, Error> {
        let mut bytes = Vec::new();
        ciborium::into_writer(value, &mut bytes).map_err(|error| match error {
            ciborium::ser::Error::Io(error) => error.into(),
            ciborium::ser::Error::Value(why) => Error::new(ErrorKind::Mismatch, Place::Nowhere, why),
        })?;
        Self::from_bytes(bytes)
    }

    /// Decodes it as a value.
    pub fn decode<T: DeserializeOwned>(&self) -> Result<T, Error> {
        ciborium::from_reader(&self.0[..]).map_err(|error| match error {
            ciborium::de::Error::Semantic(_, why) => Error::new(ErrorKind::Mismatch, Place::Nowhere, why),
            _ => self
                .check()
                .err()
                .unwrap_or_else(|| Error::new(ErrorKind::Mismatch, Place::Nowhere, "serde has no such type")),
        })
    }

    /// Checks that it is also valid: its text is UTF-8, no map has a key twice, and tags 0 to 5,
    /// 24 and 32 to 34 hold what they must.
    pub fn check(&self) -> Result<(), Error> {
        validity::check(&self.0)
    }

    /// Converts it as RFC 8949 section 6.1 advises. Integers stay exact. It fails on text that is
    /// not UTF-8, and on keys that would become the same.
    pub fn to_json(&self) -> Result<String, Error> {
        json::convert(&self.0)
    }

    /// Its bytes.
    pub fn as_bytes(&self) -> &[u8] {
        &self.0
    }

    /// Its bytes, without a copy.
    pub fn into_bytes(self) -> Vec<u8> {
        self.0
    }
}

impl AsRef<[u8]> for Item {
    fn as_ref(&self) -> &[u8] {
        &self.0
    }
}

impl fmt::Display for Item {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        diagnostic::write(&self.0, f.alternate(), f)
    }
}

impl fmt::Debug for Item {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl Serialize for Item {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        self.decode::<ciborium::Value>().map_err(serde::ser::Error::custom)?.serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for Item {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Self::encode(&ciborium::Value::deserialize(deserializer)?).map_err(serde::de::Error::custom)
    }
}
