//! Writes certificate files whole or not at all, one process at a time.

use std::fs::{self, File, Permissions, TryLockError};
use std::io::{self, Write};
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::time::Duration;

use tempfile::NamedTempFile;

use crate::transport::revocation::RECORD_FILE;
use crate::transport::{SetupError, file};

pub(super) const CA_CERT: &str = "ca.pem";

/// The folder that holds the CA.
pub(super) struct Folder {
    path: PathBuf,
    _lock: Option<File>,
}

impl Folder {
    /// Waits up to two seconds for another process to finish there. It then goes ahead, since any
    /// reader of the folder can take the lock; a race can fail a write but never replace a key.
    pub(super) fn around(cert: &Path) -> Self {
        let lock = File::open(parent(cert)).ok();
        for _ in 0..200 {
            match lock.as_ref().map(File::try_lock) {
                Some(Err(TryLockError::WouldBlock)) => std::thread::sleep(Duration::from_millis(10)),
                _ => break,
            }
        }
        Self { path: cert.with_file_name(""), _lock: lock }
    }

    pub(super) fn ca_cert(&self) -> PathBuf {
        self.path.join(CA_CERT)
    }

    pub(super) fn ca_key(&self) -> PathBuf {
        self.path.join("ca.key")
    }

    pub(super) fn record(&self) -> PathBuf {
        self.path.join(RECORD_FILE)
    }
}

/// One file to write.
pub(super) struct Change {
    pub(super) path: PathBuf,
    pub(super) text: String,
    pub(super) secret: bool,
    /// Otherwise the write fails if the file is there.
    pub(super) replace: bool,
    pub(super) why: String,
}

impl Change {
    pub(super) fn check(&self) -> Result<(), SetupError> {
        let nearest = parent(&self.path).ancestors().find(|folder| folder.exists()).unwrap_or(Path::new("."));
        rustix::fs::access(nearest, rustix::fs::Access::WRITE_OK).map_err(|error| self.failure(&error.into()))
    }

    pub(super) fn write(&self) -> Result<(), SetupError> {
        self.put_in_place(self.draft()?)
    }

    /// Writes the text beside its place, under a name that is removed when this is dropped.
    pub(super) fn draft(&self) -> Result<NamedTempFile, SetupError> {
        make_parent(&self.path)?;
        let folder = parent(&self.path);
        let attempt = || {
            // It is born with mode 0600, so a key is never open to others even for a moment.
            let mut draft = tempfile::Builder::new().prefix(".bhd-").tempfile_in(folder)?;
            draft.write_all(self.text.as_bytes())?;
            draft.as_file().set_permissions(Permissions::from_mode(if self.secret {
                0o600
            } else {
                0o644
            }))?;
            // What root makes in the service's folder must stay readable by the service.
            if rustix::process::geteuid().is_root() {
                let owner = fs::metadata(folder)?;
                std::os::unix::fs::fchown(draft.as_file(), Some(owner.uid()), Some(owner.gid()))?;
            }
            draft.as_file().sync_all().map(|()| draft)
        };
        attempt().map_err(|error| self.failure(&error))
    }

    pub(super) fn put_in_place(&self, draft: NamedTempFile) -> Result<(), SetupError> {
        let attempt = || {
            if self.replace { draft.persist(&self.path) } else { draft.persist_noclobber(&self.path) }?;
            File::open(parent(&self.path))?.sync_all()
        };
        attempt().map_err(|error| self.failure(&error))
    }

    fn failure(&self, error: &io::Error) -> SetupError {
        file::failure("write", if self.secret { "key" } else { "certificate" }, &self.path, error)
    }
}

pub(super) fn make_parent(path: &Path) -> Result<(), SetupError> {
    fs::create_dir_all(parent(path)).map_err(|error| file::failure("write", "folder", parent(path), &error))
}

/// Whether two paths name one file, which need not exist yet.
pub(super) fn same_place(one: &Path, other: &Path) -> bool {
    let folder = |path| parent(path).canonicalize().or_else(|_| std::path::absolute(parent(path))).ok();
    one.file_name() == other.file_name() && folder(one) == folder(other)
}

fn parent(path: &Path) -> &Path {
    path.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

/// Where the CA's certificate is, for a server certificate at `cert`.
pub(crate) fn ca_path(cert: &Path) -> PathBuf {
    cert.with_file_name(CA_CERT)
}

/// True for a dangling link and for a path that cannot be looked at: neither may be written over.
pub(super) fn exists(path: &Path) -> bool {
    !path.symlink_metadata().is_err_and(|error| error.kind() == std::io::ErrorKind::NotFound)
}
