//! Keeps a call from timing out while a slow link is still carrying it, or its answer.

use std::time::Duration;

use tokio::time::Instant;

/// A call is never delayed for longer than this, whatever the hub does.
pub(super) const LONGEST_DELAY: Duration = Duration::from_mins(15);

/// The direction in which a frame has been under way for a long time, and is still moving.
#[derive(Clone, Copy)]
pub(crate) enum SlowTransfer {
    Upload,
    Download,
}

#[derive(Default)]
pub(super) struct Progress {
    last_upload: Option<Instant>,
    last_download: Option<Instant>,
    /// The highest serial number that the hub has answered. It has read all requests up to that one.
    highest_answered: u64,
    /// `highest_answered` has risen since the last [`Self::update`].
    has_new_answer: bool,
}

impl Progress {
    pub(super) fn note_transfer(&mut self, transfer: SlowTransfer, now: Instant) {
        match transfer {
            SlowTransfer::Upload => self.last_upload = Some(now),
            SlowTransfer::Download => self.last_download = Some(now),
        }
    }

    pub(super) fn note_answer(&mut self, serial: u64) {
        self.has_new_answer |= serial > self.highest_answered;
        self.highest_answered = self.highest_answered.max(serial);
    }

    /// Records the time of any new answers. This is apart from them, so that the clock is read once per batch.
    pub(super) fn update(&mut self, now: Instant) {
        if std::mem::take(&mut self.has_new_answer) {
            self.last_upload = Some(now);
        }
    }

    /// When something last moved that the request with this serial number, or its answer, may be behind.
    pub(super) fn last_for(&self, serial: u64) -> Option<Instant> {
        self.last_upload.filter(|_| serial > self.highest_answered).max(self.last_download)
    }
}
