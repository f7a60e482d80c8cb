//! Cuts a byte stream into frames: CBOR items, or JSON objects.

use super::{Encoding, Fault, FaultKind};
use crate::cbor::{Bounds, ScanError, Scanner};

/// The bounds on a frame that may carry a payload of this size.
pub(crate) const fn frame_bounds(payload: usize, nesting: usize) -> Bounds {
    Bounds { size: payload.saturating_add(64 << 10), nesting }
}

#[derive(Debug)]
pub(crate) enum Framer {
    Cbor(Scanner),
    Json(JsonScanner),
}

impl Framer {
    pub(crate) fn new(encoding: Encoding) -> Self {
        match encoding {
            Encoding::Cbor => Self::Cbor(Scanner::default()),
            Encoding::Json => Self::Json(JsonScanner::default()),
        }
    }

    /// For what this crate has written, where a newline always follows a JSON frame and counts as its end.
    pub(crate) fn for_own_frames(encoding: Encoding) -> Self {
        match encoding {
            Encoding::Cbor => Self::new(encoding),
            Encoding::Json => Self::Json(JsonScanner { awaits_newline: true, ..JsonScanner::default() }),
        }
    }

    pub(crate) fn encoding(&self) -> Encoding {
        match self {
            Self::Cbor(_) => Encoding::Cbor,
            Self::Json(_) => Encoding::Json,
        }
    }

    /// The least that the unfinished frame can measure; 0 between frames.
    pub(crate) fn known_len(&self) -> usize {
        match self {
            Self::Cbor(scanner) => scanner.known_len(),
            Self::Json(scanner) => scanner.next,
        }
    }

    /// Whether the next frame may be tried with [`super::borrowed`]. That is so only between
    /// frames, or a frame that trickles in would be read again from its start for every byte.
    pub(crate) fn may_borrow(&self) -> bool {
        matches!(self, Self::Cbor(scanner) if scanner.known_len() == 0)
    }

    /// Gives how many of the `len` bytes of an unfinished frame the next scan can do without. The
    /// caller must then leave those out.
    pub(crate) fn forget(&mut self, len: usize) -> usize {
        let spare = self.known_len().min(len).saturating_sub(1);
        match self {
            Self::Cbor(scanner) => scanner.forget(spare),
            Self::Json(scanner) => scanner.next -= spare,
        }
        spare
    }

    /// About how many items it takes to decode the frame just scanned, which has this length.
    pub(crate) fn take_effort(&mut self, len: usize) -> usize {
        match self {
            Self::Cbor(scanner) => scanner.take_heads() + len / 512,
            Self::Json(_) => len / 16,
        }
    }

    /// The length of the frame that `input` starts with, on the terms of [`Scanner::scan`].
    pub(crate) fn scan(&mut self, input: &[u8], bounds: Bounds) -> Result<Option<usize>, Fault> {
        let scanned = match self {
            Self::Cbor(scanner) => scanner.scan(input, bounds),
            Self::Json(scanner) => scanner.scan(input, bounds),
        };
        scanned.map_err(|error| match error {
            ScanError::Malformed { offset, why } => {
                Fault::new(FaultKind::Malformed, format!("malformed CBOR: {why}")).at(offset)
            }
            ScanError::TooLarge { offset } => {
                Fault::new(FaultKind::TooLarge, format!("the frame is larger than {} bytes", bounds.size))
                    .at(offset)
            }
            ScanError::TooDeep { offset } => {
                let text = format!("the frame nests deeper than {} levels", bounds.nesting);
                Fault::new(FaultKind::TooDeep, text).at(offset)
            }
        })
    }
}

/// Finds the end of a JSON frame, and measures its depth on the way. A frame ends at its closing brace,
/// with any line ending that has already arrived. A newline also ends a frame that is blank or malformed.
#[derive(Debug, Default)]
pub(crate) struct JsonScanner {
    next: usize,
    depth: usize,
    in_string: bool,
    escaped: bool,
    awaits_newline: bool,
}

impl JsonScanner {
    /// Gets ready for the next frame, and gives the length of this one.
    fn finish(&mut self) -> usize {
        std::mem::replace(self, Self { awaits_newline: self.awaits_newline, ..Self::default() }).next
    }

    fn scan(&mut self, input: &[u8], bounds: Bounds) -> Result<Option<usize>, ScanError> {
        while let Some(&byte) = input.get(self.next) {
            let offset = self.next;
            if offset >= bounds.size {
                return Err(ScanError::TooLarge { offset });
            }
            self.next += 1;
            match byte {
                b'\n' => return Ok(Some(self.finish())),
                _ if self.escaped => self.escaped = false,
                b'\\' => self.escaped = true,
                b'"' => self.in_string = !self.in_string,
                _ if self.in_string => {}
                b'[' | b'{' if self.depth >= bounds.nesting => return Err(ScanError::TooDeep { offset }),
                b'[' | b'{' => self.depth += 1,
                b'}' if self.depth == 1 && !self.awaits_newline => {
                    let ending = match input[self.next..] {
                        [b'\n', ..] => 1,
                        [b'\r', b'\n', ..] => 2,
                        _ => 0,
                    };
                    return Ok(Some(self.finish() + ending));
                }
                b']' | b'}' => self.depth = self.depth.saturating_sub(1),
                _ => {}
            }
        }
        Ok(None)
    }
}
