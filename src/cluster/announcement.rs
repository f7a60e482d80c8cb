//! What each hub says of itself every second.

use serde::{Deserialize, Serialize};

use crate::hub::LAST_HUB_NUMBER;
use crate::protocol::is_hub_name;
use crate::random::random;

/// The version of the packets and records between hubs.
pub(crate) const VERSION: u8 = 1;

/// A CBOR map. Later releases may add fields.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Announcement {
    /// Every version of the link protocol that the hub speaks.
    versions: Vec<u8>,
    pub(crate) number: u16,
    pub(crate) name: String,
    /// A random number, chosen each time that the hub starts.
    pub(crate) instance: u64,
    /// When the hub joined, in milliseconds since 1970. `None` while it still listens for a hub with the
    /// same number or name.
    pub(crate) joined: Option<u64>,
    pub(crate) leaving: bool,
}

impl Announcement {
    pub(crate) fn new(number: u16, name: String) -> Self {
        Self {
            versions: vec![VERSION],
            number,
            name,
            instance: u64::from_ne_bytes(random()),
            joined: None,
            leaving: false,
        }
    }

    pub(crate) fn join(&mut self) {
        self.joined = Some(std::time::UNIX_EPOCH.elapsed().unwrap_or_default().as_millis() as u64);
    }

    pub(crate) fn encode(&self) -> bytes::Bytes {
        let mut bytes = Vec::new();
        let _a_vec_takes_every_write = ciborium::into_writer(self, &mut bytes);
        bytes.into()
    }

    pub(crate) fn decode(bytes: &[u8]) -> Option<Self> {
        ciborium::from_reader(bytes)
            .ok()
            .filter(|hub: &Self| is_hub_name(&hub.name) && (1..=LAST_HUB_NUMBER).contains(&hub.number))
    }

    /// Why this hub must stop, if the other has its number or name and joined first.
    pub(crate) fn conflict_with(&self, other: &Self) -> Option<String> {
        let seniority = |hub: &Self| (hub.joined.unwrap_or(u64::MAX), hub.instance);
        match () {
            () if other.leaving || seniority(self) < seniority(other) => None,
            () if other.number == self.number => Some(format!(
                "the hub {} has hub_number {} already; give this one another",
                other.name, self.number
            )),
            () => (other.name == self.name).then(|| {
                format!("hub {} has the name {} already; give this one another", other.number, self.name)
            }),
        }
    }

    pub(crate) fn can_link_with(&self, own: &Self) -> bool {
        if !self.versions.contains(&VERSION) {
            tracing::warn!(
                "hub {} speaks versions {:?} between hubs, and this one only {VERSION}",
                self.number,
                &self.versions[..self.versions.len().min(16)]
            );
        }
        self.joined.is_some()
            && self.number != own.number
            && self.name != own.name
            && self.versions.contains(&VERSION)
    }
}
