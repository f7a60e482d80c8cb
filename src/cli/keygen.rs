//! `bhclient keygen`.

use std::fs::{self, OpenOptions};
use std::io::{self, Write};
use std::path::Path;

use super::failure::Failure;
use super::output::print_lines;
use crate::Key;
use crate::transport::file;

pub(super) fn run(path: &Path) -> Result<(), Failure> {
    if crate::redact::holds_key(&path.to_string_lossy()) {
        return Err(Failure::Other("keygen takes the name of a new file, and that is a key".into()));
    }
    let failure = |error: io::Error| {
        Failure::Other(match error.kind() {
            io::ErrorKind::AlreadyExists => {
                format!("{} exists, and a key is never overwritten", path.display())
            }
            _ => file::failure("write", "key", path, &error).0,
        })
    };
    let mut options = OpenOptions::new();
    #[cfg(unix)]
    std::os::unix::fs::OpenOptionsExt::mode(&mut options, 0o600);
    let mut file = options.write(true).create_new(true).open(path).map_err(failure)?;

    let key = Key::generate();
    if let Err(error) = file.write_all(key.to_pem().as_bytes()).and_then(|()| file.sync_all()) {
        let _half_a_key_is_no_use = fs::remove_file(path);
        return Err(failure(error));
    }
    Ok(print_lines([key.id()])?)
}
