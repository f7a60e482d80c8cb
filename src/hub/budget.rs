//! Counts the memory that clients make the hub hold, and says how much more each may take.
//!
//! Each kind of memory has an [`Account`] with a bound for the whole hub. As an account fills, what
//! one client may add to it falls, but never below a small allowance. A client that holds little is
//! therefore served however much the others hold. `docs/performance.md` adds it all up.

use std::hash::BuildHasher;
use std::sync::Arc;
use std::sync::atomic::{AtomicIsize, AtomicUsize, Ordering::Relaxed};

use foldhash::HashMap;
use parking_lot::Mutex;

use super::Limits;
use super::registry::Sharded;
use crate::protocol::{Address, ClientId};

/// The most that a connection reads in one poll, and what that falls to while buffers are short.
pub(super) const FULL_READ: usize = 64 << 10;
const SHORT_READ: usize = 16 << 10;

/// The most that is written between flushes, and what that falls to while buffers are short.
pub(crate) const LARGEST_WRITE: usize = 80 << 10;
pub(super) const SHORT_WRITE: usize = 16 << 10;

/// Every busy connection keeps a buffer this large now and then. Leaving those out of the accounts
/// spares all cores a write to one counter.
const UNCOUNTED_BUFFER: usize = 4 << 10;

/// A block of small messages costs no more than this. An empty queue always takes one.
pub(super) const SMALL_BLOCK: usize = 18 << 10;

/// A sender is always read until this much of its own is waiting.
const WAITING_ALLOWANCE: usize = 8 << 10;

/// How many responses one client may await: at most, and however full the hub is.
pub(super) const MOST_REQUESTS: usize = 4096;
pub(super) const REQUEST_ALLOWANCE: usize = 16;

/// A kind of memory.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Account {
    /// Messages in recipients' queues.
    Queued,
    /// Messages that have no receipt yet.
    Waiting,
    /// The same, for the first large message to an address once `Waiting` is full.
    WaitingReserve,
    /// Large frames that are still arriving. The frame pool keeps this count.
    Frames,
    /// Messages that await a response, each with room for a small one.
    Requests,
    /// Groups, memberships, watches, endpoints and cards.
    Subscriptions,
    /// Bytes that are read and not yet carried out.
    ReadBuffers,
    /// Bytes that are written to a stream, which has not passed them on.
    WriteBuffers,
    /// Responses that their clients have not taken.
    Responses,
    /// Bytes on their way to other hubs.
    Links,
}

impl Account {
    pub(crate) const ALL: [Self; 10] = [
        Self::Queued,
        Self::Waiting,
        Self::WaitingReserve,
        Self::Frames,
        Self::Requests,
        Self::Subscriptions,
        Self::ReadBuffers,
        Self::WriteBuffers,
        Self::Responses,
        Self::Links,
    ];

    /// As the metrics have it.
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Queued => "queued",
            Self::Waiting => "waiting",
            Self::WaitingReserve => "waiting_reserve",
            Self::Frames => "frames",
            Self::Requests => "requests",
            Self::Subscriptions => "subscriptions",
            Self::ReadBuffers => "read_buffers",
            Self::WriteBuffers => "write_buffers",
            Self::Responses => "responses",
            Self::Links => "links",
        }
    }

    /// The most that one connection can hold when the account is at its bound.
    #[cfg(any(test, fuzzing))]
    pub(crate) fn allowance(self) -> usize {
        let kibibytes = match self {
            Self::Queued => 18,
            Self::Waiting => 50,
            Self::WaitingReserve | Self::Frames | Self::Links => 0,
            Self::Requests => 32,
            Self::Subscriptions => 10,
            Self::ReadBuffers => 24,
            Self::WriteBuffers => 26,
            Self::Responses => 24,
        };
        kibibytes << 10
    }

    /// What all clients together may hold, beyond each connection's allowance.
    #[inline]
    pub(crate) fn bound(self, limits: &Limits) -> usize {
        let (total, frame) = (limits.total_queue, limits.frame().size);
        let frames = (total / 4).max(frame.saturating_mul(2));
        match self {
            Self::Queued => total,
            // Every frame in the pool may turn out to be a message that has to wait.
            Self::Waiting => (frames / 4).saturating_mul(7),
            Self::WaitingReserve => (frames / 4).max(frame),
            Self::Frames => frames,
            Self::Requests => total / 4,
            Self::Subscriptions => (total / 4).max(16 << 20),
            Self::ReadBuffers => total / 16,
            Self::WriteBuffers | Self::Responses => (total / 8).max(1 << 20),
            Self::Links => (total / 4).max(32 << 20),
        }
    }
}

#[derive(Default)]
pub(super) struct Budget {
    /// By [`Account`]. That of `Queued` lacks what is still in `unreported`.
    used: [AtomicIsize; Account::ALL.len()],
    /// Small changes of `Queued` gather here, so that cores do not all write to one counter.
    unreported: Sharded<AtomicIsize>,
    /// How much may gather in one shard of `unreported`.
    precision: AtomicUsize,
    /// How many large messages wait for each address, by its hash.
    waited_for: Mutex<HashMap<u64, usize>>,
    hasher: foldhash::fast::RandomState,
}

/// How much a recipient's queue may take just now.
#[derive(Clone, Copy, Debug)]
pub(super) struct QueueRoom {
    /// What it may hold when the hub has memory to spare.
    pub(super) normal: usize,
    /// What it may hold.
    pub(super) limit: usize,
    /// The largest block that it may take under `limit`.
    pub(super) largest_block: usize,
    /// The largest block that it may take whatever the limit, if it is empty.
    pub(super) first_block: usize,
}

impl QueueRoom {
    /// For what has had its room set aside.
    pub(super) const UNLIMITED: Self =
        Self { normal: usize::MAX, limit: usize::MAX, largest_block: usize::MAX, first_block: usize::MAX };
}

/// What one waiting message is charged. It must be given to [`Budget::release_waiting`].
#[derive(Debug)]
#[must_use]
pub(super) struct WaitingCharge {
    account: Account,
    pub(super) bytes: usize,
    /// The hash of its address, if it is large.
    address: Option<u64>,
}

/// The queued bytes of one sender's large and shared blocks, which count here and in
/// [`Account::Queued`] once, however many queues hold them.
pub(super) struct SenderAccount {
    budget: Arc<Budget>,
    sender: ClientId,
    queued: AtomicIsize,
}

impl SenderAccount {
    pub(super) fn new(budget: Arc<Budget>, sender: ClientId) -> Self {
        Self { budget, sender, queued: AtomicIsize::new(0) }
    }

    pub(super) fn change(&self, by: isize) {
        self.queued.fetch_add(by, Relaxed);
        self.budget.change_queued(self.sender, by);
    }

    pub(super) fn queued(&self) -> usize {
        self.queued.load(Relaxed).max(0) as usize
    }
}

impl Budget {
    pub(super) fn configure(&self, limits: &Limits) {
        self.precision.store(limits.total_queue / 4096, Relaxed);
    }

    #[inline]
    fn used(&self, account: Account) -> usize {
        self.used[account as usize].load(Relaxed).max(0) as usize
    }

    /// Slower than the hub's own checks can afford. It is negative only after a mistake in the counting.
    pub(super) fn balance(&self, account: Account) -> isize {
        let unreported = self.unreported.iter().filter(|_| account == Account::Queued);
        self.used[account as usize].load(Relaxed) + unreported.map(|shard| shard.load(Relaxed)).sum::<isize>()
    }

    pub(super) fn change(&self, account: Account, by: isize) {
        self.used[account as usize].fetch_add(by, Relaxed);
    }

    /// Replaces what one holder is charged, which it keeps in `charged`, with `now`.
    #[inline]
    pub(super) fn set(&self, account: Account, charged: &mut usize, now: usize) {
        if now != *charged {
            self.change(account, now as isize - std::mem::replace(charged, now) as isize);
        }
    }

    /// Like [`Self::set`], for a connection's buffer.
    #[inline]
    pub(super) fn set_buffer(&self, account: Account, charged: &mut usize, now: usize) {
        self.set(account, charged, if now > UNCOUNTED_BUFFER { now } else { 0 });
    }

    /// `client` only chooses a shard.
    pub(super) fn change_queued(&self, client: ClientId, by: isize) {
        let shard = self.unreported.of(client);
        if (shard.fetch_add(by, Relaxed) + by).unsigned_abs() > self.precision.load(Relaxed) {
            self.change(Account::Queued, shard.swap(0, Relaxed));
        }
    }

    #[inline]
    pub(super) fn is_full(&self, account: Account, limits: &Limits) -> bool {
        self.used(account) >= account.bound(limits)
    }

    #[inline]
    pub(super) fn is_half_full(&self, account: Account, limits: &Limits) -> bool {
        self.used(account) > account.bound(limits) / 2
    }

    /// What one queue may hold just now.
    ///
    /// Once half the total is used, the limit falls with the cube of what is left, so the fullest
    /// queues are refused first. It is 0 at seven eighths, and the rest is for queues that are empty.
    #[inline]
    pub(super) fn queue_limit(&self, limits: &Limits) -> usize {
        let total = limits.total_queue;
        let share = share_left(self.used(Account::Queued), total / 2, total - total / 8);
        scale(limits.queue.min(total / 2), share.powi(3))
    }

    /// The room for a block of this cost, whose sender has `outstanding` bytes in queues already.
    #[inline]
    pub(super) fn queue_room(&self, limits: &Limits, cost: usize, outstanding: usize) -> QueueRoom {
        let normal = limits.queue.min(limits.total_queue / 2);
        if !self.is_half_full(Account::Queued, limits) {
            return QueueRoom { normal, limit: normal, largest_block: usize::MAX, first_block: 0 };
        }
        let limit = self.queue_limit(limits);
        let part = limits.total_queue.saturating_sub(self.used(Account::Queued)) / 4;
        let first_block = if cost <= SMALL_BLOCK { part } else { part.saturating_sub(outstanding) };
        QueueRoom { normal, limit, largest_block: limit.saturating_mul(4), first_block }
    }

    /// With more than this queued, a member of a group is passed over for one that has less.
    pub(super) fn behind(&self, limits: &Limits) -> usize {
        self.queue_limit(limits) / 64
    }

    /// A sender with more than this waiting is not read.
    pub(super) fn waiting_limit(&self, limits: &Limits) -> usize {
        let bound = Account::Waiting.bound(limits);
        let share = share_left(self.used(Account::Waiting), bound / 2, bound);
        scale(limits.payload.saturating_add(1 << 20), share).max(WAITING_ALLOWANCE)
    }

    /// Whether so much waits that no second large message for an address should be read.
    #[inline]
    pub(super) fn is_waiting_crowded(&self, limits: &Limits) -> bool {
        self.used(Account::Waiting) > Account::Waiting.bound(limits) / 7
    }

    pub(super) fn has_large_waiting_for(&self, address: &Address) -> bool {
        self.waited_for.lock().contains_key(&self.hasher.hash_one(address))
    }

    /// Charges for a message that has to wait, or gives `None` if there is no room. One that is
    /// within its sender's `allowance` is always taken.
    pub(super) fn admit_waiting(
        &self,
        limits: &Limits,
        bytes: usize,
        address: Option<&Address>,
        allowance: usize,
    ) -> Option<WaitingCharge> {
        let fits = |account: Account| self.used(account).saturating_add(bytes) <= account.bound(limits);
        let in_main = bytes <= allowance || fits(Account::Waiting);
        let address = address.filter(|_| bytes > SMALL_BLOCK).map(|address| self.hasher.hash_one(address));
        let account = match address {
            Some(address) => {
                let mut waited_for = self.waited_for.lock();
                let in_reserve = !waited_for.contains_key(&address) && fits(Account::WaitingReserve);
                (in_main || in_reserve).then(|| *waited_for.entry(address).or_default() += 1)?;
                if in_main { Account::Waiting } else { Account::WaitingReserve }
            }
            None => in_main.then_some(Account::Waiting)?,
        };
        self.change(account, bytes as isize);
        Some(WaitingCharge { account, bytes, address })
    }

    pub(super) fn release_waiting(&self, charge: WaitingCharge) {
        self.change(charge.account, -(charge.bytes as isize));
        let Some(address) = charge.address else { return };
        let mut waited_for = self.waited_for.lock();
        match waited_for.get_mut(&address) {
            Some(count @ 2..) => *count -= 1,
            _ => drop(waited_for.remove(&address)),
        }
    }

    /// How many responses one client may await just now.
    pub(super) fn request_limit(&self, limits: &Limits) -> usize {
        let bound = Account::Requests.bound(limits);
        scale(MOST_REQUESTS, share_left(self.used(Account::Requests), bound / 2, bound).powi(3))
    }

    /// How many bytes a connection may read in one poll, and twice what it may answer with. What it
    /// cannot get rid of stays with it, so this falls while many connections hold on to theirs.
    #[inline]
    pub(super) fn read_size(&self, limits: &Limits) -> usize {
        let is_short =
            self.is_full(Account::ReadBuffers, limits) || self.is_half_full(Account::Responses, limits);
        if is_short { SHORT_READ } else { FULL_READ }
    }

    /// How many bytes a connection may write before it must flush.
    #[inline]
    pub(super) fn write_size(&self, limits: &Limits) -> usize {
        if self.is_full(Account::WriteBuffers, limits) { SHORT_WRITE } else { LARGEST_WRITE }
    }
}

/// 1 while `used` is below `from`, falling evenly to 0 at `to`.
#[inline]
fn share_left(used: usize, from: usize, to: usize) -> f64 {
    if used <= from { 1.0 } else { to.saturating_sub(used) as f64 / (to - from).max(1) as f64 }
}

#[inline]
fn scale(limit: usize, share: f64) -> usize {
    if share >= 1.0 { limit } else { (limit as f64 * share).ceil() as usize }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn recipients_that_stall_one_after_another_leave_room() {
        let (budget, limits) = (Budget::default(), Limits::default());
        assert_eq!(budget.queue_limit(&limits), limits.queue);
        for recipient in 0..5000 {
            budget.change_queued(ClientId::new(recipient), budget.queue_limit(&limits) as isize);
        }
        let room = |outstanding| budget.queue_room(&limits, 1 << 20, outstanding).first_block;
        assert!(room(0) > 1 << 20 && room(64 << 20) == 0);
    }

    #[test]
    fn once_one_address_has_filled_the_room_for_waiting_another_gets_the_reserve() {
        let (budget, limits) = (Budget::default(), Limits::default());
        let [full, other] = [1, 2].map(|id| Address::from(ClientId::new(id)));
        let admit = |address| budget.admit_waiting(&limits, 1 << 20, Some(address), 0);
        let mut charges = Vec::from_iter(std::iter::from_fn(|| admit(&full)));
        assert_eq!((charges.len(), budget.waiting_limit(&limits)), (112, WAITING_ALLOWANCE));
        charges.extend(std::iter::from_fn(|| admit(&other)));
        assert_eq!(charges.len(), 113);

        charges.into_iter().for_each(|charge| budget.release_waiting(charge));
        assert!(Account::ALL.iter().all(|&account| budget.balance(account) == 0));
        assert!(!budget.has_large_waiting_for(&full));
    }

    #[test]
    fn the_default_bounds_add_up_to_the_sum_in_the_manual() {
        let sum: usize = Account::ALL.iter().map(|account| account.bound(&Limits::default())).sum();
        let each: usize = Account::ALL.iter().map(|account| account.allowance()).sum();
        let row = format!("| **Sum** | | **{} MiB** | **{} KiB** |", sum >> 20, each >> 10);
        assert!(include_str!("../../docs/performance.md").contains(&row), "{row}");
    }
}
