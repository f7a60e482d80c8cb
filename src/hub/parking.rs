//! One sender's messages that have no receipt yet: they wait for room, or for another hub's report.
//!
//! Those that wait for room do so with their sender, in order for each recipient, and are tried
//! again on a timer. A full recipient so keeps no list of waiters, and other messages are not held up.

use std::time::Duration;

use foldhash::HashSet;
use tokio::time::Instant;

use super::block::Block;
use super::delivery::{Before, Delivery};
use super::reception::Refusal;
use super::turn::Turn;
use crate::protocol::{ClientId, Encoding, Status};

/// The pause between tries doubles from the first to the second while nothing moves.
const SHORTEST_PAUSE: Duration = Duration::from_millis(1);
const LONGEST_PAUSE: Duration = Duration::from_millis(100);

/// The pause is also at least this for each recipient that was tried, so that trying takes a small
/// share of the time however much waits.
const PAUSE_PER_OFFER: Duration = Duration::from_micros(2);

/// Takes a delivery that is settled for all its recipients. False if it must be offered again later.
pub(super) type Conclude<'a> = &'a mut dyn FnMut(&mut Delivery) -> bool;

/// Writes receipts while `out` has room. Each names all who were missed, so together they can be far
/// larger than the messages, which stay parked and charged meanwhile.
pub(super) fn receipts(
    room: usize,
    encoding: Encoding,
    out: &mut Vec<u8>,
) -> impl FnMut(&mut Delivery) -> bool {
    move |delivery| (out.len() < room).then(|| delivery.conclude(encoding, out)).is_some()
}

/// Nearly always empty, and then no more than a pointer.
#[derive(Default)]
pub(super) struct Parking(Option<Box<Lot>>);

#[derive(Default)]
struct Lot {
    parked: Vec<Parked>,
    /// The recipients for whom anything waits here.
    behind: HashSet<ClientId>,
    /// The cost of what may wait, here or at another hub, and of what may not.
    patient: usize,
    hasty: usize,
    /// When to try again, and the pause that led there.
    next_try: Option<(Instant, Duration)>,
    /// Whether any is settled, and its receipts have been put off.
    owes_receipts: bool,
}

struct Parked {
    delivery: Delivery,
    block: Block,
    until: Instant,
    cost: usize,
}

impl Parking {
    pub(super) fn is_empty(&self) -> bool {
        self.0.is_none()
    }

    /// Whether [`Self::attend`] has more to write, once there is room.
    pub(super) fn owes_receipts(&self) -> bool {
        self.0.as_ref().is_some_and(|lot| lot.owes_receipts)
    }

    /// Past this the sender is not read. The library stays below it, unless the hub is short of memory.
    pub(super) fn is_full(&self, turn: &Turn<'_>) -> bool {
        let (budget, limits) = (&turn.hub.budget, &turn.rules.limits);
        let most = || {
            if budget.is_short(limits) {
                budget.outbox_limit(limits) / 2
            } else {
                limits.payload.saturating_add(1 << 20)
            }
        };
        self.0.as_ref().is_some_and(|lot| lot.patient > most())
    }

    /// Offers the block to its recipients. True if that settles the delivery, and the caller is to
    /// conclude it. Otherwise it is kept here.
    #[inline]
    #[must_use]
    pub(super) fn settle_or_park(
        &mut self,
        turn: &mut Turn<'_>,
        delivery: &mut Delivery,
        block: Block,
    ) -> bool {
        let (patience, lot) = (Duration::from_millis(delivery.wait.into()), self.0.as_deref());
        let waits_for = |recipient| lot.is_some_and(|lot| lot.behind.contains(&recipient));
        delivery.attempt(
            turn,
            &block,
            patience,
            &Before { waits_for, abroad: lot.map_or(0, |lot| lot.hasty), quiet: lot.is_none() },
        );
        if delivery.to.is_empty() && delivery.abroad.is_empty() {
            return true;
        }

        let (lot, mut delivery) = (self.0.get_or_insert_default(), std::mem::take(delivery));
        delivery.to.shrink_to_fit();
        if !delivery.to.is_empty() {
            lot.behind.extend(&delivery.to);
            turn.wake_at(lot.next_try.get_or_insert((turn.now + SHORTEST_PAUSE, SHORTEST_PAUSE)).0);
        }
        let cost =
            block.cost() + size_of::<Parked>() + 32 * (delivery.recipients() + delivery.requests.len());
        *if patience.is_zero() { &mut lot.hasty } else { &mut lot.patient } += cost;
        turn.hub.budget.change_queued(turn.member.id, cost as isize, &turn.rules.limits);
        lot.parked.push(Parked { delivery, block, until: turn.now + patience, cost });
        false
    }

    /// Takes in reports, tries again if it is time, and concludes all that is settled.
    pub(super) fn attend(&mut self, turn: &mut Turn<'_>, conclude: Conclude<'_>) {
        let Some(lot) = &mut self.0 else { return };
        if let Some((_, pause)) = lot.next_try.filter(|(moment, _)| turn.has_reached(*moment)) {
            let offers: usize = lot.parked.iter().map(|parked| parked.delivery.to.len()).sum();
            let pause = if lot.retry(turn) { SHORTEST_PAUSE } else { LONGEST_PAUSE.min(2 * pause) };
            let pause = pause.max(PAUSE_PER_OFFER * offers as u32);
            lot.next_try = (!lot.behind.is_empty()).then_some((turn.now + pause, pause));
            lot.next_try.into_iter().for_each(|(moment, _)| turn.wake_at(moment));
        }
        lot.owes_receipts = false;
        lot.parked.retain_mut(|Parked { delivery, cost, .. }| {
            delivery.collect_reports(turn);
            let settled = delivery.to.is_empty() && delivery.abroad.is_empty();
            if !(settled && conclude(delivery)) {
                lot.owes_receipts |= settled;
                return true;
            }
            *if delivery.wait == 0 { &mut lot.hasty } else { &mut lot.patient } -= *cost;
            turn.hub.budget.change_queued(turn.member.id, -(*cost as isize), &turn.rules.limits);
            false
        });
        self.0.take_if(|lot| lot.parked.is_empty());
    }

    /// The sender is leaving, so nothing waits for room any longer. Reports may still come.
    pub(super) fn give_up(&mut self, turn: &mut Turn<'_>, conclude: Conclude<'_>) {
        for Parked { delivery, .. } in self.0.iter_mut().flat_map(|lot| &mut lot.parked) {
            for recipient in std::mem::take(&mut delivery.to) {
                delivery.refused(
                    turn,
                    recipient,
                    Refusal(Status::NO_BUFFER, "your connection is closing, and the queue is still full"),
                );
            }
        }
        self.attend(turn, conclude);
    }

    /// The sender is gone.
    pub(super) fn discard(&mut self, turn: &Turn<'_>) {
        let cost = self.0.take().map_or(0, |lot| lot.patient + lot.hasty);
        turn.hub.budget.change_queued(turn.member.id, -(cost as isize), &turn.rules.limits);
    }
}

impl Lot {
    /// Whether anything moved.
    fn retry(&mut self, turn: &mut Turn<'_>) -> bool {
        let (mut moved, quiet) = (false, self.parked.len() == 1);
        self.behind.clear();
        for Parked { delivery, block, until, .. } in
            self.parked.iter_mut().filter(|parked| !parked.delivery.to.is_empty())
        {
            let waiting = delivery.to.len();
            delivery.recheck_group(turn);
            let before =
                Before { waits_for: |recipient| self.behind.contains(&recipient), abroad: self.hasty, quiet };
            delivery.attempt(turn, block, until.saturating_duration_since(turn.now), &before);
            moved |= delivery.to.len() < waiting;
            self.behind.extend(&delivery.to);
        }
        moved
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use super::*;
    use crate::hub::block::Packer;
    use crate::hub::member::Member;
    use crate::hub::reception::Reception;
    use crate::hub::{Access, Hub, Limits, Peer};

    #[test]
    fn the_pause_between_tries_grows_with_the_number_of_recipients() {
        for (recipients, milliseconds) in [(1, 2), (5000, 10)] {
            let Hub(hub) =
                Hub::new("hub", Limits { queue: 0, ..Limits::default() }, Access::default()).unwrap();
            let to = Vec::from_iter((2..).take(recipients).map(ClientId::new));
            for &id in &to {
                let full = Member::new(id, Peer::default());
                full.outbox.set_reception(Reception::Core);
                hub.registry.insert(Arc::new(full));
            }
            let (rules, sender) = (hub.rules.load(), Member::new(ClientId::new(1), Peer::default()));
            let (mut parking, mut turn) = (Parking::default(), Turn::begin(&hub, &rules, &sender));
            let mut delivery = Delivery { to, wait: 60_000, ..Delivery::default() };
            assert!(!parking.settle_or_park(&mut turn, &mut delivery, Packer::default().seal()));

            let (due, mut turn) = (turn.end().unwrap(), Turn::begin(&hub, &rules, &sender));
            turn.now = due;
            parking.attend(&mut turn, &mut |_| panic!("no recipient has room"));
            assert_eq!(turn.end(), Some(due + Duration::from_millis(milliseconds)));
        }
    }
}
