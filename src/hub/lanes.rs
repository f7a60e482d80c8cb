//! One recipient's queue: a lane for each sender, served in turn by deficit round robin.

use std::collections::VecDeque;
use std::collections::hash_map::Entry;

use foldhash::HashMap;

use super::block::{Block, QUANTUM};
use crate::protocol::ClientId;

#[derive(Default)]
pub(super) struct Lanes {
    /// Only senders that have something queued.
    lanes: HashMap<ClientId, Lane>,
    /// The same senders. The first is being served.
    turns: VecDeque<ClientId>,
    /// How far a large first block has reached into the last eighth, which is made up to others.
    overshoot: usize,
}

struct Lane {
    blocks: VecDeque<Block>,
    cost: usize,
    /// What the lane may still send in this turn. A large block leaves a debt for later turns.
    credit: isize,
}

impl Lanes {
    pub(super) fn is_empty(&self) -> bool {
        self.turns.is_empty()
    }

    /// Queues a block, if its sender's share of an outbox that holds `held` of `limit` bytes allows.
    pub(super) fn offer(&mut self, from: ClientId, block: &Block, held: usize, limit: usize) -> bool {
        let (cost, shared) = (block.cost(), limit - limit / 8);
        self.overshoot = self.overshoot.min(held.saturating_sub(shared));
        let has_reserve = held - self.overshoot < limit;
        let lane = match self.lanes.entry(from) {
            Entry::Occupied(lane)
                if within_share(
                    lane.get().cost + cost,
                    self.turns.len(),
                    shared.saturating_sub(held + cost),
                ) || (lane.get().cost + cost <= limit / 1024 && has_reserve) =>
            {
                lane.into_mut()
            }
            // A sender with nothing queued gets one block in: of any size while the shared part has
            // room, and after that one of ordinary size from the last eighth.
            Entry::Vacant(lane) if held < shared || (cost <= 2 * QUANTUM && has_reserve) => {
                if held < shared {
                    self.overshoot = (held + cost).saturating_sub(shared);
                }
                self.turns.push_back(from);
                lane.insert(Lane { blocks: VecDeque::new(), cost: 0, credit: QUANTUM as isize })
            }
            _ => return false,
        };
        lane.blocks.push_back(block.clone());
        lane.cost += cost;
        true
    }

    /// The next block to deliver, and its sender.
    pub(super) fn pop(&mut self) -> Option<(ClientId, Block)> {
        loop {
            let from = *self.turns.front()?;
            let lane = self.lanes.get_mut(&from)?;
            if lane.credit <= 0 {
                lane.credit += QUANTUM as isize;
                self.turns.rotate_left(1);
                continue;
            }
            let block = lane.blocks.pop_front()?;
            lane.cost -= block.cost();
            lane.credit -= block.cost() as isize;
            if lane.blocks.is_empty() {
                self.lanes.remove(&from);
                self.turns.pop_front();
                if self.turns.capacity() > 4 * self.turns.len().max(2) {
                    self.lanes.shrink_to_fit();
                    self.turns.shrink_to_fit();
                }
            } else if lane.blocks.capacity() > 4 * lane.blocks.len().max(16) {
                lane.blocks.shrink_to_fit();
            }
            return Some((from, block));
        }
    }
}

/// Whether a sender may hold `lane` bytes when that leaves `free` of the shared seven eighths.
///
/// The share follows the free space (Choudhury and Hahne's dynamic threshold), so there is always
/// some left for a newcomer and nothing need be evicted. A lone sender gets three quarters of the
/// limit, and many get equal parts of that. The last eighth is kept for senders that hold very little.
fn within_share(lane: usize, senders: usize, free: usize) -> bool {
    lane.saturating_mul(senders) <= free.saturating_mul(6)
}

#[cfg(test)]
mod tests {
    use super::super::block::Packer;
    use super::*;

    const LIMIT: usize = 4 << 20;

    #[derive(Default)]
    struct Outbox {
        lanes: Lanes,
        held: usize,
    }

    impl Outbox {
        fn offer(&mut self, from: u64, size: usize) -> bool {
            let mut packer = Packer::default();
            packer.push(0, |out| out.extend(vec![0; size]));
            let block = packer.seal();
            let accepted = self.lanes.offer(ClientId::new(from), &block, self.held, LIMIT);
            self.held += if accepted { block.cost() } else { 0 };
            accepted
        }

        fn flood(&mut self, from: u64, size: usize) {
            while self.offer(from, size) {}
        }

        fn pop(&mut self) -> (u64, usize) {
            let (from, block) = self.lanes.pop().unwrap();
            self.held -= block.cost();
            (from.get(), block.cost())
        }
    }

    #[test]
    fn a_lone_sender_may_use_three_quarters() {
        let mut outbox = Outbox::default();
        outbox.flood(1, 1024);
        assert_eq!((outbox.held * 100).div_ceil(LIMIT), 75);
    }

    #[test]
    fn a_quiet_sender_gets_in_after_a_hundred_floods() {
        let mut outbox = Outbox::default();
        (1..=100).for_each(|flooder| outbox.flood(flooder, 1024));
        assert!((0..10).all(|_| outbox.offer(0, 128)));
        assert!(outbox.held <= LIMIT);
    }

    #[test]
    fn large_messages_get_in_beside_a_flood_and_leave_room_for_quiet_senders() {
        let mut outbox = Outbox::default();
        outbox.flood(1, 1024);
        assert!(outbox.offer(2, 1 << 20) && !outbox.offer(3, 1 << 20));
        assert!((4..100).all(|quiet| outbox.offer(quiet, 128)));
    }

    #[test]
    fn any_number_of_senders_overshoot_by_one_block_at_most() {
        let mut outbox = Outbox::default();
        (1..=10_000).for_each(|flooder| outbox.flood(flooder, 1024));
        assert!(outbox.held < LIMIT + QUANTUM);
    }

    #[test]
    fn a_quiet_sender_waits_one_turn_of_each_flooder() {
        let mut outbox = Outbox::default();
        outbox.flood(1, 1024);
        outbox.flood(2, 1024);
        assert!(outbox.offer(3, 10));
        let ahead: usize = std::iter::repeat_with(|| outbox.pop())
            .take_while(|(from, _)| *from != 3)
            .map(|(_, cost)| cost)
            .sum();
        assert!(ahead <= 2 * (QUANTUM + 1200), "{ahead}");
    }

    #[test]
    fn senders_get_equal_bytes_whatever_their_message_size() {
        let mut outbox = Outbox::default();
        let mut served = [0; 2];
        while served[0] < 20 * LIMIT {
            outbox.flood(0, 100_000);
            outbox.flood(1, 500);
            let (from, cost) = outbox.pop();
            served[from as usize] += cost;
        }
        assert!(served[0].abs_diff(served[1]) < served[0] / 50, "{served:?}");
    }
}
