//! Takes secrets out of a message that quotes what somebody gave as a path, an address or a number.

use std::ops::Range;

const HIDDEN: &str = "[hidden]";

/// How a private key starts in base64: as PKCS#8, SEC1 or PKCS#1, in OpenSSH's form, or as a whole PEM file.
const KEY_STARTS: [&str; 8] =
    ["MC4CAQ", "MFECAQ", "MEECAQ", "MHcCAQ", "MIG", "MII", "b3BlbnNzaC", "LS0tLS1CRUdJT"];

/// Shorter runs of base64 are taken for words.
const SHORTEST_KEY: usize = 24;

/// The shortest signature, and some claims.
const SHORTEST_TOKEN: usize = 43 + 24;

/// How far after `://` the `@` of a password with spaces is looked for.
const LONGEST_CREDENTIALS: usize = 256;

/// The text without private keys, tokens, NKey seeds, or the credentials and queries of URLs.
pub(crate) fn redact(text: &str) -> String {
    let (mut shown, mut rest) = (String::new(), text);
    while let Some(secret) =
        [pem_key(rest), bare_key(rest), url_password(rest), url_secret(rest), token(rest)]
            .into_iter()
            .flatten()
            .min_by_key(|at| at.start)
    {
        shown.extend([&rest[..secret.start], HIDDEN]);
        rest = &rest[secret.end..];
    }
    shown + rest
}

/// Whether the text is a private key or has one in it, and so is not the path that was asked for.
pub(crate) fn holds_key(text: &str) -> bool {
    pem_key(text).is_some() || bare_key(text).is_some()
}

/// Whether a word is an NKey seed, or a damaged one.
pub(crate) fn is_like_a_seed(word: &str) -> bool {
    let is_base32 = word.bytes().all(|byte| matches!(byte, b'A'..=b'Z' | b'2'..=b'7'));
    is_base32
        && word.len() >= 40
        && matches!(word.as_bytes(), [b'S', b'U' | b'A' | b'O' | b'N' | b'C' | b'X', b'A', ..])
}

fn is_base64(character: char) -> bool {
    character.is_ascii_alphanumeric() || "+/=".contains(character)
}

/// Where a key that starts at `start` ends: at its END line, or else with the last character that could be part of it.
fn key_from(text: &str, start: usize) -> Range<usize> {
    let rest = &text[start..];
    let other = || rest.find(|next: char| !(is_base64(next) || next.is_whitespace() || next == '\\'));
    start..start + rest.find("-----END").or_else(other).unwrap_or(rest.len())
}

fn pem_key(text: &str) -> Option<Range<usize>> {
    let labels = text
        .match_indices("PRIVATE KEY-")
        .filter(|(at, _)| text[..*at].rsplit('-').next().is_some_and(|label| !label.starts_with("END")));
    labels
        .map(|(at, label)| {
            key_from(text, text.len() - text[at + label.len()..].trim_start_matches('-').len())
        })
        .find(|key| !key.is_empty())
}

fn bare_key(text: &str) -> Option<Range<usize>> {
    let word_at = |at: usize| text[at..].split(|next| !is_base64(next)).next().unwrap_or_default();
    let starts_word = |at: usize| {
        !text[..at].ends_with(|last: char| last.is_ascii_alphanumeric() || "_-".contains(last))
            && !text[..at].ends_with("k.")
    };
    let is_key = |&at: &usize| {
        let word = word_at(at);
        is_like_a_seed(word)
            || (word.len() >= SHORTEST_KEY && KEY_STARTS.iter().any(|start| word.starts_with(start)))
    };
    let candidates = text.match_indices(['M', 'b', 'L', 'S']).map(|(at, _)| at);
    candidates
        .filter(|&at| starts_word(at) || text[..at].ends_with("\\n"))
        .find(is_key)
        .map(|at| key_from(text, at))
}

/// A JWT, whose first two parts are JSON objects in base64. Its start may have been cut off.
fn token(text: &str) -> Option<Range<usize>> {
    let start = text.find("eyJ")?;
    let is_part = |character: char| character.is_ascii_alphanumeric() || "-_.".contains(character);
    let mut at = text[..start].trim_end_matches(is_part).len();
    text[at..].split_inclusive(|next| !is_part(next)).find_map(|piece| {
        let (start, word) = (at, piece.trim_end_matches(|last| !is_part(last)));
        at += piece.len();
        let is_cut = word.contains(".eyJ") && word.len() >= SHORTEST_TOKEN;
        ((word.starts_with("eyJ") && word.contains(".ey")) || is_cut).then(|| start..start + word.len())
    })
}

/// Whether the text is a token or has one in it.
#[cfg(feature = "cli")]
pub(crate) fn holds_token(text: &str) -> bool {
    token(text).is_some()
}

/// The `USER:PASSWORD` of a URL whose password has a space or a quote, and so spans several words.
fn url_password(text: &str) -> Option<Range<usize>> {
    text[..text.rfind('@')?].match_indices("://").find_map(|(scheme, _)| {
        let (start, rest) = (scheme + 3, &text[scheme + 3..]);
        let line = rest[..rest.floor_char_boundary(LONGEST_CREDENTIALS)].lines().next()?;
        let word = line.split([' ', '"', '\'', '`']).next()?;
        let (user, after) = word.split_once(':')?;
        let port = after.split(['/', ',', ':', ';', '\\']).next()?;
        let is_password = !user.contains(['[', '/']) && !word.contains('@') && port.parse::<u16>().is_err();
        Some(start..start + line.rfind('@').filter(|_| is_password)?)
    })
}

fn url_secret(text: &str) -> Option<Range<usize>> {
    let mut start = 0;
    text.split([' ', '"', '\'', '`']).find_map(|word| {
        let at = std::mem::replace(&mut start, 0);
        start = at + word.len() + 1;
        let authority = word.find("://").map(|scheme| scheme + 3);
        let user =
            word.rfind('@').filter(|&end| word[..end].contains(':')).map(|end| authority.unwrap_or(0)..end);
        let query = word.find('?').filter(|&mark| authority.is_some() || word[mark..].contains('='));
        let secret = match (user, query) {
            (Some(user), None) => user,
            (Some(user), Some(mark)) => user.start.min(mark + 1)..word.len(),
            (None, query) => query? + 1..word.len(),
        };
        (!secret.is_empty()).then(|| at + secret.start..at + secret.end)
    })
}

/// Keeps the values of variables out of `--help`, which is often pasted where others can read it.
#[cfg(any(feature = "cli", feature = "daemon"))]
pub(crate) fn hide_env_values(command: clap::Command) -> clap::Command {
    let is_set = |arg: &clap::Arg| arg.get_env().is_some_and(|name| std::env::var_os(name).is_some());
    command.mut_args(|arg| if is_set(&arg) { arg.hide_env_values(true) } else { arg })
}

/// Exits as clap would for this error, with no secret in the message.
#[cfg(any(feature = "cli", feature = "daemon"))]
pub(crate) fn exit_with(error: &clap::Error) -> ! {
    use std::io::Write;
    let text = error.render().to_string();
    let mut shown = redact(&text);
    // A parser's own reason may quote a part of a key, which no longer looks like one.
    if error.get(clap::error::ContextKind::InvalidValue).is_some_and(|value| holds_key(&value.to_string()))
        && let Some(reason) = std::error::Error::source(error)
    {
        shown = redact(&text.replace(&reason.to_string(), "it looks like a private key"));
    }
    if !error.use_stderr() || shown == text {
        error.exit()
    }
    let _nowhere_else_to_say_it = std::io::stderr().write_all(shown.as_bytes());
    std::process::exit(error.exit_code())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn secrets_go_and_everything_else_stays() {
        let key = crate::Key::generate().to_pem();
        let body = key.lines().nth(1).unwrap();
        for saved in [key.clone(), key.replace('\n', "\\n"), key.replace('\n', " "), body.to_owned()] {
            let shown = redact(&format!("cannot read {saved}: no such file"));
            assert!(!shown.contains(&body[30..]) && shown.ends_with(": no such file"), "{shown}");
        }
        assert_eq!(redact("\"wss://me:p@ss/w@hub/a\" is wrong"), "\"wss://[hidden]@hub/a\" is wrong");
        assert_eq!(redact("'me:pass@hub' or ws://hub/?t=1"), "'[hidden]@hub' or ws://hub/?[hidden]");
        let cut = format!("yJhbGciOiJIUzI1NiJ9.eyJzdWIiOiJhIn0.{}", "x".repeat(43));
        assert_eq!(redact(&format!("cannot read {cut}: no")), "cannot read [hidden]: no");
        for plain in [
            "cannot read /var/lib/bhub/MIGRATED/key.pem: did you mean that?",
            "k.MIIEQpj8HBSaxxTImWx5JCeuQeRkm5NMpJWZG3hSuFU/echo and g.me@home at [::1]:3030",
        ] {
            assert_eq!(redact(plain), plain);
        }
    }
}
