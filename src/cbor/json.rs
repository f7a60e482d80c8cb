//! Converts an item to JSON, as RFC 8949 section 6.1 advises.

use std::collections::HashSet;
use std::fmt::Write;

use base64::prelude::{BASE64_STANDARD, BASE64_URL_SAFE_NO_PAD, Engine};

use super::diagnostic::{self, Hex, quote};
use super::reader::Reader;
use super::validity::not_utf8;
use super::{BOUNDS, Error, ErrorKind, Major, Scanner};

/// The tag that says how byte strings are written when no other does.
const BASE64URL: u64 = 21;

pub(super) fn convert(item: &[u8]) -> Result<String, Error> {
    let mut converter = Converter { item, input: Reader::new(item), out: String::new() };
    converter.item(BASE64URL).map(|()| converter.out)
}

struct Converter<'a> {
    item: &'a [u8],
    input: Reader<'a>,
    out: String,
}

impl Converter<'_> {
    fn item(&mut self, bytes_as: u64) -> Result<(), Error> {
        let (start, head) = (self.input.at, self.input.head());
        let _a_string_takes_every_write = match (head.major, head.argument) {
            (Major::Unsigned | Major::Negative, _) => write!(self.out, "{}", head.integer().unwrap_or(0)),
            (Major::Bytes, _) => match (bytes_as, self.input.string(head)) {
                (22, bytes) => quote(&BASE64_STANDARD.encode(bytes), &mut self.out),
                (23, bytes) => quote(&Hex(&bytes).to_string().to_ascii_uppercase(), &mut self.out),
                (_, bytes) => quote(&BASE64_URL_SAFE_NO_PAD.encode(bytes), &mut self.out),
            },
            (Major::Text, _) => quote(&self.input.text(head).ok_or_else(|| not_utf8(start))?, &mut self.out),
            (Major::Array | Major::Map, mut left) => {
                let (is_map, mut keys, mut comma) = (head.major == Major::Map, HashSet::new(), None);
                self.out.push(if is_map { '{' } else { '[' });
                while self.input.more(&mut left) {
                    self.out.extend(comma.replace(','));
                    if is_map {
                        self.key(bytes_as, &mut keys)?;
                    }
                    self.item(bytes_as)?;
                }
                self.out.write_char(if is_map { '}' } else { ']' })
            }
            (Major::Tag, Some(tag @ (2 | 3))) if self.input.peek().major == Major::Bytes => {
                let head = self.input.head();
                write!(
                    self.out,
                    "\"{}{}\"",
                    if tag == 3 { "~" } else { "" },
                    BASE64_URL_SAFE_NO_PAD.encode(self.input.string(head))
                )
            }
            (Major::Tag, tag) => {
                return self.item(tag.filter(|tag| (21..=23).contains(tag)).unwrap_or(bytes_as));
            }
            (Major::Simple, simple) => match (head.float(), simple) {
                (Some(float), _) if float.is_finite() => write!(self.out, "{float:?}"),
                (None, Some(truth @ (20 | 21))) => write!(self.out, "{}", truth == 21),
                _ => self.out.write_str("null"),
            },
        };
        Ok(())
    }

    /// A string stays one, an integer becomes its digits, and any other key its notation.
    fn key(&mut self, bytes_as: u64, seen: &mut HashSet<String>) -> Result<(), Error> {
        let (offset, start, head) = (self.input.at, self.out.len(), self.input.peek());
        if matches!(head.major, Major::Bytes | Major::Text) {
            self.item(bytes_as)?;
        } else {
            self.input.at += Scanner::default().scan(&self.item[offset..], BOUNDS)?.unwrap_or(0);
            let mut text = String::new();
            let _a_string_takes_every_write = match head.integer() {
                Some(integer) => write!(text, "{integer}"),
                None => diagnostic::write(self.input.since(offset), false, &mut text),
            }
            .and_then(|()| quote(&text, &mut self.out));
        }
        if !seen.insert(self.out[start..].to_owned()) {
            return Err(Error::at(
                ErrorKind::Invalid,
                offset,
                "in JSON this key would be the same as an earlier one",
            ));
        }
        self.out.push(':');
        Ok(())
    }
}
