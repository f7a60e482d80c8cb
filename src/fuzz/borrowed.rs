//! The readers that borrow take only what the scan and ciborium take, and read it as they do.

use super::commands::{self, decoded};
use crate::cbor::Scanner;
use crate::protocol::core_commands::{RelayIndication, RelayRequest, RelayResponse};
use crate::protocol::lists::Failures;
use crate::protocol::mail::{KeepRequest, MailIndication};
use crate::protocol::send::{MessageIndication, SendRequest, SendResponse};
use crate::protocol::{Encoding::Cbor, Status, borrowed, frame_bounds};

pub fn check(input: &[u8]) {
    let frame =
        Scanner::default().scan(input, frame_bounds(1 << 20, 32)).ok().flatten().map(|len| &input[..len]);
    frame.into_iter().for_each(|frame| commands::check(Cbor, frame));
    let status = Status::SUCCESS;

    let mut to = Vec::new();
    if let Some(((id, payload), frame)) = read(input, frame, |rest| borrowed::read_request(rest, &mut to)) {
        assert_eq!(decoded(Cbor, frame), (id, RelayRequest { to, payload: payload.into() }));
    }
    if let Some((id, frame)) = read(input, frame, borrowed::read_success) {
        assert_eq!(decoded(Cbor, frame), (id, RelayResponse { status, failures: Failures::new() }));
    }
    if let Some(((from, payload), frame)) = read(input, frame, borrowed::read_indication) {
        assert_eq!(
            decoded::<RelayIndication>(Cbor, frame).1,
            RelayIndication { from, payload: payload.into() }
        );
    }
    if let Some(((id, reached), frame)) = read(input, frame, borrowed::read_sent) {
        let response = SendResponse { status, reached, failures: Failures::new(), text: String::new() };
        assert_eq!(decoded(Cbor, frame), (id, response));
    }
    if let Some(((id, post), frame)) = read(input, frame, borrowed::read_send) {
        let (slow_id, slow) = decoded::<SendRequest>(Cbor, frame);
        assert_eq!((slow_id, slow.borrow()), (id, post));
    }
    if let Some((arrival, frame)) = read(input, frame, borrowed::read_message) {
        assert_eq!(decoded::<MessageIndication>(Cbor, frame).1.borrow(), arrival);
    }
    if let Some(((id, keep), frame)) = read(input, frame, borrowed::read_keep) {
        let (slow_id, slow) = decoded::<KeepRequest>(Cbor, frame);
        assert_eq!((slow_id, slow.borrow()), (id, keep));
    }
    if let Some((mail, frame)) = read(input, frame, borrowed::read_mail) {
        assert_eq!(decoded::<MailIndication>(Cbor, frame).1.borrow(), mail);
    }
}

/// A reader takes exactly the scanned frame, or nothing.
fn read<'a, T>(
    input: &'a [u8],
    frame: Option<&'a [u8]>,
    reader: impl FnOnce(&mut &'a [u8]) -> Option<T>,
) -> Option<(T, &'a [u8])> {
    let mut rest = input;
    let read = reader(&mut rest).map(|read| (read, frame.unwrap()));
    assert_eq!(input.len() - rest.len(), read.as_ref().map_or(0, |(_, frame)| frame.len()));
    read
}
