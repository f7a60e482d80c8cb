//! The order in which mailboxes get memory for large mail, while the hub is short of it.

use std::collections::VecDeque;

use crate::store::message::MailboxId;

/// Every other turn goes to the newest mailbox with a short backlog, so that it need not wait for thousands of
/// slow owners. The rest go to the one that has waited longest, so that newcomers cannot take every turn.
#[derive(Default)]
pub(super) struct Line {
    first: Option<MailboxId>,
    /// Oldest first, each with whether its backlog is short.
    rest: VecDeque<(MailboxId, bool)>,
    has_skipped_oldest: bool,
}

impl Line {
    /// The mailbox whose turn it is. It keeps that until it is removed.
    pub(super) fn first(&self) -> Option<MailboxId> {
        self.first
    }

    pub(super) fn add(&mut self, mailbox: MailboxId, has_short_backlog: bool) {
        match self.first {
            None => self.first = Some(mailbox),
            Some(_) => self.rest.push_back((mailbox, has_short_backlog)),
        }
    }

    pub(super) fn remove(&mut self, mailbox: MailboxId) {
        if self.first != Some(mailbox) {
            return self.rest.retain(|(other, _)| *other != mailbox);
        }
        let next = match self.has_skipped_oldest {
            true => 0,
            false => self.rest.iter().rposition(|(_, is_short)| *is_short).unwrap_or(0),
        };
        self.has_skipped_oldest = next > 0;
        self.first = self.rest.remove(next).map(|(next, _)| next);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn newcomers_get_every_other_turn_however_many_come() {
        let mut line = Line::default();
        (1..=3).for_each(|mailbox| line.add(mailbox, false));
        let served = (10..16).map(|newcomer| {
            line.add(newcomer, true);
            line.first().inspect(|&first| line.remove(first)).unwrap()
        });
        assert_eq!(Vec::from_iter(served), [1, 10, 2, 12, 3, 14]);
    }
}
