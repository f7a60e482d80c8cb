//! A benchmark's result. These fields are the output of `bhclient bench --json`.

use std::collections::BTreeMap;
use std::fmt;

use serde::Serialize;

use super::load::Totals;
use super::options::{Mode, Options};

#[derive(Serialize)]
pub(super) struct Report {
    mode: Mode,
    senders: u16,
    recipients: u16,
    size: u32,
    window: u32,
    seconds: f64,
    sent: u64,
    delivered: u64,
    refused: u64,
    refusals: BTreeMap<String, u64>,
    lost: u64,
    disordered: u64,
    sent_per_second: f64,
    delivered_per_second: f64,
    latency_us: Latency,
}

#[derive(Serialize)]
struct Latency {
    p50: f64,
    p90: f64,
    p99: f64,
    p999: f64,
    max: f64,
}

impl Report {
    pub(super) fn new(options: &Options, totals: &Totals) -> Self {
        let (seconds, refused) = (totals.elapsed.as_secs_f64(), totals.refused.values().sum());
        let at = |quantile| totals.latency.value_at_quantile(quantile) as f64 / 1e3;
        Self {
            mode: options.mode,
            senders: options.senders,
            recipients: options.recipients,
            size: options.size,
            window: options.window,
            seconds,
            sent: totals.sent,
            delivered: totals.delivered,
            refused,
            refusals: totals.refused.clone(),
            lost: (totals.sent
                * if options.mode == Mode::Request { 1 } else { u64::from(options.recipients) })
            .saturating_sub(totals.delivered + refused),
            disordered: totals.disordered,
            sent_per_second: (totals.sent as f64 / seconds).round(),
            delivered_per_second: (totals.delivered as f64 / seconds).round(),
            latency_us: Latency { p50: at(0.5), p90: at(0.9), p99: at(0.99), p999: at(0.999), max: at(1.0) },
        }
    }

    /// Whether each sender got about 100,000 copies a second, after a burst of as many.
    pub(super) fn looks_paced(&self) -> bool {
        let each = (self.delivered + self.refused) as f64 / f64::from(self.senders);
        (0.9..1.1).contains(&(each / (100_000.0 * (self.seconds + 1.0))))
    }

    /// A refusal is the hub keeping its word. A loss is not.
    pub(super) fn verdict(&self) -> Result<(), String> {
        match (self.lost, self.disordered) {
            (0, 0) => Ok(()),
            (lost, disordered) => {
                Err(format!("{lost} messages were lost, and {disordered} came twice or out of order"))
            }
        }
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self {
            mode,
            senders,
            recipients,
            size,
            window,
            seconds,
            latency_us: Latency { p50, p90, p99, p999, max },
            ..
        } = self;
        let megabytes = self.delivered_per_second * f64::from(*size) / 1e6;
        writeln!(
            f,
            "load       {mode:?}, {senders} to {recipients}, {size} bytes, window {window}, {seconds:.1} s"
        )?;
        writeln!(f, "sent       {} ({}/s)", self.sent, self.sent_per_second)?;
        writeln!(f, "delivered  {} ({}/s, {megabytes:.1} MB/s)", self.delivered, self.delivered_per_second)?;
        writeln!(
            f,
            "latency    p50 {p50:.0} µs, p90 {p90:.0} µs, p99 {p99:.0} µs, p99.9 {p999:.0} µs, max {max:.0} µs"
        )?;
        write!(f, "refused    {}", self.refused)?;
        self.refusals.iter().try_for_each(|(status, count)| write!(f, ", {count} {status}"))
    }
}
