//! The store's folder and its file: making, checking, locking and copying them.

use std::fs::{self, File, OpenOptions, TryLockError};
use std::io::{self, Read};
use std::os::unix::fs::{DirBuilderExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use super::copy;
use super::disk::Disk;
use super::tables::{APPLICATION_ID, FORMAT_VERSION, Tables};

const FILE: &str = "mail.db";
const LOG: &str = "mail.db-wal";

const RESTORE: &str = "restore a backup, or move the folder away to start with no mail";

/// A file of up to this size is checked whole at the start.  A larger one would hold the start up.
const LARGEST_CHECKED: u64 = 128 << 20;

/// While it lasts, no other hub can use the folder.
pub(super) struct Folder {
    pub(super) path: PathBuf,
    /// The inodes of the file and of its write-ahead log, as they were opened.
    inodes: [u64; 2],
    /// The length of each, and when it was last changed.
    last_written: [Option<(u64, SystemTime)>; 2],
    /// Another program has written to one of them.
    pub(super) is_overwritten: bool,
    _lock: File,
}

fn explain(path: &Path, error: &io::Error) -> String {
    let advice = match error.kind() {
        io::ErrorKind::PermissionDenied | io::ErrorKind::ReadOnlyFilesystem => {
            "; the hub's user must be able to write there"
        }
        _ => "",
    };
    format!("cannot keep mail in {}: {error}{advice}", path.display())
}

fn private_file(path: &Path) -> io::Result<File> {
    OpenOptions::new().write(true).create(true).truncate(false).mode(0o600).open(path)
}

/// The message for an error of SQLite's while the store is opened.
pub(super) fn explain_sqlite(folder: &Path, error: &rusqlite::Error) -> String {
    use rusqlite::ErrorCode::{DatabaseCorrupt, NotADatabase, Unknown};
    match error.sqlite_error_code() {
        None | Some(DatabaseCorrupt | NotADatabase | Unknown) => damaged(folder, error),
        _ => format!("cannot use {}: {error}", folder.join(FILE).display()),
    }
}

fn damaged(folder: &Path, why: impl std::fmt::Display) -> String {
    format!("{} is damaged ({why}); {RESTORE}", folder.join(FILE).display())
}

impl Folder {
    pub(super) fn open(path: &Path) -> Result<(Self, Disk, Tables), String> {
        let failed = |error| explain(path, &error);
        fs::DirBuilder::new().recursive(true).mode(0o700).create(path).map_err(failed)?;
        let path = path.canonicalize().map_err(failed)?;
        let lock = File::open(&path).map_err(failed)?;
        lock.try_lock().map_err(|error| match error {
            TryLockError::WouldBlock => {
                format!(
                    "another hub keeps its mail in {}; give each its own dir in [mailbox]",
                    path.display()
                )
            }
            TryLockError::Error(error) => failed(error),
        })?;
        // On a full disk this frees the reserve, without which the file could not even be opened.
        let mut disk = Disk::new(&path);
        disk.measure();
        let tables = Self::open_tables(&path)
            .map_err(|why| if disk.room() < 0 { format!("{why}; the disk is full") } else { why })?;
        let mut folder = Self {
            inodes: inodes(&path).map_err(failed)?,
            path,
            last_written: [None; 2],
            is_overwritten: false,
            _lock: lock,
        };
        disk.allocate_log(&folder.path.join(LOG));
        folder.note_own_writes();
        Ok((folder, disk, tables))
    }

    fn open_tables(path: &Path) -> Result<Tables, String> {
        let len = check(path)?;
        if len.is_none() {
            create(path)?;
        }
        // SQLite would open a file that it cannot write for reading alone.
        private_file(&path.join(FILE)).map_err(|error| explain(&path.join(FILE), &error))?;
        let tables = Tables::open(&path.join(FILE)).map_err(|error| explain_sqlite(path, &error))?;
        // A later release may have left its version in the write-ahead log alone.
        match tables.format_version().map_err(|error| explain_sqlite(path, &error))? {
            FORMAT_VERSION => {}
            version => return Err(newer(&path.join(FILE), version)),
        }
        if len.is_some_and(|len| len <= LARGEST_CHECKED) {
            let problem = tables.first_problem().map_err(|error| explain_sqlite(path, &error))?;
            problem.map_or(Ok(()), |problem| Err(damaged(path, problem)))?;
        }
        Ok(tables)
    }

    /// Call this after the store's own writes, so that [`Self::check_in_place`] can tell those of others.
    pub(super) fn note_own_writes(&mut self) {
        self.last_written = self.written();
    }

    fn written(&self) -> [Option<(u64, SystemTime)>; 2] {
        std::array::from_fn(|index| {
            let found = fs::metadata(self.path.join([FILE, LOG][index]))
                .ok()
                .filter(|found| found.ino() == self.inodes[index])?;
            Some((found.len(), found.modified().ok()?))
        })
    }

    /// Fails once the file or its log has been deleted, replaced or overwritten. What is written to it now would be gone at the
    /// next start.
    pub(super) fn check_in_place(&mut self) -> Result<(), String> {
        let written = self.written();
        self.is_overwritten |= written
            .iter()
            .zip(&self.last_written)
            .any(|(now, before)| now.zip(*before).is_some_and(|(now, before)| now != before));
        if self.is_overwritten || written.contains(&None) {
            return Err(format!(
                "{FILE} or {LOG} has been deleted or replaced while the hub runs; restart it"
            ));
        }
        Ok(())
    }
}

fn inodes(folder: &Path) -> io::Result<[u64; 2]> {
    Ok([fs::metadata(folder.join(FILE))?.ino(), fs::metadata(folder.join(LOG))?.ino()])
}

/// Checks the header of the file in this folder, and writes nothing. Gives its length, or `None` if there is no file.
pub(crate) fn check(folder: &Path) -> Result<Option<u64>, String> {
    let (path, mut header) = (folder.join(FILE), [0; 100]);
    // Opening a pipe would block.
    let len = match fs::metadata(&path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound && !path.is_symlink() => {
            let has_log = folder.join(LOG).exists();
            return if has_log {
                Err(format!("{} is gone, and its log is not; {RESTORE}", path.display()))
            } else {
                Ok(None)
            };
        }
        Err(error) => return Err(explain(&path, &error)),
        Ok(found) if found.len() < header.len() as u64 => return Err(damaged(folder, "it is too short")),
        Ok(found) => found.len(),
    };
    File::open(&path)
        .and_then(|mut file| file.read_exact(&mut header))
        .map_err(|error| explain(&path, &error))?;
    // The offsets are those of https://sqlite.org/fileformat.html#the_database_header
    let number = |at: usize| i32::from_be_bytes([header[at], header[at + 1], header[at + 2], header[at + 3]]);
    match number(60) {
        _ if !header.starts_with(b"SQLite format 3\0") || number(68) != APPLICATION_ID => {
            Err(damaged(folder, "it is not a file of mail"))
        }
        FORMAT_VERSION => Ok(Some(len)),
        version => Err(newer(&path, version)),
    }
}

fn newer(path: &Path, version: i32) -> String {
    format!(
        "{} has format {version}, and this bhd reads only format {FORMAT_VERSION}; run the bhd that wrote it",
        path.display()
    )
}

/// The file appears whole or not at all, so one that is empty is always damaged.
fn create(folder: &Path) -> Result<(), String> {
    let (failed, new) = (|error| explain(folder, &error), folder.join("mail.db.new"));
    private_file(&new).and_then(|file| file.set_len(0)).map_err(failed)?;
    Tables::create(&new).map_err(|error| format!("cannot make {}: {error}", new.display()))?;
    File::open(&new)
        .and_then(|file| file.sync_all())
        .and_then(|()| fs::rename(&new, folder.join(FILE)))
        .map_err(failed)?;
    folder.ancestors().take(2).try_for_each(sync_folder).map_err(failed)
}

fn sync_folder(path: &Path) -> io::Result<()> {
    match File::open(path) {
        Err(error) if error.kind() == io::ErrorKind::PermissionDenied => Ok(()),
        opened => opened?.sync_all(),
    }
}

/// Copies the mail as it is at one moment, whether or not a hub is running. Gives the number of messages,
/// and whether any had to be left out because the file is damaged.
pub(crate) fn backup(folder: &Path, to: &Path) -> Result<(i64, bool), String> {
    check(folder)?.ok_or_else(|| format!("there is no mail in {}", folder.display()))?;
    write_backup(to, |empty| {
        let from = std::path::absolute(folder.join(FILE)).map_err(|error| error.to_string())?;
        copy::copy(&from, empty, folder.join(LOG).exists()).map_err(|error| error.to_string())
    })
}

/// Has `fill` write to an empty file, which gets the name `to` once it is whole and on the disk.
pub(in crate::store) fn write_backup<T>(
    to: &Path,
    fill: impl FnOnce(&Path) -> Result<T, String>,
) -> Result<T, String> {
    let failed = |error: &dyn std::fmt::Display| format!("cannot write the backup {}: {error}", to.display());
    if to.symlink_metadata().is_ok() {
        return Err(failed(&"it exists already; give a new name"));
    }
    let to = std::path::absolute(to).map_err(|error| failed(&error))?;
    let parent = to.parent().unwrap_or(&to);
    let copy = tempfile::NamedTempFile::new_in(parent).map_err(|error| failed(&error))?;
    let filled = fill(copy.path()).map_err(|error| failed(&error))?;
    copy.as_file().sync_all().map_err(|error| failed(&error))?;
    copy.persist_noclobber(&to).map_err(|error| failed(&error.error))?;
    sync_folder(parent).map_err(|error| failed(&error))?;
    Ok(filled)
}
