//! Limits a stream's unacknowledged bytes by the delay that they cause.
//!
//! All of a hub's streams and announcements share one connection to NATS. Whatever is sent beyond what the
//! path carries waits in that connection's buffers, and every heartbeat waits behind it.

use std::time::Duration;

const SMALLEST_WINDOW: usize = 16 << 10;
const FIRST_WINDOW: usize = 64 << 10;

/// Far below what NATS and its client buffer for a subscriber.
const LARGEST_WINDOW: usize = 4 << 20;

/// On a short path the window stays near the first of these, and grows by the second for each millisecond of the
/// round trip. More would not add speed, and would all be in the way if the path became slow.
const SHORT_PATH_WINDOW: usize = 512 << 10;
const WINDOW_PER_MILLISECOND: usize = 100 << 10;

/// The window grows while packets wait in queues for less than this, and shrinks when they wait for twice as long.
const TARGET_DELAY: Duration = Duration::from_millis(100);

/// A longer round trip than this is always taken to include time in a queue.
const LONGEST_PATH: Duration = Duration::from_millis(600);

/// The bounds on the time before a packet is sent again.
const SOONEST_RESEND: Duration = Duration::from_millis(400);
const LATEST_RESEND: Duration = Duration::from_millis(1500);

pub(super) struct Congestion {
    window: usize,
    /// The round trip with no time in queues, as far as that is known.
    base_round_trip: Duration,
    last_round_trip: Duration,
}

impl Congestion {
    pub(super) fn new() -> Self {
        Self { window: FIRST_WINDOW, base_round_trip: LONGEST_PATH, last_round_trip: Duration::ZERO }
    }

    pub(super) fn window(&self) -> usize {
        self.window
    }

    pub(super) fn resend_after(&self) -> Duration {
        (3 * self.last_round_trip).clamp(SOONEST_RESEND, LATEST_RESEND)
    }

    /// Records that `bytes` of the `unacknowledged` have arrived, the last of them after this round trip.
    pub(super) fn acknowledged(&mut self, bytes: usize, unacknowledged: usize, round_trip: Duration) {
        // So little is under way that it causes no queue. The path itself may have become longer.
        let base = if self.window == SMALLEST_WINDOW { LONGEST_PATH } else { self.base_round_trip };
        (self.base_round_trip, self.last_round_trip) = (base.min(round_trip), round_trip);
        let delay = round_trip - self.base_round_trip;
        if delay > 2 * TARGET_DELAY {
            self.window = SMALLEST_WINDOW.max(self.window.saturating_sub(bytes / 2));
        } else if delay < TARGET_DELAY && 2 * unacknowledged >= self.window {
            let useful =
                SHORT_PATH_WINDOW + WINDOW_PER_MILLISECOND * self.base_round_trip.as_millis() as usize;
            self.window = LARGEST_WINDOW.min(useful).min(self.window + bytes);
        }
    }

    /// Call this after a timeout or a pause, when what was known of the path may no longer hold.
    pub(super) fn restart(&mut self) {
        self.window = self.window.min(FIRST_WINDOW);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_fast_short_path_never_has_seconds_of_a_slow_one_under_way() {
        for (round_trip, largest) in
            [(Duration::from_micros(300), SHORT_PATH_WINDOW), (Duration::from_millis(80), LARGEST_WINDOW)]
        {
            let mut congestion = Congestion::new();
            (0..1000).for_each(|_| congestion.acknowledged(128 << 10, congestion.window(), round_trip));
            assert_eq!(congestion.window(), largest);
        }
    }
}
