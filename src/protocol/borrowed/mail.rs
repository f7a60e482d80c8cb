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
        to: fields.text(b"\x63dst")??,
        id: fields.array(b"\x63mid")??,
        flags: Flags(fields.number(b"\x63flg")?.unwrap_or(0)),
        keep: fields.number(b"\x63kep")?,
        after: fields.array(b"\x63aft")?,
        notify: fields.text(b"\x63ntf")?,
        payload: Bytes(fields.bytes(PAYLOAD)??),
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
        sequence: fields.number(b"\x63seq")??,
        key: fields.text(b"\x63key")?.unwrap_or_default(),
        endpoint: fields.text(b"\x63ept")?.unwrap_or_default(),
        group: fields.text(b"\x63grp")?.unwrap_or_default(),
        name: fields.text(b"\x63nam")?.unwrap_or_default(),
        roles: fields.text(b"\x63rol")?.unwrap_or_default(),
        accepted_at: fields.number(b"\x62at")??,
        tries: fields.number(b"\x63try")??,
        flags: Flags(fields.number(b"\x63flg")??),
        id: fields.array(b"\x63mid")??,
        notice: fields.text(b"\x63ntc")?.unwrap_or_default(),
        revision: fields.number(b"\x63rev")?.unwrap_or(0),
        sender_tag: fields.number(b"\x63snd")?.unwrap_or(0),
        seconds_left: fields.number(b"\x63kep")?.unwrap_or(0),
        payload: Bytes(fields.bytes(PAYLOAD)??),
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
