//! The names by which a hub knows its clients.

use std::fmt;
use std::str::FromStr;
use std::sync::Arc;

use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::printable::Printable;
use crate::redact::redact;

/// The number of one connection. A hub counts up from 1 and never reuses one while it runs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(transparent)]
pub struct ClientId(u64);

impl ClientId {
    /// The id with this number.
    pub const fn new(number: u64) -> Self {
        Self(number)
    }

    /// The number, as it is on the wire.
    pub const fn get(self) -> u64 {
        self.0
    }
}

impl fmt::Display for ClientId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl FromStr for ClientId {
    type Err = AddressError;

    fn from_str(text: &str) -> Result<Self, AddressError> {
        text.trim().parse().map(Self).map_err(|_| AddressError::new(text, "a client id, a number such as 42"))
    }
}

/// The name of a public key: `k.` and the unpadded base64url of the SHA-256 of its DER
/// SubjectPublicKeyInfo.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct KeyId([u8; 32]);

impl KeyId {
    /// The name with this hash behind its `k.`.
    pub(crate) fn from_hash(hash: [u8; 32]) -> Self {
        Self(hash)
    }

    pub(crate) fn hash(&self) -> &[u8; 32] {
        &self.0
    }

    /// The name of the key with this DER SubjectPublicKeyInfo.
    pub fn of_public_key(der: &[u8]) -> Self {
        let mut hash = [0; 32];
        hash.copy_from_slice(aws_lc_rs::digest::digest(&aws_lc_rs::digest::SHA256, der).as_ref());
        Self(hash)
    }
}

impl fmt::Display for KeyId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "k.{}", BASE64_URL_SAFE_NO_PAD.encode(self.0))
    }
}

impl fmt::Debug for KeyId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl FromStr for KeyId {
    type Err = AddressError;

    fn from_str(text: &str) -> Result<Self, AddressError> {
        let hash = text.trim().strip_prefix("k.").and_then(|hash| BASE64_URL_SAFE_NO_PAD.decode(hash).ok());
        hash.and_then(|hash| hash.try_into().ok()).map(Self).ok_or_else(|| {
            AddressError::new(text, "a key address, which is k. and 43 characters of base64url")
        })
    }
}

/// Text that does not spell the kind of address asked for.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("\"{}\" is not {expected}", Printable(text))]
pub struct AddressError {
    text: String,
    expected: &'static str,
}

impl AddressError {
    fn new(text: &str, expected: &'static str) -> Self {
        Self { text: redact(&text[..text.floor_char_boundary(100)]), expected }
    }
}

/// Where a message goes: `42` or `c.HUB.42` for a connection, `k.HASH` for a key, or `g.NAME` for a
/// group. Any of them may end in `/endpoint`. Clones are cheap.
///
/// ```
/// let address: bhub::Address = "g.workers/resize".parse()?;
/// assert_eq!((address.group(), address.endpoint()), (Some("workers"), "resize"));
/// # Ok::<(), bhub::protocol::AddressError>(())
/// ```
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Address {
    text: Arc<str>,
    target: Target,
    /// Where the endpoint's slash is, or would be.
    slash: usize,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Target {
    Client(ClientId),
    Key(KeyId),
    Group,
}

impl Address {
    /// The connection that it names, if it names one.
    pub fn client(&self) -> Option<ClientId> {
        if let Target::Client(id) = self.target { Some(id) } else { None }
    }

    /// The key that it names, if it names one.
    pub fn key(&self) -> Option<KeyId> {
        if let Target::Key(key) = self.target { Some(key) } else { None }
    }

    /// The name of the group, without `g.`, if it names one.
    pub fn group(&self) -> Option<&str> {
        self.text[..self.slash].strip_prefix("g.")
    }

    /// The endpoint, which is empty for the default one.
    pub fn endpoint(&self) -> &str {
        self.text.get(self.slash + 1..).unwrap_or_default()
    }

    /// The same recipient at another endpoint.
    pub fn at(&self, endpoint: &str) -> Result<Self, AddressError> {
        format!("{}/{endpoint}", &self.text[..self.slash]).parse()
    }

    /// The address as it is written.
    pub fn as_str(&self) -> &str {
        &self.text
    }

    pub(crate) fn target(&self) -> Target {
        self.target
    }

    /// The hub in `c.HUB.42`.
    pub(crate) fn hub(&self) -> Option<&str> {
        Some(self.text[..self.slash].strip_prefix("c.")?.split_once('.')?.0)
    }

    fn new(recipient: impl fmt::Display, target: Target, endpoint: &str) -> Self {
        let mut text = recipient.to_string();
        let slash = text.len();
        if !endpoint.is_empty() {
            text.extend(["/", endpoint]);
        }
        Self { text: text.into(), target, slash }
    }
}

impl From<ClientId> for Address {
    fn from(id: ClientId) -> Self {
        Self::new(id, Target::Client(id), "")
    }
}

impl From<KeyId> for Address {
    fn from(key: KeyId) -> Self {
        Self::new(key, Target::Key(key), "")
    }
}

impl FromStr for Address {
    type Err = AddressError;

    fn from_str(text: &str) -> Result<Self, AddressError> {
        let (recipient, endpoint) = text.trim().split_once('/').unwrap_or((text.trim(), ""));
        let wrong =
            || AddressError::new(text, "an address: 42, c.HUB.42, k.HASH or g.NAME, and perhaps /endpoint");
        let number = |digits: &str| digits.parse().map(ClientId).map_err(|_| wrong());
        // Most addresses are written as they are displayed, and need not be put together again.
        let as_written = |target| {
            let len = recipient.len() + if endpoint.is_empty() { 0 } else { 1 + endpoint.len() };
            Self { text: text.trim()[..len].into(), target, slash: recipient.len() }
        };
        let key =
            |spelling: &str| spelling.parse().map(|key| Self::new(spelling, Target::Key(key), endpoint));
        let address = match recipient.split_once('.').map(|(kind, rest)| (kind, rest, rest.split_once('.'))) {
            _ if recipient.ends_with(char::is_whitespace) => return Err(wrong()),
            None if !recipient.starts_with(['0', '+']) => as_written(Target::Client(number(recipient)?)),
            None => number(recipient).map(|id| Self::new(id, Target::Client(id), endpoint))?,
            Some(("c", _, Some((hub, id)))) if is_hub_name(hub) => {
                number(id).map(|id| Self::new(format_args!("c.{hub}.{id}"), Target::Client(id), endpoint))?
            }
            Some(("g", name, _)) => check_group(name).map(|()| as_written(Target::Group))?,
            Some(("k", _, None)) => as_written(Target::Key(recipient.parse()?)),
            // A key is the same at every hub.
            Some(("k", _, Some((hub, hash)))) if is_hub_name(hub) => key(&format!("k.{hash}"))?,
            _ => return Err(wrong()),
        };
        // This comes last, since what follows a slash in a private key would not be recognised as one.
        check_endpoint(endpoint).map(|()| address)
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.text)
    }
}

impl fmt::Debug for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

macro_rules! serde_as_text {
    ($($name:ty),*) => {$(
        impl Serialize for $name {
            fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
                serializer.collect_str(self)
            }
        }

        impl<'de> Deserialize<'de> for $name {
            fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
                String::deserialize(deserializer)?.parse().map_err(serde::de::Error::custom)
            }
        }
    )*};
}

serde_as_text!(Address, KeyId);

pub(crate) fn is_hub_name(name: &str) -> bool {
    (1..=63).contains(&name.len()) && is_made_of(name, b"-_")
}

pub(crate) fn check_hub_name(name: &str) -> Result<(), AddressError> {
    is_hub_name(name)
        .then_some(())
        .ok_or_else(|| AddressError::new(name, "a hub's name: 1 to 63 letters, digits, - and _"))
}

pub(crate) fn check_group(name: &str) -> Result<(), AddressError> {
    if name.starts_with("g.") {
        return Err(AddressError::new(name, "a group's name, but its address; leave out the g."));
    }
    let fits = (1..=64).contains(&name.len()) && is_made_of(name, b"-_.@");
    fits.then_some(())
        .ok_or_else(|| AddressError::new(name, "a group's name: 1 to 64 letters, digits and - _ . @"))
}

pub(crate) fn check_endpoint(name: &str) -> Result<(), AddressError> {
    let fits = name.len() <= 128 && is_made_of(name, b"-_.@/:");
    fits.then_some(())
        .ok_or_else(|| AddressError::new(name, "an endpoint: up to 128 letters, digits and - _ . @ / :"))
}

fn is_made_of(name: &str, signs: &[u8]) -> bool {
    name.bytes().all(|byte| byte.is_ascii_alphanumeric() || signs.contains(&byte))
}

/// `==` for endpoint and group names, but with no `memcmp` of two empty ones, which most are. Their
/// pointers dangle, and where glibc compares with a masked AVX-512 load, that costs as much as a delivery.
#[inline]
pub(crate) fn same_name(one: &str, other: &str) -> bool {
    one.len() == other.len() && (one.is_empty() || one == other)
}

/// The second and later mentions of each id. It allocates nothing for ids in ascending order.
#[inline]
pub(crate) fn repeated_ids(ids: &[ClientId]) -> Vec<ClientId> {
    if ids.is_sorted_by(|a, b| a < b) {
        return Vec::new();
    }
    let mut sorted = ids.to_vec();
    sorted.sort_unstable();
    sorted.windows(2).filter(|pair| pair[0] == pair[1]).map(|pair| pair[0]).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_error_quotes_no_part_of_a_private_key() {
        let key = "MC4CAQAwBQYDK2VwBCIEIaaaaaaaaaaaaaaaaaaaaaaaa/hidden+aaaaaaaaaaa";
        let pem = format!("-----BEGIN {0}-----\n{key}\n-----END {0}-----\n", "PRIVATE KEY");
        for text in [key, &pem] {
            let error = text.parse::<Address>().unwrap_err().to_string();
            assert!(!error.contains("aaaa") && error.contains("is not an address"), "{error}");
        }
    }
}
