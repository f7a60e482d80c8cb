//! How senders share a mailbox, and owners the whole store.

/// One limit, and how much of it is in use.
pub(super) struct Space {
    pub(super) limit: i64,
    pub(super) used: i64,
    /// Whoever holds no more than this is quiet.
    pub(super) quiet: i64,
}

impl Space {
    /// Whether the answer of [`Self::has_room`] depends on how much the asker holds.
    pub(super) fn is_short_for(&self, cost: i64) -> bool {
        self.used + cost > self.limit - self.limit / 8
    }

    /// The first seven eighths are for anyone. The rest is for those who are quiet, and half of it also for one
    /// large message from those who hold nothing.
    pub(super) fn has_room(&self, held: i64, cost: i64) -> bool {
        let after = self.used + cost;
        !self.is_short_for(cost)
            || (after <= self.limit && (self.used == 0 || held + cost <= self.quiet))
            || (after <= self.limit - self.limit / 16 && held == 0)
    }
}
