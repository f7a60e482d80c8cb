//! Checks that a text message is UTF-8, while it arrives in pieces (RFC 6455 section 8.1).

#[derive(Default)]
pub(super) struct Utf8Checker {
    /// The first `len` bytes of a character that has not ended.
    character: [u8; 4],
    len: u8,
}

impl Utf8Checker {
    /// Takes the next piece, and gives how many of its bytes come before the first wrong one.
    pub(super) fn valid_len(&mut self, piece: &[u8]) -> usize {
        let mut at = 0;
        loop {
            if self.len == 0 {
                at += str::from_utf8(&piece[at..]).map_or_else(|error| error.valid_up_to(), str::len);
            }
            let Some(&byte) = piece.get(at) else { return at };
            self.character[usize::from(self.len)] = byte;
            match str::from_utf8(&self.character[..=self.len.into()]) {
                Ok(_) => self.len = 0,
                Err(error) if error.error_len().is_none() => self.len += 1,
                Err(_) => return at,
            }
            at += 1;
        }
    }

    pub(super) fn is_inside_character(&self) -> bool {
        self.len > 0
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::testing::seeded;

    proptest! {
        #![proptest_config(seeded())]

        #[test]
        fn text_in_pieces_is_judged_as_it_is_whole(text in ".{0,20}", damage in any::<Option<(usize, u8)>>(), step in 1..5_usize) {
            let (mut bytes, mut checker) = (text.into_bytes(), Utf8Checker::default());
            if let Some((at, byte)) = damage {
                bytes.insert(at % (bytes.len() + 1), byte);
            }
            let is_valid = bytes.chunks(step).all(|piece| checker.valid_len(piece) == piece.len());
            prop_assert_eq!(is_valid && !checker.is_inside_character(), str::from_utf8(&bytes).is_ok());
        }
    }
}
