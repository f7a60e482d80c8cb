//! A queue that is fair to its senders. Each sender has a share of the space and a queue of its own, and
//! those are served by deficit round robin.

use std::collections::VecDeque;
use std::hash::{BuildHasher, RandomState};
use std::sync::LazyLock;

use foldhash::HashMap;

use super::block::{Entry, QUANTUM};
use crate::protocol::send::MessageId;
use crate::protocol::{ClientId, KeyId};

/// Stands for one run of a program that has a key, and is the same on each of its connections.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) struct Run(u64);

impl Run {
    /// The ids of sealed messages start with six bytes that are random for each run.
    pub(crate) fn new(key: KeyId, id: MessageId) -> Self {
        static HASHER: LazyLock<RandomState> = LazyLock::new(RandomState::new);
        Self(HASHER.hash_one((key, &id.0[..6])))
    }
}

/// Only a sender with something queued has a [`SenderQueue`].
#[derive(Default)]
pub(crate) struct FairQueue {
    /// The sender that is being served. Most often it is the only one, and `others` is never touched.
    current: Option<SenderQueue>,
    others: HashMap<ClientId, SenderQueue>,
    /// The senders in `others`, in the order in which they will be served.
    order: VecDeque<ClientId>,
    /// The sender whose queue holds the sealed messages of each run.
    runs: HashMap<Run, ClientId>,
    /// The bytes by which one large block has overrun into the last eighth of the limit, which is reserved
    /// for quiet senders. They may exceed the limit by as much.
    overshoot: usize,
    cost: usize,
}

struct SenderQueue {
    from: ClientId,
    run: Option<Run>,
    entries: VecDeque<Entry>,
    cost: usize,
    /// The bytes that the sender may still deliver in this round. A large block makes it negative, and
    /// later rounds pay that off.
    deficit: isize,
}

impl FairQueue {
    pub(crate) fn is_empty(&self) -> bool {
        self.current.is_none()
    }

    pub(crate) fn cost(&self) -> usize {
        self.cost
    }

    /// The cost of what this sender has queued.
    pub(crate) fn cost_of(&self, from: ClientId) -> usize {
        self.sender(from).map_or(0, |sender| sender.cost)
    }

    fn sender(&self, from: ClientId) -> Option<&SenderQueue> {
        self.current.as_ref().filter(|sender| sender.from == from).or_else(|| self.others.get(&from))
    }

    fn sender_mut(&mut self, from: ClientId) -> Option<&mut SenderQueue> {
        self.current.as_mut().filter(|sender| sender.from == from).or_else(|| self.others.get_mut(&from))
    }

    /// Gives a sender what its run has left here on an earlier connection, in front of its own messages. If the two
    /// took turns, the recipient would reject the older sealed messages as out of order.
    pub(crate) fn take_over(&mut self, from: ClientId, run: Run) {
        let earlier = self.runs.get(&run).copied().filter(|&earlier| earlier != from);
        let Some(mut merged) = earlier.and_then(|earlier| self.remove(earlier)) else { return };
        if let Some(own) = self.remove(from) {
            merged.entries.extend(own.entries);
            merged.cost += own.cost;
        }
        self.runs.insert(run, from);
        self.enqueue_sender(SenderQueue { from, run: Some(run), ..merged });
    }

    /// Records the run of a sender that has something queued, for [`Self::take_over`].
    pub(crate) fn set_run(&mut self, from: ClientId, run: Run) {
        if let Some(sender) = self.sender_mut(from).filter(|sender| sender.run.is_none()) {
            sender.run = Some(run);
            self.runs.insert(run, from);
        }
    }

    /// Takes a sender's queue out, with whatever it holds.
    fn remove(&mut self, from: ClientId) -> Option<SenderQueue> {
        let removed = if let Some(current) = self.current.take_if(|sender| sender.from == from) {
            self.serve_next();
            current
        } else {
            let waiting = self.others.remove(&from)?;
            self.order.retain(|&other| other != from);
            waiting
        };
        removed.run.iter().for_each(|run| _ = self.runs.remove(run));
        Some(removed)
    }

    /// Whether the sender's share allows a block of this cost, in a queue that holds `held` of `limit` bytes.
    pub(crate) fn has_room(&self, from: ClientId, cost: usize, held: usize, limit: usize) -> bool {
        let (shared, senders) = (limit - limit / 8, self.order.len() + 1);
        let has_reserve = held - self.overshoot.min(held.saturating_sub(shared)) < limit;
        match self.sender(from) {
            Some(sender) => {
                within_share(sender.cost + cost, senders, shared.saturating_sub(held + cost))
                    || (sender.cost + cost <= limit / 1024 && has_reserve)
            }
            // A sender with nothing queued may add one block: of any size while the first seven eighths
            // have room, and after that one of ordinary size.
            None => held < shared || (cost <= 2 * QUANTUM && has_reserve),
        }
    }

    /// Adds an entry for which [`Self::has_room`] was true, with the same `held` and `limit`.
    pub(crate) fn push(&mut self, from: ClientId, entry: Entry, held: usize, limit: usize) {
        let (cost, shared) = (entry.usage.cost, limit - limit / 8);
        self.cost += cost;
        self.overshoot = self.overshoot.min(held.saturating_sub(shared));
        match self.sender_mut(from) {
            Some(sender) => {
                sender.entries.push_back(entry);
                sender.cost += cost;
            }
            None => {
                if held < shared {
                    self.overshoot = (held + cost).saturating_sub(shared);
                }
                self.enqueue_sender(SenderQueue {
                    from,
                    run: None,
                    entries: [entry].into(),
                    cost,
                    deficit: QUANTUM as isize,
                });
            }
        }
    }

    /// The next messages to deliver to a recipient that has this much credit left.
    ///
    /// Each sender gets an equal part of that credit. When it is scarce, senders therefore take
    /// turns by the message and not by the block.
    pub(crate) fn pop(&mut self, credit: u64) -> Option<Entry> {
        while let Some(mut spent) = self.current.take_if(|sender| sender.deficit <= 0) {
            spent.deficit += QUANTUM as isize;
            self.serve_next();
            self.enqueue_sender(spent);
        }
        let sender = self.current.as_mut()?;
        let part = if self.order.is_empty() { credit } else { credit / (self.order.len() as u64 + 1) };
        let first = sender.entries.front_mut()?;
        let front = (first.weight > part).then(|| first.split_front(part)).flatten();
        let entry = front.or_else(|| sender.entries.pop_front())?;
        sender.cost -= entry.usage.cost;
        sender.deficit -= entry.usage.cost as isize;
        self.cost -= entry.usage.cost;
        if entry.weight > part / 2 {
            sender.deficit = sender.deficit.min(0);
        }
        if sender.entries.is_empty() {
            let from = sender.from;
            self.remove(from);
            if self.order.capacity() > 4 * self.order.len().max(2) {
                self.others.shrink_to_fit();
                self.order.shrink_to_fit();
                self.runs.shrink_to_fit();
            }
        } else if sender.entries.capacity() > 4 * sender.entries.len().max(16) {
            sender.entries.shrink_to_fit();
        }
        Some(entry)
    }

    fn enqueue_sender(&mut self, sender: SenderQueue) {
        if self.current.is_none() {
            self.current = Some(sender);
        } else {
            self.order.push_back(sender.from);
            self.others.insert(sender.from, sender);
        }
    }

    fn serve_next(&mut self) {
        self.current = self.order.pop_front().and_then(|from| self.others.remove(&from));
    }
}

/// Whether a sender may hold `held` bytes, when that leaves `free` bytes of the first seven eighths of the
/// limit.
///
/// The share follows the free space (Choudhury and Hahne's dynamic threshold), so there is always
/// some left for a newcomer and nothing need be evicted. A lone sender gets three quarters of the
/// limit, and many get equal parts of that. The last eighth is kept for senders that hold very little.
fn within_share(held: usize, senders: usize, free: usize) -> bool {
    held.saturating_mul(senders) <= free.saturating_mul(6)
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use super::*;
    use crate::hub::memory::SenderAccount;
    use crate::hub::queue::block::BlockBuilder;
    use crate::hub::queue::testing::block_of;

    const LIMIT: usize = 4 << 20;

    #[derive(Default)]
    struct Recipient {
        queue: FairQueue,
        held: usize,
    }

    impl Recipient {
        fn offer(&mut self, from: u64, size: usize) -> bool {
            let (from, mut builder) = (ClientId::new(from), BlockBuilder::default());
            builder.push(0, |out| out.extend([&from.get().to_be_bytes()[..], &vec![0; size - 8]].concat()));
            let block = builder.finish(1, || Arc::new(SenderAccount::new(Arc::default(), from)));
            let accepted = self.queue.has_room(from, block.cost(), self.held, LIMIT);
            if accepted {
                self.queue.push(from, Entry::new(&block, false), self.held, LIMIT);
                self.held += block.cost();
            }
            accepted
        }

        fn flood(&mut self, from: u64, size: usize) {
            while self.offer(from, size) {}
        }

        fn pop(&mut self) -> (u64, usize) {
            let entry = self.queue.pop(u64::MAX).unwrap();
            self.held -= entry.usage.cost;
            (u64::from_be_bytes(*entry.commands().next().unwrap().first_chunk().unwrap()), entry.usage.cost)
        }
    }

    #[test]
    fn a_lone_sender_may_use_three_quarters() {
        let mut recipient = Recipient::default();
        recipient.flood(1, 1024);
        assert_eq!((recipient.held * 100).div_ceil(LIMIT), 75);
    }

    #[test]
    fn a_quiet_sender_gets_in_after_a_hundred_floods() {
        let mut recipient = Recipient::default();
        (1..=100).for_each(|flooder| recipient.flood(flooder, 1024));
        assert!((0..10).all(|_| recipient.offer(0, 128)));
        assert!(recipient.held <= LIMIT);
    }

    #[test]
    fn large_messages_get_in_beside_a_flood_and_leave_room_for_quiet_senders() {
        let mut recipient = Recipient::default();
        recipient.flood(1, 1024);
        assert!(recipient.offer(2, 1 << 20) && !recipient.offer(3, 1 << 20));
        assert!((4..100).all(|quiet| recipient.offer(quiet, 128)));
    }

    #[test]
    fn any_number_of_senders_overshoot_by_one_block_at_most() {
        let mut recipient = Recipient::default();
        (1..=10_000).for_each(|flooder| recipient.flood(flooder, 1024));
        assert!(recipient.held < LIMIT + QUANTUM);
    }

    #[test]
    fn a_quiet_sender_waits_one_turn_of_each_flooder() {
        let mut recipient = Recipient::default();
        recipient.flood(1, 1024);
        recipient.flood(2, 1024);
        assert!(recipient.offer(3, 10));
        let ahead: usize = std::iter::repeat_with(|| recipient.pop())
            .take_while(|(from, _)| *from != 3)
            .map(|(_, cost)| cost)
            .sum();
        assert!(ahead <= 2 * (QUANTUM + 1200), "{ahead}");
    }

    #[test]
    fn with_little_credit_senders_take_turns_by_the_message() {
        let mut queue = FairQueue::default();
        for (from, size) in [(1, 0), (2, 1)] {
            let entry = Entry::new(&block_of(&[size; 100], &Arc::default()), false);
            queue.push(ClientId::new(from), entry, 0, LIMIT);
        }
        assert_eq!([(); 4].map(|()| queue.pop(300).unwrap().weight), [256, 257, 256, 257]);
    }

    #[test]
    fn senders_get_equal_bytes_whatever_their_message_size() {
        let mut recipient = Recipient::default();
        let mut served = [0; 2];
        while served[0] < 20 * LIMIT {
            recipient.flood(0, 100_000);
            recipient.flood(1, 500);
            let (from, cost) = recipient.pop();
            served[from as usize] += cost;
        }
        assert!(served[0].abs_diff(served[1]) < served[0] / 50, "{served:?}");
    }
}
