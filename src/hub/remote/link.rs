//! The sending side of a link to another hub, which all of this hub's connections share.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::Relaxed};

use parking_lot::{Mutex, RwLock};
use tokio::sync::Notify;

use super::output::Output;
use super::record::{ForwardedBlock, Record};
use crate::hub::config::Limits;
use crate::hub::delivery::{DeliveryResult, Offer, Priority, Reporter};
use crate::hub::memory::{Account, Budget};
use crate::hub::refusal::Refusal;
use crate::protocol::{ClientId, Status};

/// With more output than this, a link refuses blocks of [`Priority::Normal`].
const BUSY: usize = 8 << 20;

/// With more output than this, it also refuses those of [`Priority::High`].
const FULL: usize = 32 << 20;

/// A link may always hold this much output, however much the other links hold.
const ALLOWANCE: usize = 256 << 10;

pub(super) const UNREACHABLE: Refusal =
    Refusal(Status::CONNECTION_ERROR, "the recipient's hub cannot be reached");

pub(super) struct Link {
    /// The other hub's number and name.
    pub(super) number: u16,
    pub(super) name: String,
    /// The other hub's client list has arrived.
    pub(super) has_client_list: AtomicBool,
    /// The other hub takes a colon in an endpoint's name.
    pub(super) takes_colons: AtomicBool,
    /// The last version of this hub's profiles that the other hub has applied.
    pub(super) applied: AtomicU64,
    /// How many clients the other hub has.
    pub(super) clients: AtomicUsize,
    /// Notified when output is added.
    pub(super) has_output: Notify,
    reachable: AtomicBool,
    /// The bytes queued at the other hub, for those of its clients that have fallen behind.
    backlogs: RwLock<HashMap<ClientId, usize>>,
    state: Mutex<State>,
    budget: Arc<Budget>,
}

#[derive(Default)]
struct State {
    output: Output,
    /// What the budget is charged for `output`.
    charged: usize,
    /// The blocks that the other hub has not reported on, by serial number.
    awaited: HashMap<u32, Reporter>,
    next_serial: u32,
}

/// Another hub, as `bhd status` shows it.
pub(crate) struct LinkStatus {
    pub(crate) number: u16,
    pub(crate) name: String,
    pub(crate) reachable: bool,
    pub(crate) clients: usize,
}

impl Link {
    pub(super) fn new(number: u16, name: String, budget: Arc<Budget>) -> Self {
        Self {
            number,
            name,
            has_client_list: AtomicBool::new(false),
            takes_colons: AtomicBool::new(false),
            applied: AtomicU64::new(0),
            clients: AtomicUsize::new(0),
            has_output: Notify::new(),
            reachable: AtomicBool::new(true),
            backlogs: RwLock::default(),
            state: Mutex::default(),
            budget,
        }
    }

    pub(super) fn is_reachable(&self) -> bool {
        self.reachable.load(Relaxed)
    }

    pub(super) fn is_busy(&self) -> bool {
        self.state.lock().output.len() > BUSY
    }

    pub(super) fn status(&self) -> LinkStatus {
        LinkStatus {
            number: self.number,
            name: self.name.clone(),
            reachable: self.is_reachable() && self.has_client_list.load(Relaxed),
            clients: self.clients.load(Relaxed),
        }
    }

    pub(super) fn backlog(&self, client: ClientId) -> usize {
        self.backlogs.read().get(&client).copied().unwrap_or(0)
    }

    pub(super) fn set_backlog(&self, client: ClientId, bytes: usize) {
        let mut backlogs = self.backlogs.write();
        if bytes == 0 {
            backlogs.remove(&client)
        } else {
            backlogs.insert(client, bytes)
        };
    }

    pub(super) fn send(&self, record: &Record) {
        self.write(&record.encode());
    }

    /// Adds an encoded record to the output, whatever its size.
    pub(super) fn write(&self, record: &[u8]) {
        let mut state = self.state.lock();
        state.output.push(record);
        self.charge(&mut state);
        self.has_output.notify_one();
    }

    /// Adds a change in one of this hub's clients. That it has left must not overtake its blocks.
    pub(super) fn write_change(&self, left: Option<ClientId>, change: &[u8], version: &[u8]) {
        let mut state = self.state.lock();
        match left.filter(|&client| state.output.has_blocks_of(client)) {
            Some(client) => state.output.push_for(client, change.to_vec()),
            None => state.output.push(change),
        }
        state.output.push(version);
        self.charge(&mut state);
        self.has_output.notify_one();
    }

    /// Adds a block to the output, if its priority allows that at the output's present size.
    pub(super) fn forward(&self, from: ClientId, offer: Offer<'_>, limits: &Limits) -> Result<(), Refusal> {
        if !self.takes_colons.load(Relaxed) && offer.header.endpoint().contains(':') {
            return Err(Refusal(
                Status::UNSUPPORTED,
                "the recipient's hub is too old for a colon in an endpoint",
            ));
        }
        let mut forwarded = ForwardedBlock::new(from, &offer);
        let mut state = self.state.lock();
        if !self.is_reachable() {
            return Err(UNREACHABLE);
        }
        let most = match offer.priority {
            Priority::Normal if self.budget.is_half_full(Account::Links, limits) => ALLOWANCE,
            Priority::Normal => BUSY,
            Priority::High if self.budget.is_full(Account::Links, limits) => ALLOWANCE,
            Priority::High => FULL,
            Priority::Reserved => usize::MAX,
        };
        if state.output.len() > most {
            return Err(Refusal(Status::NO_BUFFER, "the way to the recipient's hub is full"));
        }
        (forwarded.serial, state.next_serial) = (state.next_serial, state.next_serial.wrapping_add(1));
        state.awaited.insert(forwarded.serial, offer.accept());
        let mut record = Record::Block(forwarded).encode_before(offer.block.packed());
        record.extend_from_slice(offer.block.packed());
        state.output.push_for(from, record);
        self.charge(&mut state);
        self.has_output.notify_one();
        Ok(())
    }

    /// Moves up to `most` bytes of output to `out`, and gives how many are left.
    pub(super) fn read(&self, most: usize, out: &mut Vec<u8>) -> usize {
        let mut state = self.state.lock();
        state.output.read(most, out);
        self.charge(&mut state);
        state.output.len()
    }

    /// Passes the other hub's report on to the sender of the block.
    pub(super) fn report(&self, serial: u32, result: DeliveryResult) {
        let reporter = self.state.lock().awaited.remove(&serial);
        if let Some(reporter) = reporter {
            reporter.report(Ok(result));
        }
    }

    /// When the other hub becomes unreachable, every sender that awaits its report is told so.
    pub(super) fn set_reachable(&self, reachable: bool) {
        let mut state = self.state.lock();
        self.reachable.store(reachable, Relaxed);
        let lost = if reachable { HashMap::new() } else { std::mem::take(&mut state.awaited) };
        drop(state);
        lost.into_values().for_each(|reporter| reporter.report(Err(UNREACHABLE)));
    }

    /// Frees the output of a link that has ended. A sender may hold the link a little longer.
    pub(super) fn discard_output(&self) {
        let mut state = self.state.lock();
        state.output = Output::default();
        self.charge(&mut state);
    }

    fn charge(&self, state: &mut State) {
        self.budget.set(Account::Links, &mut state.charged, state.output.len());
    }
}

impl Drop for Link {
    fn drop(&mut self) {
        self.discard_output();
    }
}
