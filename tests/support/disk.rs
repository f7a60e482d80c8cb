//! A hub on a disk that can fail or lose its power. `disk.c` does the work.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;

use super::{Daemon, Site};

const SECTOR: usize = 512;

impl Site {
    /// Starts the hub with its mail, in the folder `mail`, behind `disk.c`.
    pub async fn start_on_test_disk(&self) -> Daemon {
        let mut command = self.bhd_command(&[]);
        command.env("LD_PRELOAD", self.library("disk", include_str!("disk.c")).await);
        self.start_with(command).await
    }

    /// Turns one of the faults that `disk.c` lists on or off.
    pub fn set_disk_fault(&self, name: &str, is_on: bool) {
        let path = self.path(&format!("disk.{name}"));
        if is_on { fs::write(path, "") } else { fs::remove_file(path) }.unwrap();
    }

    /// After the hub has been killed, takes back all, some or a few sectors of the writes that were not synced.
    pub fn cut_power(&self, random: &mut fastrand::Rng) {
        let chance_of_loss = [1.0, 0.5, 0.05][random.usize(..3)];
        for name in ["mail/mail.db", "mail/mail.db-wal"] {
            let Ok(undo) = fs::read(self.path(&format!("{name}.undo"))) else { continue };
            let (file, mut rest, mut writes) =
                (File::options().write(true).open(self.path(name)).unwrap(), &undo[..], Vec::new());
            while let Some((head, after)) = rest.split_first_chunk::<16>()
                && let [offset, len] = [0, 1].map(|field| u64::from_ne_bytes(head.as_chunks().0[field]))
                && let Some((before, after)) = after.split_at_checked(len as usize)
            {
                writes.push((offset, before));
                rest = after;
            }
            for (offset, before) in writes.into_iter().rev() {
                for (index, sector) in
                    before.chunks(SECTOR).enumerate().filter(|_| random.f64() < chance_of_loss)
                {
                    file.write_all_at(sector, offset + (index * SECTOR) as u64).unwrap();
                }
            }
            fs::remove_file(self.path(&format!("{name}.undo"))).unwrap();
        }
    }
}
