//! Reads small text files however they were saved, and explains why one cannot be read.

use std::fs::{self, File};
use std::io::{self, Read};
use std::path::Path;

use super::SetupError;
use crate::redact::redact;

pub(crate) const LARGEST_FILE: u64 = 16 << 20;

/// The bytes of a regular file. `what` names its role, such as "key".
pub(crate) fn read(what: &str, path: &Path) -> Result<Vec<u8>, SetupError> {
    read_up_to(what, path, LARGEST_FILE)
}

pub(crate) fn read_up_to(what: &str, path: &Path, most: u64) -> Result<Vec<u8>, SetupError> {
    let attempt = || {
        // Opening a pipe or reading a device could take for ever.
        if !fs::metadata(path)?.is_file() {
            return Err(io::Error::other("it is not a regular file"));
        }
        let mut bytes = Vec::new();
        if File::open(path)?.take(most + 1).read_to_end(&mut bytes)? as u64 > most {
            return Err(io::Error::other(format!("it is larger than {} MiB", most >> 20)));
        }
        Ok(bytes)
    };
    attempt().map_err(|error| failure("read", what, path, &error))
}

/// Explains a failure to "read" or "write" a file.
pub(crate) fn failure(verb: &str, what: &str, path: &Path, error: &io::Error) -> SetupError {
    let why = match error.kind() {
        io::ErrorKind::NotFound => "no such file".to_owned(),
        io::ErrorKind::PermissionDenied => {
            let (user, group) = own_account();
            let able = if verb == "read" { "it and its folder readable" } else { "its folder writable" };
            format!("permission denied for user {user}; make {able} by group {group}")
        }
        _ => error.to_string(),
    };
    SetupError(format!("cannot {verb} {what} {}: {why}", redact(&path.to_string_lossy())))
}

#[cfg(unix)]
fn own_account() -> (String, String) {
    let name = |table: &str, id: u32| {
        let (table, id) = (fs::read_to_string(table).unwrap_or_default(), id.to_string());
        let line = table.lines().find(|line| line.split(':').nth(2) == Some(&id));
        line.and_then(|line| line.split(':').next()).map_or(id, str::to_owned)
    };
    (
        name("/etc/passwd", rustix::process::geteuid().as_raw()),
        name("/etc/group", rustix::process::getegid().as_raw()),
    )
}

#[cfg(not(unix))]
fn own_account() -> (String, String) {
    (std::env::var("USERNAME").unwrap_or_default(), "Users".to_owned())
}

/// Text from UTF-8, UTF-16 or UTF-32, with or without a byte order mark, and with every line
/// ending as `\n`. What cannot be decoded becomes U+FFFD.
pub(crate) fn decode(bytes: &[u8]) -> String {
    let utf16 = |unit: fn([u8; 2]) -> u16| {
        String::from_utf16_lossy(&bytes.as_chunks().0.iter().copied().map(unit).collect::<Vec<_>>())
    };
    let utf32 = |unit: fn([u8; 4]) -> u32| {
        let units = bytes.as_chunks().0.iter().copied().map(unit);
        units.map(|unit| char::from_u32(unit).unwrap_or(char::REPLACEMENT_CHARACTER)).collect()
    };
    // Without a mark, the zero bytes of the first character, which is ASCII, show the form.
    let text: String = match bytes {
        [0xff, 0xfe, 0, 0, ..] | [_, 0, 0, 0, ..] => utf32(u32::from_le_bytes),
        [0, 0, ..] => utf32(u32::from_be_bytes),
        [0xff, 0xfe, ..] | [_, 0, ..] => utf16(u16::from_le_bytes),
        [0xfe, 0xff, ..] | [0, ..] => utf16(u16::from_be_bytes),
        _ => String::from_utf8_lossy(bytes).into_owned(),
    };
    // Files joined with `cat` have marks in the middle, and DOS editors end with Ctrl-Z.
    text.trim_end_matches('\x1a').replace('\u{feff}', "").replace("\r\n", "\n").replace('\r', "\n")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_unicode_form_gives_the_same_text() {
        for saved in ["a = \"é\"\r\n", "\u{feff}a = \"é\"\r", "\u{feff}a = \"é\"\n\x1a"] {
            let forms: [Vec<u8>; 5] = [
                saved.into(),
                saved.encode_utf16().flat_map(u16::to_le_bytes).collect(),
                saved.encode_utf16().flat_map(u16::to_be_bytes).collect(),
                saved.chars().flat_map(|c| u32::from(c).to_le_bytes()).collect(),
                saved.chars().flat_map(|c| u32::from(c).to_be_bytes()).collect(),
            ];
            forms.iter().for_each(|form| assert_eq!(decode(form), "a = \"é\"\n", "{form:02x?}"));
        }
    }
}
