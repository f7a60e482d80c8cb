//! The questions that a Spot client asks the hub itself, at `@/NAME`.

use std::sync::Arc;

use ciborium::Value;

use crate::protocol::spot::Message;
use crate::protocol::{ClientId, KeyId};

/// What the translation needs to know from the hub.
pub(crate) trait Directory: Send + Sync {
    /// The name of the hub that a client is on, if that is another.
    fn remote_hub_of(&self, client: ClientId) -> Option<String>;

    /// The identity card that this key gave in its handshake.
    fn id_card(&self, key: KeyId) -> Option<Arc<[u8]>>;
}

/// The body of the answer, or the text of an error. `None` if the message is not for the hub.
pub(super) fn answer(message: &Message, directory: &dyn Directory) -> Option<Result<Vec<u8>, String>> {
    Some(match message.recipient.strip_prefix("@/")? {
        "time" => {
            let now = std::time::UNIX_EPOCH.elapsed().unwrap_or_default();
            Ok([&now.as_secs().to_be_bytes()[..], &now.subsec_nanos().to_be_bytes()].concat())
        }
        "idcard_find" => match key_in(message) {
            Some(key) => directory
                .id_card(key)
                .map(|card| card.to_vec())
                .ok_or_else(|| format!("{key} has no identity card here")),
            None => {
                Err("@/idcard_find takes the 32 bytes of a key's hash, in a bottle that is not encrypted"
                    .to_owned())
            }
        },
        name => Err(format!("@/{name} is not supported by this hub")),
    })
}

/// A bottle is the CBOR array `[header, message, format, recipients, signatures]`. Format 0 is the clear.
fn key_in(message: &Message) -> Option<KeyId> {
    if let Ok(bare) = message.body[..].try_into() {
        return Some(KeyId::from_hash(bare));
    }
    let bottle: Vec<Value> = ciborium::de::from_reader_with_recursion_limit(&message.body[..], 16).ok()?;
    match &bottle[..] {
        [_, Value::Bytes(hash), Value::Integer(format), ..] if *format == 0.into() => {
            hash[..].try_into().ok().map(KeyId::from_hash)
        }
        _ => None,
    }
}
