//! One sender's messages that wait for room, in order for each recipient.
//!
//! They wait with their sender and are tried again on a timer, so a full recipient keeps no list of
//! waiters, and the sender's other messages are not held up.

use std::collections::VecDeque;
use std::time::Duration;

use foldhash::HashSet;
use tokio::time::Instant;

use super::block::Block;
use super::delivery::Delivery;
use super::reception::Refusal;
use super::turn::Turn;
use crate::protocol::{ClientId, Encoding, Status};

/// The pause between tries doubles from the first to the second while nothing moves.
const SHORTEST_PAUSE: Duration = Duration::from_millis(1);
const LONGEST_PAUSE: Duration = Duration::from_millis(100);

#[derive(Default)]
pub(super) struct Parking {
    parked: VecDeque<Parked>,
    /// The recipients for whom anything waits.
    behind: HashSet<ClientId>,
    cost: usize,
    /// When to try again, and the pause that led there.
    next_try: Option<(Instant, Duration)>,
}

struct Parked {
    delivery: Delivery,
    block: Block,
    until: Instant,
    cost: usize,
}

impl Parking {
    pub(super) fn holds_for(&self, recipient: ClientId) -> bool {
        self.behind.contains(&recipient)
    }

    /// Past this the sender is not read. The library stays below it, unless the hub is short of memory.
    pub(super) fn is_full(&self, turn: &Turn<'_>) -> bool {
        let (budget, limits) = (&turn.hub.budget, &turn.rules.limits);
        self.cost
            > if budget.is_short(limits) {
                budget.outbox_limit(limits) / 2
            } else {
                limits.payload.saturating_add(1 << 20)
            }
    }

    pub(super) fn park(&mut self, turn: &mut Turn<'_>, delivery: Delivery, block: Block) {
        let cost =
            block.cost() + size_of::<Parked>() + 32 * (delivery.recipients() + delivery.requests.len());
        self.charge(turn, cost as isize);
        self.behind.extend(&delivery.to);
        let until = turn.now + Duration::from_millis(delivery.wait.into());
        self.parked.push_back(Parked { delivery, block, until, cost });
        turn.wake_at(self.next_try.get_or_insert((turn.now + SHORTEST_PAUSE, SHORTEST_PAUSE)).0);
    }

    /// Tries again if it is time, and appends the receipts of all that is settled.
    pub(super) fn retry(&mut self, turn: &mut Turn<'_>, encoding: Encoding, out: &mut Vec<u8>) {
        let Some((_, pause)) = self.next_try.filter(|(moment, _)| turn.has_reached(*moment)) else { return };
        let (mut moved, mut freed) = (false, 0);
        self.behind.clear();
        self.parked.retain_mut(|Parked { delivery, block, until, cost }| {
            let waiting = delivery.to.len();
            delivery.recheck_group(turn);
            delivery.attempt(turn, block, turn.now < *until, |recipient| self.behind.contains(&recipient));
            moved |= delivery.to.len() < waiting;
            self.behind.extend(&delivery.to);
            if delivery.to.is_empty() {
                delivery.conclude(encoding, out);
                freed += *cost;
            }
            !delivery.to.is_empty()
        });
        self.charge(turn, -(freed as isize));

        if self.parked.is_empty() {
            return *self = Self::default();
        }
        let pause = if moved { SHORTEST_PAUSE } else { LONGEST_PAUSE.min(2 * pause) };
        turn.wake_at(self.next_try.insert((turn.now + pause, pause)).0);
    }

    /// The sender is leaving, so nothing waits any longer.
    pub(super) fn give_up(&mut self, turn: &mut Turn<'_>, encoding: Encoding, out: &mut Vec<u8>) {
        self.charge(turn, -(self.cost as isize));
        for Parked { mut delivery, .. } in std::mem::take(self).parked {
            for recipient in std::mem::take(&mut delivery.to) {
                delivery.refused(
                    turn,
                    recipient,
                    Refusal(Status::NO_BUFFER, "your connection is closing, and the queue is still full"),
                );
            }
            delivery.conclude(encoding, out);
        }
    }

    fn charge(&mut self, turn: &Turn<'_>, by: isize) {
        self.cost = self.cost.saturating_add_signed(by);
        turn.hub.budget.change_queued(turn.member.id, by, &turn.rules.limits);
    }
}
