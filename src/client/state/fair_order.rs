//! Orders the unread messages of one inbox so that no sender crowds out the others.
//!
//! Messages come out in order of arrival until a sender has more than a few unread. Its further messages
//! are held back, and each goes to the end of the order when an earlier one is taken.

use std::collections::VecDeque;

use foldhash::HashMap;

use crate::protocol::ClientId;

pub(crate) struct FairOrder<T> {
    /// In the order in which they will be taken, with a few from each sender at most.
    ready: VecDeque<Item<T>>,
    senders: HashMap<ClientId, Backlog<T>>,
    /// For each sealed sequence that has messages here: the sender that they count under, and how many
    /// there are.
    sequences: HashMap<u64, (ClientId, usize)>,
}

struct Item<T> {
    value: T,
    sender: ClientId,
    sequence: Option<u64>,
}

struct Backlog<T> {
    ready: usize,
    held_back: VecDeque<Item<T>>,
}

impl<T> Default for FairOrder<T> {
    fn default() -> Self {
        Self { ready: VecDeque::new(), senders: HashMap::default(), sequences: HashMap::default() }
    }
}

impl<T> FairOrder<T> {
    /// `burst` is how many of one sender's messages may be ahead of another's. Those of one
    /// `sequence` keep their order, whichever senders the hub says that they are from.
    pub(crate) fn push(&mut self, value: T, mut sender: ClientId, sequence: Option<u64>, burst: usize) {
        if let Some(sequence) = sequence {
            let (first_sender, count) = self.sequences.entry(sequence).or_insert((sender, 0));
            (sender, *count) = (*first_sender, *count + 1);
        }
        let backlog = self.senders.entry(sender).or_insert(Backlog { ready: 0, held_back: VecDeque::new() });
        if backlog.ready < burst && backlog.held_back.is_empty() {
            backlog.ready += 1;
            self.ready.push_back(Item { value, sender, sequence });
        } else {
            backlog.held_back.push_back(Item { value, sender, sequence });
        }
    }

    pub(crate) fn pop(&mut self) -> Option<T> {
        let Item { value, sender, sequence } = self.ready.pop_front()?;
        if let Some(backlog) = self.senders.get_mut(&sender) {
            match backlog.held_back.pop_front() {
                Some(next) => self.ready.push_back(next),
                None if backlog.ready > 1 => backlog.ready -= 1,
                None => drop(self.senders.remove(&sender)),
            }
        }
        if let Some(sequence) = sequence {
            match self.sequences.get_mut(&sequence) {
                Some((_, count @ 2..)) => *count -= 1,
                _ => drop(self.sequences.remove(&sequence)),
            }
        }
        Some(value)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn order(arrivals: &[(u64, Option<u64>)]) -> Vec<usize> {
        let mut queue = FairOrder::default();
        for (number, &(sender, sequence)) in arrivals.iter().enumerate() {
            queue.push(number, ClientId::new(sender), sequence, 2);
        }
        let order = Vec::from_iter(std::iter::from_fn(|| queue.pop()));
        assert!(queue.senders.is_empty() && queue.sequences.is_empty());
        order
    }

    #[test]
    fn the_order_of_arrival_is_kept_until_a_sender_has_a_backlog() {
        assert_eq!(order(&[1, 2, 1, 2].map(|sender| (sender, None))), [0, 1, 2, 3]);
        assert_eq!(order(&[1, 1, 1, 1, 2].map(|sender| (sender, None))), [0, 1, 4, 2, 3]);
    }

    #[test]
    fn a_sequence_keeps_its_order_under_any_senders() {
        assert_eq!(order(&[1, 1, 1, 1, 2].map(|sender| (sender, Some(7)))), [0, 1, 2, 3, 4]);
    }
}
