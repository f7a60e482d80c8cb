//! Gives freed memory back to the system. glibc does so by itself only at the top of a heap, so a
//! hub would stay as large as its busiest moment made it.

use std::ffi::c_int;
use std::sync::Arc;
use std::thread::{self, ThreadId};
use std::time::Duration;

use parking_lot::Mutex;

use super::service::Service;

const LOOK_EVERY: Duration = Duration::from_secs(5);
/// About what an idle connection takes.
const PER_TASK: isize = 10 << 10;
const WORTH_TRIMMING: isize = 1 << 20;

/// Room for a few of the largest messages. With 1 MiB, those cost twice the processor time in page faults.
const KEPT_PER_THREAD: c_int = 4 << 20;

const M_TRIM_THRESHOLD: c_int = -1;
const M_MMAP_THRESHOLD: c_int = -3;

/// An allocation in each thread's heap, through which another thread can free memory there.
static IN_EACH_HEAP: Mutex<Vec<(ThreadId, Vec<u8>)>> = Mutex::new(Vec::new());

/// Too large for glibc's cache of small blocks, which has blocks from other threads' heaps.
const NOT_CACHED: usize = 2 << 10;

/// glibc looks whether a heap can shrink when a block of 64 KiB or more is freed in it.
const SHRINKS_HEAP: usize = 128 << 10;

#[allow(unsafe_code, reason = "they take no pointer, lock what they touch, and no safe crate offers them")]
unsafe extern "C" {
    safe fn malloc_trim(keep: usize) -> c_int;
    safe fn mallopt(parameter: c_int, value: c_int) -> c_int;
}

/// glibc's own limit for the free top of a thread's heap grows with the largest buffer ever freed, up to
/// 64 MiB (mallopt(3)). Call this before any thread starts.
pub(super) fn limit_what_threads_keep() {
    for parameter in [M_TRIM_THRESHOLD, M_MMAP_THRESHOLD] {
        let _a_refusal_leaves_the_default = mallopt(parameter, KEPT_PER_THREAD);
    }
}

pub(super) fn note_own_heap() {
    IN_EACH_HEAP.lock().push((thread::current().id(), Vec::with_capacity(NOT_CACHED)));
}

pub(super) fn forget_own_heap() {
    IN_EACH_HEAP.lock().retain(|(owner, _)| *owner != thread::current().id());
}

fn trim() {
    // `malloc_trim` leaves the tops of the threads' heaps. Those shrink only in `free`, and only above the threshold.
    let _a_refusal_leaves_the_tops = mallopt(M_TRIM_THRESHOLD, 0);
    for (_, block) in IN_EACH_HEAP.lock().iter_mut() {
        block.reserve_exact(SHRINKS_HEAP);
        std::hint::black_box(&mut *block).shrink_to(NOT_CACHED);
    }
    let _it_was_taken_before = mallopt(M_TRIM_THRESHOLD, KEPT_PER_THREAD);
    let _whether_any_went = malloc_trim(0);
}

/// A trim holds up allocation while it walks the heaps, so a steady load must not cause one after another.
struct SinceTrim {
    most_needed: isize,
    least_spare: isize,
}

impl SinceTrim {
    fn new(resident: isize, needed: isize) -> Self {
        Self { most_needed: needed, least_spare: resident - needed }
    }

    /// Whether the load has halved, or a burst has left memory behind.
    fn is_due(&mut self, resident: isize, needed: isize) -> bool {
        let spare = resident - needed;
        (self.most_needed, self.least_spare) = (self.most_needed.max(needed), self.least_spare.min(spare));
        needed < self.most_needed / 2 || spare - self.least_spare > WORTH_TRIMMING.max(resident / 4)
    }
}

pub(super) async fn give_back(service: Arc<Service>) {
    let needed = || service.tasks() as isize * PER_TASK + service.hub.stats().queued_bytes as isize;
    let mut since = SinceTrim::new(resident().unwrap_or(0), needed());
    loop {
        tokio::time::sleep(LOOK_EVERY).await;
        // Out of descriptors, the file cannot be opened.
        if let Some(before) = resident().filter(|&resident| since.is_due(resident, needed())) {
            let start = std::time::Instant::now();
            let _the_hub_may_be_stopping = tokio::task::spawn_blocking(trim).await;
            let after = resident().unwrap_or(before);
            tracing::debug!(
                "gave back {} KiB of memory in {:.1?}",
                (before - after).max(0) >> 10,
                start.elapsed()
            );
            since = SinceTrim::new(after, needed());
        }
    }
}

/// The bytes in memory that come from no file (proc_pid_statm(5)).
fn resident() -> Option<isize> {
    let pages = std::fs::read_to_string("/proc/self/statm").ok()?;
    let mut pages = pages.split(' ').skip(1).map(str::parse::<isize>);
    Some((pages.next()?.ok()? - pages.next()?.ok()?) * rustix::param::page_size() as isize)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_trim_follows_a_burst_or_a_fall_in_load_and_never_a_steady_or_rising_one() {
        let is_due = |loads: &[(isize, isize)]| {
            let mut since = SinceTrim::new(110 << 20, 100 << 20);
            loads.iter().any(|(resident, needed)| since.is_due(resident << 20, needed << 20))
        };
        assert!(!is_due(&[(110, 100), (120, 95), (215, 200), (420, 400)]));
        assert!(is_due(&[(200, 100)]));
        assert!(is_due(&[(55, 45)]));
    }
}
