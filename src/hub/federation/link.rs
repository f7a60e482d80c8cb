//! The way to another hub, as this one's connections use it.

use std::collections::{HashMap, VecDeque};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::Relaxed};

use parking_lot::Mutex;
use tokio::sync::Notify;

use super::{OtherHub, Parcel, Record, UNREACHABLE};
use crate::hub::block::Block;
use crate::hub::budget::{Account, Budget};
use crate::hub::delivery::Outcome;
use crate::hub::reception::Refusal;
use crate::hub::{Limits, Shared};
use crate::protocol::{ClientId, Status};

/// The output past which [`Claim::Ordinary`] and [`Claim::Quiet`] are refused.
const BUSY: usize = 8 << 20;
const FULL: usize = 32 << 20;

/// A link may always hold this much output, however much the other links hold.
const ALLOWANCE: usize = 256 << 10;

/// What another hub made of one of a sender's blocks.
pub(crate) struct Report {
    /// The sender's number for the block.
    pub(crate) send: u64,
    pub(crate) hub: u16,
    /// `None` if that will never be known.
    pub(crate) outcome: Option<Outcome>,
}

/// The reports that have come for one sender.
#[derive(Clone, Default)]
pub(crate) struct Reports(Arc<Mutex<Vec<Report>>>);

impl Reports {
    pub(crate) fn take(&self) -> Vec<Report> {
        std::mem::take(&mut self.0.lock())
    }
}

/// Who awaits the report of a parcel.
struct Awaited {
    sender: ClientId,
    reports: Reports,
    send: u64,
}

/// How much right a block has to room on a link.
#[derive(Clone, Copy)]
pub(crate) enum Claim {
    Ordinary,
    /// Its sender has nothing else under way.
    Quiet,
    /// A small response. Their number is bounded by the messages that await them.
    Reserved,
}

pub(crate) struct Link {
    /// The other hub has told of all its clients.
    pub(super) informed: AtomicBool,
    pub(super) number: u16,
    pub(crate) name: String,
    /// The last version of this hub's directory that the other has applied.
    pub(super) seen: AtomicU64,
    pub(super) clients: AtomicUsize,
    /// Rings when there is output.
    pub(super) bell: Notify,
    reachable: AtomicBool,
    state: Mutex<State>,
    budget: Arc<Budget>,
}

#[derive(Default)]
struct State {
    output: VecDeque<u8>,
    /// What the budget is charged for that.
    charged: usize,
    awaited: HashMap<u32, Awaited>,
    next_serial: u32,
}

impl Link {
    pub(super) fn new(number: u16, name: String, budget: Arc<Budget>) -> Self {
        Self {
            budget,
            informed: AtomicBool::new(false),
            number,
            name,
            seen: AtomicU64::new(0),
            clients: AtomicUsize::new(0),
            bell: Notify::new(),
            reachable: AtomicBool::new(true),
            state: Mutex::default(),
        }
    }

    pub(crate) fn is_reachable(&self) -> bool {
        self.reachable.load(Relaxed)
    }

    pub(super) fn is_busy(&self) -> bool {
        self.state.lock().output.len() > BUSY
    }

    pub(super) fn describe(&self) -> OtherHub {
        OtherHub {
            number: self.number,
            name: self.name.clone(),
            reachable: self.is_reachable() && self.informed.load(Relaxed),
            clients: self.clients.load(Relaxed),
        }
    }

    pub(super) fn write(&self, parts: &[&[u8]]) {
        let mut state = self.state.lock();
        parts.iter().for_each(|part| state.output.extend(*part));
        self.charge(&mut state);
        self.bell.notify_one();
    }

    fn charge(&self, state: &mut State) {
        self.budget.set(Account::Links, &mut state.charged, state.output.len());
    }

    /// Queues a block for the other hub. Its report comes to `reports`, under the number `send`.
    pub(crate) fn forward(
        &self,
        mut parcel: Parcel,
        block: &Block,
        claim: Claim,
        (reports, send): (&Reports, u64),
        limits: &Limits,
    ) -> Result<(), Refusal> {
        let mut state = self.state.lock();
        if !self.is_reachable() {
            return Err(UNREACHABLE);
        }
        let most = match claim {
            Claim::Ordinary if self.budget.is_half_full(Account::Links, limits) => ALLOWANCE,
            Claim::Ordinary => BUSY,
            Claim::Quiet if self.budget.is_full(Account::Links, limits) => ALLOWANCE,
            Claim::Quiet => FULL,
            Claim::Reserved => usize::MAX,
        };
        if state.output.len() > most {
            return Err(Refusal(Status::NO_BUFFER, "the way to the recipient's hub is full"));
        }
        (parcel.serial, state.next_serial) = (state.next_serial, state.next_serial.wrapping_add(1));
        state.awaited.insert(parcel.serial, Awaited { sender: parcel.from, reports: reports.clone(), send });
        state.output.extend(Record::Parcel(parcel).encode_before(block.packed()));
        state.output.extend(block.packed());
        self.charge(&mut state);
        self.bell.notify_one();
        Ok(())
    }

    /// Moves up to `most` bytes of output to `out`, and gives how many are left.
    pub(super) fn read(&self, most: usize, out: &mut Vec<u8>) -> usize {
        let mut state = self.state.lock();
        let output = &mut state.output;
        let (taken, (front, back)) = (most.min(output.len()), output.as_slices());
        out.extend_from_slice(&front[..taken.min(front.len())]);
        out.extend_from_slice(&back[..taken.saturating_sub(front.len())]);
        output.drain(..taken);
        if output.is_empty() {
            output.shrink_to(1 << 20);
        }
        self.charge(&mut state);
        state.output.len()
    }

    pub(super) fn reported(&self, hub: &Shared, serial: u32, outcome: Outcome) {
        let awaited = self.state.lock().awaited.remove(&serial);
        if let Some(awaited) = awaited {
            self.hand_over(hub, awaited, Some(outcome));
        }
    }

    fn hand_over(&self, hub: &Shared, Awaited { sender, reports, send }: Awaited, outcome: Option<Outcome>) {
        reports.0.lock().push(Report { send, hub: self.number, outcome });
        hub.registry.with(sender, |sender| sender.outbox.wake());
    }

    /// Once it is not, no sender waits for it any longer.
    pub(super) fn set_reachable(&self, hub: &Shared, reachable: bool) {
        let mut state = self.state.lock();
        self.reachable.store(reachable, Relaxed);
        let given_up = if reachable { HashMap::new() } else { std::mem::take(&mut state.awaited) };
        drop(state);
        given_up.into_values().for_each(|awaited| self.hand_over(hub, awaited, None));
    }

    /// Frees the output of a link that has ended, which stand-ins and senders may still point to.
    pub(super) fn discard_output(&self) {
        let mut state = self.state.lock();
        state.output = VecDeque::new();
        self.charge(&mut state);
    }
}

impl Drop for Link {
    fn drop(&mut self) {
        self.discard_output();
    }
}
