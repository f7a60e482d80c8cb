//! Walks through an item that is known to be well formed.

use std::borrow::Cow;

use super::{Head, Major};

#[derive(Clone, Copy)]
pub(super) struct Reader<'a> {
    bytes: &'a [u8],
    pub(super) at: usize,
}

impl<'a> Reader<'a> {
    pub(super) fn new(bytes: &'a [u8]) -> Self {
        Self { bytes, at: 0 }
    }

    /// Past the end there are only breaks, so no walk can go on for ever.
    pub(super) fn peek(&self) -> Head {
        let rest = self.bytes.get(self.at..).unwrap_or_default();
        Head::read(rest).ok().flatten().unwrap_or(Head { major: Major::Simple, argument: None, len: 1 })
    }

    pub(super) fn head(&mut self) -> Head {
        let head = self.peek();
        self.at += head.len;
        head
    }

    /// Whether the container with this many `left` has another element, pair or chunk.
    pub(super) fn more(&mut self, left: &mut Option<u64>) -> bool {
        match left {
            Some(left) => left.checked_sub(1).inspect(|fewer| *left = *fewer).is_some(),
            None if self.peek().is_break() => {
                self.at += 1;
                false
            }
            None => true,
        }
    }

    /// The content of the definite-length string whose head was just read.
    pub(super) fn content(&mut self, head: Head) -> &'a [u8] {
        let start = self.at;
        self.at += head.argument.unwrap_or(0) as usize;
        self.bytes.get(start..self.at).unwrap_or_default()
    }

    /// The content of any string whose head was just read, with its chunks joined.
    pub(super) fn string(&mut self, head: Head) -> Cow<'a, [u8]> {
        if head.argument.is_some() {
            return self.content(head).into();
        }
        let mut joined = Vec::new();
        while self.more(&mut None) {
            let chunk = self.head();
            joined.extend_from_slice(self.content(chunk));
        }
        joined.into()
    }

    /// The same for text. Each chunk must be UTF-8 by itself (RFC 8949 section 3.2.3).
    pub(super) fn text(&mut self, head: Head) -> Option<Cow<'a, str>> {
        if head.argument.is_some() {
            return str::from_utf8(self.content(head)).ok().map(Cow::Borrowed);
        }
        let mut joined = String::new();
        while self.more(&mut None) {
            let chunk = self.head();
            joined += str::from_utf8(self.content(chunk)).ok()?;
        }
        Some(joined.into())
    }

    /// The bytes from `start` up to here.
    pub(super) fn since(&self, start: usize) -> &'a [u8] {
        self.bytes.get(start..self.at).unwrap_or_default()
    }
}

impl Head {
    pub(super) fn integer(self) -> Option<i128> {
        match self.major {
            Major::Unsigned => self.argument.map(i128::from),
            Major::Negative => self.argument.map(|argument| -1 - i128::from(argument)),
            _ => None,
        }
    }

    pub(super) fn float(self) -> Option<f64> {
        match (self.major, self.len, self.argument?) {
            (Major::Simple, 3, bits) => Some(half::f16::from_bits(bits as u16).into()),
            (Major::Simple, 5, bits) => Some(f32::from_bits(bits as u32).into()),
            (Major::Simple, 9, bits) => Some(f64::from_bits(bits)),
            _ => None,
        }
    }
}
