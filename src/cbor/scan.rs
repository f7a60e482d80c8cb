//! Finds where an item ends and checks that it is well formed (RFC 8949 appendix C).
//! The scan resumes where it stopped, so an item that arrives a byte at a time costs linear time.

use super::{Head, Major};

/// How large and how deep an item may be.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Bounds {
    pub(crate) size: usize,
    /// Arrays, maps and tags each count as a level.
    pub(crate) nesting: usize,
}

/// Offsets count from the item's first byte, and name the head at fault.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum ScanError {
    Malformed { offset: usize, why: &'static str },
    TooLarge { offset: usize },
    TooDeep { offset: usize },
}

/// Something that has begun and not yet ended.
#[derive(Clone, Copy, Debug)]
enum Open {
    /// An array, map or tag that is owed this many more items.
    Counted(usize),
    Array,
    Map {
        after_key: bool,
    },
    Chunks(Major),
}

#[derive(Debug, Default)]
pub(crate) struct Scanner {
    /// Where the next head starts. It lies past the input while a string's content is arriving.
    next: usize,
    open: Vec<Open>,
    /// Heads read since [`Self::take_heads`].
    heads: usize,
}

impl Scanner {
    /// The length of the item that `input` starts with, or `None` while it is incomplete.
    ///
    /// After `None`, the next call must pass the same bytes with any new ones after them. After a
    /// length, the scanner is ready for another item.
    pub(crate) fn scan(&mut self, input: &[u8], bounds: Bounds) -> Result<Option<usize>, ScanError> {
        loop {
            let offset = self.next;
            let Some(rest) = input.get(offset..) else { return Ok(None) };
            if offset > 0 && self.open.is_empty() {
                self.next = 0;
                return Ok(Some(offset));
            }
            if offset >= bounds.size {
                return Err(ScanError::TooLarge { offset });
            }
            match Head::read(rest).map_err(|why| ScanError::Malformed { offset, why })? {
                Some(head) => self.step(head, bounds)?,
                None => return Ok(None),
            }
        }
    }

    /// The least that the unfinished item can measure; 0 between items.
    pub(crate) fn known_len(&self) -> usize {
        self.next
    }

    /// Whether the scan has stopped inside a string of indefinite length.
    #[cfg(feature = "hub")]
    pub(crate) fn is_in_chunks(&self) -> bool {
        matches!(self.open.last(), Some(Open::Chunks(_)))
    }

    /// Lets the caller drop this many of the unfinished item's first bytes: fewer than were scanned.
    pub(crate) fn forget(&mut self, bytes: usize) {
        self.next -= bytes;
    }

    /// How many heads were read since the last call, which is what decoding them will cost.
    pub(crate) fn take_heads(&mut self) -> usize {
        std::mem::take(&mut self.heads)
    }

    fn step(&mut self, head: Head, bounds: Bounds) -> Result<(), ScanError> {
        self.heads += 1;
        let offset = self.next;
        let malformed = |why| Err(ScanError::Malformed { offset, why });
        self.next += head.len;

        if head.is_break() {
            return match self.open.pop() {
                Some(Open::Map { after_key: true }) => malformed("a map ends after a key with no value"),
                Some(Open::Counted(_)) | None => malformed("a break outside an indefinite-length item"),
                Some(_) => {
                    self.item_ended();
                    Ok(())
                }
            };
        }
        if let Some(&Open::Chunks(major)) = self.open.last()
            && (head.major != major || head.argument.is_none())
        {
            return malformed("a string's chunk is not a definite-length string of the same type");
        }

        // Bytes of a string, or items of a container: each takes at least one byte.
        let owed = match (head.major, head.argument) {
            (Major::Bytes | Major::Text | Major::Array, Some(count)) => count,
            (Major::Map, Some(pairs)) => pairs.saturating_mul(2),
            (Major::Tag, _) => 1,
            _ => 0,
        };
        let owed = usize::try_from(owed)
            .ok()
            .filter(|&owed| bounds.size.checked_sub(self.next).is_some_and(|room| owed <= room))
            .ok_or(ScanError::TooLarge { offset })?;
        if matches!(head.major, Major::Array | Major::Map | Major::Tag) && self.open.len() >= bounds.nesting {
            return Err(ScanError::TooDeep { offset });
        }

        match (head.major, head.argument) {
            (Major::Array, None) => self.open.push(Open::Array),
            (Major::Map, None) => self.open.push(Open::Map { after_key: false }),
            (major, None) => self.open.push(Open::Chunks(major)),
            (Major::Array | Major::Map | Major::Tag, _) if owed > 0 => self.open.push(Open::Counted(owed)),
            _ => {
                self.next += owed;
                self.item_ended();
            }
        }
        Ok(())
    }

    /// Counts an item towards its container, which may end in turn.
    fn item_ended(&mut self) {
        while let Some(Open::Counted(1)) = self.open.last() {
            self.open.pop();
        }
        match self.open.last_mut() {
            Some(Open::Counted(owed)) => *owed -= 1,
            Some(Open::Map { after_key }) => *after_key = !*after_key,
            _ => {}
        }
    }
}

#[cfg(test)]
mod tests {
    use ciborium::Value;
    use proptest::prelude::*;

    use super::*;
    use crate::testing::{hex, seeded};

    const BOUNDS: Bounds = Bounds { size: 1 << 16, nesting: 32 };

    fn scan(input: &[u8]) -> Result<Option<usize>, ScanError> {
        Scanner::default().scan(input, BOUNDS)
    }

    fn scan_bytewise(input: &[u8]) -> Result<Option<usize>, ScanError> {
        let mut scanner = Scanner::default();
        (0..=input.len())
            .map(|len| scanner.scan(&input[..len], BOUNDS))
            .find(|step| *step != Ok(None))
            .unwrap_or(Ok(None))
    }

    fn values() -> impl Strategy<Value = Value> {
        let leaf = prop_oneof![
            any::<i64>().prop_map(Value::from),
            any::<f64>().prop_map(Value::from),
            any::<Vec<u8>>().prop_map(Value::from),
            ".{0,30}".prop_map(Value::from),
            Just(Value::Null),
        ];
        leaf.prop_recursive(5, 40, 5, |inner| {
            prop_oneof![
                prop::collection::vec(inner.clone(), 0..5).prop_map(Value::Array),
                prop::collection::vec((inner.clone(), inner.clone()), 0..5).prop_map(Value::Map),
                (any::<u64>(), inner).prop_map(|(tag, item)| Value::Tag(tag, Box::new(item))),
            ]
        })
    }

    #[test]
    fn indefinite_and_unusual_items_end_where_they_should() {
        for item in [
            "5fff",
            "7f61616162ff",
            "9f019f02ffff",
            "bf61619fffff",
            "c1c280",
            "f820",
            "f0",
            "1b0000000000000001",
        ] {
            let item = hex(item);
            assert_eq!(scan(&[&item[..], &[0xff]].concat()), Ok(Some(item.len())), "{item:02x?}");
        }
    }

    #[test]
    fn each_kind_of_malformed_item_is_refused_at_its_offset() {
        for (item, at) in [
            ("1c", 0),
            ("82017d", 2),
            ("fe", 0),
            ("1f", 0),
            ("3f", 0),
            ("df", 0),
            ("f81f", 0),
            ("ff", 0),
            ("8201ff", 2),
            ("9fc1ff", 2),
            ("bf01ff", 2),
            ("5f01ff", 1),
            ("5f6161ff", 1),
            ("7f7fffff", 1),
        ] {
            assert!(
                matches!(scan(&hex(item)), Err(ScanError::Malformed { offset, .. }) if offset == at),
                "{item}"
            );
        }
    }

    #[test]
    fn a_declared_length_is_refused_from_its_head_alone() {
        for item in
            ["815a00010000", "819a00010000", "81b98000", "81bbffffffffffffffff", "817bffffffffffffffff"]
        {
            assert_eq!(scan(&hex(item)), Err(ScanError::TooLarge { offset: 1 }), "{item}");
        }
    }

    #[test]
    fn the_bounds_are_exact() {
        let array = |len: usize| [vec![0x9f], vec![0; len - 2], vec![0xff]].concat();
        assert_eq!(scan(&array(BOUNDS.size)), Ok(Some(BOUNDS.size)));
        assert_eq!(scan(&array(BOUNDS.size + 1)), Err(ScanError::TooLarge { offset: BOUNDS.size }));

        for level in [0x81, 0xc1] {
            let nested = |depth: usize| [vec![level; depth], vec![0]].concat();
            assert_eq!(scan(&nested(32)), Ok(Some(33)));
            assert_eq!(scan(&nested(33)), Err(ScanError::TooDeep { offset: 32 }));
        }
    }

    #[test]
    fn bytes_already_scanned_are_not_read_again() {
        let mut scanner = Scanner::default();
        assert_eq!(scanner.scan(&hex("830102"), BOUNDS), Ok(None));
        assert_eq!(scanner.scan(&hex("ffffff03"), BOUNDS), Ok(Some(4)));
    }

    proptest! {
        #![proptest_config(seeded())]

        #[test]
        fn whatever_ciborium_writes_ends_at_its_last_byte(value in values(), tail: Vec<u8>) {
            let mut input = Vec::new();
            ciborium::into_writer(&value, &mut input).unwrap();
            let len = input.len();
            input.extend(tail);
            prop_assert_eq!(scan(&input), Ok(Some(len)));
            prop_assert_eq!(scan(&input[..len - 1]), Ok(None));
        }

        #[test]
        fn any_bytes_scan_the_same_whole_and_one_at_a_time(input: Vec<u8>) {
            prop_assert_eq!(scan(&input), scan_bytewise(&input));
        }
    }
}
