//! Reads and writes the fields of a command in one fixed order.

use crate::cbor::{Head, Major};
use crate::protocol::payload::Bytes;

/// The longest text that is read in place, which is more than any address, endpoint or group has.
pub(crate) const LONGEST_NAME: usize = 256;

const UP_TO_ID: &[u8; 13] = b"\xa3\x67bhubver\x01\x62id";
const TRUE: &[u8; 1] = b"\xf5";

pub(super) const PAYLOAD: &[u8; 4] = b"\x63msg";

/// Appends the envelope, and then these bytes of the command.
#[inline(always)]
pub(super) fn write_opening(id: u32, command: &[u8], out: &mut Vec<u8>) {
    out.extend_from_slice(UP_TO_ID);
    Major::Unsigned.write(id.into(), out);
    out.extend_from_slice(command);
}

/// What is left of the input. Every read gives `None` if it finds anything else, or too little.
#[derive(Clone, Copy)]
pub(super) struct Cursor<'a>(pub(super) &'a [u8]);

impl<'a> Cursor<'a> {
    #[inline(always)]
    pub(super) fn literal<const N: usize>(&mut self, expected: &[u8; N]) -> Option<()> {
        self.0 = self.0.split_first_chunk().filter(|(found, _)| *found == expected)?.1;
        Some(())
    }

    #[inline(always)]
    pub(super) fn argument(&mut self, major: Major) -> Option<u64> {
        let head = Head::read(self.0).ok()?.filter(|head| head.major == major)?;
        self.0 = self.0.get(head.len..)?;
        head.argument
    }

    /// The envelope, and then these bytes of the command. Gives the id.
    #[inline(always)]
    pub(super) fn opening<const N: usize>(&mut self, command: &[u8; N]) -> Option<u32> {
        self.literal(UP_TO_ID)?;
        let id = self.number()?;
        self.literal(command)?;
        Some(id)
    }

    #[inline(always)]
    pub(super) fn number<T: TryFrom<u64>>(&mut self) -> Option<T> {
        self.argument(Major::Unsigned)?.try_into().ok()
    }

    #[inline(always)]
    pub(super) fn bytes(&mut self) -> Option<&'a [u8]> {
        self.string(Major::Bytes)
    }

    #[inline(always)]
    fn string(&mut self, major: Major) -> Option<&'a [u8]> {
        let len = self.argument(major)?.try_into().ok()?;
        self.0.split_off(..len)
    }

    #[inline(always)]
    pub(super) fn fields(mut self) -> Option<Fields<'a>> {
        Some(Fields { left: self.argument(Major::Map)?, cursor: self })
    }
}

pub(super) struct Fields<'a> {
    cursor: Cursor<'a>,
    left: u64,
}

impl<'a> Fields<'a> {
    /// Moves past the next field's key, if it is this one.
    #[inline(always)]
    fn has<const N: usize>(&mut self, key: &[u8; N]) -> bool {
        let found = self.left > 0 && self.cursor.literal(key).is_some();
        self.left -= u64::from(found);
        found
    }

    /// The next field if it has this key, and `Some(None)` if it has another. The same goes for the other types.
    #[inline(always)]
    pub(super) fn number<T: TryFrom<u64>, const N: usize>(&mut self, key: &[u8; N]) -> Option<Option<T>> {
        Some(if self.has(key) { Some(self.cursor.number()?) } else { None })
    }

    #[inline(always)]
    pub(super) fn bytes(&mut self, key: &[u8; 4]) -> Option<Option<&'a [u8]>> {
        Some(if self.has(key) { Some(self.cursor.bytes()?) } else { None })
    }

    #[inline(always)]
    pub(super) fn array<const N: usize>(&mut self, key: &[u8; 4]) -> Option<Option<Bytes<[u8; N]>>> {
        Some(if self.has(key) { Some(Bytes(self.cursor.bytes()?.try_into().ok()?)) } else { None })
    }

    /// Only as long as an address can be, so that a frame tried again and again costs little.
    #[inline(always)]
    pub(super) fn text(&mut self, key: &[u8; 4]) -> Option<Option<&'a str>> {
        if !self.has(key) {
            return Some(None);
        }
        str::from_utf8(self.cursor.string(Major::Text).filter(|text| text.len() <= LONGEST_NAME)?)
            .ok()
            .map(Some)
    }

    /// Whether the next field has this key. Its value must then be true.
    #[inline(always)]
    pub(super) fn flag(&mut self, key: &[u8; 4]) -> Option<bool> {
        if self.has(key) { self.cursor.literal(TRUE).map(|()| true) } else { Some(false) }
    }

    /// The length of the payload that must come next. Its bytes need not have arrived.
    pub(super) fn payload_len(mut self) -> Option<usize> {
        self.has(PAYLOAD).then(|| self.cursor.argument(Major::Bytes)?.try_into().ok())?
    }

    /// What follows the map, if all its fields were read.
    #[inline(always)]
    pub(super) fn end(self) -> Option<&'a [u8]> {
        (self.left == 0).then_some(self.cursor.0)
    }
}

/// Appends a map of fewer than 24 fields, counting them in its head as it goes.
pub(super) struct FieldWriter<'a> {
    out: &'a mut Vec<u8>,
    head: usize,
}

impl<'a> FieldWriter<'a> {
    #[inline(always)]
    pub(super) fn new(out: &'a mut Vec<u8>) -> Self {
        let head = out.len();
        Major::Map.write(0, out);
        Self { out, head }
    }

    /// Adds to the map whose head is at this place in `out`.
    #[inline(always)]
    pub(super) fn resume(out: &'a mut Vec<u8>, head: usize) -> Self {
        Self { out, head }
    }

    #[inline(always)]
    pub(super) fn number<const N: usize>(&mut self, key: &[u8; N], number: u64) {
        self.field(key, Major::Unsigned, number);
    }

    #[inline(always)]
    pub(super) fn string(&mut self, key: &[u8; 4], major: Major, content: &[u8]) {
        self.field(key, major, content.len() as u64);
        self.out.extend_from_slice(content);
    }

    #[inline(always)]
    pub(super) fn unless_zero(&mut self, key: &[u8; 4], number: impl Into<u64>) {
        let number = number.into();
        if number > 0 {
            self.number(key, number);
        }
    }

    #[inline(always)]
    pub(super) fn if_true(&mut self, key: &[u8; 4], value: bool) {
        if value {
            self.out[self.head] += 1;
            self.out.extend_from_slice(key);
            self.out.extend_from_slice(TRUE);
        }
    }

    #[inline(always)]
    pub(super) fn unless_empty(&mut self, key: &[u8; 4], text: &str) {
        if !text.is_empty() {
            self.string(key, Major::Text, text.as_bytes());
        }
    }

    #[inline(always)]
    fn field<const N: usize>(&mut self, key: &[u8; N], major: Major, argument: u64) {
        self.out[self.head] += 1;
        self.out.extend_from_slice(key);
        major.write(argument, self.out);
    }
}
