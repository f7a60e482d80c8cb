//! The three relay frames, read and written without allocating.
//!
//! The readers take only whole CBOR frames with the usual keys in the usual order, and give `None`
//! for anything else, which then goes through [`super::Envelope`]. Property tests hold the two equal.

use super::message::{Failures, RelayRequest, RelayResponse};
use super::{ClientId, Encoding, MAX_RELAY_BYTES, MAX_RELAY_RECIPIENTS, Status};
use crate::cbor::{Head, Major};

const UP_TO_ID: &[u8; 13] = b"\xa3\x67bhubver\x01\x62id";
const REQUEST: &[u8; 8] = b"\x62rr\xa2\x63dst";
const RESPONSE: &[u8; 8] = b"\x62RR\xa2\x63sta";
const INDICATION: &[u8; 8] = b"\x62RI\xa2\x63src";
const PAYLOAD: &[u8; 4] = b"\x63msg";
const FAILURES: &[u8; 4] = b"\x63csm";

/// A relay request, as its id and payload. The recipients replace the contents of `to`.
#[inline]
pub(crate) fn read_request<'a>(input: &mut &'a [u8], to: &mut Vec<ClientId>) -> Option<(u32, &'a [u8])> {
    let mut frame = Cursor(input);
    let id = frame.opening(REQUEST)?;
    let count = frame.argument(Major::Array).filter(|&count| count <= MAX_RELAY_RECIPIENTS as u64)?;
    to.clear();
    for _ in 0..count {
        to.push(ClientId::new(frame.argument(Major::Unsigned)?));
    }
    let payload = frame.payload()?;
    *input = frame.0;
    Some((id, payload))
}

/// The id of a relay response that reports no failure.
#[inline]
pub(crate) fn read_success(input: &mut &[u8]) -> Option<u32> {
    let mut frame = Cursor(input);
    let id = frame.opening(RESPONSE)?;
    frame.literal(b"\x00\x63csm\xa0")?;
    *input = frame.0;
    Some(id)
}

/// A relay indication, as its sender and payload.
#[inline]
pub(crate) fn read_indication<'a>(input: &mut &'a [u8]) -> Option<(ClientId, &'a [u8])> {
    let mut frame = Cursor(input);
    frame.opening(INDICATION)?;
    let from = ClientId::new(frame.argument(Major::Unsigned)?);
    let payload = frame.payload()?;
    *input = frame.0;
    Some((from, payload))
}

#[inline]
pub(crate) fn write_request(encoding: Encoding, id: u32, to: &[ClientId], payload: &[u8], out: &mut Vec<u8>) {
    if encoding != Encoding::Cbor {
        return encoding.write(id, &RelayRequest { to: to.to_vec(), payload: payload.to_vec() }, out);
    }
    write_opening(id, REQUEST, out);
    Major::Array.write(to.len() as u64, out);
    for recipient in to {
        Major::Unsigned.write(recipient.get(), out);
    }
    write_payload(payload, out);
}

#[inline]
pub(crate) fn write_response(
    encoding: Encoding,
    id: u32,
    status: Status,
    failures: &Failures,
    out: &mut Vec<u8>,
) {
    if encoding != Encoding::Cbor {
        return encoding.write(id, &RelayResponse { status, failures: failures.clone() }, out);
    }
    write_opening(id, RESPONSE, out);
    Major::Unsigned.write(status.code(), out);
    out.extend_from_slice(FAILURES);
    Major::Map.write(failures.len() as u64, out);
    for (recipient, status) in failures {
        Major::Unsigned.write(recipient.get(), out);
        Major::Unsigned.write(status.code(), out);
    }
}

/// Appends the command alone, for [`Encoding::write_encoded`].
#[inline]
pub(crate) fn encode_indication(from: ClientId, payload: &[u8], out: &mut Vec<u8>) {
    out.extend_from_slice(INDICATION);
    Major::Unsigned.write(from.get(), out);
    write_payload(payload, out);
}

impl Encoding {
    /// Appends a frame around a command that is already in CBOR: its key, and then its value.
    #[inline]
    pub(crate) fn write_encoded(self, id: u32, command: &[u8], out: &mut Vec<u8>) {
        if self != Self::Cbor {
            let mut frame = Vec::new();
            write_opening(id, command, &mut frame);
            return super::transcode::to_json(&frame, out);
        }
        write_opening(id, command, out);
    }
}

#[inline(always)]
fn write_opening(id: u32, command: &[u8], out: &mut Vec<u8>) {
    out.extend_from_slice(UP_TO_ID);
    Major::Unsigned.write(id.into(), out);
    out.extend_from_slice(command);
}

#[inline]
fn write_payload(payload: &[u8], out: &mut Vec<u8>) {
    out.extend_from_slice(PAYLOAD);
    Major::Bytes.write(payload.len() as u64, out);
    out.extend_from_slice(payload);
}

struct Cursor<'a>(&'a [u8]);

impl<'a> Cursor<'a> {
    #[inline]
    fn literal<const N: usize>(&mut self, expected: &[u8; N]) -> Option<()> {
        let (found, rest) = self.0.split_first_chunk()?;
        self.0 = rest;
        (found == expected).then_some(())
    }

    #[inline]
    fn argument(&mut self, major: Major) -> Option<u64> {
        let head = Head::read(self.0).ok()?.filter(|head| head.major == major)?;
        self.0 = self.0.get(head.len..)?;
        head.argument
    }

    /// Everything before the value of the command's first field. Gives the id.
    #[inline]
    fn opening(&mut self, command: &[u8; 8]) -> Option<u32> {
        self.literal(UP_TO_ID)?;
        let id = self.argument(Major::Unsigned)?.try_into().ok()?;
        self.literal(command)?;
        Some(id)
    }

    #[inline]
    fn payload(&mut self) -> Option<&'a [u8]> {
        self.literal(PAYLOAD)?;
        let len = self.argument(Major::Bytes).filter(|&len| len <= MAX_RELAY_BYTES as u64)?;
        self.0.split_off(..len as usize)
    }
}
