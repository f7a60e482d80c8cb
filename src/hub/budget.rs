//! The memory that all connections share: their queues, and the buffers that they keep between turns.

use std::sync::atomic::{AtomicIsize, AtomicUsize, Ordering::Relaxed};

use super::Limits;
use super::registry::Sharded;
use crate::protocol::ClientId;

#[derive(Default)]
pub(super) struct Budget {
    /// Bytes in all outboxes, give or take what is still in `unreported`.
    queued: AtomicIsize,
    /// Small changes gather here, so that cores do not all write to one word.
    unreported: Sharded<AtomicIsize>,
    buffered: AtomicUsize,
    /// Messages that await a response.
    awaited: AtomicUsize,
}

impl Budget {
    /// With more than this queued, a member of a group is passed over for one that has less.
    pub(super) fn behind(&self, limits: &Limits) -> usize {
        self.outbox_limit(limits) / 64
    }

    /// Records that a recipient's outbox grew or shrank.
    pub(super) fn change_queued(&self, recipient: ClientId, by: isize, limits: &Limits) {
        let shard = self.unreported.of(recipient);
        if (shard.fetch_add(by, Relaxed) + by).unsigned_abs() > limits.total_queue / 4096 {
            self.queued.fetch_add(shard.swap(0, Relaxed), Relaxed);
        }
    }

    pub(super) fn queued_exactly(&self) -> usize {
        usize::try_from(self.balance()).unwrap_or(0)
    }

    fn balance(&self) -> isize {
        self.queued.load(Relaxed) + self.unreported.iter().map(|shard| shard.load(Relaxed)).sum::<isize>()
    }

    #[cfg(any(test, fuzzing))]
    pub(super) fn is_untouched(&self) -> bool {
        self.balance() == 0 && self.buffered.load(Relaxed) == 0 && self.awaited.load(Relaxed) == 0
    }

    /// Whether half the total is used.
    pub(super) fn is_short(&self, limits: &Limits) -> bool {
        usize::try_from(self.queued.load(Relaxed)).is_ok_and(|queued| queued > limits.total_queue / 2)
    }

    /// The largest block that may be queued just now, even in an empty outbox. Without this bound,
    /// one large message to many recipients that do not read would use up the total.
    pub(super) fn largest_block(&self, limits: &Limits) -> usize {
        if self.is_short(limits) { 4 * self.outbox_limit(limits) } else { usize::MAX }
    }

    /// What one outbox may hold just now.
    ///
    /// Once half the total is used, the limit falls with the cube of what is left, so the fullest
    /// queues are refused first. It falls so steeply that even thousands of recipients that stall
    /// one after another leave room for those that keep up.
    pub(super) fn outbox_limit(&self, limits: &Limits) -> usize {
        let half = limits.total_queue / 2;
        let limit = limits.queue.min(half);
        let left = limits.total_queue.saturating_sub(usize::try_from(self.queued.load(Relaxed)).unwrap_or(0));
        if left >= half {
            return limit;
        }
        (limit as f64 * (left as f64 / half as f64).powi(3)).ceil() as usize
    }

    /// Replaces a connection's share of the buffered bytes, kept in `charged`, with `now`.
    pub(super) fn set_buffered(&self, charged: &mut usize, now: usize) {
        // Every busy connection keeps a little. Leaving that out keeps this word cold.
        recharge(&self.buffered, charged, if now > SMALL_TURN { now } else { 0 });
    }

    /// The same for the messages whose responses it awaits.
    pub(super) fn set_awaited(&self, charged: &mut usize, now: usize) {
        recharge(&self.awaited, charged, now);
    }

    /// How many responses one client may await just now. Each takes about 128 bytes.
    pub(super) fn most_awaited(&self, limits: &Limits) -> usize {
        if self.awaited.load(Relaxed) > limits.total_queue / 1024 { 0 } else { 4096 }
    }

    /// How many bytes a connection may read, and answer with, in one turn. Whatever it cannot get
    /// rid of stays with it, so turns shrink while many connections are holding on to theirs.
    pub(super) fn turn_size(&self, limits: &Limits) -> usize {
        if self.buffered.load(Relaxed) > limits.total_queue / 16 { SMALL_TURN } else { FULL_TURN }
    }
}

fn recharge(total: &AtomicUsize, charged: &mut usize, now: usize) {
    if now != *charged {
        total.fetch_add(now.wrapping_sub(std::mem::replace(charged, now)), Relaxed);
    }
}

pub(super) const FULL_TURN: usize = 64 << 10;
pub(super) const SMALL_TURN: usize = 4 << 10;

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn recipients_that_stall_one_after_another_leave_room() {
        let (budget, limits) = (Budget::default(), Limits::default());
        assert_eq!(budget.outbox_limit(&limits), limits.queue);
        for recipient in 0..5000 {
            budget.change_queued(ClientId::new(recipient), budget.outbox_limit(&limits) as isize, &limits);
        }
        assert!(budget.queued_exactly() < limits.total_queue);
        assert!(budget.outbox_limit(&limits) > 512);
    }
}
