//! Client numbers in a cluster. Each includes the number of the client's hub.

use crate::protocol::ClientId;
use crate::random::random;

/// A client's number is its hub's number times this, plus a count.
const NUMBERS_PER_HUB: u64 = 1_000_000_000_000;

/// Keeps every client's number below 2^53, so that JavaScript reads it exactly.
pub(crate) const LAST_HUB_NUMBER: u16 = 9000;

/// The number of a hub's first client. It is random, because clients of other hubs outlast a restart
/// of this one, and must not mistake a new client for one that they knew.
pub(super) fn first_client_id(hub: u16) -> u64 {
    u64::from(hub) * NUMBERS_PER_HUB + u64::from_ne_bytes(random()) % (NUMBERS_PER_HUB / 2) + 1
}

/// The number of the hub that would have given out this id.
#[inline]
pub(super) fn hub_number_of(id: ClientId) -> Option<u16> {
    u16::try_from(id.get() / NUMBERS_PER_HUB).ok().filter(|hub| (1..=LAST_HUB_NUMBER).contains(hub))
}
