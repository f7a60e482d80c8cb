//! Turns a TOML error into one line with the file, the line and the likely fix.

use std::path::Path;

use super::sections;
use crate::transport::SetupError;

pub(super) fn explain(error: &toml::de::Error, text: &str, path: &Path) -> SetupError {
    let before = error.span().and_then(|span| text.get(..span.start)).unwrap_or_default();
    let number = before.matches('\n').count();
    let line = text.lines().nth(number).unwrap_or_default().trim();
    let message = error.message().trim().replace('\n', "; ");

    // serde quotes the word that it found, and then those that it knows.
    let words: Vec<&str> = message.split('`').skip(1).step_by(2).collect();
    let why = match words.split_first() {
        Some((found, known)) if message.starts_with("unknown field") => unknown_key(found, known),
        Some((found, known)) if message.starts_with("unknown variant") => {
            format!("unknown value \"{found}\"; use one of {}", known.join(", "))
        }
        Some((missing, _)) if message.starts_with("missing field") => {
            format!("{line} lacks the key {missing}")
        }
        _ if line.starts_with("```") => "remove this line, which is Markdown and not TOML".to_owned(),
        _ if line.starts_with("[listen]") => "write [[listen]], with two pairs of brackets".to_owned(),
        _ if line.contains(['“', '”', '‘', '’']) => {
            format!("{message}; use plain quotes, not typographic ones")
        }
        _ if line.contains('\u{a0}') => format!("{message}; the line has a no-break space"),
        _ if line.contains(char::REPLACEMENT_CHARACTER) => format!("{message}; save the file as UTF-8"),
        _ => match line.split_once('=') {
            Some((key, _)) if key.len() < 40 && !key.contains(['[', '{', '"']) => {
                format!("{}: {message}", key.trim())
            }
            _ => message,
        },
    };
    SetupError(format!("{}:{}: {why}", path.display(), number + 1))
}

fn unknown_key(found: &str, known: &[&str]) -> String {
    let likeness = |key: &&&str| (strsim::jaro_winkler(&found.to_ascii_lowercase(), key) * 1000.0) as u32;
    let homes: Vec<&str> = sections::keys()
        .into_iter()
        .filter(|(_, keys)| keys.contains(&found))
        .map(|(heading, _)| heading)
        .collect();
    let advice = match (&homes[..], known.iter().max_by_key(likeness)) {
        (["", ..], _) => "it belongs at the top of the file, before any section".to_owned(),
        ([], Some(nearest)) if likeness(&nearest) >= 750 => format!("did you mean {nearest}?"),
        ([], Some(nearest)) => {
            format!("the nearest is {nearest}, and the keys here are {}", known.join(", "))
        }
        (homes, _) => format!("it belongs in {}", homes.join(" or ")),
    };
    format!("unknown key {found}; {advice}")
}
