//! The value of `--ca`, `--cert`, `--key` or `--token`: a path, a pipe, or the text itself.

use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::time::Duration;

use clap::builder::{OsStringValueParser, TypedValueParser};

use crate::redact::{holds_key, holds_token};
use crate::transport::SetupError;
use crate::transport::pem::{Pem, PemSource};

/// Takes PEM text, which starts with dashes, and not the next option in place of a missing value.
pub(super) fn parser(what: &'static str) -> impl TypedValueParser<Value = PemSource> {
    OsStringValueParser::new().try_map(move |value: OsString| {
        let text = value.to_string_lossy();
        if text.contains("-----BEGIN")
            || ((holds_key(&text) || holds_token(&text)) && !Path::new(&value).exists())
        {
            Ok(PemSource::Text(Pem::new(format!("the given {what}"), &*text)))
        } else if text.is_empty() || text.starts_with("--") {
            Err("a file is needed")
        } else {
            Ok(PemSource::File(what, PathBuf::from(value)))
        }
    })
}

/// Reads a pipe now, since a file is read again for each connection and a pipe can be read only once.
#[cfg(unix)]
pub(super) fn read_if_pipe(source: &mut PemSource, timeout: Duration) -> Result<(), SetupError> {
    use std::os::unix::fs::FileTypeExt;
    if let PemSource::File(what, path) = source
        && path.metadata().is_ok_and(|found| found.file_type().is_fifo())
    {
        let bytes = read_pipe(path, timeout);
        let bytes = bytes.map_err(|error| crate::transport::file::failure("read", what, path, &error))?;
        *source = PemSource::Text(Pem::new(format!("{what} {}", path.display()), bytes));
    }
    Ok(())
}

#[cfg(not(unix))]
pub(super) fn read_if_pipe(_: &mut PemSource, _: Duration) -> Result<(), SetupError> {
    Ok(())
}

#[cfg(unix)]
fn read_pipe(path: &Path, timeout: Duration) -> std::io::Result<Vec<u8>> {
    use std::io::{self, Read};

    use rustix::event::{PollFd, PollFlags, poll};
    use rustix::fs::{Mode, OFlags};

    use crate::transport::file::LARGEST_FILE;

    // Without blocking, since a named pipe may never get a writer.
    let pipe = std::fs::File::from(rustix::fs::open(
        path,
        OFlags::RDONLY | OFlags::NONBLOCK | OFlags::CLOEXEC,
        Mode::empty(),
    )?);
    let (mut bytes, end) = (Vec::new(), std::time::Instant::now() + timeout);
    loop {
        let left =
            end.saturating_duration_since(std::time::Instant::now()).try_into().map_err(io::Error::other)?;
        if rustix::io::retry_on_intr(|| poll(&mut [PollFd::new(&pipe, PollFlags::IN)], Some(&left)))? == 0 {
            return Err(io::Error::other(format!("the pipe did not end within {timeout:?} (--timeout)")));
        }
        match (&pipe).take(LARGEST_FILE + 1 - bytes.len() as u64).read_to_end(&mut bytes) {
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
            _ if bytes.len() as u64 > LARGEST_FILE => {
                return Err(io::Error::other("it is larger than 16 MiB"));
            }
            read => return read.map(|_| bytes),
        }
    }
}
