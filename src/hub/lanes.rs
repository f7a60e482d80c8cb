//! One recipient's queue: a lane for each sender, served in turn by deficit round robin.

use std::collections::VecDeque;

use foldhash::HashMap;

use super::block::{Entry, QUANTUM};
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
    cost: usize,
}

struct Lane {
    from: ClientId,
    entries: VecDeque<Entry>,
    cost: usize,
    /// What the lane may still send in this turn. A large block leaves a debt for later turns.
    credit: isize,
}

impl Lanes {
    pub(super) fn is_empty(&self) -> bool {
        self.serving.is_none()
    }

    pub(super) fn cost(&self) -> usize {
        self.cost
    }

    /// Whether the sender's share allows a block of this cost, in a queue that holds `held` of `limit` bytes.
    pub(super) fn has_room(&self, from: ClientId, cost: usize, held: usize, limit: usize) -> bool {
        let (shared, senders) = (limit - limit / 8, self.turns.len() + 1);
        let has_reserve = held - self.overshoot.min(held.saturating_sub(shared)) < limit;
        match self.serving.as_ref().filter(|lane| lane.from == from).or_else(|| self.waiting.get(&from)) {
            Some(lane) => {
                within_share(lane.cost + cost, senders, shared.saturating_sub(held + cost))
                    || (lane.cost + cost <= limit / 1024 && has_reserve)
            }
            // A sender with nothing queued gets one block in: of any size while the shared part has
            // room, and after that one of ordinary size from the last eighth.
            None => held < shared || (cost <= 2 * QUANTUM && has_reserve),
        }
    }

    /// Adds an entry for which [`Self::has_room`] was true, with the same `held` and `limit`.
    pub(super) fn push(&mut self, from: ClientId, entry: Entry, held: usize, limit: usize) {
        let (cost, shared) = (entry.load.cost, limit - limit / 8);
        self.cost += cost;
        self.overshoot = self.overshoot.min(held.saturating_sub(shared));
        match self.serving.as_mut().filter(|lane| lane.from == from).or_else(|| self.waiting.get_mut(&from)) {
            Some(lane) => {
                lane.entries.push_back(entry);
                lane.cost += cost;
            }
            None => {
                if held < shared {
                    self.overshoot = (held + cost).saturating_sub(shared);
                }
                self.line_up(Lane { from, entries: [entry].into(), cost, credit: QUANTUM as isize });
            }
        }
    }

    /// The next messages to deliver to a recipient that has this much credit left.
    ///
    /// Each sender gets an equal part of that credit. When it is scarce, senders therefore take
    /// turns by the message and not by the block.
    pub(super) fn pop(&mut self, credit: u64) -> Option<Entry> {
        while let Some(mut spent) = self.serving.take_if(|lane| lane.credit <= 0) {
            spent.credit += QUANTUM as isize;
            self.serve_next();
            self.line_up(spent);
        }
        let lane = self.serving.as_mut()?;
        let part = if self.turns.is_empty() { credit } else { credit / (self.turns.len() as u64 + 1) };
        let first = lane.entries.front_mut()?;
        let front = (first.weight > part).then(|| first.split_front(part)).flatten();
        let entry = front.or_else(|| lane.entries.pop_front())?;
        lane.cost -= entry.load.cost;
        lane.credit -= entry.load.cost as isize;
        self.cost -= entry.load.cost;
        if entry.weight > part / 2 {
            lane.credit = lane.credit.min(0);
        }
        if lane.entries.is_empty() {
            self.serve_next();
            if self.turns.capacity() > 4 * self.turns.len().max(2) {
                self.waiting.shrink_to_fit();
                self.turns.shrink_to_fit();
            }
        } else if lane.entries.capacity() > 4 * lane.entries.len().max(16) {
            lane.entries.shrink_to_fit();
        }
        Some(entry)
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
    use std::sync::Arc;

    use super::*;
    use crate::hub::block::Packer;
    use crate::hub::block::tests::block_of;
    use crate::hub::budget::SenderAccount;

    const LIMIT: usize = 4 << 20;

    #[derive(Default)]
    struct Outbox {
        lanes: Lanes,
        held: usize,
    }

    impl Outbox {
        fn offer(&mut self, from: u64, size: usize) -> bool {
            let (from, mut packer) = (ClientId::new(from), Packer::default());
            packer.push(0, |out| out.extend([&from.get().to_be_bytes()[..], &vec![0; size - 8]].concat()));
            let block = packer.finish(1, || Arc::new(SenderAccount::new(Arc::default(), from)));
            let accepted = self.lanes.has_room(from, block.cost(), self.held, LIMIT);
            if accepted {
                self.lanes.push(from, Entry::new(&block, false), self.held, LIMIT);
                self.held += block.cost();
            }
            accepted
        }

        fn flood(&mut self, from: u64, size: usize) {
            while self.offer(from, size) {}
        }

        fn pop(&mut self) -> (u64, usize) {
            let entry = self.lanes.pop(u64::MAX).unwrap();
            self.held -= entry.load.cost;
            (u64::from_be_bytes(*entry.commands().next().unwrap().first_chunk().unwrap()), entry.load.cost)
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
    fn with_little_credit_senders_take_turns_by_the_message() {
        let mut lanes = Lanes::default();
        for (from, size) in [(1, 0), (2, 1)] {
            let entry = Entry::new(&block_of(&[size; 100], &Arc::default()), false);
            lanes.push(ClientId::new(from), entry, 0, LIMIT);
        }
        assert_eq!([(); 4].map(|()| lanes.pop(300).unwrap().weight), [256, 257, 256, 257]);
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
