//! The rate limits of one sender: token buckets that hold a second's worth and may go into debt.

use std::time::Duration;

use tokio::time::Instant;

use crate::hub::config::Limits;
use crate::hub::router::Work;

/// The shortest pause for a sender that is over its rate, so that it is still read in batches.
const SHORTEST_PAUSE: Duration = Duration::from_millis(5);

#[derive(Debug)]
pub(super) struct RateLimiter {
    messages: Bucket,
    bytes: Bucket,
    updated: Instant,
}

impl RateLimiter {
    pub(super) fn new(now: Instant) -> Self {
        Self { messages: Bucket::default(), bytes: Bucket::default(), updated: now }
    }

    /// What the sender may do now, or when to ask again.
    pub(super) fn allowance(&mut self, now: Instant, limits: &Limits) -> Result<Work, Instant> {
        let elapsed = now.saturating_duration_since(std::mem::replace(&mut self.updated, now)).as_secs_f64();
        match (
            self.messages.refill(elapsed, limits.messages_per_second),
            self.bytes.refill(elapsed, limits.bytes_per_second),
        ) {
            (Ok(messages), Ok(bytes)) => Ok(Work { messages, bytes }),
            (messages, bytes) => {
                Err(now + messages.err().max(bytes.err()).unwrap_or_default().max(SHORTEST_PAUSE))
            }
        }
    }

    pub(super) fn spend(&mut self, work: Work) {
        self.messages.spent += work.messages as f64;
        self.bytes.spent += work.bytes as f64;
    }
}

#[derive(Debug, Default)]
struct Bucket {
    spent: f64,
}

impl Bucket {
    /// The tokens available, or how long until there are enough to be worth a poll.
    fn refill(&mut self, elapsed: f64, per_second: u64) -> Result<u64, Duration> {
        if per_second == 0 {
            self.spent = 0.0;
            return Ok(u64::MAX);
        }
        let rate = per_second as f64;
        self.spent = (self.spent - elapsed * rate).max(0.0);
        let (tokens, enough) = (rate - self.spent, (rate / 1000.0).max(1.0));
        if tokens >= enough {
            Ok(tokens as u64)
        } else {
            Err(Duration::from_secs_f64((enough - tokens) / rate))
        }
    }
}
