//! The frame scan ends where a plain recursive reading does, however the bytes are cut up.

use super::BOUNDS;
use crate::cbor::{Item, ScanError, Scanner, Sequence};

pub fn check(input: &[u8]) {
    let whole = Scanner::default().scan(input, BOUNDS);
    let mut scanner = Scanner::default();
    let mut steps = (0..=input.len()).map(|len| scanner.scan(&input[..len], BOUNDS));
    assert_eq!(steps.find(|step| *step != Ok(None)).unwrap_or(Ok(None)), whole);

    let mut rest = input;
    match (whole, item(&mut rest, 0)) {
        (Ok(Some(len)), Ok(false)) => assert_eq!(len, input.len() - rest.len()),
        (Ok(None), Err(Stop::Truncated))
        | (Err(ScanError::Malformed { .. }), Err(Stop::Malformed) | Ok(true))
        | (Err(ScanError::TooDeep { .. }), Err(Stop::TooDeep))
        | (Err(ScanError::TooLarge { .. }), _) => {}
        both => panic!("{both:?}"),
    }

    let items = Vec::from_iter(Sequence::new(input).map_while(Result::ok));
    assert!(input.starts_with(&Vec::from_iter(items.iter().map(Item::as_bytes)).concat()));
    assert_eq!(
        items.first().map(|item| item.as_bytes().len()).filter(|_| matches!(whole, Ok(Some(_)))),
        whole.ok().flatten()
    );
}

#[derive(Debug)]
enum Stop {
    Truncated,
    Malformed,
    TooDeep,
}

/// Takes one item by the rules of RFC 8949 section 3, and says whether it was a break.
fn item(input: &mut &[u8], depth: usize) -> Result<bool, Stop> {
    let initial = *input.split_off_first().ok_or(Stop::Truncated)?;
    let (major, info) = (initial >> 5, initial & 31);
    let argument = match info {
        ..24 => Some(info.into()),
        24..28 => {
            let bytes = input.split_off(..1 << (info - 24)).ok_or(Stop::Truncated)?;
            Some(bytes.iter().fold(0, |number, &byte| number << 8 | u128::from(byte)))
        }
        31 if !matches!(major, 0 | 1 | 6) => None,
        _ => return Err(Stop::Malformed),
    };
    let value = |input: &mut &[u8]| if item(input, depth + 1)? { Err(Stop::Malformed) } else { Ok(()) };
    match (major, argument) {
        (4..=6, _) if depth >= BOUNDS.nesting => return Err(Stop::TooDeep),
        (2 | 3, Some(len)) => _ = input.split_off(..len as usize).ok_or(Stop::Truncated)?,
        (2 | 3, None) => loop {
            let mut ahead = *input;
            match *ahead.split_off_first().ok_or(Stop::Truncated)? {
                0xff => break *input = ahead,
                chunk if chunk >> 5 == major && chunk & 31 != 31 => value(input)?,
                // The scanner judges a chunk once its head is whole.
                chunk if (24..28).contains(&(chunk & 31)) && ahead.len() < 1 << ((chunk & 31) - 24) => {
                    return Err(Stop::Truncated);
                }
                _ => return Err(Stop::Malformed),
            }
        },
        (4 | 5, Some(count)) => (0..count * u128::from(major - 3)).try_for_each(|_| value(input))?,
        (4 | 5, None) => {
            while !item(input, depth + 1)? {
                if major == 5 {
                    value(input)?;
                }
            }
        }
        (6, _) => value(input)?,
        (7, None) => return Ok(true),
        (7, Some(..32)) if info == 24 => return Err(Stop::Malformed),
        _ => {}
    }
    Ok(false)
}
