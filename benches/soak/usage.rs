//! What the hub's process holds at one moment.

use std::fmt;

use crate::support::Daemon;

/// What each of the hub's working threads may keep for good: the 4 MiB at the top of its heap, and
/// the pages under its own buffers and under glibc's cache of small blocks.
const KEPT_PER_THREAD_KIB: u64 = 6 << 10;

#[derive(Default)]
pub struct Usage {
    clients: u64,
    tasks: u64,
    descriptors: u64,
    queued_bytes: u64,
    /// Resident, and not from a file.
    memory_kib: u64,
}

impl Usage {
    pub async fn of(hub: &Daemon) -> Self {
        let descriptors = hub.descriptors() as u64;
        let status = std::fs::read_to_string(format!("/proc/{}/status", hub.process.pid())).unwrap();
        let memory_kib =
            status.split_once("RssAnon:").unwrap().1.split_whitespace().next().unwrap().parse().unwrap();
        let status = hub.status().await;
        let [clients, tasks, queued_bytes] =
            ["clients", "tasks", "queued_bytes"].map(|name| status["totals"][name].as_u64().unwrap());
        Self { clients, tasks, descriptors, queued_bytes, memory_kib }
    }

    pub fn max(&self, other: &Self) -> Self {
        Self {
            clients: self.clients.max(other.clients),
            tasks: self.tasks.max(other.tasks),
            descriptors: self.descriptors.max(other.descriptors),
            queued_bytes: self.queued_bytes.max(other.queued_bytes),
            memory_kib: self.memory_kib.max(other.memory_kib),
        }
    }

    pub fn is_back_to(&self, start: &Self) -> bool {
        let counts = |usage: &Self| (usage.clients, usage.tasks, usage.descriptors, usage.queued_bytes);
        let cores = std::thread::available_parallelism().unwrap().get() as u64;
        let threads = cores + cores.div_ceil(2);
        counts(self) == counts(start) && self.memory_kib <= start.memory_kib + threads * KEPT_PER_THREAD_KIB
    }
}

impl fmt::Display for Usage {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { clients, tasks, descriptors, .. } = self;
        let (queued, memory) =
            (self.queued_bytes as f64 / f64::from(1 << 20), self.memory_kib as f64 / 1024.0);
        write!(
            f,
            "{clients} clients, {tasks} tasks, {descriptors} descriptors, {queued:.1} MiB queued, {memory:.1} MiB of memory"
        )
    }
}

/// What a connection may hold in any one account beyond the hub's bound, at most.
const ALLOWANCE: u64 = 50 << 10;

/// Reloads change the bounds by up to half, and what was taken under the larger one is kept.
pub async fn assert_within_bounds(hub: &Daemon) {
    let status = hub.status().await;
    let allowances = ALLOWANCE * status["totals"]["clients"].as_u64().unwrap();
    for (account, memory) in status["memory"].as_object().unwrap() {
        let [used, limit] = ["used_bytes", "limit_bytes"].map(|field| memory[field].as_u64().unwrap());
        assert!(used <= 2 * limit + allowances, "{account} holds {used} bytes, with a bound of {limit}");
    }
}
