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

/// The most certificates for the same names in a week, or in one and a half of their lives if that is less.
const MOST_CERTIFICATES: usize = 4;

const MOST_REMEMBERED: usize = 200;

/// What must outlast a restart.
#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub(super) struct History {
    /// The oldest first.
    orders: Vec<Order>,
    /// The CA has asked not to be tried before this.
    pub(super) retry_after: i64,
    pub(super) failure: Option<Failure>,
}

#[derive(Clone, Serialize, Deserialize)]
struct Order {
    /// When it began, by this machine's clock.
    at: i64,
    names: String,
    /// For how long its certificate lasts, if it brought one.
    life: Option<i64>,
}

impl History {
    /// The newest first.
    fn orders_for(&self, names: &str) -> impl Iterator<Item = &Order> {
        self.orders.iter().rev().filter(move |order| order.names == names)
    }

    fn tries(&self, names: &str) -> impl Iterator<Item = i64> {
        self.orders_for(names).take_while(|order| order.life.is_none()).map(|order| order.at)
    }

    /// The time and the life of each certificate.
    fn certificates(&self, names: &str) -> impl Iterator<Item = (i64, i64)> {
        self.orders_for(names).filter_map(|order| Some((order.at, order.life?)))
    }

    /// The first moment at which the limits allow a try.
    pub(super) fn earliest_try(&self, names: &str) -> i64 {
        let tries =
            MOST_TRIES.iter().filter_map(|&(most, span)| Some(self.tries(names).nth(most - 1)? + span));
        let certificates = self.certificates(names).nth(MOST_CERTIFICATES - 1);
        let certificates =
            certificates.map(|(at, life)| at + life.saturating_add(life / 2).clamp(HOUR, 7 * DAY));
        tries.chain(certificates).fold(self.retry_after, i64::max)
    }

    /// How many tries there have been since the last certificate.
    pub(super) fn count_tries(&self, names: &str) -> usize {
        self.tries(names).count()
    }

    pub(super) fn add_try(&mut self, names: &str, now: i64) {
        self.orders.push(Order { at: now, names: names.to_owned(), life: None });
        // Two at a time, since the choice of challenge goes by whether the number of tries is even.
        if self.orders.len() > MOST_REMEMBERED {
            self.orders.drain(..2);
        }
    }

    /// Takes back the last [`Self::add_try`], which never reached the CA.
    pub(super) fn remove_try(&mut self) {
        self.orders.pop();
    }

    /// Records that the last try has brought this certificate, whether or not it can be used.
    pub(super) fn add_certificate(&mut self, certificate: &Certificate) {
        let life = certificate.not_after.0 - certificate.not_before.0;
        self.orders.last_mut().into_iter().for_each(|order| order.life = Some(life));
    }

    /// Bounds the times, which a wrong clock or a changed file could have put far ahead.
    pub(super) fn correct(&mut self, now: i64) {
        self.orders.iter_mut().for_each(|order| order.at = order.at.clamp(0, now.max(0)));
        self.retry_after = self.retry_after.min(now + 7 * DAY);
    }

    /// When to renew: at a point in the CA's window, or else with a third of the life left.
    pub(super) fn renewal_time(
        &self,
        names: &str,
        certificate: &Certificate,
        window: Option<&Range<i64>>,
    ) -> i64 {
        let (end, life) = (certificate.not_after.0, certificate.not_after.0 - certificate.not_before.0);
        let (due, least) = match window.filter(|window| !window.is_empty()) {
            Some(window) => {
                // The serial number is random, so hubs spread over the window, and each keeps its place across restarts.
                let share = certificate.serial.last().map_or(0, |&byte| i64::from(byte));
                ((window.start + (window.end - window.start) * share / 256).min(end - life / 10), HOUR)
            }
            None => (end - life / 3, BETWEEN_CERTIFICATES),
        };
        due.max(self.certificates(names).next().map_or(0, |(at, _)| at + least.min(life / 3).max(1)))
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

    fn issued_at<const N: usize>(times: [i64; N], life: i64) -> History {
        let mut history = History::default();
        for time in times {
            history.add_try("a", time);
            history.add_certificate(&lasting(life));
        }
        history
    }

    #[test]
    fn a_hub_that_keeps_losing_its_certificate_gets_four_a_week_or_more_if_they_are_short_lived() {
        let waits = [90 * DAY, 2 * DAY, 1].map(|life| issued_at([START; 4], life).earliest_try("a") - START);
        assert_eq!((waits, issued_at([START; 3], DAY).earliest_try("a")), ([7 * DAY, 3 * DAY, HOUR], 0));
    }

    #[test]
    fn a_hub_that_is_restarted_every_second_tries_four_times_an_hour_and_twelve_a_day() {
        let (mut history, mut tries) = (History::default(), Vec::new());
        for now in START..START + 4 * DAY {
            if history.earliest_try("a") <= now {
                history.add_try("a", now);
                tries.push(now);
            }
        }
        assert_eq!(tries.len(), 4 * 12);
        assert!(tries.windows(5).all(|five| five[4] - five[0] >= HOUR));
        assert_eq!(history.earliest_try("b"), 0);
    }

    #[test]
    fn renewal_follows_the_window_or_comes_with_a_third_left() {
        let (history, certificate) = (issued_at([START], 90 * DAY), lasting(90 * DAY));
        let days = |window: Option<Range<i64>>| {
            let window = window.map(|days| START + days.start * DAY..START + days.end * DAY);
            (history.renewal_time("a", &certificate, window.as_ref()) - START) / DAY
        };
        assert_eq!(
            [None, Some(10..12), Some(12..12), Some(200..300), Some(-9..-8)].map(days),
            [60, 11, 60, 81, 0]
        );
    }

    #[test]
    fn a_clock_that_is_far_ahead_brings_under_five_certificates_a_week() {
        let now = START + 1000 * DAY;
        let history = issued_at([now], 90 * DAY);
        assert!(5 * (history.renewal_time("a", &lasting(90 * DAY), None) - now) > 7 * DAY);
    }

    #[test]
    fn times_from_a_clock_that_was_ahead_do_not_stop_orders_for_long() {
        let mut history = History::default();
        (0..4).for_each(|_| history.add_try("a", i64::MAX));
        history.correct(START);
        assert_eq!(history.earliest_try("a"), START + HOUR);
    }
}
