//! The way to another hub, as this one's connections use it.

use std::collections::{HashMap, VecDeque};
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::Relaxed};

use parking_lot::Mutex;
use tokio::sync::{Notify, oneshot};

use super::{OtherHub, Parcel, Record, UNREACHABLE};
use crate::hub::Shared;
use crate::hub::block::Block;
use crate::hub::delivery::Outcome;
use crate::hub::reception::Refusal;
use crate::protocol::{ClientId, Status};

/// The output past which [`Claim::Ordinary`] and [`Claim::Quiet`] are refused.
const BUSY: usize = 8 << 20;
const FULL: usize = 32 << 20;

/// What the other hub made of a parcel. If its sender is dropped, that will never be known.
pub(crate) type Report = oneshot::Receiver<Outcome>;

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
}

#[derive(Default)]
struct State {
    output: VecDeque<u8>,
    awaited: HashMap<u32, (ClientId, oneshot::Sender<Outcome>)>,
    next_serial: u32,
}

impl Link {
    pub(super) fn new(number: u16, name: String) -> Self {
        Self {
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
        self.bell.notify_one();
    }

    pub(crate) fn forward(&self, mut parcel: Parcel, block: &Block, claim: Claim) -> Result<Report, Refusal> {
        let mut state = self.state.lock();
        if !self.is_reachable() {
            return Err(UNREACHABLE);
        }
        let most = match claim {
            Claim::Ordinary => BUSY,
            Claim::Quiet => FULL,
            Claim::Reserved => usize::MAX,
        };
        if state.output.len() > most {
            return Err(Refusal(Status::NO_BUFFER, "the way to the recipient's hub is full"));
        }
        let (reported, report) = oneshot::channel();
        (parcel.serial, state.next_serial) = (state.next_serial, state.next_serial.wrapping_add(1));
        state.awaited.insert(parcel.serial, (parcel.from, reported));
        state.output.extend(Record::Parcel(parcel).encode_before(block.packed()));
        state.output.extend(block.packed());
        self.bell.notify_one();
        Ok(report)
    }

    /// Moves up to `most` bytes of output to `out`, and gives how many are left.
    pub(super) fn read(&self, most: usize, out: &mut Vec<u8>) -> usize {
        let output = &mut self.state.lock().output;
        let (taken, (front, back)) = (most.min(output.len()), output.as_slices());
        out.extend_from_slice(&front[..taken.min(front.len())]);
        out.extend_from_slice(&back[..taken.saturating_sub(front.len())]);
        output.drain(..taken);
        if output.is_empty() {
            output.shrink_to(1 << 20);
        }
        output.len()
    }

    pub(super) fn reported(&self, hub: &Shared, serial: u32, outcome: Outcome) {
        let awaited = self.state.lock().awaited.remove(&serial);
        if let Some((sender, reported)) = awaited {
            let _the_sender_may_have_left = reported.send(outcome);
            hub.registry.with(sender, |sender| sender.outbox.wake());
        }
    }

    /// Once it is not, no sender waits for it any longer.
    pub(super) fn set_reachable(&self, hub: &Shared, reachable: bool) {
        let mut state = self.state.lock();
        self.reachable.store(reachable, Relaxed);
        let given_up = if reachable { HashMap::new() } else { std::mem::take(&mut state.awaited) };
        drop(state);
        for (sender, reported) in given_up.into_values() {
            drop(reported);
            hub.registry.with(sender, |sender| sender.outbox.wake());
        }
    }
}
