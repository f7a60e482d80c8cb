//! The commands by which a client introduces itself, and keeps its connection going.

use serde::{Deserialize, Serialize};

use super::payload::{self, Bytes};
use super::send::is_default;
use super::{ClientId, KeyId};

#[derive(Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct HelloRequest {
    /// The credit to start with. Without it there is no flow control.
    #[serde(rename = "win", default, skip_serializing_if = "is_default")]
    pub(crate) window: Option<u64>,
    /// Asks for a queue with separate credit for each endpoint.
    #[serde(rename = "sep", default, skip_serializing_if = "is_default")]
    pub(crate) separate: bool,
    /// Asks for a [`SenderIndication`] before the messages of a sender that has a name or roles.
    #[serde(rename = "who", default, skip_serializing_if = "is_default")]
    pub(crate) wants_senders: bool,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct HelloResponse {
    pub(crate) hub: String,
    pub(crate) id: ClientId,
    #[serde(rename = "adm")]
    pub(crate) admitted: bool,
    /// What the client has proved already, with a certificate.
    #[serde(default, skip_serializing_if = "is_default")]
    pub(crate) key: Option<KeyId>,
    #[serde(rename = "rnd")]
    pub(crate) nonce: Bytes<[u8; 32]>,
    /// The start of the TLS exporter's value at the hub's end.
    #[serde(rename = "tls", default, skip_serializing_if = "is_default")]
    pub(crate) channel: Option<Bytes<[u8; 8]>>,
    #[serde(rename = "max")]
    pub(crate) largest_payload: u64,
    /// Milliseconds of silence after which either end gives the other up.
    #[serde(rename = "idl")]
    pub(crate) silence: u64,
    /// The request keys that the hub knows.
    #[serde(rename = "cmd")]
    pub(crate) commands: Vec<String>,
    /// Each endpoint has separate credit, as the client asked.
    #[serde(rename = "sep", default, skip_serializing_if = "is_default")]
    pub(crate) separate: bool,
    /// On a hub with mailboxes: the seconds for which mail is kept, unless its sender asks for less.
    #[serde(rename = "kep", default, skip_serializing_if = "is_default")]
    pub(crate) keep: Option<u64>,
    /// On a hub with mailboxes: the milliseconds for which an accepted id is not stored again.
    #[serde(rename = "dup", default, skip_serializing_if = "is_default")]
    pub(crate) repeat_window: Option<u64>,
    /// The milliseconds for which the receipt of a lazy message may be held back.
    #[serde(rename = "laz", default, skip_serializing_if = "is_default")]
    pub(crate) longest_hold: Option<u64>,
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct ProofRequest {
    #[serde(rename = "key", with = "payload")]
    pub(crate) public_key: Vec<u8>,
    #[serde(rename = "sig", with = "payload")]
    pub(crate) signature: Vec<u8>,
    /// The `HOST:PORT` that the client dialled. Without it the proof is bound to the TLS connection.
    #[serde(rename = "aud", default, skip_serializing_if = "is_default")]
    pub(crate) dialled: Option<String>,
}

#[derive(PartialEq, Serialize, Deserialize)]
pub(crate) struct TokenRequest {
    #[serde(rename = "jwt")]
    pub(crate) token: String,
}

impl std::fmt::Debug for TokenRequest {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("TokenRequest").finish_non_exhaustive()
    }
}

/// Who the hub says has sent the messages from this connection that follow.
#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct SenderIndication {
    #[serde(rename = "src")]
    pub(crate) from: ClientId,
    #[serde(rename = "nam", default, skip_serializing_if = "is_default")]
    pub(crate) name: String,
    #[serde(rename = "rol", default, skip_serializing_if = "is_default")]
    pub(crate) roles: String,
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct PublishRequest {
    #[serde(rename = "crd", with = "payload")]
    pub(crate) card: Vec<u8>,
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct OpenRequest {
    #[serde(rename = "ept", default, skip_serializing_if = "is_default")]
    pub(crate) endpoint: String,
    /// It answers requests there.
    #[serde(rename = "req", default, skip_serializing_if = "is_default")]
    pub(crate) serving: bool,
    /// The endpoint's credit, where that is separate. Without it, the window of the hello.
    #[serde(rename = "win", default, skip_serializing_if = "is_default")]
    pub(crate) window: Option<u64>,
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct ShutRequest {
    #[serde(rename = "ept", default, skip_serializing_if = "is_default")]
    pub(crate) endpoint: String,
}

/// Gives credit back. It gets no response.
#[derive(Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Acknowledgement {
    #[serde(rename = "n", default)]
    pub(crate) weight: u64,
    /// The endpoint whose credit it is, where that is separate.
    #[serde(rename = "ept", default, skip_serializing_if = "is_default")]
    pub(crate) endpoint: Option<String>,
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct PingRequest {}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct PingIndication {
    /// A frame of the client's has been arriving for a second or more, and more of it has just come.
    #[serde(rename = "rcv", default, skip_serializing_if = "is_default")]
    pub(crate) receiving: bool,
}

/// The response to every request that has nothing more to say.
#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Done {}

/// A [`Done`] that may say more.
#[derive(Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct DoneWithDetails {
    /// For `sh`: messages that were queued for the endpoint are still to come.
    #[serde(rename = "mor", default, skip_serializing_if = "is_default")]
    pub(crate) more: bool,
    /// For `tk`: the milliseconds until the token expires.
    #[serde(rename = "ttl", default, skip_serializing_if = "is_default")]
    pub(crate) lasts: Option<u64>,
}
