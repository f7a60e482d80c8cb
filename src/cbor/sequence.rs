//! Items one after another (RFC 8742), read as they come.

use std::io::{self, Read};

use super::well_formed::truncated;
use super::{BOUNDS, Error, Item, Scanner};

const CHUNK: usize = 64 << 10;

/// The items of a byte stream. It holds one at a time, and ends after its first error, whose
/// offset counts from the start of the stream.
#[derive(Debug)]
pub struct Sequence<R> {
    /// `None` at the end.
    input: Option<R>,
    chunk: Box<[u8]>,
    unread: std::ops::Range<usize>,
    offset: u64,
}

impl<R: Read> Sequence<R> {
    /// It does its own buffering.
    pub fn new(input: R) -> Self {
        Self { input: Some(input), chunk: vec![0; CHUNK].into(), unread: 0..0, offset: 0 }
    }

    /// Where the next item starts.
    pub fn offset(&self) -> u64 {
        self.offset
    }

    fn read_item(&mut self, input: &mut R) -> Result<Option<Item>, Error> {
        let (mut scanner, mut item) = (Scanner::default(), Vec::new());
        loop {
            let (chunk, had) = (&self.chunk[self.unread.clone()], item.len());
            if had > 0 {
                item.extend_from_slice(chunk);
            }
            match scanner.scan(if had > 0 { &item } else { chunk }, BOUNDS)? {
                Some(len) => {
                    if had > 0 {
                        item.truncate(len)
                    } else {
                        item.extend_from_slice(&chunk[..len])
                    }
                    self.unread.start += len - had;
                    return Ok(Some(Item(item)));
                }
                None if had == 0 => item.extend_from_slice(chunk),
                None => {}
            }
            self.unread = match input.read(&mut self.chunk) {
                Ok(0) if item.is_empty() => return Ok(None),
                Ok(0) => return Err(truncated(item.len())),
                Err(error) if error.kind() == io::ErrorKind::Interrupted => 0..0,
                read => 0..read?,
            };
        }
    }
}

impl<R: Read> Iterator for Sequence<R> {
    type Item = Result<Item, Error>;

    fn next(&mut self) -> Option<Self::Item> {
        let mut input = self.input.take()?;
        let item = self.read_item(&mut input).transpose()?.map_err(|error| error.after(self.offset));
        if let Ok(item) = &item {
            self.offset += item.0.len() as u64;
            self.input = Some(input);
        }
        Some(item)
    }
}
