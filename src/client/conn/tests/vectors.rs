//! Which frames end a client's connection, against the shared test vectors.

use super::Harness;
use crate::client::error::ErrorKind;
use crate::testing::vectors::{Vector, section};

/// How many bytes a client that is past its hello takes, when they arrive all at once and one by one.
fn dispatch(vector: Vector) -> [Result<usize, ErrorKind>; 2] {
    let cbor = vector.bytes("cbor");
    [cbor.len(), 1].map(|step| {
        let (mut client, mut taken) = (Harness::new(), 0);
        client.dispatcher.has_answered = true;
        for end in (step..=cbor.len()).step_by(step) {
            taken += client.dispatcher.dispatch(&cbor[taken..end]).map_err(|error| error.kind())?;
        }
        Ok(taken)
    })
}

#[test]
fn good_and_unknown_frames_are_taken_whole() {
    for vector in ["frames_from_hub", "frames_accepted", "frames_ignored"].map(section).concat() {
        let closes = vector.0["frame"]["ER"]["end"] == true;
        let expected = if closes { Err(ErrorKind::Disconnected) } else { Ok(vector.bytes("cbor").len()) };
        assert_eq!(dispatch(vector), [expected; 2], "{vector}");
    }
}

#[test]
fn bad_frames_and_those_past_the_limits_end_the_connection() {
    for vector in ["frames_refused", "frames_past_limits"].map(section).concat() {
        assert_eq!(dispatch(vector), [Err(ErrorKind::Protocol); 2], "{vector}");
    }
}
