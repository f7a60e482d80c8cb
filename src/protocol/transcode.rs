//! Writes a command that is already in CBOR as JSON, for the rare recipient that wants that.

use ciborium::Value;
use serde::ser::{Serialize, Serializer};

use super::payload;

/// Appends the JSON line for one of our own CBOR frames.
pub(super) fn to_json(frame: &[u8], out: &mut Vec<u8>) {
    let value: Option<Value> = ciborium::from_reader(frame).ok();
    let written = value.is_some_and(|value| serde_json::to_writer(&mut *out, &AsJson(&value)).is_ok());
    debug_assert!(written, "our own frames are valid, and have only text and numbers as keys");
    out.push(b'\n');
}

struct AsJson<'a>(&'a Value);

impl Serialize for AsJson<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match self.0 {
            Value::Bytes(bytes) => payload::serialize(bytes, serializer),
            Value::Array(items) => serializer.collect_seq(items.iter().map(AsJson)),
            Value::Map(entries) => {
                serializer.collect_map(entries.iter().map(|(key, value)| (key, AsJson(value))))
            }
            other => other.serialize(serializer),
        }
    }
}
