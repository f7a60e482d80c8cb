//! Characters from a stream, however its text was saved, each with its line and column.

use std::io::{self, BufReader, Bytes, Read};

use crate::cbor::error::Place;
use crate::cbor::{Error, ErrorKind};

#[derive(Debug)]
pub(super) struct Source<R> {
    bytes: Bytes<BufReader<R>>,
    /// Whether UTF-16 is big-endian; `None` for UTF-8.
    utf16: Option<bool>,
    /// `Some(None)` at the end.
    peeked: Option<Option<char>>,
    line: u64,
    column: u64,
}

impl<R: Read> Source<R> {
    pub(super) fn new(input: R) -> Self {
        Self {
            bytes: BufReader::with_capacity(64 << 10, input).bytes(),
            utf16: None,
            peeked: None,
            line: 1,
            column: 1,
        }
    }

    /// Where the next character is.
    pub(super) fn place(&self) -> Place {
        Place::Text(self.line, self.column)
    }

    /// Carriage returns are passed over, as is a byte order mark at the start.
    pub(super) fn peek(&mut self) -> Result<Option<char>, Error> {
        while self.peeked.is_none() {
            self.peeked = Some(self.decode()?)
                .filter(|next| *next != Some('\r') && !(*next == Some('\u{feff}') && self.is_at_start()));
        }
        Ok(self.peeked.flatten())
    }

    pub(super) fn take(&mut self) -> Result<Option<char>, Error> {
        let Some(next) = self.peek()? else { return Ok(None) };
        self.peeked = None;
        (self.line, self.column) =
            if next == '\n' { (self.line + 1, 1) } else { (self.line, self.column + 1) };
        Ok(Some(next))
    }

    pub(super) fn take_if(&mut self, wanted: impl Fn(char) -> bool) -> Result<Option<char>, Error> {
        if self.peek()?.is_some_and(wanted) { self.take() } else { Ok(None) }
    }

    pub(super) fn eat(&mut self, wanted: char) -> Result<bool, Error> {
        Ok(self.take_if(|next| next == wanted)?.is_some())
    }

    /// Passes over space and comments, but with `one_line` not past the end of a line.
    pub(super) fn skip_space(&mut self, one_line: bool) -> Result<(), Error> {
        while let Some(next) = self.take_if(|next| {
            matches!(next, '/' | '#') || (next.is_whitespace() && !(one_line && next == '\n'))
        })? {
            match next {
                '#' => while self.take_if(|next| next != '\n')?.is_some() {},
                '/' => {
                    while self.take_if(|next| next != '/')?.is_some() {}
                    self.expect('/', "the / that ends the comment")?;
                }
                _ => {}
            }
        }
        Ok(())
    }

    pub(super) fn expect(&mut self, wanted: char, what: &str) -> Result<(), Error> {
        if self.eat(wanted)? { Ok(()) } else { Err(self.expected(what)) }
    }

    pub(super) fn expected(&mut self, what: &str) -> Error {
        match self.peek() {
            Ok(Some(found)) => Error::new(
                ErrorKind::Malformed,
                self.place(),
                format_args!("expected {what}, and found {found}"),
            ),
            Ok(None) => {
                Error::new(ErrorKind::Truncated, self.place(), format_args!("the input ends before {what}"))
            }
            Err(error) => error,
        }
    }

    fn is_at_start(&self) -> bool {
        (self.line, self.column) == (1, 1)
    }

    fn decode(&mut self) -> Result<Option<char>, Error> {
        let Some(first) = self.bytes.next().transpose()? else { return Ok(None) };
        if first.is_ascii() && self.utf16.is_none() {
            return Ok(Some(first.into()));
        }
        if first >= 0xfe && self.utf16.is_none() && self.is_at_start() {
            self.utf16 = Some(first == 0xfe);
        }
        let mut bytes = vec![first];
        let mut fill = |bytes: &mut Vec<u8>, len: usize| -> io::Result<()> {
            self.bytes.by_ref().take(len - bytes.len()).try_for_each(|byte| byte.map(|byte| bytes.push(byte)))
        };
        let decoded = match self.utf16 {
            None => {
                fill(&mut bytes, (first.leading_ones() as usize).min(4))?;
                str::from_utf8(&bytes).ok().and_then(|text| text.chars().next())
            }
            Some(big) => {
                fill(&mut bytes, 2)?;
                if bytes.get(usize::from(!big)).is_some_and(|high| high & 0xfc == 0xd8) {
                    fill(&mut bytes, 4)?;
                }
                let units = bytes
                    .as_chunks()
                    .0
                    .iter()
                    .map(|&unit| if big { u16::from_be_bytes(unit) } else { u16::from_le_bytes(unit) });
                char::decode_utf16(units).next().and_then(Result::ok)
            }
        };
        decoded.map(Some).ok_or_else(|| {
            Error::new(
                ErrorKind::Malformed,
                self.place(),
                "this is not UTF-8 text, nor UTF-16 with a byte order mark",
            )
        })
    }
}

/// The bytes that hex digits stand for. Space, comments, commas, colons and `0x` may be between them.
#[cfg(feature = "cli")]
pub(crate) struct HexReader<R>(Source<R>, Option<Error>);

#[cfg(feature = "cli")]
impl<R: Read> HexReader<R> {
    pub(crate) fn new(input: R) -> Self {
        Self(Source::new(input), None)
    }

    /// With `one_line` it gives `None` at the end of a line too.
    fn byte(&mut self, one_line: bool) -> Result<Option<u8>, Error> {
        let source = &mut self.0;
        loop {
            source.skip_space(one_line)?;
            if matches!(source.peek()?, None | Some('\n')) {
                return Ok(None);
            }
            if source.take_if(|next| matches!(next, ',' | ':'))?.is_some() {
                continue;
            }
            let digit = |source: &mut Source<R>| {
                let digit =
                    source.take_if(|next| next.is_ascii_hexdigit())?.and_then(|digit| digit.to_digit(16));
                digit.ok_or_else(|| source.expected("a hex digit"))
            };
            let high = digit(source)?;
            if high != 0 || !source.eat('x')? {
                return Ok(Some((high << 4 | digit(source)?) as u8));
            }
        }
    }
}

#[cfg(feature = "cli")]
impl<R: Read> Read for HexReader<R> {
    /// Stops at the end of a line, so that each is answered as it is typed.
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        let mut count = 0;
        while count < out.len() && self.1.is_none() {
            match self.byte(count > 0) {
                Ok(Some(byte)) => (out[count], count) = (byte, count + 1),
                Ok(None) => break,
                Err(error) => self.1 = Some(error),
            }
        }
        self.1.take_if(|_| count == 0).map_or(Ok(count), |error| Err(io::Error::other(error)))
    }
}
