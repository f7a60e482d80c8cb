//! The commands, each with the key that it has in an envelope and its fields in wire order.

use std::collections::BTreeMap;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::{ClientId, Status, payload};

/// Something that an envelope can carry. Keys to the hub are lower case, keys from it upper case.
pub(crate) trait Command: Serialize + DeserializeOwned {
    const KEY: &'static str;
}

macro_rules! keys {
    ($($key:literal => $command:ty,)*) => {
        $(impl Command for $command {
            const KEY: &'static str = $key;
        })*
        pub(super) const KEYS: &[&str] = &[$($key),*];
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
    #[serde(rename = "o", default)]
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
    #[serde(rename = "csm", default)]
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
