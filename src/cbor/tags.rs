//! The tags of RFC 8949 section 3.4: what each must hold, and what it means.

use base64::prelude::{BASE64_STANDARD, BASE64_URL_SAFE_NO_PAD, Engine};
use num_bigint::BigUint;
use time::OffsetDateTime;
use time::format_description::well_known::Rfc3339;

use super::Major;
use super::reader::Reader;
use super::well_formed::well_formed;

/// Larger numbers and embedded items are not spelled out in a comment.
const LONGEST_EXPLAINED: usize = 1024;

/// If `content` does not suit the tag, what it should have been.
pub(super) fn check(tag: u64, mut content: Reader<'_>) -> Result<(), &'static str> {
    let head = content.peek();
    let mut text = |is_good: fn(&str) -> bool| {
        (head.major == Major::Text)
            .then(|| content.head())
            .and_then(|head| content.text(head))
            .is_some_and(|text| is_good(&text))
    };
    let (fits, expected) = match tag {
        0 => (text(is_date), "a date and time as in RFC 3339, such as \"2030-01-31T12:00:00Z\""),
        1 => (head.integer().is_some() || head.float().is_some(), "an integer or a float"),
        2 | 3 => (head.major == Major::Bytes, "a byte string"),
        4 | 5 => {
            (fraction(content).is_some(), "an array of an integer exponent, and an integer or big number")
        }
        24 => (
            bytes(&mut content).is_some_and(|item| well_formed(&item).is_ok()),
            "a byte string with one well-formed item in it",
        ),
        32 => (text(is_uri), "a URI"),
        33 => (text(|text| BASE64_URL_SAFE_NO_PAD.decode(text).is_ok()), "base64url with no padding"),
        34 => (text(|text| BASE64_STANDARD.decode(text).is_ok()), "padded base64"),
        _ => (true, ""),
    };
    if fits { Ok(()) } else { Err(expected) }
}

/// A comment for people, on the tags that are known here. `write_embedded` shows the item inside tag 24.
pub(super) fn explain(
    tag: u64,
    mut content: Reader<'_>,
    write_embedded: fn(&[u8], &mut String) -> std::fmt::Result,
) -> Option<String> {
    if let Err(expected) = check(tag, content) {
        return Some(format!("invalid: it must hold {expected}"));
    }
    Some(match tag {
        0 => "a date and time".to_owned(),
        1 => {
            let head = content.head();
            // Microseconds are about all that a float has for a date of today.
            let micros = head.integer().map(|seconds| seconds * 1_000_000).or(head
                .float()
                .filter(|seconds| seconds.abs() < 1e15)
                .map(|seconds| (seconds * 1e6).round() as i128));
            let date = micros.and_then(|micros| {
                OffsetDateTime::from_unix_timestamp_nanos(micros * 1000).ok()?.format(&Rfc3339).ok()
            });
            date.unwrap_or_else(|| "a date, out of range".to_owned())
        }
        2 | 3 => big_number(tag, &bytes(&mut content)?),
        4 | 5 => {
            let (exponent, mantissa) = fraction(content)?;
            format!("{mantissa} * {}^{exponent}", if tag == 4 { 10 } else { 2 })
        }
        21..=23 => format!("in JSON, bytes become {}", ["base64url", "base64", "base16"][tag as usize - 21]),
        24 => {
            let (item, mut comment) = (bytes(&mut content)?, "embedded: ".to_owned());
            if item.len() > LONGEST_EXPLAINED {
                comment += "a large item"
            } else {
                write_embedded(&item, &mut comment).ok()?
            }
            comment
        }
        32..=34 => ["a URI", "base64url", "base64"][tag as usize - 32].to_owned(),
        55799 => "marks CBOR, and means nothing else".to_owned(),
        _ => return None,
    })
}

fn bytes<'a>(content: &mut Reader<'a>) -> Option<std::borrow::Cow<'a, [u8]>> {
    Some(content.head()).filter(|head| head.major == Major::Bytes).map(|head| content.string(head))
}

/// The exponent, and the mantissa in decimal.
fn fraction(mut content: Reader<'_>) -> Option<(i128, String)> {
    let mut left = Some(content.head()).filter(|head| head.major == Major::Array)?.argument;
    let exponent = content.more(&mut left).then(|| content.head().integer())??;
    let head = content.more(&mut left).then(|| content.head())?;
    let mantissa = match (head.major, head.argument) {
        (Major::Tag, Some(tag @ (2 | 3))) => big_number(tag, &bytes(&mut content)?),
        _ => head.integer()?.to_string(),
    };
    (!content.more(&mut left)).then_some((exponent, mantissa))
}

fn big_number(tag: u64, bytes: &[u8]) -> String {
    if bytes.len() > LONGEST_EXPLAINED / 4 {
        return format!("a number of {} bytes", bytes.len());
    }
    let magnitude = BigUint::from_bytes_be(bytes);
    if tag == 3 { format!("-{}", magnitude + 1_u8) } else { magnitude.to_string() }
}

/// RFC 4287 section 3.3 narrows RFC 3339 to an upper-case T and Z.
fn is_date(text: &str) -> bool {
    text.as_bytes().get(10) == Some(&b'T')
        && !text.ends_with('z')
        && OffsetDateTime::parse(text, &Rfc3339).is_ok()
}

/// The characters, escapes, scheme and fragment of an RFC 3986 URI-reference.
fn is_uri(text: &str) -> bool {
    let is_scheme = |scheme: &str| {
        scheme.starts_with(|c: char| c.is_ascii_alphabetic())
            && scheme.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"+-.".contains(&byte))
    };
    text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-._~:/?#[]@!$&'()*+,;=%".contains(&byte))
        && text.split('%').skip(1).all(|rest| {
            rest.as_bytes().first_chunk::<2>().is_some_and(|pair| pair.iter().all(u8::is_ascii_hexdigit))
        })
        && text.matches('#').count() <= 1
        && text
            .split(['/', '?', '#'])
            .next()
            .and_then(|first| first.split_once(':'))
            .is_none_or(|(scheme, _)| is_scheme(scheme))
}
