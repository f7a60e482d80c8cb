//! Writes diagnostic notation (RFC 8949 section 8) that encodes back to the very same bytes.

use std::fmt::{self, Write};

use super::reader::Reader;
use super::{Head, Major, tags};
use crate::printable::is_unprintable;

/// When pretty, a container of plain values up to this many bytes stays on one line.
const SHORT: usize = 40;

pub(super) fn write(item: &[u8], pretty: bool, out: &mut impl Write) -> fmt::Result {
    Writer { input: Reader::new(item), pretty, out }.item(0)
}

struct Writer<'a, W> {
    input: Reader<'a>,
    pretty: bool,
    out: &'a mut W,
}

impl<W: Write> Writer<'_, W> {
    fn item(&mut self, depth: usize) -> fmt::Result {
        let head = self.input.head();
        match (head.major, head.argument) {
            (Major::Unsigned | Major::Negative, _) => {
                write!(self.out, "{}{}", head.integer().unwrap_or(0), width(head))
            }
            (Major::Bytes | Major::Text, Some(_)) => self.string(head),
            (Major::Bytes | Major::Text, None) if self.input.peek().is_break() => {
                self.input.head();
                self.out.write_str(if head.major == Major::Text { "\"\"_" } else { "''_" })
            }
            (Major::Bytes | Major::Text, None) => self.container(head, ('(', ')'), depth),
            (Major::Array, _) => self.container(head, ('[', ']'), depth),
            (Major::Map, _) => self.container(head, ('{', '}'), depth),
            (Major::Tag, tag) => {
                let (tag, content) = (tag.unwrap_or(0), self.input);
                write!(self.out, "{tag}{}(", width(head))?;
                self.item(depth)?;
                self.out.write_char(')')?;
                let comment = self
                    .pretty
                    .then(|| tags::explain(tag, content, |item, out| write(item, false, out)))
                    .flatten();
                // A slash can only be inside a string there, and would end the comment.
                comment.map_or(Ok(()), |comment| write!(self.out, " / {} /", comment.replace('/', "\\u002f")))
            }
            (Major::Simple, value) => match (head.float(), value.unwrap_or(0)) {
                (Some(float), bits) => self.float(float, bits, head.len),
                (None, simple @ 20..=23) => {
                    self.out.write_str(["false", "true", "null", "undefined"][simple as usize - 20])
                }
                (None, simple) => write!(self.out, "simple({simple})"),
            },
        }
    }

    fn string(&mut self, head: Head) -> fmt::Result {
        let content = self.input.content(head);
        match str::from_utf8(content) {
            Ok(text) if head.major == Major::Text => quote(text, self.out)?,
            // Text that is not UTF-8 is an empty text joined with bytes (RFC 8610 appendix G.4).
            _ => write!(
                self.out,
                "{}h'{}'",
                if head.major == Major::Text { "\"\" " } else { "" },
                Hex(content)
            )?,
        }
        self.out.write_str(width(head))
    }

    fn float(&mut self, value: f64, bits: u64, len: usize) -> fmt::Result {
        let (indicator, quiet_nan, fits_less) = match len {
            3 => ("", 0x7e00, false),
            5 => ("_2", 0x7fc0_0000, f64::from(half::f16::from_f64(value)) == value),
            _ => ("_3", 0x7ff8 << 48, f64::from(value as f32) == value),
        };
        let shown = if fits_less { indicator } else { "" };
        match value {
            _ if bits == quiet_nan => write!(self.out, "NaN{indicator}"),
            _ if value.is_nan() => write!(self.out, "float'{bits:00$x}'", 2 * (len - 1)),
            f64::INFINITY => write!(self.out, "Infinity{shown}"),
            f64::NEG_INFINITY => write!(self.out, "-Infinity{shown}"),
            _ => write!(self.out, "{value:?}{shown}"),
        }
    }

    fn container(&mut self, head: Head, (open, close): (char, char), depth: usize) -> fmt::Result {
        let indicator = if head.argument.is_none() { "_" } else { width(head) };
        let spread = self.pretty && !self.is_short(head);
        write!(self.out, "{open}{indicator}")?;
        let (mut left, mut first) = (head.argument, true);
        while self.input.more(&mut left) {
            match (spread, std::mem::take(&mut first)) {
                (true, first) => {
                    write!(self.out, "{}\n{:2$}", if first { "" } else { "," }, "", 2 * depth + 2)?
                }
                (false, true) => self.out.write_str(if indicator.is_empty() { "" } else { " " })?,
                (false, false) => self.out.write_str(", ")?,
            }
            self.item(depth + 1)?;
            if head.major == Major::Map {
                self.out.write_str(": ")?;
                self.item(depth + 1)?;
            }
        }
        if spread {
            write!(self.out, "\n{:1$}", "", 2 * depth)?;
        } else if first && !indicator.is_empty() {
            self.out.write_char(' ')?;
        }
        self.out.write_char(close)
    }

    fn is_short(&self, container: Head) -> bool {
        let mut ahead = self.input;
        let mut left = container
            .argument
            .map(|count| count.saturating_mul(if container.major == Major::Map { 2 } else { 1 }));
        while ahead.at - self.input.at <= SHORT {
            if !ahead.more(&mut left) {
                return true;
            }
            match ahead.head() {
                head @ Head { major: Major::Bytes | Major::Text, argument: Some(_), .. } => {
                    _ = ahead.content(head)
                }
                Head { major: Major::Unsigned | Major::Negative | Major::Simple, .. } => {}
                _ => break,
            }
        }
        false
    }
}

/// The encoding indicator of a head that is longer than it need be.
fn width(head: Head) -> &'static str {
    match (head.len, head.argument.unwrap_or(0)) {
        (2, ..24) => "_0",
        (3, ..0x100) => "_1",
        (5, ..0x1_0000) => "_2",
        (9, ..0x1_0000_0000) => "_3",
        _ => "",
    }
}

/// A string as both notation and JSON write it.
pub(super) fn quote(text: &str, out: &mut impl Write) -> fmt::Result {
    out.write_char('"')?;
    let mut rest = text;
    while let Some((at, special)) =
        rest.char_indices().find(|&(_, c)| matches!(c, '"' | '\\' | '\t') || is_unprintable(c))
    {
        out.write_str(&rest[..at])?;
        rest = &rest[at + special.len_utf8()..];
        match special {
            '"' | '\\' | '\t' | '\n' | '\r' => write!(out, "{}", special.escape_default())?,
            _ => write!(out, "\\u{:04x}", u32::from(special))?,
        }
    }
    out.write_str(rest)?;
    out.write_char('"')
}

/// Bytes as lower-case hex digits.
pub(crate) struct Hex<'a>(pub(crate) &'a [u8]);

impl fmt::Display for Hex<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut digits = [0; 256];
        self.0.chunks(digits.len() / 2).try_for_each(|bytes| {
            for (pair, byte) in digits.as_chunks_mut().0.iter_mut().zip(bytes) {
                *pair = [byte >> 4, byte & 15].map(|nibble| b"0123456789abcdef"[usize::from(nibble)]);
            }
            f.write_str(str::from_utf8(&digits[..2 * bytes.len()]).unwrap_or_default())
        })
    }
}
