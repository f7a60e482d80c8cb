//! The frames that carry kept messages to the hub, and mail from it.

use super::cursor::{Cursor, FieldWriter, PAYLOAD, write_opening};
use crate::cbor::Major;
use crate::protocol::Encoding;
use crate::protocol::mail::{KeepRequestRef, MailRef};
use crate::protocol::payload::Bytes;
use crate::protocol::send::Flags;

/// A message that is to be kept, and the id of its request.
#[inline]
pub(crate) fn read_keep<'a>(input: &mut &'a [u8]) -> Option<(u32, KeepRequestRef<'a>)> {
    let mut frame = Cursor(input);
    let id = frame.opening(b"\x62ks")?;
    let mut fields = frame.fields()?;
    let keep = KeepRequestRef {
        to: fields.next(b"\x63dst", Cursor::text)??,
        id: fields.next(b"\x63mid", Cursor::array)??,
        flags: Flags(fields.next(b"\x63flg", Cursor::number)?.unwrap_or(0)),
        keep: fields.next(b"\x63kep", Cursor::number)?,
        after: fields.next(b"\x63aft", Cursor::array)?,
        notify: fields.next(b"\x63ntf", Cursor::text)?,
        payload: Bytes(fields.next(PAYLOAD, Cursor::bytes)??),
    };
    *input = fields.end()?;
    Some((id, keep))
}

pub(crate) fn write_keep(encoding: Encoding, id: u32, keep: &KeepRequestRef<'_>, out: &mut Vec<u8>) {
    if encoding != Encoding::Cbor {
        return encoding.write(id, keep, out);
    }
    write_opening(id, b"\x62ks", out);
    let mut fields = FieldWriter::new(out);
    fields.string(b"\x63dst", Major::Text, keep.to.as_bytes());
    fields.string(b"\x63mid", Major::Bytes, &keep.id.0);
    fields.number(b"\x63flg", keep.flags.0.into());
    keep.keep.into_iter().for_each(|seconds| fields.number(b"\x63kep", seconds));
    keep.after.iter().for_each(|earlier| fields.string(b"\x63aft", Major::Bytes, &earlier.0));
    keep.notify.iter().for_each(|endpoint| fields.string(b"\x63ntf", Major::Text, endpoint.as_bytes()));
    fields.string(PAYLOAD, Major::Bytes, keep.payload.0);
}

#[inline]
pub(crate) fn read_mail<'a>(input: &mut &'a [u8]) -> Option<MailRef<'a>> {
    let mut frame = Cursor(input);
    frame.opening(b"\x62KI")?;
    let mut fields = frame.fields()?;
    let mail = MailRef {
        sequence: fields.next(b"\x63seq", Cursor::number)??,
        key: fields.next(b"\x63key", Cursor::text)?.unwrap_or_default(),
        endpoint: fields.next(b"\x63ept", Cursor::text)?.unwrap_or_default(),
        group: fields.next(b"\x63grp", Cursor::text)?.unwrap_or_default(),
        name: fields.next(b"\x63nam", Cursor::text)?.unwrap_or_default(),
        roles: fields.next(b"\x63rol", Cursor::text)?.unwrap_or_default(),
        accepted_at: fields.next(b"\x62at", Cursor::number)??,
        tries: fields.next(b"\x63try", Cursor::number)??,
        flags: Flags(fields.next(b"\x63flg", Cursor::number)??),
        id: fields.next(b"\x63mid", Cursor::array)??,
        notice: fields.next(b"\x63ntc", Cursor::text)?.unwrap_or_default(),
        revision: fields.next(b"\x63rev", Cursor::number)?.unwrap_or(0),
        sender_tag: fields.next(b"\x63snd", Cursor::number)?.unwrap_or(0),
        seconds_left: fields.next(b"\x63kep", Cursor::number)?.unwrap_or(0),
        payload: Bytes(fields.next(PAYLOAD, Cursor::bytes)??),
    };
    *input = fields.end()?;
    Some(mail)
}

/// Appends the command alone, for [`Encoding::write_encoded`].
#[inline]
pub(crate) fn encode_mail(mail: &MailRef<'_>, out: &mut Vec<u8>) {
    out.extend_from_slice(b"\x62KI");
    let mut fields = FieldWriter::new(out);
    fields.number(b"\x63seq", mail.sequence);
    fields.unless_empty(b"\x63key", mail.key);
    fields.unless_empty(b"\x63ept", mail.endpoint);
    fields.unless_empty(b"\x63grp", mail.group);
    fields.unless_empty(b"\x63nam", mail.name);
    fields.unless_empty(b"\x63rol", mail.roles);
    fields.number(b"\x62at", mail.accepted_at);
    fields.number(b"\x63try", mail.tries.into());
    fields.number(b"\x63flg", mail.flags.0.into());
    fields.string(b"\x63mid", Major::Bytes, &mail.id.0);
    fields.unless_empty(b"\x63ntc", mail.notice);
    fields.unless_zero(b"\x63rev", mail.revision);
    fields.unless_zero(b"\x63snd", mail.sender_tag);
    fields.unless_zero(b"\x63kep", mail.seconds_left);
    fields.string(PAYLOAD, Major::Bytes, mail.payload.0);
}
