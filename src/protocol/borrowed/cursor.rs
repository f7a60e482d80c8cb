//! Reads and writes the fields of a command in one fixed order.

use crate::cbor::{Head, Major};
use crate::protocol::payload::Bytes;

/// The longest text that is read in place, which is more than any address, endpoint or group has.
pub(crate) const LONGEST_NAME: usize = 256;

const UP_TO_ID: &[u8; 13] = b"\xa3\x67bhubver\x01\x62id";
pub(super) const TRUE: &[u8; 1] = b"\xf5";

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
    pub(super) fn array<const N: usize>(&mut self) -> Option<Bytes<[u8; N]>> {
        self.bytes()?.try_into().ok().map(Bytes)
    }

    /// Only as long as an address can be, so that a frame tried again and again costs little.
    #[inline(always)]
    pub(super) fn text(&mut self) -> Option<&'a str> {
        str::from_utf8(self.string(Major::Text).filter(|text| text.len() <= LONGEST_NAME)?).ok()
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
    /// The next field if it has this key, and `Some(None)` if it has another.
    #[inline(always)]
    pub(super) fn next<T, const N: usize>(
        &mut self,
        key: &[u8; N],
        read: impl FnOnce(&mut Cursor<'a>) -> Option<T>,
    ) -> Option<Option<T>> {
        if self.left == 0 || self.cursor.literal(key).is_none() {
            return Some(None);
        }
        self.left -= 1;
        read(&mut self.cursor).map(Some)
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
