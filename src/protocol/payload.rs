//! Bytes as a serde field: a byte string in CBOR, padded base64 in JSON.

use std::fmt;

use base64::prelude::{BASE64_STANDARD, Engine};
use serde::{Deserialize, Deserializer, Serialize, Serializer, de};

/// For a field that is optional, or of a fixed length.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Bytes<T = Vec<u8>>(pub(crate) T);

impl<T: AsRef<[u8]>> Serialize for Bytes<T> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serialize(self.0.as_ref(), serializer)
    }
}

impl<'de, T: TryFrom<Vec<u8>>> Deserialize<'de> for Bytes<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let wrong = |_| de::Error::custom(format_args!("expected exactly {} bytes", size_of::<T>()));
        deserialize(deserializer)?.try_into().map(Self).map_err(wrong)
    }
}

pub(super) fn serialize<S: Serializer>(payload: &[u8], serializer: S) -> Result<S::Ok, S::Error> {
    if serializer.is_human_readable() {
        serializer.serialize_str(&BASE64_STANDARD.encode(payload))
    } else {
        serializer.serialize_bytes(payload)
    }
}

pub(super) fn deserialize<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Vec<u8>, D::Error> {
    let base64 = deserializer.is_human_readable();
    deserializer.deserialize_any(Payload { base64 })
}

struct Payload {
    base64: bool,
}

impl de::Visitor<'_> for Payload {
    type Value = Vec<u8>;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(if self.base64 { "a string of padded base64" } else { "a byte string" })
    }

    fn visit_bytes<E>(self, bytes: &[u8]) -> Result<Vec<u8>, E> {
        Ok(bytes.to_vec())
    }

    fn visit_byte_buf<E>(self, bytes: Vec<u8>) -> Result<Vec<u8>, E> {
        Ok(bytes)
    }

    // The error leaves the text out, since it is somebody's payload.
    fn visit_str<E: de::Error>(self, text: &str) -> Result<Vec<u8>, E> {
        let decoded = self.base64.then(|| BASE64_STANDARD.decode(text).ok()).flatten();
        decoded.ok_or_else(|| E::invalid_type(de::Unexpected::Other("plain text"), &self))
    }
}
