//! The table of messages. A row holds several, since SQLite takes longer over a row than the hub over a message.
//! `schema.sql` describes the records in a row.

use std::ops::ControlFlow::Continue;

use rusqlite::{ErrorCode, Result, params};

use super::rows::{MailboxId, Message};
use super::tables::Tables;
use crate::protocol::KeyId;
use crate::protocol::payload::Bytes;
use crate::protocol::send::Flags;

/// The most bytes in a row of several messages. Removing one rewrites its row, so a row is long only if all its
/// messages are for one mailbox, whose owner is likely to mark them together.
const SHORT_ROW: usize = 1 << 10;
const LONG_ROW: usize = 32 << 10;

/// The mailbox in the record of a message to a group.
pub(super) const NO_MAILBOX: MailboxId = 0;

/// One message as it is stored.
#[derive(Clone, Copy)]
pub(super) struct Record<'a> {
    pub(super) seq: i64,
    pub(super) mailbox: MailboxId,
    bytes: &'a [u8],
}

fn take<const N: usize>(input: &mut &[u8]) -> Option<[u8; N]> {
    input.split_off(..N)?.try_into().ok()
}

/// Text after its length plus one, or `Some(None)` for a length of zero.
fn take_text<'a>(input: &mut &'a [u8]) -> Option<Option<&'a str>> {
    match take(input)? {
        [0] => Some(None),
        [len] => str::from_utf8(input.split_off(..usize::from(len) - 1)?).ok().map(Some),
    }
}

fn take_long_text<'a>(input: &mut &'a [u8]) -> Option<&'a str> {
    let len = u16::from_be_bytes(take(input)?);
    str::from_utf8(input.split_off(..len.into())?).ok()
}

impl<'a> Record<'a> {
    /// `None` at the end of the row, or where it is damaged.
    fn take(row: &mut &'a [u8]) -> Option<Self> {
        let bytes = row.get(..u32::from_be_bytes(*row.first_chunk()?) as usize)?;
        let mut fields = bytes.get(8..)?;
        let (seq, mailbox) = (i64::from_be_bytes(take(&mut fields)?), i64::from_be_bytes(take(&mut fields)?));
        *row = &row[bytes.len()..];
        Some(Self { seq, mailbox, bytes })
    }

    fn is_whole(&self) -> bool {
        self.bytes[4..8] == crc32fast::hash(&self.bytes[8..]).to_be_bytes()
    }

    /// This does not look at the checksum.
    pub(super) fn message(&self) -> Option<Message<'a>> {
        let fields = &mut &self.bytes[24..];
        let (expires, accepted_at) = (i64::from_be_bytes(take(fields)?), i64::from_be_bytes(take(fields)?));
        let (id, [flags, kind]) = (Bytes(take(fields)?), take(fields)?);
        let hash = if kind == 0 { None } else { Some(KeyId::from_hash(take(fields)?)) };
        Some(Message {
            expires,
            accepted_at,
            id,
            flags: Flags(flags),
            sender: hash.filter(|_| kind == 1),
            bearer: hash.filter(|_| kind == 2),
            group: take_text(fields)?,
            notify: take_text(fields)?,
            notice: take_text(fields)?,
            name: take_long_text(fields)?,
            roles: take_long_text(fields)?,
            payload: fields,
        })
    }
}

/// Gathers new messages into a row.
#[derive(Default)]
pub(super) struct MessageWriter {
    row: Vec<u8>,
    count: i64,
    last_seq: i64,
    /// `None` if the row has messages for several mailboxes.
    only_for: Option<MailboxId>,
}

impl MessageWriter {
    pub(super) fn add(
        &mut self,
        tables: &Tables,
        seq: i64,
        mailbox: MailboxId,
        message: &Message<'_>,
    ) -> Result<()> {
        let Message {
            expires,
            accepted_at,
            sender,
            bearer,
            name,
            roles,
            id,
            flags,
            group,
            notify,
            notice,
            payload,
        } = *message;
        if self.row.len() + payload.len() > if self.only_for == Some(mailbox) { LONG_ROW } else { SHORT_ROW }
        {
            self.flush(tables)?;
        }
        self.only_for = (self.count == 0 || self.only_for == Some(mailbox)).then_some(mailbox);
        (self.count, self.last_seq) = (self.count + 1, seq);
        let (start, row) = (self.row.len(), &mut self.row);
        row.extend_from_slice([0, seq, mailbox, expires, accepted_at].map(i64::to_be_bytes).as_flattened());
        row.extend_from_slice(&id.0);
        row.extend_from_slice(&[flags.0, sender.map(|_| 1).or(bearer.map(|_| 2)).unwrap_or(0)]);
        sender.or(bearer).iter().for_each(|key| row.extend_from_slice(key.hash()));
        for text in [group, notify, notice] {
            // Names are checked, and none is longer than 128 bytes.
            row.push(text.map_or(0, |text| text.len() as u8 + 1));
            row.extend_from_slice(text.unwrap_or_default().as_bytes());
        }
        for text in [name, roles] {
            row.extend_from_slice(&(text.len() as u16).to_be_bytes());
            row.extend_from_slice(text.as_bytes());
        }
        row.extend_from_slice(payload);
        let head = [(row.len() - start) as u32, crc32fast::hash(&row[start + 8..])];
        row[start..start + 8].copy_from_slice(head.map(u32::to_be_bytes).as_flattened());
        Ok(())
    }

    /// Call this before the table is read or changed.
    pub(super) fn flush(&mut self, tables: &Tables) -> Result<()> {
        if self.count > 0 {
            tables
                .run("INSERT INTO message VALUES (?, ?, ?)", params![self.last_seq, self.count, self.row])?;
            self.row.clear();
            self.count = 0;
        }
        Ok(())
    }
}

/// Reads messages, fastest in the order of their numbers. It must not outlast a change of the table.
#[derive(Default)]
pub(super) struct MessageReader {
    row: Vec<u8>,
    /// Where the record after the last one that was read starts.
    next: usize,
}

/// Copies the row that would hold this message, and gives its key.
fn read_row(tables: &Tables, seq: i64, row: &mut Vec<u8>) -> Result<Option<i64>> {
    tables.read_packed(
        "SELECT last_seq, records FROM message WHERE last_seq >= ? ORDER BY 1 LIMIT 1",
        [seq],
        row,
    )
}

impl MessageReader {
    /// `None` if the message is missing or damaged.
    pub(super) fn read(&mut self, tables: &Tables, seq: i64) -> Result<Option<Message<'_>>> {
        let mut start = self.find(seq);
        if start.is_none() {
            self.next = 0;
            match read_row(tables, seq, &mut self.row) {
                Err(error)
                    if error.sqlite_error_code().is_some_and(|code| code != ErrorCode::DatabaseCorrupt) =>
                {
                    return Err(error);
                }
                _ => start = self.find(seq),
            }
        }
        let record = start.and_then(|start| Record::take(&mut &self.row[start..]));
        Ok(record.filter(Record::is_whole).and_then(|record| record.message()))
    }

    /// Where in the rest of the row its record starts.
    fn find(&mut self, seq: i64) -> Option<usize> {
        loop {
            let (start, record) = (self.next, Record::take(&mut &self.row[self.next..])?);
            self.next += record.bytes.len();
            if record.seq == seq {
                return Some(start);
            }
        }
    }
}

/// `seqs` is in ascending order.
pub(super) fn delete(tables: &Tables, mut seqs: &[i64]) -> Result<()> {
    let (mut row, mut rest) = (Vec::new(), Vec::new());
    while let Some(&first) = seqs.first() {
        let Some(last_seq) = read_row(tables, first, &mut row)? else { break };
        let here;
        (here, seqs) = seqs.split_at(seqs.partition_point(|&seq| seq <= last_seq).max(1));
        let (mut records, mut count) = (&row[..], 0);
        rest.clear();
        for record in std::iter::from_fn(|| Record::take(&mut records)) {
            if here.binary_search(&record.seq).is_err() {
                rest.extend_from_slice(record.bytes);
                count += 1;
            }
        }
        if count == 0 {
            tables.run("DELETE FROM message WHERE last_seq = ?", [last_seq])?;
        } else {
            tables.run(
                "UPDATE message SET count = ?, records = ? WHERE last_seq = ?",
                params![count, rest, last_seq],
            )?;
        }
    }
    Ok(())
}

/// Gives the records of the rows that have messages after this one, in order, and then how many were unreadable.
pub(super) fn each_after(tables: &Tables, seq: i64, mut visit: impl FnMut(Record<'_>)) -> Result<i64> {
    let mut unreadable = 0;
    tables.until(
        "SELECT count, records FROM message WHERE last_seq > ? ORDER BY last_seq",
        [seq],
        |row| {
            let mut records = row.get_ref(1)?.as_blob()?;
            let read = std::iter::from_fn(|| Record::take(&mut records)).map(&mut visit).count();
            unreadable += (row.get::<_, i64>(0)? - read as i64).max(0);
            Ok(Continue(()))
        },
    )?;
    Ok(unreadable)
}
