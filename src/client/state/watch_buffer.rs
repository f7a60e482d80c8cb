//! The events of one watch that the application has not taken.

use std::collections::VecDeque;

use crate::client::events::Presence;

/// The memory for one contact in an unread event.
const CONTACT_COST: u64 = 64;

/// Its events hold no credit at the hub. Past its limit it ends with [`Presence::Lagged`], and the watch
/// starts again once the application has read that far.
#[derive(Default)]
pub(crate) struct WatchBuffer {
    unread: VecDeque<Presence>,
    /// The memory for all events but the first, which may be a snapshot of any size.
    cost: u64,
}

impl WatchBuffer {
    /// True if the watch has just fallen behind, and the hub should be told to stop.
    pub(crate) fn push(&mut self, event: Presence, limit: u64) -> bool {
        if self.unread.back() == Some(&Presence::Lagged) {
            return false;
        }
        let is_full = self.cost >= limit;
        let event = if is_full { Presence::Lagged } else { event };
        self.cost += if self.unread.is_empty() { 0 } else { cost_of(&event) };
        self.unread.push_back(event);
        is_full
    }

    pub(crate) fn pop(&mut self) -> Option<Presence> {
        let first = self.unread.pop_front()?;
        self.cost -= self.unread.front().map_or(0, cost_of);
        Some(first)
    }
}

fn cost_of(event: &Presence) -> u64 {
    CONTACT_COST * if let Presence::Snapshot(members) = event { 1 + members.len() as u64 } else { 1 }
}
