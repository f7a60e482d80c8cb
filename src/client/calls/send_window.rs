//! Limits the messages that may be waiting for room at the hub.
//!
//! The hub stops reading a client that has too much waiting, and would then miss its pings and
//! acknowledgements too. This window keeps the client below that limit.

use std::hash::BuildHasher;

use foldhash::HashMap;

use crate::protocol::Address;

/// Below this total, any message is sent. The total never exceeds it by more than one largest payload.
const WINDOW: u64 = 768 << 10;

/// The most that the hub counts for a waiting message beside its payload.
const OVERHEAD: u64 = 1 << 10;

/// A message that may wait for room at the hub.
#[derive(Clone, Copy)]
pub(crate) struct WaitingSend {
    /// The hash of its address.
    to: u64,
    cost: u64,
    /// What all such messages may cost together.
    ceiling: u64,
}

impl WaitingSend {
    pub(crate) fn new(to: &Address, len: usize, largest_payload: usize) -> Self {
        let to = foldhash::fast::FixedState::default().hash_one(to.as_str());
        Self { to, cost: len as u64 + OVERHEAD, ceiling: largest_payload as u64 + WINDOW }
    }
}

/// The cost of the messages that may wait and have no receipt yet.
#[derive(Default)]
pub(super) struct SendWindow {
    total: u64,
    /// By the hash of their address.
    by_address: HashMap<u64, u64>,
}

impl SendWindow {
    /// Whether some messages would now be held back.
    pub(super) fn is_full(&self) -> bool {
        self.total >= WINDOW
    }

    /// Once the window is full, only an address that has little waiting gets more. One full
    /// recipient therefore does not hold up the messages to others.
    pub(super) fn has_room_for(&self, WaitingSend { to, cost, ceiling }: WaitingSend) -> bool {
        let own = || self.by_address.get(&to).copied().unwrap_or(0);
        !self.is_full() || (self.total + cost <= ceiling && own() <= (ceiling - self.total) / 4)
    }

    pub(super) fn add(&mut self, WaitingSend { to, cost, .. }: WaitingSend) {
        self.total += cost;
        *self.by_address.entry(to).or_default() += cost;
    }

    pub(super) fn remove(&mut self, WaitingSend { to, cost, .. }: WaitingSend) {
        self.total -= cost;
        match self.by_address.get_mut(&to) {
            Some(own) if *own > cost => *own -= cost,
            _ => drop(self.by_address.remove(&to)),
        }
    }
}
