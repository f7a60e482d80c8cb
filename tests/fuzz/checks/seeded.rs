//! Each check on inputs made of the dictionary's words and random bytes.

use proptest::prelude::*;

use crate::testing::{hex, seeded};

fn inputs() -> impl Strategy<Value = Vec<u8>> {
    let unescape = |word: &str| {
        let mut parts = word.split("\\x");
        let plain = parts.next().unwrap().into();
        Vec::from_iter([plain].into_iter().chain(parts.flat_map(|part| [hex(&part[..2]), part[2..].into()])))
            .concat()
    };
    let words =
        include_str!("../dictionary").lines().filter_map(|line| line.strip_prefix('"')?.strip_suffix('"'));
    let piece = prop_oneof![prop::sample::select(Vec::from_iter(words.map(unescape))), any::<Vec<u8>>()];
    prop::collection::vec(piece, 0..12).prop_map(|pieces| pieces.concat())
}

macro_rules! checks {
    ($($target:ident)*) => {
        proptest! {
            #![proptest_config(seeded())]
            $(#[test] fn $target(input in inputs()) { super::$target::check(&input) })*
        }
    };
}

checks!(address borrowed client hub json link notation scan sealed spot websocket);
