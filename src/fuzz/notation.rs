//! What is read as notation is well formed, and any item's notation reads back to the same bytes.

use std::io::Read;

use crate::cbor::{Item, Notation, Sequence};

pub fn check(input: &[u8]) {
    for read in Notation::new(input) {
        match read {
            Ok(item) => round_trip(&Item::from_bytes(item.into_bytes()).unwrap()),
            Err(error) => assert!(!error.to_string().contains(['\n', '\r', '\x1b'])),
        }
    }
    Sequence::new(input).map_while(Result::ok).for_each(|item| round_trip(&item));

    let mut bytes = Vec::new();
    let _most_input_is_not_hex = crate::cbor::HexReader::new(input).read_to_end(&mut bytes);
    assert!(bytes.len() <= input.len() / 2);
}

fn round_trip(item: &Item) {
    let _it_need_not_be_valid = item.check();
    for text in [item.to_string(), format!("{item:#}")] {
        assert!(!text.contains(|character: char| character.is_control() && character != '\n'), "{text:?}");
        assert_eq!(text.parse::<Item>().as_ref().map(Item::as_bytes), Ok(item.as_bytes()), "{text}");
    }
}
