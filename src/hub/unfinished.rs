//! Room for large frames while they arrive, from a pool that all connections share.
//!
//! A connection that gets no room is not read, and waits its turn. One that has room must keep
//! its frame coming, and more briskly while others wait.

use std::future::Future;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::task::{Context, Poll, ready};
use std::time::Duration;

use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::Instant;

use super::Limits;
use super::budget::Account;
use super::limits::deadline;

/// An unfinished frame of up to this size needs no room. Every core relay fits.
pub(super) const FREE: usize = 8 << 10;

/// While others wait, a frame must grow by `STEP` in every `PATIENCE`.
const STEP: usize = 64 << 10;
const PATIENCE: Duration = Duration::from_secs(1);

pub(super) struct FramePool {
    /// One permit is one KiB.
    permits: Arc<Semaphore>,
    size: u32,
    waiting: AtomicUsize,
}

impl FramePool {
    /// The `current` pool stays if it has the right size.
    pub(super) fn for_limits(limits: &Limits, current: Option<&Arc<Self>>) -> Arc<Self> {
        let size = kibibytes(Account::Frames.bound(limits));
        match current {
            Some(pool) if pool.size == size => pool.clone(),
            _ => Arc::new(Self {
                permits: Arc::new(Semaphore::new(size as usize)),
                size,
                waiting: AtomicUsize::new(0),
            }),
        }
    }

    pub(super) fn used(&self) -> usize {
        (self.size as usize - self.permits.available_permits()) * 1024
    }
}

fn kibibytes(bytes: usize) -> u32 {
    bytes.div_ceil(1024).min(1 << 28) as u32
}

type Acquire = Pin<Box<dyn Future<Output = Option<OwnedSemaphorePermit>> + Send>>;

/// One frame's room, which goes back to the pool when this is dropped.
pub(super) struct Room {
    pool: Arc<FramePool>,
    granted: Option<OwnedSemaphorePermit>,
    asking: Option<Acquire>,
    last_byte: (Instant, usize),
    last_step: (Instant, usize),
}

impl Room {
    pub(super) fn new(pool: &Arc<FramePool>, now: Instant) -> Self {
        Self { pool: pool.clone(), granted: None, asking: None, last_byte: (now, 0), last_step: (now, 0) }
    }

    pub(super) fn size(&self) -> usize {
        self.granted.as_ref().map_or(0, |granted| granted.num_permits() * 1024)
    }

    /// Waits until the room measures `size`.
    pub(super) fn poll_grow(&mut self, cx: &mut Context<'_>, size: usize, now: Instant) -> Poll<()> {
        let more = kibibytes(size).min(self.pool.size).saturating_sub(kibibytes(self.size()));
        let asking = self.asking.get_or_insert_with(|| Box::pin(acquire(self.pool.clone(), more)));
        let permit = ready!(asking.as_mut().poll(cx));
        self.asking = None;
        match (&mut self.granted, permit) {
            (Some(granted), Some(permit)) => granted.merge(permit),
            (granted, permit) => *granted = permit,
        }
        (self.last_byte.0, self.last_step.0) = (now, now);
        Poll::Ready(())
    }

    /// Judges a frame that measures `len` so far: `Ok` with when to look again, or `Err` if it is
    /// too slow. Waiting for more room is no excuse, or holders could wait on each other for ever.
    pub(super) fn judge(&mut self, len: usize, now: Instant, limits: &Limits) -> Result<Option<Instant>, ()> {
        if self.granted.is_none() {
            return Ok(None);
        }
        if len > self.last_byte.1 {
            self.last_byte = (now, len);
        }
        if len >= self.last_step.1 + STEP {
            self.last_step = (now, len);
        }
        let stalled = deadline(self.last_byte.0, limits.stall_timeout);
        let in_the_way = now >= self.last_step.0 + PATIENCE && self.pool.waiting.load(Relaxed) > 0;
        if now >= stalled || in_the_way { Err(()) } else { Ok(Some(stalled.min(now + PATIENCE / 4))) }
    }
}

async fn acquire(pool: Arc<FramePool>, permits: u32) -> Option<OwnedSemaphorePermit> {
    struct Waiting<'a>(&'a AtomicUsize);

    impl Drop for Waiting<'_> {
        fn drop(&mut self) {
            self.0.fetch_sub(1, Relaxed);
        }
    }

    if let Ok(permit) = pool.permits.clone().try_acquire_many_owned(permits) {
        return Some(permit);
    }
    pool.waiting.fetch_add(1, Relaxed);
    let _waiting = Waiting(&pool.waiting);
    pool.permits.clone().acquire_many_owned(permits).await.ok()
}
