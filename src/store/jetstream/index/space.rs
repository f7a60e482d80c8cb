//! Which records of the log hold mail, and which could be deleted.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::record::{Cleaned, Logged, Mark, SnapshotInfo, Written};

#[derive(Default, Serialize, Deserialize)]
pub(crate) struct Space {
    /// Each is known by the position at which it was first complete, wherever it has been moved since.
    pub(crate) bodies: BTreeMap<u64, Body>,
    /// The sizes of the records that have a body, by position. An unused one is never used again.
    pub(crate) used: BTreeMap<u64, u64>,
    pub(crate) unused: BTreeMap<u64, u64>,
    pub(crate) used_bytes: u64,
    unused_bytes: u64,
    pub(crate) written: Written,
    pub(crate) snapshot: SnapshotInfo,
    /// The records with no body before this position have been deleted.
    pub(crate) bare_below: u64,
}

/// The messages that were written together.
#[derive(Serialize, Deserialize)]
pub(crate) struct Body {
    /// The records that have its bytes, in order.
    pub(crate) parts: Vec<Mark>,
    /// The messages that are still wanted, in order, each with the number of mailboxes that hold it.
    pub(crate) slots: Vec<(u16, u32)>,
    /// What those count.
    cost: i64,
    /// It has not been moved since it last lost a message.
    can_shrink: bool,
}

impl Space {
    /// About how many bytes the stream holds.
    pub(crate) fn stored(&self) -> u64 {
        self.used_bytes + self.unused_bytes + self.written.bare.saturating_sub(self.snapshot.written.bare)
    }

    pub(crate) fn size_of(&self, body: &Body) -> u64 {
        body.parts.iter().filter_map(|part| self.used.get(&part.position)).sum()
    }

    /// Whether writing it again with only the wanted messages would free a third of it or more.
    pub(crate) fn is_sparse(&self, body: &Body) -> bool {
        body.can_shrink && 2 * self.size_of(body) > 3 * body.cost as u64
    }

    pub(super) fn add_record(&mut self, &Logged { mark, size, has_body, .. }: &Logged) {
        self.written.all += size;
        if has_body {
            self.used.insert(mark.position, size);
            self.used_bytes += size;
        } else {
            self.written.bare += size;
        }
    }

    pub(super) fn release(&mut self, parts: impl IntoIterator<Item = Mark>) {
        for (position, size) in parts.into_iter().filter_map(|part| self.used.remove_entry(&part.position)) {
            self.unused.insert(position, size);
            (self.used_bytes, self.unused_bytes) = (self.used_bytes - size, self.unused_bytes + size);
        }
    }

    pub(super) fn add_body(&mut self, id: u64, mut parts: Vec<Mark>) {
        parts.shrink_to_fit();
        self.bodies.insert(id, Body { parts, slots: Vec::new(), cost: 0, can_shrink: true });
    }

    /// Call this once a new body has been given all its messages.
    pub(super) fn finish_body(&mut self, id: u64) {
        match self.bodies.get_mut(&id) {
            Some(body) if !body.slots.is_empty() => body.slots.shrink_to_fit(),
            _ => self.remove_body(id),
        }
    }

    fn remove_body(&mut self, id: u64) {
        let parts = self.bodies.remove(&id).map(|body| body.parts);
        self.release(parts.into_iter().flatten());
    }

    /// True for the message's first copy.
    pub(super) fn add_copy(&mut self, id: u64, slot: u16, cost: i32) -> bool {
        let Some(body) = self.bodies.get_mut(&id) else { return true };
        match body.slots.binary_search_by_key(&slot, |(slot, _)| *slot) {
            Ok(found) => {
                body.slots[found].1 += 1;
                false
            }
            Err(place) => {
                body.slots.insert(place, (slot, 1));
                body.cost += i64::from(cost);
                true
            }
        }
    }

    /// True for the message's last copy. The body that is `unfinished` stays, since more messages may be in it.
    pub(super) fn remove_copy(&mut self, id: u64, slot: u16, cost: i32, unfinished: u64) -> bool {
        let Some(body) = self.bodies.get_mut(&id) else { return true };
        let Ok(found) = body.slots.binary_search_by_key(&slot, |(slot, _)| *slot) else { return true };
        body.slots[found].1 -= 1;
        if body.slots[found].1 > 0 {
            return false;
        }
        body.slots.remove(found);
        (body.cost, body.can_shrink) = (body.cost - i64::from(cost), true);
        if id != unfinished && body.slots.len() <= body.slots.capacity() / 4 {
            self.finish_body(id);
        }
        true
    }

    /// Gives the body `id` the records of the new body `new`, which is left with the old ones and no message.
    pub(super) fn replace(&mut self, id: u64, new: u64) {
        if let Some(mut copy) = self.bodies.remove(&new) {
            if let Some(body) = self.bodies.get_mut(&id) {
                std::mem::swap(&mut body.parts, &mut copy.parts);
                body.can_shrink = false;
            }
            self.bodies.insert(new, copy);
        }
    }

    pub(super) fn note_cleaned(&mut self, Cleaned { snapshot, bare_below, all_below, others }: &Cleaned) {
        let later = self.unused.split_off(all_below);
        let earlier: u64 = std::mem::replace(&mut self.unused, later).into_values().sum();
        self.unused_bytes -=
            earlier + others.iter().filter_map(|position| self.unused.remove(position)).sum::<u64>();
        self.bare_below = self.bare_below.max(*bare_below);
        if snapshot.position > self.snapshot.position {
            self.snapshot = *snapshot;
        }
    }
}
