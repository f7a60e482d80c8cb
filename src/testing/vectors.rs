//! Reads the test vectors that all clients share. `tests/vectors/README.md` explains their sections.

use std::fmt;
use std::sync::LazyLock;

use serde_json::Value;

use super::hex;
use crate::identity::Key;
use crate::protocol::payload::Bytes;
use crate::protocol::send::{Flags, MessageId};

static FILE: LazyLock<Value> =
    LazyLock::new(|| serde_json::from_str(include_str!("../../tests/vectors/vectors.json")).unwrap());

#[derive(Clone, Copy)]
pub(crate) struct Vector(pub(crate) &'static Value);

pub(crate) fn section(name: &str) -> Vec<Vector> {
    let vectors = Vector(&FILE).list(name);
    assert!(!vectors.is_empty(), "{name} is empty");
    vectors
}

/// The entry of a section that has this text in this field.
pub(crate) fn find(name: &str, field: &str, text: &str) -> Vector {
    section(name).into_iter().find(|vector| vector.text(field) == text).unwrap()
}

impl Vector {
    pub(crate) fn list(self, field: &str) -> Vec<Self> {
        self.0[field].as_array().unwrap().iter().map(Self).collect()
    }

    pub(crate) fn text(self, field: &str) -> &'static str {
        self.0[field].as_str().unwrap()
    }

    pub(crate) fn number(self, field: &str) -> u64 {
        self.0[field].as_u64().unwrap()
    }

    pub(crate) fn is(self, field: &str) -> bool {
        self.0[field].as_bool().unwrap()
    }

    pub(crate) fn bytes(self, field: &str) -> Vec<u8> {
        hex(self.text(field))
    }

    pub(crate) fn array<const N: usize>(self, field: &str) -> [u8; N] {
        self.bytes(field).try_into().unwrap()
    }

    pub(crate) fn message_id(self) -> MessageId {
        Bytes(self.array("mid"))
    }

    pub(crate) fn flags(self) -> Flags {
        Flags(self.number("flg") as u8)
    }

    /// The private key that counts up from the byte in this field.
    pub(crate) fn secret(self, field: &str) -> [u8; 32] {
        std::array::from_fn(|index| (self.number(field) as usize + index) as u8)
    }

    /// The key that this field names.
    pub(crate) fn key(self, field: &str) -> Key {
        let key = find("keys", "name", self.text(field));
        // PKCS#8, up to the seed or the scalar.
        let start = match key.text("type") {
            "ed25519" => "302e020100300506032b657004220420",
            _ => "3041020100301306072a8648ce3d020106082a8648ce3d030107042730250201010420",
        };
        Key::from_der(&[&hex(start)[..], &key.secret("first_byte")].concat()).unwrap()
    }

    /// Whether the key that this field names always gives the same signature.
    pub(crate) fn is_deterministic(self, field: &str) -> bool {
        find("keys", "name", self.text(field)).text("type") == "ed25519"
    }
}

impl fmt::Display for Vector {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.get("name").unwrap_or(self.0).fmt(f)
    }
}
