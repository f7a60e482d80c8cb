//! The commands for groups: joining, listing and watching.

use serde::{Deserialize, Serialize};

use super::lists::{self, MOST_PER_PAGE};
use super::send::{is_default, weight};
use super::{Address, ClientId, KeyId};

/// A connection, and the key that it has proved.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Contact {
    /// Its number.
    pub id: ClientId,
    /// Its key.
    #[serde(default, skip_serializing_if = "is_default")]
    pub key: Option<KeyId>,
}

impl Contact {
    /// Its key's address if it has one, and otherwise its number.
    pub fn address(&self) -> Address {
        self.key.map_or_else(|| self.id.into(), Address::from)
    }
}

macro_rules! group_requests {
    ($($name:ident),*) => {$(
        #[derive(Debug, PartialEq, Serialize, Deserialize)]
        pub(crate) struct $name {
            #[serde(rename = "grp")]
            pub(crate) group: String,
        }
    )*};
}

group_requests!(JoinRequest, LeaveRequest, WatchRequest, UnwatchRequest);

#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct MembersRequest {
    /// Without it, all of the hub's clients.
    #[serde(rename = "grp", default, skip_serializing_if = "is_default")]
    pub(crate) group: Option<String>,
    #[serde(rename = "aft", default, skip_serializing_if = "is_default")]
    pub(crate) after: Option<ClientId>,
    #[serde(rename = "max", default, skip_serializing_if = "is_default")]
    pub(crate) most: Option<u64>,
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct MembersResponse {
    #[serde(rename = "mem", deserialize_with = "lists::list::<_, _, MOST_PER_PAGE>")]
    pub(crate) members: Vec<Contact>,
    #[serde(rename = "mor", default, skip_serializing_if = "is_default")]
    pub(crate) more: bool,
}

/// News of a group. It has one field beside the group.
#[derive(Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct PresenceIndication {
    #[serde(rename = "grp")]
    pub(crate) group: String,
    #[serde(rename = "all", default, skip_serializing_if = "is_default")]
    #[serde(deserialize_with = "lists::optional_list")]
    pub(crate) everyone: Option<Vec<Contact>>,
    #[serde(rename = "add", default, skip_serializing_if = "is_default")]
    pub(crate) joined: Option<Contact>,
    #[serde(rename = "del", default, skip_serializing_if = "is_default")]
    pub(crate) left: Option<Contact>,
    /// One of the constants below.
    #[serde(default, skip_serializing_if = "is_default")]
    pub(crate) end: Option<String>,
}

impl PresenceIndication {
    /// The watcher fell behind, and its watch is over.
    pub(crate) const LAGGED: &str = "lagged";
    /// The watcher may no longer watch.
    pub(crate) const DENIED: &str = "denied";
    /// The member may no longer be one.
    pub(crate) const EXPELLED: &str = "expelled";

    pub(crate) fn ending(group: &str, why: &str) -> Self {
        Self { group: group.to_owned(), end: Some(why.to_owned()), ..Self::default() }
    }

    pub(crate) fn weight(&self) -> u64 {
        weight(64 * self.everyone.as_ref().map_or(0, Vec::len))
    }
}
