//! Reports a disk that hangs. The store's own thread cannot, since it is the one that waits.

use std::path::Path;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::Duration;

use parking_lot::Mutex;

use crate::store::report::MailStatus;

/// A turn that lasts through a whole interval is reported.
const INTERVAL: Duration = Duration::from_secs(3);

const FAULT: &str = "the disk does not answer";

#[derive(Default)]
pub(super) struct Watchdog {
    /// Counts the starts and ends of turns, so it is odd during one.
    steps: AtomicU64,
}

impl Watchdog {
    /// Runs `work` on this thread, and watches it from another. The store clears the fault when it next sets `status`.
    pub(super) fn run(folder: &Path, status: &Mutex<MailStatus>, work: impl FnOnce(&Self)) {
        let (watchdog, (running, ended)) = (&Self::default(), mpsc::channel::<()>());
        let watch = move || {
            let mut before = 0;
            while ended.recv_timeout(INTERVAL) == Err(RecvTimeoutError::Timeout) {
                let (mut status, steps) = (status.lock(), watchdog.steps.load(Relaxed));
                if std::mem::replace(&mut before, steps) == steps
                    && steps % 2 == 1
                    && status.fault.as_deref() != Some(FAULT)
                {
                    status.fault = Some(FAULT.to_owned());
                    tracing::error!(
                        "cannot store mail in {}: {FAULT}; kept messages wait, and live ones go on",
                        folder.display()
                    );
                }
            }
        };
        std::thread::scope(|scope| {
            if let Err(error) =
                std::thread::Builder::new().name("mail-watchdog".into()).spawn_scoped(scope, watch)
            {
                tracing::warn!("cannot watch for a disk that hangs: {error}");
            }
            let _until_the_work_ends = running;
            work(watchdog);
        });
    }

    pub(super) fn during(&self, turn: impl FnOnce()) {
        self.steps.fetch_add(1, Relaxed);
        turn();
        self.steps.fetch_add(1, Relaxed);
    }
}
