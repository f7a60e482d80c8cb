//! Splits a map into its entries without decoding their values.

use std::borrow::Cow;

use super::{Bounds, Head, Major, Scanner};

/// Marks data as CBOR and means nothing else (RFC 8949 section 3.4.6).
const SELF_DESCRIBED: u64 = 55799;

/// The entries of a well-formed map whose keys are text, each with its value still encoded.
/// `None` when the item is not a map.
pub(crate) fn text_entries(item: &[u8]) -> Option<impl Iterator<Item = (Cow<'_, str>, &[u8])>> {
    let mut rest = item;
    let mut head = take_head(&mut rest)?;
    if (head.major, head.argument) == (Major::Tag, Some(SELF_DESCRIBED)) {
        head = take_head(&mut rest)?;
    }
    if head.major != Major::Map {
        return None;
    }

    // The item ends with the map, so both the end of the input and a break end the entries.
    let mut scanner = Scanner::default();
    let mut take_item = move || {
        let len = scanner.scan(rest, Bounds { size: usize::MAX, nesting: usize::MAX }).ok()??;
        rest.split_off(..len)
    };
    let entries = std::iter::from_fn(move || Some((take_item()?, take_item()?)));
    Some(entries.filter_map(|(key, value)| Some((text(key)?, value))))
}

fn take_head(input: &mut &[u8]) -> Option<Head> {
    let head = Head::read(input).ok()??;
    input.split_off(..head.len)?;
    Some(head)
}

fn text(item: &[u8]) -> Option<Cow<'_, str>> {
    let mut content = item;
    match take_head(&mut content)? {
        Head { major: Major::Text, argument: Some(_), .. } => str::from_utf8(content).ok().map(Cow::Borrowed),
        Head { major: Major::Text, .. } => ciborium::from_reader(item).ok().map(Cow::Owned),
        _ => None,
    }
}
