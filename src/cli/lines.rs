//! Input of bounded length: lines, however their text was saved, or all of stdin.

use std::io::{self, BufRead, Read};

use super::failure::Failure;

pub(super) struct Lines<R> {
    input: R,
    longest: usize,
    first: bool,
}

impl<R: BufRead> Lines<R> {
    /// A longer line comes back cut short, but still longer than `longest`.
    pub(super) fn new(input: R, longest: usize) -> Self {
        Self { input, longest, first: true }
    }

    /// Puts the next line, without its LF or CRLF, in `line`. False at the end of the input.
    pub(super) fn read(&mut self, line: &mut Vec<u8>) -> io::Result<bool> {
        const MARK: &[u8] = "\u{feff}".as_bytes();
        line.clear();
        let most = self.longest + MARK.len() + "\r\n".len();
        if (&mut self.input).take(most as u64).read_until(b'\n', line)? == 0 {
            return Ok(false);
        }
        if line.pop_if(|last| *last == b'\n').is_some() {
            line.pop_if(|last| *last == b'\r');
        } else if line.len() == most {
            self.input.skip_until(b'\n')?;
        }
        if std::mem::take(&mut self.first) {
            if matches!(line[..], [0xff, 0xfe, ..] | [0xfe, 0xff, ..]) {
                return Err(io::Error::other("it is UTF-16; convert it with `iconv -f utf-16 -t utf-8`"));
            }
            if line.starts_with(MARK) {
                line.drain(..MARK.len());
            }
        }
        Ok(true)
    }
}

/// All of stdin. More than `longest` comes back cut short, but still longer than that.
pub(super) fn read_whole(longest: usize) -> Result<Vec<u8>, Failure> {
    let mut bytes = Vec::new();
    io::stdin().lock().take(longest as u64 + 1).read_to_end(&mut bytes).map_err(unreadable)?;
    Ok(bytes)
}

pub(super) fn unreadable(error: io::Error) -> Failure {
    Failure::Other(format!("cannot read stdin: {error}"))
}
