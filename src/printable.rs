//! Shows other people's text so that it cannot drive a terminal or forge a line.

use std::fmt::{self, Write};

/// A control character, or one that breaks or reorders a line.
pub(crate) fn is_unprintable(character: char) -> bool {
    character.is_control() || matches!(character, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

/// Displays bytes as text. Control characters other than tab, characters that reorder or break a
/// line, and bytes that are not UTF-8 become escapes.
pub(crate) struct Printable<T>(pub(crate) T);

impl<T: AsRef<[u8]>> fmt::Display for Printable<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for chunk in self.0.as_ref().utf8_chunks() {
            for character in chunk.valid().chars() {
                match character {
                    '\t' => f.write_char('\t')?,
                    '\n' => f.write_str("\\n")?,
                    '\r' => f.write_str("\\r")?,
                    '\0'..' ' | '\x7f' => write!(f, "\\x{:02x}", u32::from(character))?,
                    _ if is_unprintable(character) => {
                        write!(f, "{}", character.escape_unicode())?;
                    }
                    _ => f.write_char(character)?,
                }
            }
            for byte in chunk.invalid() {
                write!(f, "\\x{byte:02x}")?;
            }
        }
        Ok(())
    }
}

/// The same JSON, with such characters in its strings as JSON's own escapes.
#[cfg(any(feature = "cli", feature = "daemon"))]
pub(crate) fn printable_json(json: String) -> String {
    if json.bytes().all(|byte| byte < 0x7f) {
        return json;
    }
    let mut shown = String::with_capacity(json.len());
    for character in json.chars() {
        // JSON has the characters below a space only between its values.
        if character > ' ' && is_unprintable(character) {
            shown += &format!("\\u{:04x}", u32::from(character));
        } else {
            shown.push(character);
        }
    }
    shown
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn printable_json_has_the_same_value() {
        let value = serde_json::json!({ "name": "é\x1b\x7f\u{9b}\u{202e}\\" });
        let shown = printable_json(serde_json::to_string_pretty(&value).unwrap());
        assert!(!shown.contains(|character| character != '\n' && is_unprintable(character)));
        assert_eq!(serde_json::from_str::<serde_json::Value>(&shown).unwrap(), value);
    }

    #[test]
    fn controls_become_escapes_and_text_stays() {
        assert_eq!(
            Printable("é\t日本\x1b[2J\r\n\u{9b}\u{202e}").to_string(),
            "é\t日本\\x1b[2J\\r\\n\\u{9b}\\u{202e}"
        );
        assert_eq!(Printable(b"a\xffb").to_string(), "a\\xffb");
    }
}
