//! Lets each place in the code write only so many lines at a time, and counts the rest.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use tracing::Level;
use tracing::callsite::Identifier;

use super::record::Record;

const WINDOW: Duration = Duration::from_secs(10);

/// Strangers can cause warnings at will. Other lines tell the stories of real clients, and a
/// fleet that reconnects at once should still be told in full.
const WARNINGS_PER_WINDOW: u64 = 20;
const OTHERS_PER_WINDOW: u64 = 2000;

#[derive(Default)]
pub(super) struct Floods(HashMap<Identifier, Window>);

struct Window {
    ends: Instant,
    passed: u64,
    /// How many were held back, and the last of them.
    suppressed: Option<(u64, Record)>,
}

impl Floods {
    /// The record, unless it is one too many.
    pub(super) fn admit(&mut self, record: Record) -> Option<Record> {
        let now = Instant::now();
        let fresh = || Window { ends: now + WINDOW, passed: 0, suppressed: None };
        let window = self.0.entry(record.metadata.callsite()).or_insert_with(fresh);
        if now >= window.ends && window.suppressed.is_none() {
            *window = fresh();
        }
        if window.passed < if record.level() <= Level::WARN { WARNINGS_PER_WINDOW } else { OTHERS_PER_WINDOW }
        {
            window.passed += 1;
            return Some(record);
        }
        window.suppressed = Some((window.suppressed.take().map_or(1, |(count, _)| count + 1), record));
        None
    }

    pub(super) fn next_summary(&self) -> Option<Instant> {
        self.0.values().filter(|window| window.suppressed.is_some()).map(|window| window.ends).min()
    }

    /// Ends the windows that are over, or `all` of them, and gives what each held back.
    pub(super) fn summaries(&mut self, now: Instant, all: bool) -> Vec<(u64, Record)> {
        self.0
            .extract_if(|_, window| all || now >= window.ends)
            .filter_map(|(_, window)| window.suppressed)
            .collect()
    }
}
