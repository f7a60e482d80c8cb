//! Checks that a well-formed item is also valid (RFC 8949 section 5.3).

use std::ops::Range;

use super::reader::Reader;
use super::{Error, ErrorKind, Head, Major, tags};

pub(super) fn check(item: &[u8]) -> Result<(), Error> {
    Checker { input: Reader::new(item), keys: Vec::new() }.item(false)
}

pub(super) fn not_utf8(offset: usize) -> Error {
    Error::at(ErrorKind::Invalid, offset, "the text is not UTF-8")
}

struct Checker<'a> {
    input: Reader<'a>,
    /// The keys of the maps that are open, each in a form that is the same for all of its
    /// encodings (section 5.6.1).
    keys: Vec<u8>,
}

impl Checker<'_> {
    /// Within a key, it also appends the item to `keys`.
    fn item(&mut self, in_key: bool) -> Result<(), Error> {
        let (start, head) = (self.input.at, self.input.head());
        match head.major {
            Major::Bytes | Major::Text => {
                let content = { self.input }.string(head);
                if head.major == Major::Text {
                    self.input.text(head).map(drop).ok_or_else(|| not_utf8(start))?
                } else {
                    drop(self.input.string(head))
                }
                if in_key {
                    head.major.write(content.len() as u64, &mut self.keys);
                    self.keys.extend_from_slice(&content);
                }
            }
            Major::Array => {
                let mut left = head.argument;
                self.keys.extend(in_key.then_some(0x9f));
                while self.input.more(&mut left) {
                    self.item(in_key)?;
                }
                self.keys.extend(in_key.then_some(0xff));
            }
            Major::Map => self.map(head, in_key)?,
            _ => {
                if in_key {
                    self.plain_key(head);
                }
                if let (Major::Tag, Some(tag)) = (head.major, head.argument) {
                    let unfit = |expected| {
                        Error::at(ErrorKind::Invalid, start, format_args!("tag {tag} must hold {expected}"))
                    };
                    tags::check(tag, self.input).map_err(unfit)?;
                    self.item(in_key)?;
                }
            }
        }
        Ok(())
    }

    fn plain_key(&mut self, head: Head) {
        let Some(float) = head.float() else {
            return head.major.write(head.argument.unwrap_or(0), &mut self.keys);
        };
        // The two zeros are one key, and NaNs differ only by their significands.
        let bits = if float.is_nan() { float.abs() } else { float + 0.0 }.to_bits();
        self.keys.push(0xfb);
        self.keys.extend_from_slice(&bits.to_be_bytes());
    }

    fn map(&mut self, head: Head, in_key: bool) -> Result<(), Error> {
        // For each pair: its key in `keys`, where its value ends there, and its offset in the input.
        let mut pairs: Vec<(Range<u32>, u32, u32)> = Vec::new();
        let (base, mut left) = (self.keys.len(), head.argument);
        while self.input.more(&mut left) {
            let (offset, start) = (self.input.at as u32, self.keys.len() as u32);
            self.item(true)?;
            let key = start..self.keys.len() as u32;
            self.item(in_key)?;
            pairs.push((key, self.keys.len() as u32, offset));
        }

        let part = |range: &Range<u32>| &self.keys[range.start as usize..range.end as usize];
        pairs.sort_unstable_by_key(|(key, _, offset)| (part(key), *offset));
        if let Some(second) =
            pairs.windows(2).filter(|two| part(&two[0].0) == part(&two[1].0)).map(|two| two[1].2).min()
        {
            return Err(Error::at(ErrorKind::Invalid, second as usize, "the map has this key already"));
        }
        let sorted = in_key.then(|| {
            Vec::from_iter(pairs.iter().flat_map(|(key, end, _)| part(&(key.start..*end))).copied())
        });
        self.keys.truncate(base);
        self.keys
            .extend(sorted.into_iter().flat_map(|sorted| [0xbf].into_iter().chain(sorted).chain([0xff])));
        Ok(())
    }
}
