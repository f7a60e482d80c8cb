//! Lines of JSON are framed and read as serde_json has them, and CBOR converts to JSON that it takes.

use serde::de::IgnoredAny;

use super::{BOUNDS, commands};
use crate::cbor::Sequence;
use crate::protocol::{Encoding, Envelope, Framer};

pub fn check(input: &[u8]) {
    let line = [input, b"\n"].concat();
    let whole = Framer::new(Encoding::Json).scan(&line, BOUNDS);
    let mut framer = Framer::new(Encoding::Json);
    // Byte by byte, a frame ends before its line ending has come.
    let trickled =
        (0..=line.len()).map(|len| framer.scan(&line[..len], BOUNDS)).find(|step| *step != Ok(None));
    let content =
        |scanned: Result<Option<usize>, _>| scanned.map(|len| len.map(|len| line[..len].trim_ascii_end()));
    assert_eq!(content(trickled.unwrap()), content(whole.clone()));
    if let Ok(Some(len)) = whole {
        assert!(!line[..len - 1].contains(&b'\n'));
        commands::check(Encoding::Json, &line[..len]);
        if let Ok(Some(_)) = Envelope::open(Encoding::Json, &line[..len]) {
            serde_json::from_slice::<IgnoredAny>(&line[..len]).unwrap();
        }
    }

    for item in Sequence::new(input).map_while(Result::ok) {
        if let Ok(json) = item.to_json() {
            serde_json::from_str::<IgnoredAny>(&json).unwrap();
            assert!(!json.contains(char::is_control));
        }
    }
}
