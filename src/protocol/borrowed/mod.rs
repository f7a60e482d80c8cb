//! The frames that carry messages and their receipts, read and written without allocating.
//!
//! The readers take only whole CBOR frames with the usual keys in the usual order, and give `None`
//! for anything else, which then goes through [`super::Envelope`]. Property tests hold the two equal.

mod cursor;
mod mail;

use super::core_commands::{RelayRequest, RelayResponse};
use super::lists::Failures;
use super::payload::Bytes;
use super::send::{Flags, MessageId, MessageRef, SendRequestRef, SendResponse};
use super::{ClientId, Encoding, MAX_RELAY_BYTES, MAX_RELAY_RECIPIENTS, Status};
use crate::cbor::Major;
pub(crate) use cursor::LONGEST_NAME;
use cursor::{Cursor, FieldWriter, Fields, PAYLOAD, write_opening};
pub(crate) use mail::{encode_mail, read_keep, read_mail, write_keep};

const REQUEST: &[u8; 8] = b"\x62rr\xa2\x63dst";
const RESPONSE: &[u8; 8] = b"\x62RR\xa2\x63sta";
const INDICATION: &[u8; 8] = b"\x62RI\xa2\x63src";
const MESSAGE: &[u8; 3] = b"\x62MI";
const SENT: &[u8; 13] = b"\x62MS\xa2\x63sta\x00\x63cnt";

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
    let payload = relay_payload(&mut frame)?;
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
    let payload = relay_payload(&mut frame)?;
    *input = frame.0;
    Some((from, payload))
}

#[inline]
fn relay_payload<'a>(frame: &mut Cursor<'a>) -> Option<&'a [u8]> {
    frame.literal(PAYLOAD)?;
    frame.bytes().filter(|payload| payload.len() <= MAX_RELAY_BYTES)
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
            let _only_a_faulty_hub_sends_what_json_cannot_hold = self.write_cbor(&frame, out);
            return;
        }
        write_opening(id, command, out);
    }
}

#[inline]
fn write_payload(payload: &[u8], out: &mut Vec<u8>) {
    out.extend_from_slice(PAYLOAD);
    Major::Bytes.write(payload.len() as u64, out);
    out.extend_from_slice(payload);
}

/// An addressed message on its way to the hub, and the id of its request.
#[inline(always)]
pub(crate) fn read_send<'a>(input: &mut &'a [u8]) -> Option<(u32, SendRequestRef<'a>)> {
    let (id, send, mut fields) = read_send_start(input)?;
    let payload = Bytes(fields.bytes(PAYLOAD)??);
    *input = fields.end()?;
    Some((id, SendRequestRef { payload, ..send }))
}

/// A message without its payload, which need not have arrived, and the length of that payload.
pub(crate) fn peek_send(input: &[u8]) -> Option<(SendRequestRef<'_>, usize)> {
    let (_, send, fields) = read_send_start(input)?;
    Some((send, fields.payload_len()?))
}

#[inline(always)]
fn read_send_start(input: &[u8]) -> Option<(u32, SendRequestRef<'_>, Fields<'_>)> {
    let mut frame = Cursor(input);
    let id = frame.opening(b"\x62ms")?;
    let mut fields = frame.fields()?;
    let send = SendRequestRef {
        to: fields.text(b"\x63dst")??,
        id: fields.array(b"\x63mid")?.unwrap_or_default(),
        flags: Flags(fields.number(b"\x63flg")?.unwrap_or(0)),
        wait: fields.number(b"\x63wai")?.unwrap_or(0),
        skips_stalled: fields.flag(b"\x63skp")?,
        ttl: fields.number(b"\x63ttl")?.unwrap_or(0),
        card: fields.array(b"\x63crd")?,
        return_to: fields.text(b"\x63ret")?.unwrap_or_default(),
        is_lazy: fields.flag(b"\x63laz")?,
        payload: Bytes(b""),
    };
    Some((id, send, fields))
}

/// The key of the command in a frame, of which no more than the start need have arrived.
pub(crate) fn peek_command(input: &[u8]) -> Option<[u8; 2]> {
    let mut frame = Cursor(input);
    frame.opening(b"\x62")?;
    frame.0.first_chunk().copied()
}

/// The length of the payload in a relay or a message from the hub, given as the command alone.
pub(crate) fn payload_len(mut command: &[u8]) -> Option<usize> {
    let mut relay = Cursor(command);
    if relay.literal(INDICATION).is_some() {
        relay.argument(Major::Unsigned)?;
        return relay_payload(&mut relay).map(<[u8]>::len);
    }
    decode_message(&mut command).map(|message| message.payload.0.len())
}

/// The id of a send response that reports no failure, and how many it says were reached.
#[inline]
pub(crate) fn read_sent(input: &mut &[u8]) -> Option<(u32, u64)> {
    let mut frame = Cursor(input);
    let sent = (frame.opening(SENT)?, frame.number()?);
    *input = frame.0;
    Some(sent)
}

/// An addressed message on its way from the hub.
#[inline]
pub(crate) fn read_message<'a>(input: &mut &'a [u8]) -> Option<MessageRef<'a>> {
    let mut frame = Cursor(input);
    frame.opening(b"")?;
    let message = decode_message(&mut frame.0)?;
    *input = frame.0;
    Some(message)
}

/// Like [`read_message`], for the command alone.
#[inline]
pub(crate) fn decode_message<'a>(input: &mut &'a [u8]) -> Option<MessageRef<'a>> {
    let mut command = Cursor(input);
    command.literal(MESSAGE)?;
    let mut fields = command.fields()?;
    let message = MessageRef {
        from: ClientId::new(fields.number(b"\x63src")??),
        key: fields.text(b"\x63key")?.unwrap_or_default(),
        return_to: fields.text(b"\x63ret")?.unwrap_or_default(),
        group: fields.text(b"\x63grp")?.unwrap_or_default(),
        endpoint: fields.text(b"\x63ept")?.unwrap_or_default(),
        ttl: fields.number(b"\x63ttl")?.unwrap_or(0),
        flags: Flags(fields.number(b"\x63flg")??),
        id: fields.array(b"\x63mid")?.unwrap_or_default(),
        payload: Bytes(fields.bytes(PAYLOAD)??),
    };
    *input = fields.end()?;
    Some(message)
}

#[inline]
pub(crate) fn write_send(encoding: Encoding, id: u32, send: &SendRequestRef<'_>, out: &mut Vec<u8>) {
    if encoding != Encoding::Cbor {
        return encoding.write(id, send, out);
    }
    write_opening(id, b"\x62ms", out);
    let mut fields = FieldWriter::new(out);
    fields.string(b"\x63dst", Major::Text, send.to.as_bytes());
    if send.id != Bytes::default() {
        fields.string(b"\x63mid", Major::Bytes, &send.id.0);
    }
    fields.number(b"\x63flg", send.flags.0.into());
    fields.unless_zero(b"\x63wai", send.wait);
    fields.if_true(b"\x63skp", send.skips_stalled);
    fields.unless_zero(b"\x63ttl", send.ttl);
    send.card.iter().for_each(|card| fields.string(b"\x63crd", Major::Bytes, &card.0));
    fields.unless_empty(b"\x63ret", send.return_to);
    fields.if_true(b"\x63laz", send.is_lazy);
    fields.string(PAYLOAD, Major::Bytes, send.payload.0);
}

#[inline(always)]
pub(crate) fn write_sent(encoding: Encoding, id: u32, response: &SendResponse, out: &mut Vec<u8>) {
    if encoding != Encoding::Cbor || response.status != Status::SUCCESS || !response.failures.is_empty() {
        return encoding.write(id, response, out);
    }
    write_opening(id, SENT, out);
    Major::Unsigned.write(response.reached, out);
}

/// Appends the command alone, for [`Encoding::write_encoded`].
pub(crate) fn encode_message(message: &MessageRef<'_>, out: &mut Vec<u8>) {
    let start = out.len();
    encode_message_start(message, out);
    encode_message_end(start, message.id, message.payload.0, out);
}

/// Appends all but the id and the payload, so that messages which differ only in those can share the bytes.
#[inline]
pub(crate) fn encode_message_start(message: &MessageRef<'_>, out: &mut Vec<u8>) {
    out.extend_from_slice(MESSAGE);
    let mut fields = FieldWriter::new(out);
    fields.number(b"\x63src", message.from.get());
    fields.unless_empty(b"\x63key", message.key);
    fields.unless_empty(b"\x63ret", message.return_to);
    fields.unless_empty(b"\x63grp", message.group);
    fields.unless_empty(b"\x63ept", message.endpoint);
    fields.unless_zero(b"\x63ttl", message.ttl);
    fields.number(b"\x63flg", message.flags.0.into());
}

/// Completes the message whose first bytes [`encode_message_start`] has written at `start`.
#[inline(always)]
pub(crate) fn encode_message_end(start: usize, id: MessageId, payload: &[u8], out: &mut Vec<u8>) {
    let mut fields = FieldWriter::resume(out, start + MESSAGE.len());
    if id != Bytes::default() {
        fields.string(b"\x63mid", Major::Bytes, &id.0);
    }
    fields.string(PAYLOAD, Major::Bytes, payload);
}
