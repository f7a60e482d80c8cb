//! One recipient's queue: a lane for each sender, served in turn by deficit round robin.

use std::collections::VecDeque;

use foldhash::HashMap;

use super::block::{Block, QUANTUM};
use crate::protocol::ClientId;

/// Only senders that have something queued have a lane.
#[derive(Default)]
pub(super) struct Lanes {
    /// The lane whose turn it is. Most often it is the only one, and the tables are never touched.
    serving: Option<Lane>,
    waiting: HashMap<ClientId, Lane>,
    /// The senders in `waiting`, in the order of their turns.
    turns: VecDeque<ClientId>,
    /// How far a large first block has reached into the last eighth, which is made up to others.
    overshoot: usize,
}

struct Lane {
    from: ClientId,
    blocks: VecDeque<Block>,
    cost: usize,
    /// What the lane may still send in this turn. A large block leaves a debt for later turns.
    credit: isize,
}

impl Lanes {
    pub(super) fn is_empty(&self) -> bool {
        self.serving.is_none()
    }

    /// Queues a block, if its sender's share of an outbox that holds `held` of `limit` bytes allows.
    pub(super) fn offer(&mut self, from: ClientId, block: &Block, held: usize, limit: usize) -> bool {
        let (cost, shared, senders) = (block.cost(), limit - limit / 8, self.turns.len() + 1);
        self.overshoot = self.overshoot.min(held.saturating_sub(shared));
        let has_reserve = held - self.overshoot < limit;
        match self.serving.as_mut().filter(|lane| lane.from == from).or_else(|| self.waiting.get_mut(&from)) {
            Some(lane)
                if within_share(lane.cost + cost, senders, shared.saturating_sub(held + cost))
                    || (lane.cost + cost <= limit / 1024 && has_reserve) =>
            {
                lane.blocks.push_back(block.clone());
                lane.cost += cost;
            }
            // A sender with nothing queued gets one block in: of any size while the shared part has
            // room, and after that one of ordinary size from the last eighth.
            None if held < shared || (cost <= 2 * QUANTUM && has_reserve) => {
                if held < shared {
                    self.overshoot = (held + cost).saturating_sub(shared);
                }
                self.line_up(Lane { from, blocks: [block.clone()].into(), cost, credit: QUANTUM as isize });
            }
            _ => return false,
        }
        true
    }

    /// The next block to deliver, and its sender.
    pub(super) fn pop(&mut self) -> Option<(ClientId, Block)> {
        while let Some(mut spent) = self.serving.take_if(|lane| lane.credit <= 0) {
            spent.credit += QUANTUM as isize;
            self.serve_next();
            self.line_up(spent);
        }
        let lane = self.serving.as_mut()?;
        let (from, block) = (lane.from, lane.blocks.pop_front()?);
        lane.cost -= block.cost();
        lane.credit -= block.cost() as isize;
        if lane.blocks.is_empty() {
            self.serve_next();
            if self.turns.capacity() > 4 * self.turns.len().max(2) {
                self.waiting.shrink_to_fit();
                self.turns.shrink_to_fit();
            }
        } else if lane.blocks.capacity() > 4 * lane.blocks.len().max(16) {
            lane.blocks.shrink_to_fit();
        }
        Some((from, block))
    }

    fn line_up(&mut self, lane: Lane) {
        if self.serving.is_none() {
            self.serving = Some(lane);
        } else {
            self.turns.push_back(lane.from);
            self.waiting.insert(lane.from, lane);
        }
    }

    fn serve_next(&mut self) {
        self.serving = self.turns.pop_front().and_then(|from| self.waiting.remove(&from));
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
