//! Rewrites the errors of other crates, which name Rust types, for people who do not know those.

use std::fmt::Display;

/// Turns a TLS error such as `peer is incompatible: Other(NoCipherSuitesInCommon)` into words.
pub(crate) fn tls_in_words(error: impl Display) -> String {
    // What follows a brace is the dump of a struct.
    let text = error.to_string().split('{').next().unwrap_or_default().replace("Context ", "");
    let text = text.replace("Other(", "").replace("OtherError(", "").replace('(', ": ").replace(')', "");
    let words = text.split(' ').filter(|word| !word.is_empty()).map(split_camel_case);
    Vec::from_iter(words).join(" ").replace(" :", ":")
}

fn split_camel_case(word: &str) -> String {
    let is_boundary = |pair: &[u8]| {
        !pair[0].is_ascii_uppercase() && pair[0].is_ascii_alphanumeric() && pair[1].is_ascii_uppercase()
    };
    if !word.starts_with(char::is_uppercase) || !word.as_bytes().windows(2).any(is_boundary) {
        return word.to_owned();
    }
    let mut split = String::new();
    for (at, character) in word.char_indices() {
        if at > 0 && is_boundary(&word.as_bytes()[at - 1..=at]) {
            split.push(' ');
        }
        split.push(character.to_ascii_lowercase());
    }
    split
}

/// Replaces the names of number types in an error from serde, such as `expected u32`.
pub(crate) fn numbers_in_words(error: &str) -> String {
    let limits =
        [("u8", u8::MAX.into()), ("u16", u16::MAX.into()), ("u32", u32::MAX.into()), ("u64", u64::MAX)];
    limits.iter().fold(error.to_owned(), |text, (name, most)| {
        text.replace(&format!("expected {name}"), &format!("expected a whole number from 0 to {most}"))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_type_name_is_left() {
        for (error, words) in [
            ("Other(OtherError(UnsupportedCriticalExtension))", "unsupported critical extension"),
            ("peer is incompatible: Tls12NotOffered", "peer is incompatible: tls12 not offered"),
            ("corrupt: MissingData(\"x\")", "corrupt: missing data: \"x\""),
            ("TLS to é.example failed", "TLS to é.example failed"),
            ("UnsupportedSignatureAlgorithmContext { id: [6, 7] }", "unsupported signature algorithm"),
        ] {
            assert_eq!(tls_in_words(error), words);
        }
        assert_eq!(numbers_in_words("expected u8"), "expected a whole number from 0 to 255");
    }
}
