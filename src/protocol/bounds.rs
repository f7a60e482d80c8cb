//! How long the hub's frames can be, so that a client need not take its word for them.

use super::lists::MOST_LISTED;
use super::{Encoding, borrowed, frame_bounds};
use crate::cbor::Bounds;

/// The largest payload that a hub can be set to carry.
pub(crate) const LARGEST_PAYLOAD: usize = 64 << 20;

const NESTING: usize = 32;

/// For all that a hub sends before it has answered the hello.
pub(crate) const BEFORE_HELLO: Bounds = frame_bounds(0, NESTING);

/// The bounds on the frame from the hub that `input` starts with, of which little need have come.
pub(crate) fn for_frame(encoding: Encoding, input: &[u8]) -> Bounds {
    let (command, is_json) = match encoding {
        Encoding::Cbor => (borrowed::peek_command(input), false),
        Encoding::Json => (peek_json_command(input), true),
    };
    let content = match command.as_ref() {
        Some(b"MI" | b"KI") if is_json => LARGEST_PAYLOAD / 3 * 4,
        Some(b"MI" | b"KI") => LARGEST_PAYLOAD,
        Some(b"LR" | b"MS") => MOST_LISTED * if is_json { 22 } else { 10 },
        Some(b"PR") => 96 << 20,
        // A page of members fits, as does whatever a later release adds to the other commands.
        _ => 1 << 20,
    };
    frame_bounds(content, NESTING)
}

fn peek_json_command(input: &[u8]) -> Option<[u8; 2]> {
    let id = input.strip_prefix(b"{\"bhubver\":1,\"id\":")?;
    match id.get(id.iter().take(11).position(|byte| !byte.is_ascii_digit())?..)? {
        &[b',', b'"', first, second, b'"', ..] => Some([first, second]),
        _ => None,
    }
}
