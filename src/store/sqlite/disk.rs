//! Keeps mail from filling its disk, and keeps some of the disk for when something else has filled it.
//!
//! Deleting a message takes space in the write-ahead log first, so on a full disk nothing could be marked done.
//! Once the reserve file is freed, whatever filled the disk may go on and take that too. So the store at once turns some of it
//! into free pages of the file, and from there on each transaction reuses the start of the log.

use std::fs::{self, File};
use std::path::{Path, PathBuf};

use rustix::fs::{FallocateFlags, fallocate, statvfs};

pub(super) struct Disk {
    folder: PathBuf,
    /// The size of the reserve file. Mail leaves as much again free.
    pub(super) reserve: i64,
    has_reserve_file: bool,
    /// As of the last [`Self::measure`].
    available: i64,
}

impl Disk {
    pub(super) fn new(folder: &Path) -> Self {
        let size = statvfs(folder).map_or(u64::MAX, |disk| disk.f_blocks.saturating_mul(disk.f_frsize));
        let reserve = (size / 16).clamp(512 << 10, 16 << 20) as i64;
        let has_reserve_file =
            fs::metadata(folder.join("reserve")).is_ok_and(|file| file.len() == reserve as u64);
        Self { folder: folder.to_owned(), reserve, has_reserve_file, available: 0 }
    }

    /// Call this before each transaction. A disk that does not say how full it is counts as empty.
    pub(super) fn measure(&mut self) {
        let available = statvfs(&self.folder)
            .ok()
            .filter(|disk| disk.f_blocks > 0)
            .map(|disk| disk.f_bavail.saturating_mul(disk.f_frsize));
        self.available = available.unwrap_or(u64::MAX).min(1 << 60) as i64;
        if self.available < self.reserve / 2 && self.has_reserve_file {
            self.free_reserve();
            self.measure();
        }
    }

    /// The bytes that new mail may take. It is negative while the disk is too full.
    pub(super) fn room(&self) -> i64 {
        self.available - self.reserve * if self.has_reserve_file { 1 } else { 2 }
    }

    /// Whether the log must do with the space that it has.
    pub(super) fn is_full(&self) -> bool {
        self.available < self.reserve / 2 || (self.room() < 0 && !self.has_reserve_file)
    }

    pub(super) fn has_free(&self, bytes: i64) -> bool {
        self.available > bytes
    }

    /// Gives the write-ahead log its usual space, and leaves its length as it is. The store works without that too.
    pub(super) fn allocate_log(&self, path: &Path) {
        if let Ok(log) = File::options().write(true).open(path) {
            let bytes = (self.reserve as u64 / 2).clamp(512 << 10, 1 << 20);
            let _not_every_disk_can = fallocate(log, FallocateFlags::KEEP_SIZE, 0, bytes);
        }
    }

    pub(super) fn take(&mut self, bytes: i64) {
        self.available -= bytes;
    }

    /// How many rows one transaction may change, so that its log fits even if each is on a page of its own.
    pub(super) fn most_rows(&self) -> usize {
        (self.available / (64 << 10)).clamp(4, 8192) as usize
    }

    pub(super) fn free_reserve(&mut self) {
        let _it_may_be_gone = fs::remove_file(self.folder.join("reserve"));
        self.has_reserve_file = false;
    }

    /// Makes the reserve file if it is missing and there is room. The store works without one too.
    pub(super) fn restore_reserve(&mut self) {
        if !self.has_reserve_file && self.room() > self.reserve {
            let allocate = |file: File| Ok(fallocate(file, FallocateFlags::empty(), 0, self.reserve as u64)?);
            match File::create(self.folder.join("reserve")).and_then(allocate) {
                Ok(()) => (self.has_reserve_file, self.available) = (true, self.available - self.reserve),
                Err(_) => self.free_reserve(),
            }
        }
    }
}
