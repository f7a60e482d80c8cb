//! The first bytes of an item: its major type and argument (RFC 8949 section 3).

/// The major type, in the top three bits of an item's first byte.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u8)]
pub(crate) enum Major {
    Unsigned = 0x00,
    Negative = 0x20,
    Bytes = 0x40,
    Text = 0x60,
    Array = 0x80,
    Map = 0xa0,
    Tag = 0xc0,
    Simple = 0xe0,
}

impl Major {
    #[inline]
    fn of(initial: u8) -> Self {
        match initial >> 5 {
            0 => Self::Unsigned,
            1 => Self::Negative,
            2 => Self::Bytes,
            3 => Self::Text,
            4 => Self::Array,
            5 => Self::Map,
            6 => Self::Tag,
            _ => Self::Simple,
        }
    }

    /// Appends a head of this type in its shortest form.
    #[inline(always)]
    pub(crate) fn write(self, argument: u64, out: &mut Vec<u8>) {
        let major = self as u8;
        let [a, b, c, d, e, f, g, h] = argument.to_be_bytes();
        match argument {
            0..24 => out.push(major | h),
            24..0x100 => out.extend_from_slice(&[major | 24, h]),
            0x100..0x1_0000 => out.extend_from_slice(&[major | 25, g, h]),
            0x1_0000..0x1_0000_0000 => out.extend_from_slice(&[major | 26, e, f, g, h]),
            _ => out.extend_from_slice(&[major | 27, a, b, c, d, e, f, g, h]),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Head {
    pub(crate) major: Major,
    /// `None` for an indefinite length, and for the break that ends one.
    pub(crate) argument: Option<u64>,
    /// The bytes that the head itself takes.
    pub(crate) len: usize,
}

impl Head {
    /// The head that `input` starts with, `None` while it is incomplete, or why it is malformed.
    #[inline]
    pub(crate) fn read(input: &[u8]) -> Result<Option<Self>, &'static str> {
        let Some((&initial, rest)) = input.split_first() else { return Ok(None) };
        let major = Major::of(initial);
        let (argument, len) = match initial & 0x1f {
            small @ 0..24 => (Some(u64::from(small)), 1),
            24 => (rest.first().map(|&byte| u64::from(byte)), 2),
            25 => (rest.first_chunk().map(|&bytes| u64::from(u16::from_be_bytes(bytes))), 3),
            26 => (rest.first_chunk().map(|&bytes| u64::from(u32::from_be_bytes(bytes))), 5),
            27 => (rest.first_chunk().map(|&bytes| u64::from_be_bytes(bytes)), 9),
            31 if matches!(major, Major::Unsigned | Major::Negative | Major::Tag) => {
                return Err("an integer or tag cannot have an indefinite length");
            }
            31 => return Ok(Some(Self { major, argument: None, len: 1 })),
            _ => return Err("additional information 28 to 30 is reserved"),
        };
        if initial == 0xf8 && argument.is_some_and(|value| value < 32) {
            return Err("a simple value below 32 must be written in one byte");
        }
        Ok(argument.map(|_| Self { major, argument, len }))
    }

    pub(crate) fn is_break(self) -> bool {
        self.major == Major::Simple && self.argument.is_none()
    }
}
