//! Single numbers, words and strings, which cbor-edn reads once they are known to be safe for it.

use num_bigint::BigUint;

use crate::cbor::reader::Reader;
use crate::cbor::well_formed::well_formed;
use crate::cbor::{Head, Major};

/// Big numbers take quadratic time.
pub(super) const LONGEST_WORD: usize = 4096;

fn encode(literal: &str) -> Result<Vec<u8>, String> {
    let parsed = cbor_edn::StandaloneItem::parse(literal).map_err(|_| String::new())?;
    let bytes = parsed.to_cbor().map_err(|error| format!(": {error}"))?;
    well_formed(&bytes).map(|()| bytes).map_err(|_| String::new())
}

/// A number, `true` or the like, with any encoding indicator.
pub(super) fn word(word: &str) -> Result<Vec<u8>, String> {
    let (number, indicator) = word.split_at(word.find('_').unwrap_or(word.len()));
    let lower = number.to_ascii_lowercase();
    let (sign, digits) = lower.split_at(usize::from(lower.starts_with(['+', '-'])));
    let (radix, digits) = match digits.split_at_checked(2) {
        Some(("0x", digits)) => (16, digits),
        Some(("0o", digits)) => (8, digits),
        Some(("0b", digits)) => (2, digits),
        _ => (10, digits),
    };
    // With big integers cbor-edn panics, or is off by one when they are negative.
    let magnitude = digits
        .chars()
        .all(|digit| digit.is_digit(radix))
        .then(|| BigUint::parse_bytes(digits.as_bytes(), radix))
        .flatten();
    if let Some(magnitude) = magnitude.filter(|magnitude| magnitude.bits() > 64) {
        let content = if sign == "-" { magnitude - 1_u8 } else { magnitude }.to_bytes_be();
        if content.len() > 8 {
            let head = head(Major::Bytes, content.len() as u64, indicator)?;
            return Ok([&[if sign == "-" { 0xc3 } else { 0xc2 }], &head[..], &content].concat());
        }
    }
    // It panics too on a hex float that is out of range, and takes a decimal one for infinite.
    let in_range = match radix {
        16 => !digits.contains('p') || hexfloat2::parse::<f64>(number).is_ok(),
        _ => !digits.contains(['.', 'e']) || !digits.parse().is_ok_and(f64::is_infinite),
    };
    if !in_range {
        return Err(format!("{word} is not a number that fits in a float"));
    }
    match encode(word) {
        Err(why) if why.is_empty() && word.starts_with(char::is_alphabetic) => {
            Err(format!("{word} means nothing here; text needs double quotes"))
        }
        outcome => outcome.map_err(|why| format!("{word} cannot be encoded{why}")),
    }
}

/// The content of a string, given what stood before its quotes and between them.
pub(super) fn string(prefix: &str, quote: char, body: String) -> Result<Vec<u8>, String> {
    let why = match prefix {
        "" if !body.contains('\\') => return Ok(body.into_bytes()),
        "" => {
            "the string has an unknown escape, half a surrogate pair, or a raw control character beside an escape"
        }
        "h" | "float" => "the string is not pairs of hex digits",
        "b64" | "b32" | "h32" => "the string is not in the encoding that its prefix names",
        _ => return Err(format!("{prefix}'' is not known; h, b64, b32 and h32 are")),
    };
    let prefix = if prefix == "float" { "h" } else { prefix };
    let item = encode(&format!("{prefix}{quote}{body}{quote}")).map_err(|_| why)?;
    let mut reader = Reader::new(&item);
    let head = reader.head();
    Ok(reader.string(head).into_owned())
}

/// A head in the width that an encoding indicator such as `_1` asks for, or else the shortest.
pub(super) fn head(major: Major, argument: u64, indicator: &str) -> Result<Vec<u8>, String> {
    let mut head = Vec::new();
    if indicator.is_empty() {
        Major::Unsigned.write(argument, &mut head);
    } else {
        head = encode(&format!("{argument}{indicator}"))
            .map_err(|_| format!("{argument} cannot be encoded with {indicator}"))?;
    }
    head[0] |= major as u8;
    Ok(head)
}

/// The number of a tag or simple value, from its encoding as an unsigned integer.
pub(super) fn unsigned(encoded: &[u8]) -> Option<u64> {
    Head::read(encoded).ok()?.filter(|head| head.major == Major::Unsigned)?.argument
}
