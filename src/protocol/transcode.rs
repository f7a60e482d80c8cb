//! Writes a frame that is already in CBOR as JSON, for the rare connection that wants that.

use ciborium::Value;
use serde::ser::{Serialize, Serializer};

use super::{Encoding, payload};

impl Encoding {
    /// Appends a frame that is given in CBOR. `None`, with nothing appended, if JSON cannot hold it.
    pub(crate) fn write_cbor(self, frame: &[u8], out: &mut Vec<u8>) -> Option<()> {
        if self == Self::Cbor {
            out.extend_from_slice(frame);
        } else {
            out.extend(serde_json::to_vec(&AsJson(&ciborium::from_reader(frame).ok()?)).ok()?);
            out.push(b'\n');
        }
        Some(())
    }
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
