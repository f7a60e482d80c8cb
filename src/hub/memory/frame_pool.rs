//! The memory for large frames while they arrive, from a pool that all connections share.
//!
//! A connection is not read until it has reserved memory for its frame. It must then keep the frame
//! coming, and faster while other connections wait for the pool.

use std::future::Future;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::task::{Context, Poll, ready};
use std::time::Duration;

use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::Instant;

use super::account::Account;
use crate::hub::config::{Limits, deadline};

/// An unfinished frame of up to this size needs no reservation. Every core relay fits.
pub(crate) const UNRESERVED_FRAME: usize = 8 << 10;

/// While others wait, a frame must grow by `STEP` in every `STEP_TIMEOUT`.
const STEP: usize = 64 << 10;
const STEP_TIMEOUT: Duration = Duration::from_secs(1);

pub(crate) struct FramePool {
    /// One permit is one KiB.
    permits: Arc<Semaphore>,
    size: u32,
    /// How many connections wait for permits.
    waiting: AtomicUsize,
}

impl FramePool {
    /// A pool of the size that the limits ask for. That is `current`, if it has the right size.
    pub(crate) fn for_limits(limits: &Limits, current: Option<&Arc<Self>>) -> Arc<Self> {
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

    pub(crate) fn used(&self) -> usize {
        (self.size as usize - self.permits.available_permits()) * 1024
    }
}

fn kibibytes(bytes: usize) -> u32 {
    bytes.div_ceil(1024).min(1 << 28) as u32
}

type Acquire = Pin<Box<dyn Future<Output = Option<OwnedSemaphorePermit>> + Send>>;

/// The memory for one frame. It goes back to the pool when this is dropped.
pub(crate) struct FrameReservation {
    pool: Arc<FramePool>,
    granted: Option<OwnedSemaphorePermit>,
    acquiring: Option<Acquire>,
    /// When the frame last grew, and its length then.
    last_byte: (Instant, usize),
    /// The same, for the last time that it had grown by [`STEP`].
    last_step: (Instant, usize),
}

impl FrameReservation {
    pub(crate) fn new(pool: &Arc<FramePool>, now: Instant) -> Self {
        Self { pool: pool.clone(), granted: None, acquiring: None, last_byte: (now, 0), last_step: (now, 0) }
    }

    pub(crate) fn size(&self) -> usize {
        self.granted.as_ref().map_or(0, |granted| granted.num_permits() * 1024)
    }

    /// Waits until `size` bytes are reserved.
    pub(crate) fn poll_grow(&mut self, cx: &mut Context<'_>, size: usize, now: Instant) -> Poll<()> {
        let more = kibibytes(size).min(self.pool.size).saturating_sub(kibibytes(self.size()));
        let acquiring = self.acquiring.get_or_insert_with(|| Box::pin(acquire(self.pool.clone(), more)));
        let permit = ready!(acquiring.as_mut().poll(cx));
        self.acquiring = None;
        match (&mut self.granted, permit) {
            (Some(granted), Some(permit)) => granted.merge(permit),
            (granted, permit) => *granted = permit,
        }
        (self.last_byte.0, self.last_step.0) = (now, now);
        Poll::Ready(())
    }

    /// Checks a frame that has `len` bytes so far. Gives when to check again, or `Err` if the frame is too
    /// slow. The time spent waiting for a larger reservation counts too, or two holders could wait for
    /// each other for ever.
    pub(crate) fn check_progress(
        &mut self,
        len: usize,
        now: Instant,
        limits: &Limits,
    ) -> Result<Option<Instant>, ()> {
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
        let delays_others = now >= self.last_step.0 + STEP_TIMEOUT && self.pool.waiting.load(Relaxed) > 0;
        if now >= stalled || delays_others { Err(()) } else { Ok(Some(stalled.min(now + STEP_TIMEOUT / 4))) }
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
