//! The lists of clients in the hub's responses, and decoders that refuse one that is too long.

use std::collections::BTreeMap;
use std::fmt;
use std::marker::PhantomData;

use serde::de::{Deserialize, Deserializer, Error, MapAccess, SeqAccess, Visitor};

use super::{ClientId, Status};

/// The most clients that one frame may name.
pub(crate) const MOST_LISTED: usize = 1 << 22;

/// The most clients in one page of `MB`.
pub(crate) const MOST_PER_PAGE: usize = 1000;

/// The recipients that a message did not reach.
pub(crate) type Failures = BTreeMap<ClientId, Status>;

/// Decodes a list of up to `MOST` items.
pub(super) fn list<'de, D: Deserializer<'de>, T: Deserialize<'de>, const MOST: usize>(
    deserializer: D,
) -> Result<Vec<T>, D::Error> {
    deserializer.deserialize_seq(BoundedList::<T, MOST>(PhantomData))
}

/// The same for a field that may be absent.
pub(super) fn optional_list<'de, D: Deserializer<'de>, T: Deserialize<'de>>(
    deserializer: D,
) -> Result<Option<Vec<T>>, D::Error> {
    list::<D, T, MOST_LISTED>(deserializer).map(Some)
}

pub(super) fn failures<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Failures, D::Error> {
    deserializer.deserialize_map(BoundedFailures)
}

struct BoundedList<T, const MOST: usize>(PhantomData<T>);

impl<'de, T: Deserialize<'de>, const MOST: usize> Visitor<'de> for BoundedList<T, MOST> {
    type Value = Vec<T>;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "a list of {MOST} clients at most")
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> Result<Vec<T>, A::Error> {
        let (mut list, declared) = (Vec::new(), items.size_hint().unwrap_or(0));
        while let Some(item) = items.next_element()? {
            if declared.max(list.len() + 1) > MOST {
                return Err(Error::invalid_length(declared.max(MOST + 1), &self));
            }
            list.push(item);
        }
        Ok(list)
    }
}

struct BoundedFailures;

impl<'de> Visitor<'de> for BoundedFailures {
    type Value = Failures;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "a map of {MOST_LISTED} clients at most")
    }

    fn visit_map<A: MapAccess<'de>>(self, mut entries: A) -> Result<Failures, A::Error> {
        let (mut failures, declared) = (Failures::new(), entries.size_hint().unwrap_or(0));
        while let Some((recipient, status)) = entries.next_entry()? {
            if declared.max(failures.len() + 1) > MOST_LISTED {
                return Err(Error::invalid_length(declared.max(MOST_LISTED + 1), &self));
            }
            failures.insert(recipient, status);
        }
        Ok(failures)
    }
}
