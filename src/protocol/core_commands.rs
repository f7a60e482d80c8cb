//! The core commands, which every hub and client knows, with their fields in wire order.

use serde::{Deserialize, Serialize};

use super::lists::{self, Failures, MOST_LISTED};
use super::{ClientId, Status, payload};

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
    #[serde(rename = "o", default, deserialize_with = "lists::list::<_, _, MOST_LISTED>")]
    pub(crate) others: Vec<ClientId>,
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct RelayRequest {
    #[serde(rename = "dst", default)]
    pub(crate) to: Vec<ClientId>,
    #[serde(rename = "msg", default, with = "payload")]
    pub(crate) payload: Vec<u8>,
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct RelayResponse {
    #[serde(rename = "sta")]
    pub(crate) status: Status,
    #[serde(rename = "csm", default, deserialize_with = "lists::failures")]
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
