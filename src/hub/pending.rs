//! One sender's messages that have no receipt yet: they wait for room, or for another hub's report.
//!
//! Messages that wait for room stay with their sender, in one line for each queue that they wait
//! for, and the first of each line is tried again on a timer. A full recipient therefore keeps no
//! list of senders, and a poll costs the same however many messages wait.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::hash::BuildHasher;
use std::time::Duration;

use foldhash::HashMap;
use tokio::time::Instant;

use super::block::{Block, QUANTUM};
use super::budget::{Account, WaitingCharge};
use super::delivery::Delivery;
use super::federation::{Claim, Reports};
use super::reception::Refusal;
use super::turn::Turn;
use crate::protocol::post::Flags;
use crate::protocol::{ClientId, Encoding, Status, borrowed};

/// The pause between tries doubles from the first to the second while nothing moves.
const SHORTEST_PAUSE: Duration = Duration::from_millis(1);
const LONGEST_PAUSE: Duration = Duration::from_millis(100);

/// The pause is also at least this for each line, so that trying takes a small share of the time.
const PAUSE_PER_LINE: Duration = Duration::from_micros(2);

/// How long a message that did not ask to wait may do so when only the hub's memory is short.
const BRIEF_WAIT: Duration = Duration::from_secs(1);

/// A message that costs this little may always wait, since its sender is not read when too many do.
const ALWAYS_KEPT: usize = 32 << 10;

/// The memory for each recipient and request of a message, and for each line.
const RECIPIENT_COST: usize = 48;
const LINE_COST: usize = 128;

const NO_ROOM_TO_WAIT: Refusal =
    Refusal(Status::NO_BUFFER, "the recipient's queue is full, and so is the hub's room for waiting");

/// Takes a delivery that is settled for all its recipients. False if it must be offered again later.
pub(super) type Conclude<'a> = &'a mut dyn FnMut(&mut Delivery) -> bool;

/// Writes receipts while `out` has room. Each names all who were missed, so together they can be far
/// larger than the messages, which stay charged meanwhile.
pub(super) fn receipts(
    room: usize,
    encoding: Encoding,
    out: &mut Vec<u8>,
) -> impl FnMut(&mut Delivery) -> bool {
    move |delivery| (out.len() < room).then(|| delivery.conclude(encoding, out)).is_some()
}

#[derive(Default)]
pub(super) struct PendingSends {
    /// `None` while nothing is pending, which is nearly always.
    state: Option<Box<State>>,
    /// Since when the sender's next frame has been left unread.
    deferred_since: Option<Instant>,
}

#[derive(Default)]
struct State {
    /// By serial number.
    sends: HashMap<u64, PendingSend>,
    next_serial: u64,
    lines: HashMap<Destination, Line>,
    /// When each send that is in a line stops waiting.
    deadlines: BTreeSet<(Instant, u64)>,
    /// Sends whose receipts are ready to be written.
    settled: VecDeque<u64>,
    reports: Reports,
    /// What the sends are charged, and what the lines are.
    charged: usize,
    charged_for_lines: usize,
    /// The cost of the blocks that are on their way to other hubs, and may not wait there.
    in_transit: usize,
    /// When to try again, and the pause that led there.
    next_try: Option<(Instant, Duration)>,
}

/// What a message can wait for.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Destination {
    /// A client's queue. The number tells its endpoints apart, if each has a queue of its own.
    Queue(ClientId, u64),
    /// The link to another hub.
    Hub(u16),
}

struct Line {
    /// Serial numbers, in ascending order.
    sends: VecDeque<u64>,
    /// Why the first could not go.
    refusal: Refusal,
    /// Some of them may pass over a recipient that has stopped reading.
    has_skipping_sends: bool,
}

struct PendingSend {
    delivery: Delivery,
    /// `None` once it is in no line.
    block: Option<Block>,
    until: Instant,
    /// The lines that it has joined, and how many of them it is still in.
    lines: Vec<Destination>,
    lines_left: usize,
    /// The recipients on other hubs to whom it has not been forwarded.
    unforwarded: BTreeMap<u16, Vec<ClientId>>,
    charge: WaitingCharge,
    in_transit: usize,
}

impl PendingSends {
    pub(super) fn is_empty(&self) -> bool {
        self.state.is_none()
    }

    /// Whether [`Self::attend`] has more to write, once there is room.
    pub(super) fn owes_receipts(&self) -> bool {
        self.state.as_ref().is_some_and(|state| !state.settled.is_empty())
    }

    /// Whether so much is pending that the sender must not be read.
    #[inline]
    pub(super) fn is_full(&self, turn: &Turn<'_>) -> bool {
        self.state
            .as_ref()
            .is_some_and(|state| state.charged > turn.hub.budget.waiting_limit(&turn.rules.limits))
    }

    /// Whether the frame that `input` starts with must be left unread for now. That is so for a large
    /// message that may wait, while much waits in the hub and some of it for the same address.
    /// It then waits in the sender's own buffers, and takes none of the hub's memory.
    #[inline]
    pub(super) fn defers(&mut self, turn: &mut Turn<'_>, input: &[u8]) -> bool {
        turn.hub.budget.is_waiting_crowded(&turn.rules.limits) && self.defers_when_crowded(turn, input)
    }

    fn defers_when_crowded(&mut self, turn: &mut Turn<'_>, input: &[u8]) -> bool {
        let Some((post, _)) =
            borrowed::peek_post(input).filter(|(post, len)| post.wait > 0 && *len > QUANTUM)
        else {
            return false;
        };
        if !post.to.parse().is_ok_and(|address| turn.hub.budget.has_large_waiting_for(&address)) {
            return false;
        }
        let since = *self.deferred_since.get_or_insert(turn.now);
        turn.wake_at(turn.now + ((turn.now - since) / 4).clamp(SHORTEST_PAUSE, LONGEST_PAUSE));
        !turn.has_reached(since + Duration::from_millis(post.wait.into()))
    }

    /// What is left of a message's `wait`, in milliseconds, now that it has been read.
    #[inline]
    pub(super) fn wait_left(&mut self, wait: u32, now: Instant) -> u32 {
        match self.deferred_since.take() {
            Some(since) if wait > 0 => wait.saturating_sub((now - since).as_millis() as u32).max(1),
            _ => wait,
        }
    }

    /// Offers the block to its recipients. True if that settles the delivery, and the caller is to
    /// conclude it. Otherwise it is kept here.
    #[inline]
    #[must_use]
    pub(super) fn submit(&mut self, turn: &mut Turn<'_>, delivery: &mut Delivery, block: Block) -> bool {
        let (mut to, mut blocked) = (std::mem::take(&mut delivery.to), Vec::new());
        let mut remote = BTreeMap::<u16, Vec<ClientId>>::new();
        // A response goes in another queue than messages, so it is behind none of them.
        let lines = self.state.as_ref().map(|state| &state.lines);
        let lines = lines.filter(|lines| !lines.is_empty() && !delivery.needs.flags.has(Flags::RESPONSE));
        for recipient in to.drain(..) {
            if let Some(hub) =
                turn.hub.federation.as_ref().and_then(|federation| federation.home_of(recipient))
            {
                remote.entry(hub).or_default().push(recipient);
                continue;
            }
            let offered = match lines.and_then(|lines| lines.get(&queue_of(turn, delivery, recipient))) {
                Some(line) if line.refusal == Refusal::STOPPED && delivery.wait > 0 => Err(Refusal::FULL),
                Some(line) => Err(line.refusal),
                None => delivery.offer(turn, &block, recipient),
            };
            match offered {
                Ok(()) => {}
                Err(refusal) if delivery.may_wait(turn, refusal) => blocked.push((recipient, refusal)),
                Err(refusal) => delivery.refuse(turn, recipient, refusal),
            }
        }
        delivery.to = to;
        (blocked.is_empty() && remote.is_empty()) || self.keep(turn, delivery, block, blocked, remote)
    }

    /// Like [`Self::submit`], once the recipients on this hub have been tried.
    fn keep(
        &mut self,
        turn: &mut Turn<'_>,
        delivery: &mut Delivery,
        block: Block,
        mut blocked: Vec<(ClientId, Refusal)>,
        remote: BTreeMap<u16, Vec<ClientId>>,
    ) -> bool {
        let (budget, limits) = (&turn.hub.budget, &turn.rules.limits);
        let recipients = blocked.len() + remote.values().map(Vec::len).sum::<usize>() + delivery.missed();
        let records = size_of::<PendingSend>() + RECIPIENT_COST * (recipients + delivery.requests.len());
        // Another hub's client is read by that hub, so here its allowance must cover all its messages.
        let charged =
            self.state.as_ref().filter(|_| turn.member.home.is_some()).map_or(0, |state| state.charged);
        let admit = |bytes| {
            budget.admit_waiting(
                limits,
                bytes,
                delivery.needs.address.as_ref(),
                ALWAYS_KEPT.saturating_sub(charged),
            )
        };
        // What may wait at another hub is charged here too, so that its sender is slowed in time.
        let may_wait = delivery.wait > 0 || delivery.ttl > 0 || !blocked.is_empty();
        let with_block = may_wait.then(|| admit(records + block.cost())).flatten();
        let keeps_block = with_block.is_some();
        let charge = with_block.or_else(|| (!remote.is_empty()).then(|| admit(records)).flatten());
        if !keeps_block {
            blocked.drain(..).for_each(|(recipient, _)| delivery.refuse(turn, recipient, NO_ROOM_TO_WAIT));
        }
        let Some(charge) = charge else {
            remote
                .into_values()
                .flatten()
                .for_each(|recipient| delivery.refuse(turn, recipient, NO_ROOM_TO_WAIT));
            return true;
        };

        let state = &mut **self.state.get_or_insert_default();
        let (serial, is_alone) = (state.next_serial, state.sends.is_empty());
        let patience =
            if delivery.wait > 0 { Duration::from_millis(delivery.wait.into()) } else { BRIEF_WAIT };
        let mut send = PendingSend {
            delivery: std::mem::take(delivery),
            block: None,
            until: turn.now + patience,
            lines: Vec::new(),
            lines_left: 0,
            unforwarded: BTreeMap::new(),
            charge,
            in_transit: 0,
        };
        send.delivery.to = Vec::new();
        for (recipient, refusal) in blocked {
            state.join(queue_of(turn, &send.delivery, recipient), (serial, &mut send), refusal);
        }
        for (hub, to) in remote {
            let line = state.lines.get(&Destination::Hub(hub));
            let forwarded = match line.filter(|_| !send.delivery.needs.flags.has(Flags::RESPONSE)) {
                Some(line) => Err(line.refusal),
                None => {
                    let link = Forwarding { reports: &state.reports, is_alone, in_transit: state.in_transit };
                    link.forward(turn, (serial, &mut send), &block, (hub, &to))
                }
            };
            match forwarded {
                Ok(()) => {}
                Err(refusal) if keeps_block && send.delivery.may_wait(turn, refusal) => {
                    send.unforwarded.insert(hub, to);
                    state.join(Destination::Hub(hub), (serial, &mut send), refusal);
                }
                Err(refusal) => {
                    to.into_iter().for_each(|recipient| send.delivery.refuse(turn, recipient, refusal))
                }
            }
        }

        if send.is_settled() {
            *delivery = send.delivery;
            budget.release_waiting(send.charge);
            self.state.take_if(|state| state.sends.is_empty());
            return true;
        }
        if send.delivery.wait == 0 && send.delivery.awaits_report() {
            send.in_transit = block.cost();
        }
        if send.lines_left > 0 {
            send.block = Some(block);
            state.deadlines.insert((send.until, serial));
            turn.wake_at(send.until);
            turn.wake_at(state.next_try.get_or_insert((turn.now + SHORTEST_PAUSE, SHORTEST_PAUSE)).0);
            budget.set(Account::Waiting, &mut state.charged_for_lines, LINE_COST * state.lines.len());
        }
        (state.charged, state.in_transit) =
            (state.charged + send.charge.bytes, state.in_transit + send.in_transit);
        state.next_serial += 1;
        state.sends.insert(serial, send);
        false
    }

    /// Takes in reports, tries again if it is time, and concludes all that is settled.
    pub(super) fn attend(&mut self, turn: &mut Turn<'_>, conclude: Conclude<'_>) {
        let Some(state) = &mut self.state else { return };
        for report in state.reports.take() {
            if let Some(send) = state.sends.get_mut(&report.send) {
                send.delivery.apply_report(turn, report.hub, report.outcome);
                state.settled.extend(send.is_settled().then_some(report.send));
            }
        }

        let is_overdue = state.deadlines.first().is_some_and(|(until, _)| *until <= turn.now);
        if let Some((_, pause)) = state.next_try.filter(|(moment, _)| turn.has_reached(*moment)) {
            let pause = if state.retry(turn) { SHORTEST_PAUSE } else { LONGEST_PAUSE.min(2 * pause) };
            let pause = pause.max(PAUSE_PER_LINE * state.lines.len() as u32);
            state.next_try = (!state.lines.is_empty()).then_some((turn.now + pause, pause));
            state.next_try.into_iter().for_each(|(moment, _)| turn.wake_at(moment));
        }
        if is_overdue {
            state.expire(turn, turn.now, None);
        }
        state.deadlines.first().into_iter().for_each(|(until, _)| turn.wake_at(*until));

        while let Some(&serial) = state.settled.front()
            && state.sends.get_mut(&serial).is_none_or(|send| conclude(&mut send.delivery))
        {
            state.settled.pop_front();
            if let Some(send) = state.sends.remove(&serial) {
                state.charged -= send.charge.bytes;
                state.in_transit -= send.in_transit;
                turn.hub.budget.release_waiting(send.charge);
            }
        }
        turn.hub.budget.set(Account::Waiting, &mut state.charged_for_lines, LINE_COST * state.lines.len());
        if state.sends.capacity() > 4 * state.sends.len().max(16) {
            state.sends.shrink_to_fit();
            state.lines.shrink_to_fit();
        }
        self.state.take_if(|state| state.sends.is_empty());
    }

    /// The sender is leaving, so nothing waits for room any longer. Reports may still come.
    pub(super) fn give_up(&mut self, turn: &mut Turn<'_>, conclude: Conclude<'_>) {
        let Some(state) = &mut self.state else { return };
        if let Some(&(last, _)) = state.deadlines.last() {
            let closing =
                Refusal(Status::NO_BUFFER, "your connection is closing, and the queue is still full");
            state.expire(turn, last, Some(closing));
        }
        self.attend(turn, conclude);
    }

    /// The sender is gone.
    pub(super) fn discard(&mut self, turn: &Turn<'_>) {
        let Some(mut state) = self.state.take() else { return };
        turn.hub.budget.set(Account::Waiting, &mut state.charged_for_lines, 0);
        state.sends.into_values().for_each(|send| turn.hub.budget.release_waiting(send.charge));
    }
}

/// The queue in which a message would wait for a client of this hub.
fn queue_of(turn: &Turn<'_>, delivery: &Delivery, recipient: ClientId) -> Destination {
    let endpoint = delivery.needs.endpoint();
    let has_its_own = !endpoint.is_empty()
        && turn
            .hub
            .registry
            .with(recipient, |member| member.outbox.with_queues(|queues| queues.has_endpoint_queues()))
            == Some(true);
    // Two endpoints with one hash would only share a line.
    let number = if has_its_own { foldhash::fast::FixedState::default().hash_one(endpoint) } else { 0 };
    Destination::Queue(recipient, number)
}

/// What a sender's other messages mean for one that is to cross to another hub.
struct Forwarding<'a> {
    reports: &'a Reports,
    /// The sender has no other message pending.
    is_alone: bool,
    in_transit: usize,
}

impl Forwarding<'_> {
    fn forward(
        &self,
        turn: &mut Turn<'_>,
        (serial, send): (u64, &mut PendingSend),
        block: &Block,
        to: (u16, &[ClientId]),
    ) -> Result<(), Refusal> {
        let claim = match () {
            () if send.delivery.has_room_set_aside(block) => Claim::Reserved,
            () if self.is_alone => Claim::Quiet,
            () if self.in_transit <= turn.rules.limits.queue => Claim::Ordinary,
            () => return Err(Refusal(Status::NO_BUFFER, "too much of yours is under way to other hubs")),
        };
        let patience = if send.delivery.wait > 0 { send.until - turn.now } else { Duration::ZERO };
        send.delivery.forward(turn, block, to, (patience, claim), (self.reports, serial))
    }
}

impl PendingSend {
    fn is_settled(&self) -> bool {
        self.lines_left == 0 && !self.delivery.awaits_report()
    }

    fn refuse(&mut self, turn: &mut Turn<'_>, destination: Destination, refusal: Refusal) {
        match destination {
            Destination::Queue(recipient, _) => self.delivery.refuse(turn, recipient, refusal),
            Destination::Hub(hub) => {
                let recipients = self.unforwarded.remove(&hub).into_iter().flatten();
                recipients.for_each(|recipient| self.delivery.refuse(turn, recipient, refusal));
            }
        }
    }

    /// Tries the destination of a line that it is first in.
    fn retry(
        &mut self,
        turn: &mut Turn<'_>,
        (serial, destination): (u64, Destination),
        link: &Forwarding<'_>,
    ) -> Result<(), Refusal> {
        let block = self.block.clone().ok_or(Refusal::CLOSING)?;
        match destination {
            Destination::Queue(recipient, _) => {
                self.delivery.recheck_group(turn, recipient)?;
                self.delivery.offer(turn, &block, recipient)
            }
            Destination::Hub(hub) => {
                let mut to = self.unforwarded.remove(&hub).unwrap_or_default();
                to.retain(|&recipient| {
                    let checked = self.delivery.recheck_group(turn, recipient);
                    checked.map_err(|refusal| self.delivery.refuse(turn, recipient, refusal)).is_ok()
                });
                let forwarded = link.forward(turn, (serial, self), &block, (hub, &to));
                forwarded.inspect_err(|_| drop(self.unforwarded.insert(hub, to)))
            }
        }
    }

    /// Notes that it has left one of its lines.
    fn leave_line(
        &mut self,
        serial: u64,
        deadlines: &mut BTreeSet<(Instant, u64)>,
        settled: &mut VecDeque<u64>,
    ) {
        self.lines_left -= 1;
        if self.lines_left == 0 {
            self.block = None;
            deadlines.remove(&(self.until, serial));
            settled.extend(self.is_settled().then_some(serial));
        }
    }
}

impl State {
    fn join(&mut self, destination: Destination, (serial, send): (u64, &mut PendingSend), refusal: Refusal) {
        let line = self.lines.entry(destination);
        let line = line.or_insert(Line { sends: VecDeque::new(), refusal, has_skipping_sends: false });
        line.sends.push_back(serial);
        line.has_skipping_sends |= send.delivery.skips_stalled;
        send.lines.push(destination);
        send.lines_left += 1;
    }

    /// Moves each line as far as it goes, and says whether any did.
    fn retry(&mut self, turn: &mut Turn<'_>) -> bool {
        let Self { sends, lines, deadlines, settled, reports, in_transit, .. } = self;
        let link = Forwarding { reports, is_alone: sends.len() == 1, in_transit: *in_transit };
        let mut moved = false;
        lines.retain(|&destination, line| {
            while let Some((serial, send)) =
                line.sends.front().and_then(|&first| Some((first, sends.get_mut(&first)?)))
            {
                match send.retry(turn, (serial, destination), &link) {
                    Ok(()) => {}
                    Err(refusal) if send.delivery.may_wait(turn, refusal) => {
                        line.refusal = refusal;
                        break;
                    }
                    Err(refusal) => send.refuse(turn, destination, refusal),
                }
                line.sends.pop_front();
                send.leave_line(serial, deadlines, settled);
                moved = true;
            }
            // The first waits on, and must not keep those behind it waiting that would pass over this recipient.
            if line.refusal == Refusal::STOPPED && std::mem::take(&mut line.has_skipping_sends) {
                line.sends.retain(|&serial| {
                    let Some(send) = sends.get_mut(&serial) else { return false };
                    let waits = send.delivery.may_wait(turn, Refusal::STOPPED);
                    if !waits {
                        send.refuse(turn, destination, Refusal::STOPPED);
                        send.leave_line(serial, deadlines, settled);
                        moved = true;
                    }
                    waits
                });
            }
            !line.sends.is_empty()
        });
        moved
    }

    /// Refuses the sends that may wait no longer than until `moment`, for the reason given or else
    /// for that of each line.
    fn expire(&mut self, turn: &mut Turn<'_>, moment: Instant, reason: Option<Refusal>) {
        while let Some(&(until, serial)) = self.deadlines.first().filter(|(until, _)| *until <= moment) {
            self.deadlines.remove(&(until, serial));
            let Some(send) = self.sends.get_mut(&serial) else { continue };
            for destination in std::mem::take(&mut send.lines) {
                let Some(line) = self.lines.get_mut(&destination) else { continue };
                let Ok(position) = line.sends.binary_search(&serial) else { continue };
                line.sends.remove(position);
                send.refuse(turn, destination, reason.unwrap_or(line.refusal));
                send.leave_line(serial, &mut self.deadlines, &mut self.settled);
                if line.sends.is_empty() {
                    self.lines.remove(&destination);
                }
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use super::*;
    use crate::hub::block::tests::block_of;
    use crate::hub::member::Member;
    use crate::hub::reception::Reception;
    use crate::hub::{Access, Hub, Limits, Peer};

    #[test]
    fn the_pause_between_tries_grows_with_the_recipients_and_not_with_the_messages() {
        for (recipients, messages, milliseconds) in [(1, 1, 2), (1, 5000, 2), (5000, 1, 10)] {
            let Hub(hub) =
                Hub::new("hub", Limits { queue: 0, ..Limits::default() }, Access::default()).unwrap();
            let to = Vec::from_iter((2..).take(recipients).map(ClientId::new));
            for &id in &to {
                let full = Member::new(id, Peer::default());
                full.outbox.set_reception(Reception::Core);
                hub.registry.insert(Arc::new(full));
            }
            let (rules, sender) = (hub.rules.load(), Member::new(ClientId::new(1), Peer::default()));
            let (mut pending, mut turn) = (PendingSends::default(), Turn::begin(&hub, &rules, &sender));
            for _ in 0..messages {
                let mut delivery = Delivery { to: to.clone(), wait: 60_000, ..Delivery::default() };
                assert!(!pending.submit(&mut turn, &mut delivery, block_of(&[0], &hub.budget)));
            }

            let (due, mut turn) = (turn.end().unwrap(), Turn::begin(&hub, &rules, &sender));
            turn.now = due;
            pending.attend(&mut turn, &mut |_| panic!("no recipient has room"));
            assert_eq!(turn.end(), Some(due + Duration::from_millis(milliseconds)));
        }
    }
}
