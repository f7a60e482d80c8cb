//! When to order. All times are seconds since 1970, and nothing here reads a clock.
//!
//! The pauses keep a hub within the limits of Let's Encrypt, however often it is restarted: 5 failed validations of a
//! name in an hour, and 5 certificates for the same names in a week.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::failure::Failure;
use crate::transport::certificate::Certificate;

pub(super) const MINUTE: i64 = 60;
pub(super) const HOUR: i64 = 60 * MINUTE;
pub(super) const DAY: i64 = 24 * HOUR;

/// The pause after each failure in a row. The last is repeated.
const PAUSES: [i64; 6] = [2 * MINUTE, 10 * MINUTE, 30 * MINUTE, HOUR, 2 * HOUR, 4 * HOUR];

/// The same while the CA cannot be reached, which counts against none of its limits.
const PAUSES_WHILE_UNREACHABLE: [i64; 6] = [15, MINUTE, 5 * MINUTE, 15 * MINUTE, 30 * MINUTE, HOUR];

/// The most tries without a certificate in each span of time.
const MOST_TRIES: [(usize, i64); 2] = [(4, HOUR), (12, DAY)];

/// The least time between two certificates for the same names, unless the CA asks for one or they are short-lived.
const BETWEEN_CERTIFICATES: i64 = 36 * HOUR;

/// What must outlast a restart.
#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub(super) struct History {
    /// When each of the last tries began, since the last certificate.
    tries: Vec<i64>,
    /// The CA has asked not to be tried before this.
    pub(super) retry_after: i64,
    /// When the last certificate came, by this machine's clock.
    pub(super) issued_at: i64,
    pub(super) failure: Option<Failure>,
}

impl History {
    /// The first moment at which the limits allow a try.
    pub(super) fn earliest_try(&self) -> i64 {
        let limits =
            MOST_TRIES.iter().filter_map(|&(most, span)| Some(self.tries.iter().nth_back(most - 1)? + span));
        limits.fold(self.retry_after, i64::max)
    }

    pub(super) fn tries(&self) -> usize {
        self.tries.len()
    }

    pub(super) fn add_try(&mut self, now: i64) {
        self.tries.push(now);
        // Two at a time, since the choice of challenge goes by whether their number is even.
        if self.tries.len() > 2 * MOST_TRIES[1].0 {
            self.tries.drain(..2);
        }
    }

    /// Takes back the last [`Self::add_try`], which never reached the CA.
    pub(super) fn remove_try(&mut self) {
        self.tries.pop();
    }

    /// Bounds the times, which a wrong clock or a changed file could have put far ahead.
    pub(super) fn correct(&mut self, now: i64) {
        self.tries
            .iter_mut()
            .chain([&mut self.issued_at])
            .for_each(|time| *time = (*time).clamp(0, now.max(0)));
        self.retry_after = self.retry_after.min(now + 7 * DAY);
    }

    /// When to renew: at a point in the CA's window, or else with a third of the life left.
    pub(super) fn renewal_time(&self, certificate: &Certificate, window: Option<&Range<i64>>) -> i64 {
        let (end, life) = (certificate.not_after.0, certificate.not_after.0 - certificate.not_before.0);
        let (due, least) = match window.filter(|window| !window.is_empty()) {
            Some(window) => {
                // The serial number is random, so hubs spread over the window, and each keeps its place across restarts.
                let share = certificate.serial.last().map_or(0, |&byte| i64::from(byte));
                ((window.start + (window.end - window.start) * share / 256).min(end - life / 10), HOUR)
            }
            None => (end - life / 3, BETWEEN_CERTIFICATES),
        };
        due.max(self.issued_at + least.min(life / 3).max(1))
    }
}

/// How long to wait after this failure, which is the last of `in_a_row`.
pub(super) fn pause(failure: &Failure, in_a_row: usize) -> i64 {
    let pauses = if failure.kind == Failure::UNREACHABLE { PAUSES_WHILE_UNREACHABLE } else { PAUSES };
    pauses[in_a_row.clamp(1, pauses.len()) - 1]
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::transport::certificate::Date;

    const START: i64 = 1 << 31;

    fn lasting(life: i64) -> Certificate {
        let der = rcgen::generate_simple_self_signed([]).unwrap().cert.der().clone();
        let (not_before, not_after) = (Date(START), Date(START + life));
        Certificate { not_before, not_after, serial: vec![128], ..Certificate::parse(&der).unwrap() }
    }

    #[test]
    fn a_hub_that_is_restarted_every_second_tries_four_times_an_hour_and_twelve_a_day() {
        let (mut history, mut tries) = (History::default(), Vec::new());
        for now in START..START + 4 * DAY {
            if history.earliest_try() <= now {
                history.add_try(now);
                tries.push(now);
            }
        }
        assert_eq!(tries.len(), 4 * 12);
        assert!(tries.windows(5).all(|five| five[4] - five[0] >= HOUR));
    }

    #[test]
    fn renewal_follows_the_window_or_comes_with_a_third_left() {
        let (history, certificate) = (History { issued_at: START, ..History::default() }, lasting(90 * DAY));
        let days = |window: Option<Range<i64>>| {
            let window = window.map(|days| START + days.start * DAY..START + days.end * DAY);
            (history.renewal_time(&certificate, window.as_ref()) - START) / DAY
        };
        assert_eq!(
            [None, Some(10..12), Some(12..12), Some(200..300), Some(-9..-8)].map(days),
            [60, 11, 60, 81, 0]
        );
    }

    #[test]
    fn a_clock_that_is_far_ahead_brings_under_five_certificates_a_week() {
        let now = START + 1000 * DAY;
        let history = History { issued_at: now, ..History::default() };
        assert!(5 * (history.renewal_time(&lasting(90 * DAY), None) - now) > 7 * DAY);
    }

    #[test]
    fn times_from_a_clock_that_was_ahead_do_not_stop_orders_for_long() {
        let mut history =
            History { tries: vec![i64::MAX; 4], retry_after: 0, issued_at: i64::MAX, failure: None };
        history.correct(START);
        assert_eq!(history.earliest_try(), START + HOUR);
    }
}
