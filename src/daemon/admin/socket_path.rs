//! Where a hub's admin socket is.
//!
//! Its name follows from the config's path and not from its contents. Hubs can so run side by
//! side, and `bhd reload` finds its hub even when the file is broken.

use std::fs::{self, DirBuilder};
use std::io;
use std::os::unix::fs::{DirBuilderExt, MetadataExt};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};

use aws_lc_rs::digest::{SHA256, digest};

use crate::cbor::Hex;
use crate::daemon::config::Source;

/// The `RuntimeDirectory` of the packaged unit.
const SERVICE_FOLDER: &str = "/run/bhub";

pub(crate) struct SocketPath {
    given: Option<PathBuf>,
    name: String,
    /// The hub, for messages.
    hub: String,
}

impl SocketPath {
    pub(crate) fn new(given: Option<PathBuf>, source: &Source) -> Self {
        // The file itself may be a link that is repointed while the hub runs.
        let config = source.path.as_ref().and_then(|path| {
            let path = std::path::absolute(path).ok()?;
            Some(path.parent()?.canonicalize().ok()?.join(path.file_name()?))
        });
        let hash = digest(&SHA256, config.unwrap_or_default().as_os_str().as_encoded_bytes());
        let hash = Hex(&hash.as_ref()[..8]);
        match source.port {
            Some(port) => {
                Self { given, name: format!("{hash}-{port}.sock"), hub: format!("{source} and -p {port}") }
            }
            None => Self { given, name: format!("{hash}.sock"), hub: source.to_string() },
        }
    }

    /// The path for a starting hub, in a folder that no other user can enter.
    pub(super) fn prepare(&self) -> io::Result<PathBuf> {
        if let Some(given) = &self.given {
            return Ok(given.clone());
        }
        let folder = folders().into_iter().find(|folder| {
            let _it_may_be_there = DirBuilder::new().mode(0o700).create(folder);
            is_own(folder)
        });
        let why = || {
            io::Error::other(format!("{} is not this user's; give --admin-socket", shared_tmp().display()))
        };
        Ok(folder.ok_or_else(why)?.join(&self.name))
    }

    pub(super) fn connect(&self) -> Result<UnixStream, String> {
        let folders = folders().into_iter().filter(|folder| is_own(folder)).chain([SERVICE_FOLDER.into()]);
        let paths = self
            .given
            .clone()
            .map_or_else(|| folders.map(|folder| folder.join(&self.name)).collect(), |path| vec![path]);
        let mut why = format!(
            "no hub is running as this user with {}; give the --config and -p that it was started with",
            self.hub
        );
        for path in paths {
            match UnixStream::connect(&path) {
                Ok(stream) => return Ok(stream),
                Err(error) if error.kind() == io::ErrorKind::PermissionDenied => {
                    why = format!(
                        "cannot reach {}: permission denied; run this as root or as the hub's user",
                        path.display()
                    );
                }
                Err(error) if self.given.is_some() => {
                    why = format!("cannot reach {}: {error}", path.display())
                }
                Err(_) => {}
            }
        }
        Err(why)
    }
}

/// The folders that a hub may use, best first.
fn folders() -> Vec<PathBuf> {
    let variable = |name| std::env::var_os(name).map(PathBuf::from).filter(|folder| folder.is_absolute());
    let user = variable("XDG_RUNTIME_DIR").filter(|folder| is_own(folder)).map(|folder| folder.join("bhub"));
    [variable("RUNTIME_DIRECTORY"), user, Some(shared_tmp())].into_iter().flatten().collect()
}

fn shared_tmp() -> PathBuf {
    format!("/tmp/bhub-{}", rustix::process::geteuid().as_raw()).into()
}

/// Whether this is a real folder in which only this user can put things.
fn is_own(folder: &Path) -> bool {
    fs::symlink_metadata(folder).is_ok_and(|found| {
        found.is_dir() && found.uid() == rustix::process::geteuid().as_raw() && found.mode() & 0o022 == 0
    })
}
