//! Counts the memory in each [`Account`], and says how much more one client may take.
//!
//! As an account fills, what one client may add to it falls, but never below a small allowance. A client
//! that holds little is therefore served however much the others hold.

use std::hash::{BuildHasher, Hash};
use std::sync::Arc;
use std::sync::atomic::{AtomicIsize, AtomicUsize, Ordering::Relaxed};

use foldhash::HashMap;
use parking_lot::Mutex;

use super::account::Account;
use crate::hub::config::Limits;
use crate::hub::refusal::Refusal;
use crate::hub::sharded::Sharded;
use crate::protocol::{Address, ClientId, Status};

/// The most that a connection reads in one poll: normally, and while memory for buffers is short.
pub(crate) const FULL_READ: usize = 128 << 10;
const SHORT_READ: usize = 16 << 10;

/// No further responses are made while a connection has this many bytes of them unwritten.
pub(crate) const MOST_RESPONSES: usize = 64 << 10;

/// The most that a connection writes between flushes: normally, and while memory for buffers is short.
pub(crate) const LARGEST_WRITE: usize = 160 << 10;
pub(crate) const SHORT_WRITE: usize = 16 << 10;

/// A buffer up to this size is not counted. Every busy connection has one at times, and counting them
/// would have all cores write to one counter.
const UNCOUNTED_BUFFER: usize = 4 << 10;

/// The largest cost of a block of small messages. An empty queue always takes such a block.
pub(crate) const SMALL_BLOCK: usize = 18 << 10;

/// A sender is always read until this much of its own is waiting.
const WAITING_ALLOWANCE: usize = 8 << 10;

/// A list of more clients than this is refused while [`Account::Responses`] is full.
const LONG_LIST: usize = 1000;

/// How many responses one client may await: at most, and however full the hub is.
pub(crate) const MOST_REQUESTS: usize = 4096;
pub(crate) const REQUEST_ALLOWANCE: usize = 16;

#[derive(Default)]
pub(crate) struct Budget {
    /// The bytes in use, indexed by [`Account`]. The figure for `Queued` lacks what is in `unreported`.
    used: [AtomicIsize; Account::ALL.len()],
    /// Small changes to `Queued` collect here, so that cores do not all write to one counter.
    unreported: Sharded<AtomicIsize>,
    /// A shard of `unreported` is moved to `used` when it exceeds this.
    precision: AtomicUsize,
    /// The bytes of the large messages that wait, by the hash of their [`WaitingKey`].
    large_waiting: Mutex<HashMap<u64, usize>>,
    hasher: foldhash::fast::RandomState,
}

/// How much a recipient's queue may take just now.
#[derive(Clone, Copy, Debug)]
pub(crate) struct QueueLimits {
    /// The queue's limit while the hub has memory to spare.
    pub(crate) normal: usize,
    /// The queue's limit now.
    pub(crate) limit: usize,
    /// A block that adds more memory than this is refused.
    pub(crate) largest_block: usize,
    /// An empty queue takes a block that adds up to this much memory, whatever `limit` is.
    pub(crate) first_block: usize,
}

impl QueueLimits {
    /// For a block whose memory is reserved, or otherwise bounded.
    pub(crate) const UNLIMITED: Self =
        Self { normal: usize::MAX, limit: usize::MAX, largest_block: usize::MAX, first_block: usize::MAX };
}

/// Messages with the same key wait for the same recipients.
#[derive(Clone, Copy, Hash)]
pub(crate) struct WaitingKey<'a> {
    pub(crate) address: &'a Address,
    /// They are for any one member of a group.
    pub(crate) any_member: bool,
    /// They do not wait for a member that has stopped reading.
    pub(crate) skips_stalled: bool,
}

/// What one waiting message is charged. It must be given to [`Budget::release_waiting`].
#[derive(Debug)]
#[must_use]
pub(crate) struct WaitingCharge {
    account: Account,
    pub(crate) bytes: usize,
    /// The hash of its [`WaitingKey`], if the message is large.
    key: Option<u64>,
}

/// The queued bytes of one sender's large and shared blocks, which count here and in
/// [`Account::Queued`] once, however many queues hold them.
pub(crate) struct SenderAccount {
    budget: Arc<Budget>,
    sender: ClientId,
    queued: AtomicIsize,
}

impl SenderAccount {
    pub(crate) fn new(budget: Arc<Budget>, sender: ClientId) -> Self {
        Self { budget, sender, queued: AtomicIsize::new(0) }
    }

    pub(crate) fn change(&self, by: isize) {
        self.queued.fetch_add(by, Relaxed);
        self.budget.change_queued(self.sender, by);
    }

    pub(crate) fn queued(&self) -> usize {
        self.queued.load(Relaxed).max(0) as usize
    }
}

impl Budget {
    pub(crate) fn configure(&self, limits: &Limits) {
        self.precision.store(limits.total_queue / 4096, Relaxed);
    }

    #[inline]
    fn used(&self, account: Account) -> usize {
        self.used[account as usize].load(Relaxed).max(0) as usize
    }

    /// The exact bytes in an account. It reads every shard, so it is too slow for the path of a message.
    /// It is negative only if the counting has a bug.
    pub(crate) fn balance(&self, account: Account) -> isize {
        let unreported = self.unreported.iter().filter(|_| account == Account::Queued);
        self.used[account as usize].load(Relaxed) + unreported.map(|shard| shard.load(Relaxed)).sum::<isize>()
    }

    pub(crate) fn change(&self, account: Account, by: isize) {
        self.used[account as usize].fetch_add(by, Relaxed);
    }

    /// Changes one holder's charge to `now`. The holder keeps its present charge in `charged`.
    #[inline]
    pub(crate) fn set(&self, account: Account, charged: &mut usize, now: usize) {
        if now != *charged {
            self.change(account, now as isize - std::mem::replace(charged, now) as isize);
        }
    }

    /// Like [`Self::set`], for a connection's buffer.
    #[inline]
    pub(crate) fn set_buffer(&self, account: Account, charged: &mut usize, now: usize) {
        self.set(account, charged, if now > UNCOUNTED_BUFFER { now } else { 0 });
    }

    /// Changes [`Account::Queued`]. `client` only selects a shard.
    pub(crate) fn change_queued(&self, client: ClientId, by: isize) {
        let shard = self.unreported.of(client);
        if (shard.fetch_add(by, Relaxed) + by).unsigned_abs() > self.precision.load(Relaxed) {
            self.change(Account::Queued, shard.swap(0, Relaxed));
        }
    }

    #[inline]
    pub(crate) fn is_full(&self, account: Account, limits: &Limits) -> bool {
        self.used(account) >= account.bound(limits)
    }

    #[inline]
    pub(crate) fn is_half_full(&self, account: Account, limits: &Limits) -> bool {
        self.used(account) > account.bound(limits) / 2
    }

    /// What one queue may hold just now.
    ///
    /// Once half the total is used, the limit falls with the cube of what is left, so the fullest
    /// queues are refused first. It is 0 at seven eighths, and the rest is for queues that are empty.
    #[inline]
    pub(crate) fn queue_limit(&self, limits: &Limits) -> usize {
        let total = limits.total_queue;
        let share = share_left(self.used(Account::Queued), total / 2, total - total / 8);
        scale(limits.queue.min(total / 2), share.powi(3))
    }

    /// The limits for a queue that is offered a block of this cost, whose sender has `outstanding` bytes
    /// in queues already.
    #[inline]
    pub(crate) fn queue_limits(&self, limits: &Limits, cost: usize, outstanding: usize) -> QueueLimits {
        let normal = limits.queue.min(limits.total_queue / 2);
        if !self.is_half_full(Account::Queued, limits) {
            return QueueLimits { normal, limit: normal, largest_block: usize::MAX, first_block: 0 };
        }
        let limit = self.queue_limit(limits);
        let part = limits.total_queue.saturating_sub(self.used(Account::Queued)) / 4;
        let first_block = if cost <= SMALL_BLOCK { part } else { part.saturating_sub(outstanding) };
        QueueLimits { normal, limit, largest_block: limit.saturating_mul(4), first_block }
    }

    /// A group member with more than this queued is skipped in favour of one that has less.
    pub(crate) fn backlog_threshold(&self, limits: &Limits) -> usize {
        self.queue_limit(limits) / 64
    }

    /// A sender with more than this waiting is not read.
    pub(crate) fn waiting_limit(&self, limits: &Limits) -> usize {
        let bound = Account::Waiting.bound(limits);
        let share = share_left(self.used(Account::Waiting), bound / 2, bound);
        scale(limits.payload.saturating_add(1 << 20), share).max(WAITING_ALLOWANCE)
    }

    /// Whether so many bytes wait in the hub that [`Self::has_used_waiting_share`] applies.
    #[inline]
    pub(crate) fn is_waiting_memory_high(&self, limits: &Limits) -> bool {
        self.used(Account::Waiting) > Account::Waiting.bound(limits) / 7 * 2
    }

    /// Whether the large messages that wait with this key have used their share, so that one more
    /// of `len` bytes must be left unread.
    ///
    /// By default the share is 4 MiB, which is more than a single sender can have waiting. It is
    /// zero once the account is so full that the message would be refused.
    pub(crate) fn has_used_waiting_share(&self, limits: &Limits, key: WaitingKey<'_>, len: usize) -> bool {
        let fits =
            self.used(Account::Waiting).saturating_add(len + SMALL_BLOCK) <= Account::Waiting.bound(limits);
        let share = if fits { limits.total_queue / 64 } else { 0 };
        self.large_waiting.lock().get(&self.hasher.hash_one(key)).is_some_and(|&bytes| bytes > share)
    }

    /// Charges for a message that has to wait, or gives `None` if there is no room. One that is
    /// within its sender's `allowance` is always taken.
    pub(crate) fn admit_waiting(
        &self,
        limits: &Limits,
        bytes: usize,
        key: Option<WaitingKey<'_>>,
        allowance: usize,
    ) -> Option<WaitingCharge> {
        let fits = |account: Account| self.used(account).saturating_add(bytes) <= account.bound(limits);
        let in_main = bytes <= allowance || fits(Account::Waiting);
        let key = key.filter(|_| bytes > SMALL_BLOCK).map(|key| self.hasher.hash_one(key));
        let account = match key {
            Some(key) => {
                let mut large_waiting = self.large_waiting.lock();
                let in_reserve = !large_waiting.contains_key(&key) && fits(Account::WaitingReserve);
                (in_main || in_reserve).then(|| *large_waiting.entry(key).or_default() += bytes)?;
                if in_main { Account::Waiting } else { Account::WaitingReserve }
            }
            None => in_main.then_some(Account::Waiting)?,
        };
        self.change(account, bytes as isize);
        Some(WaitingCharge { account, bytes, key })
    }

    pub(crate) fn release_waiting(&self, charge: WaitingCharge) {
        self.change(charge.account, -(charge.bytes as isize));
        let Some(key) = charge.key else { return };
        let mut large_waiting = self.large_waiting.lock();
        match large_waiting.get_mut(&key) {
            Some(bytes) if *bytes > charge.bytes => *bytes -= charge.bytes,
            _ => drop(large_waiting.remove(&key)),
        }
    }

    /// Refuses a response that would list this many clients, if the memory for responses is used up.
    pub(crate) fn check_room_to_list(&self, limits: &Limits, clients: usize) -> Result<(), Refusal> {
        if clients > LONG_LIST && self.is_full(Account::Responses, limits) {
            return Err(Refusal(Status::NO_BUFFER, "the hub has no room for so long an answer; try again"));
        }
        Ok(())
    }

    /// How many responses one client may await just now.
    pub(crate) fn request_limit(&self, limits: &Limits) -> usize {
        let bound = Account::Requests.bound(limits);
        scale(MOST_REQUESTS, share_left(self.used(Account::Requests), bound / 2, bound).powi(3))
    }

    /// How many bytes a connection may read in one poll. Its responses in that poll may take half as many.
    /// This falls while many connections hold buffers that they cannot empty.
    #[inline]
    pub(crate) fn read_size(&self, limits: &Limits) -> usize {
        let has_room = self.used(Account::ReadBuffers) + FULL_READ <= Account::ReadBuffers.bound(limits);
        let is_short = !has_room || self.is_half_full(Account::Responses, limits);
        if is_short { SHORT_READ } else { FULL_READ }
    }

    /// How many bytes a connection may write before it must flush.
    #[inline]
    pub(crate) fn write_size(&self, limits: &Limits) -> usize {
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

    fn key(address: &Address) -> WaitingKey<'_> {
        WaitingKey { address, any_member: false, skips_stalled: false }
    }

    #[test]
    fn a_read_is_short_unless_all_of_a_full_one_fits() {
        let size = |total_queue| Budget::default().read_size(&Limits { total_queue, ..Limits::default() });
        assert_eq!([size(16 * FULL_READ - 16), size(16 * FULL_READ)], [SHORT_READ, FULL_READ]);
    }

    #[test]
    fn only_an_address_that_has_much_waiting_has_used_its_share_until_the_account_is_full() {
        let (budget, limits) = (Budget::default(), Limits::default());
        let [busy, quiet, unused] = [1, 2, 3].map(|id| Address::from(ClientId::new(id)));
        let wait = |address, count| {
            assert!(
                (0..count).all(|_| budget.admit_waiting(&limits, 1 << 20, Some(key(address)), 0).is_some())
            );
        };
        let used =
            || [&busy, &quiet, &unused].map(|to| budget.has_used_waiting_share(&limits, key(to), 1 << 20));
        wait(&quiet, 2);
        wait(&busy, 50);
        assert_eq!(used(), [true, false, false]);
        wait(&busy, 60);
        assert_eq!(used(), [true, true, false]);
    }

    #[test]
    fn recipients_that_stall_one_after_another_leave_room() {
        let (budget, limits) = (Budget::default(), Limits::default());
        assert_eq!(budget.queue_limit(&limits), limits.queue);
        for recipient in 0..5000 {
            budget.change_queued(ClientId::new(recipient), budget.queue_limit(&limits) as isize);
        }
        let room = |outstanding| budget.queue_limits(&limits, 1 << 20, outstanding).first_block;
        assert!(room(0) > 1 << 20 && room(64 << 20) == 0);
    }

    #[test]
    fn once_one_address_has_filled_the_room_for_waiting_another_gets_the_reserve() {
        let (budget, limits) = (Budget::default(), Limits::default());
        let [full, other] = [1, 2].map(|id| Address::from(ClientId::new(id)));
        let admit = |address| budget.admit_waiting(&limits, 1 << 20, Some(key(address)), 0);
        let mut charges = Vec::from_iter(std::iter::from_fn(|| admit(&full)));
        assert_eq!((charges.len(), budget.waiting_limit(&limits)), (112, WAITING_ALLOWANCE));
        charges.extend(std::iter::from_fn(|| admit(&other)));
        assert_eq!(charges.len(), 113);

        charges.into_iter().for_each(|charge| budget.release_waiting(charge));
        assert!(Account::ALL.iter().all(|&account| budget.balance(account) == 0));
        assert!(budget.large_waiting.lock().is_empty());
    }
}
