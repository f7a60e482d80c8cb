//! What the store does unasked, about once a second.

use rusqlite::Result;

use super::engine::{Engine, JobKind, Requester};
use super::entries;
use super::tables::PAGE_SIZE;
use crate::store::log_line::ABANDONED;
use crate::store::time::millis;

/// The file keeps this many free bytes for new mail, or half of its length. It gives the rest back when idle.
const FREE_BYTES_KEPT: i64 = 8 << 20;

/// It keeps this many even on a full disk, since marking mail as done can need a new page.
const LEAST_FREE_BYTES: i64 = 256 << 10;

impl Engine {
    /// Starts the jobs that are due. Call it in a transaction. True if there is more to do at once.
    pub(super) fn keep_up(&mut self) -> Result<bool> {
        let (now, uptime, most_rows) = (self.clock.now(), self.clock.uptime(), self.disk.most_rows());
        let (mut present, mut jobs) = (Vec::new(), Vec::new());
        for (&id, mailbox) in self.mailboxes.by_id.iter().filter(|(_, mailbox)| !mailbox.is_closing) {
            if uptime - mailbox.row.last_seen > millis(self.settings.abandoned_after) / 100 {
                if self.readers.client_of(id).is_some() {
                    present.push(id);
                } else if uptime - mailbox.row.last_seen > millis(self.settings.abandoned_after) {
                    jobs.push((id, JobKind::Delete { why: ABANDONED }));
                    continue;
                }
            }
            if now >= mailbox.row.next_expiry.max(mailbox.next_sweep) {
                jobs.push((id, JobKind::Sweep { soonest: i64::MAX }));
            }
        }
        present.into_iter().for_each(|id| self.note_seen(id));
        jobs.into_iter().for_each(|(id, kind)| self.start_job(id, kind, Requester::Nobody));
        self.set_aside_damaged()?;
        // On a full disk the free pages are kept for marks.
        let has_tries = !self.disk.is_full() && self.save_tries(most_rows)?;
        Ok(self.ids.expire(&self.tables, uptime - millis(self.settings.repeat_window), most_rows)?
            || has_tries)
    }

    /// Writes up to `most` of the counts of deliveries. True if more are left.
    pub(super) fn save_tries(&mut self, most: usize) -> Result<bool> {
        let mut tries = Vec::from_iter(self.readers.unsaved_tries.extract_if(|_, _| true).take(most));
        tries.sort_unstable();
        tries
            .into_iter()
            .try_for_each(|((mailbox, seq), tries)| entries::add_tries(&self.tables, mailbox, seq, tries))?;
        if self.readers.unsaved_tries.is_empty() {
            self.readers.unsaved_tries = Default::default();
        }
        Ok(!self.readers.unsaved_tries.is_empty())
    }

    /// Makes room for the next transaction within the space that the files have, or that the reserve has just left. Call it
    /// outside a transaction.
    pub(super) fn prepare_for_full_disk(&self) -> Result<()> {
        self.tables.checkpoint()?;
        if self.disk.has_free(LEAST_FREE_BYTES) && self.tables.free_and_total()?.0 < LEAST_FREE_BYTES / 2 {
            self.tables.make_free_pages(LEAST_FREE_BYTES)?;
            self.tables.checkpoint()?;
        }
        Ok(())
    }

    /// Gives some of the file's free pages back to the disk, if they are many or the disk is full. Call it outside
    /// a transaction. True if it has.
    pub(super) fn shrink_file(&mut self, is_idle: bool) -> Result<bool> {
        let (free, total) = self.tables.free_and_total()?;
        let is_worth_it = (free > LEAST_FREE_BYTES && self.disk.room() < self.disk.reserve)
            || (is_idle && free > FREE_BYTES_KEPT.max(total / 2));
        if is_worth_it {
            self.tables.shrink(
                self.disk.most_rows().div_ceil(8).min(((free - LEAST_FREE_BYTES) / PAGE_SIZE) as usize),
            )?;
        }
        Ok(is_worth_it)
    }
}
