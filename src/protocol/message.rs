//! The key of every command, and the core commands with their fields in wire order.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::bounds::{self, MOST_LISTED};
use super::{ClientId, Status, payload, presence, send, session};

/// Something that an envelope can carry. Keys to the hub are lower case, keys from it upper case.
pub(crate) trait Command: Serialize {
    const KEY: &'static str;
}

macro_rules! keys {
    ($($key:literal => $command:ty,)*) => {
        $(impl Command for $command {
            const KEY: &'static str = $key;
        })*
        pub(crate) const KEYS: &[&str] = &[$($key),*];
    };
}

keys! {
    "ir" => IdentifyRequest,
    "IR" => IdentifyResponse,
    "lr" => ListRequest,
    "LR" => ListResponse,
    "rr" => RelayRequest,
    "RR" => RelayResponse,
    "RI" => RelayIndication,
    "ER" => ErrorResponse,
    "hi" => session::HelloRequest,
    "HI" => session::HelloResponse,
    "pf" => session::ProofRequest,
    "pc" => session::PublishRequest,
    "op" => session::OpenRequest,
    "sh" => session::ShutRequest,
    "ak" => session::Acknowledgement,
    "pi" => session::PingRequest,
    "PI" => session::PingIndication,
    "OK" => session::Done,
    "ms" => send::SendRequest,
    "MS" => send::SendResponse,
    "MI" => send::MessageIndication,
    "MF" => send::FailureIndication,
    "gc" => send::CardRequest,
    "GC" => send::CardResponse,
    "jn" => presence::JoinRequest,
    "lv" => presence::LeaveRequest,
    "wa" => presence::WatchRequest,
    "uw" => presence::UnwatchRequest,
    "mb" => presence::MembersRequest,
    "MB" => presence::MembersResponse,
    "PR" => presence::PresenceIndication,
}

impl Command for send::SendRequestRef<'_> {
    const KEY: &'static str = <send::SendRequest>::KEY;
}

/// Appends a command alone, for [`Encoding::write_encoded`](super::Encoding::write_encoded).
pub(crate) fn encode<C: Command>(command: &C, out: &mut Vec<u8>) {
    let written = ciborium::into_writer(C::KEY, &mut *out).and_then(|()| ciborium::into_writer(command, out));
    debug_assert!(written.is_ok(), "every command serialises, and a Vec takes every write");
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct IdentifyRequest {}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct IdentifyResponse {
    pub(crate) id: ClientId,
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct ListRequest {}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct ListResponse {
    #[serde(rename = "o", default, deserialize_with = "bounds::list::<_, _, MOST_LISTED>")]
    pub(crate) others: Vec<ClientId>,
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct RelayRequest {
    #[serde(rename = "dst", default)]
    pub(crate) to: Vec<ClientId>,
    #[serde(rename = "msg", default, with = "payload")]
    pub(crate) payload: Vec<u8>,
}

/// The recipients that a relay did not reach.
pub(crate) type Failures = BTreeMap<ClientId, Status>;

#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct RelayResponse {
    #[serde(rename = "sta")]
    pub(crate) status: Status,
    #[serde(rename = "csm", default, deserialize_with = "bounds::failures")]
    pub(crate) failures: Failures,
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct RelayIndication {
    #[serde(rename = "src")]
    pub(crate) from: ClientId,
    #[serde(rename = "msg", default, with = "payload")]
    pub(crate) payload: Vec<u8>,
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct ErrorResponse {
    #[serde(rename = "sta")]
    pub(crate) status: Status,
    #[serde(rename = "err")]
    pub(crate) code: String,
    #[serde(rename = "txt")]
    pub(crate) text: String,
    #[serde(rename = "off", default, skip_serializing_if = "Option::is_none")]
    pub(crate) offset: Option<u64>,
    /// The hub closes the connection after this.
    #[serde(rename = "end", default, skip_serializing_if = "std::ops::Not::not")]
    pub(crate) closing: bool,
}
