//! Counts of what the hub and each client have done.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use crate::hub::close_reason::CloseReason;
use crate::hub::sharded::Sharded;
use crate::protocol::{ClientId, Status};

/// What passed through a connection or the whole hub.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Traffic {
    /// Messages that clients sent, each counted once however many recipients it names.
    pub messages_in: u64,
    /// Messages delivered: written and flushed to a recipient's stream.
    pub messages_out: u64,
    /// Bytes read from streams.
    pub bytes_in: u64,
    /// Bytes written to streams.
    pub bytes_out: u64,
    refusals: [u64; Status::NAMES.len()],
}

impl Traffic {
    /// How often a sender was answered with each status other than `SUCCESS`.
    pub fn refusals(&self) -> impl Iterator<Item = (Status, u64)> + use<> {
        (0..).map(Status::from_code).zip(self.refusals).skip(1)
    }

    pub(crate) fn refused(&self) -> u64 {
        self.refusals.iter().sum()
    }

    pub(crate) fn refuse(&mut self, status: Status, times: u64) {
        if let Some(count) = self.refusals.get_mut(status.code() as usize) {
            *count += times;
        }
    }

    fn counts(&mut self) -> impl Iterator<Item = &mut u64> {
        [&mut self.messages_in, &mut self.messages_out, &mut self.bytes_in, &mut self.bytes_out]
            .into_iter()
            .chain(&mut self.refusals)
    }
}

/// [`Traffic`] that one task adds to while others read.
#[derive(Default)]
pub(crate) struct TrafficCounters([AtomicU64; size_of::<Traffic>() / size_of::<u64>()]);

impl TrafficCounters {
    pub(super) fn add(&self, mut traffic: Traffic) {
        for (count, total) in traffic.counts().zip(&self.0).filter(|(count, _)| **count > 0) {
            total.fetch_add(*count, Relaxed);
        }
    }

    pub(super) fn added_to(&self, mut sum: Traffic) -> Traffic {
        sum.counts().zip(&self.0).for_each(|(sum, count)| *sum += count.load(Relaxed));
        sum
    }
}

/// The state of a hub, and its totals since it was made.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Stats {
    /// Clients connected now.
    pub clients: usize,
    /// Bytes of the messages that are queued now, or wait for room. One that several queues share counts once.
    pub queued_bytes: usize,
    /// Connections ever served.
    pub connections: u64,
    /// What passed through them.
    pub traffic: Traffic,
    /// Messages that were accepted, but whose recipient's connection ended first.
    pub undelivered: u64,
    closes: [u64; CloseReason::ALL.len()],
}

impl Stats {
    /// How many connections ended for each reason.
    pub fn closes(&self) -> impl Iterator<Item = (CloseReason, u64)> + use<> {
        CloseReason::ALL.iter().copied().zip(self.closes)
    }
}

/// The bytes in one of the accounts of memory, and its bound.
pub(crate) struct MemoryUse {
    pub(crate) account: &'static str,
    pub(crate) used: usize,
    pub(crate) bound: usize,
    /// What each connection may add to that.
    #[cfg(any(test, fuzzing))]
    pub(crate) allowance: usize,
}

#[derive(Default)]
pub(crate) struct HubCounters {
    traffic: Sharded<TrafficCounters>,
    connections: AtomicU64,
    undelivered: AtomicU64,
    closes: [AtomicU64; CloseReason::ALL.len()],
}

impl HubCounters {
    pub(super) fn add(&self, client: ClientId, traffic: Traffic) {
        self.traffic.of(client).add(traffic);
    }

    pub(crate) fn opened(&self) {
        self.connections.fetch_add(1, Relaxed);
    }

    pub(crate) fn closed(&self, reason: CloseReason, undelivered: u64) {
        self.closes[reason as usize].fetch_add(1, Relaxed);
        self.undelivered.fetch_add(undelivered, Relaxed);
    }

    pub(crate) fn snapshot(&self, clients: usize, queued_bytes: usize) -> Stats {
        Stats {
            clients,
            queued_bytes,
            connections: self.connections.load(Relaxed),
            traffic: self.traffic.iter().fold(Traffic::default(), |sum, counters| counters.added_to(sum)),
            undelivered: self.undelivered.load(Relaxed),
            closes: self.closes.each_ref().map(|count| count.load(Relaxed)),
        }
    }
}
