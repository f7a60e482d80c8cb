//! Every SQL statement of the store. `schema.sql` describes the tables.

use std::ops::{ControlFlow, RangeInclusive};
use std::path::Path;
use std::time::Duration;

use rusqlite::{Connection, OpenFlags, OptionalExtension, Params, Result, Row, params};

use super::clock::{SavedClock, system_time};
use crate::protocol::KeyId;
use crate::protocol::payload::Bytes;
use crate::protocol::send::{Flags, MessageId};

/// "bhub" in ASCII.
pub(super) const APPLICATION_ID: i32 = 0x6268_7562;
pub(super) const FORMAT_VERSION: i32 = 1;

const PAGE_SIZE: i64 = 4096;

/// A message with this many failures is set aside.
pub(super) const SET_ASIDE: i64 = 10;

pub(super) type MailboxId = i64;

pub(super) struct Tables(Connection);

#[derive(Clone, Copy)]
pub(super) struct State {
    pub(super) secret: [u8; 16],
    pub(super) next_seq: i64,
    pub(super) indexed_seq: i64,
    pub(super) bytes: i64,
    pub(super) clock: SavedClock,
}

pub(super) struct MailboxRow {
    pub(super) id: MailboxId,
    pub(super) owner: KeyId,
    pub(super) endpoint: Box<str>,
    pub(super) last_seen: i64,
    pub(super) messages: i64,
    pub(super) bytes: i64,
    pub(super) set_aside: i64,
    pub(super) next_expiry: i64,
}

#[derive(Clone, Copy)]
pub(super) struct Message<'a> {
    pub(super) expires: i64,
    pub(super) accepted_at: i64,
    pub(super) sender: Option<KeyId>,
    pub(super) id: MessageId,
    pub(super) flags: Flags,
    pub(super) group: Option<&'a str>,
    pub(super) notify: Option<&'a str>,
    pub(super) notice: Option<&'a str>,
    pub(super) payload: &'a [u8],
}

/// The part of an entry that never changes.
#[derive(Clone, Copy)]
pub(super) struct Entry {
    pub(super) seq: i64,
    pub(super) sender_tag: i64,
    pub(super) expires: i64,
    pub(super) cost: i32,
    pub(super) is_shared: bool,
    pub(super) notifies: bool,
}

#[derive(Clone, Copy)]
pub(super) struct Attempts {
    pub(super) tries: i64,
    pub(super) failures: i64,
    pub(super) retry_at: i64,
}

/// What is needed of a message to make its entry.
pub(super) struct Unindexed {
    pub(super) seq: i64,
    pub(super) mailbox: MailboxId,
    pub(super) expires: i64,
    pub(super) sender: Option<KeyId>,
    pub(super) notifies: bool,
    pub(super) is_notice: bool,
    pub(super) len: i64,
}

impl Message<'_> {
    fn checksum(&self) -> u32 {
        let mut crc = crc32fast::Hasher::new();
        self.sender.iter().for_each(|sender| crc.update(sender.hash()));
        crc.update(&self.id.0);
        crc.update(self.payload);
        crc.finalize()
    }
}

fn key_in(row: &Row<'_>, column: usize) -> Result<Option<KeyId>> {
    Ok(row.get::<_, Option<[u8; 32]>>(column)?.map(KeyId::from_hash))
}

impl Tables {
    pub(super) fn create(path: &Path) -> Result<()> {
        let connection = Connection::open(path)?;
        connection.execute_batch(&format!(
            "PRAGMA page_size = {PAGE_SIZE}; PRAGMA auto_vacuum = INCREMENTAL; PRAGMA journal_mode = OFF;
             PRAGMA application_id = {APPLICATION_ID}; PRAGMA user_version = {FORMAT_VERSION}; BEGIN; {} COMMIT;",
            include_str!("schema.sql")
        ))?;
        connection.execute(
            "INSERT INTO state VALUES (?, 1, 0, 0, 0, ?, 0)",
            params![crate::random::random::<16>(), system_time()],
        )?;
        connection.close().map_err(|(_, error)| error)
    }

    pub(super) fn open(path: &Path) -> Result<Self> {
        let connection = Connection::open_with_flags(
            path,
            OpenFlags::SQLITE_OPEN_READ_WRITE | OpenFlags::SQLITE_OPEN_NO_MUTEX,
        )?;
        connection.busy_timeout(Duration::from_secs(1))?;
        connection.set_prepared_statement_cache_capacity(64);
        connection.execute_batch(
            "PRAGMA synchronous = FULL; PRAGMA journal_mode = WAL; PRAGMA cache_size = -8192;
             PRAGMA temp_store = MEMORY; PRAGMA cell_size_check = ON; PRAGMA trusted_schema = OFF;",
        )?;
        let tables = Self(connection);
        // The first read makes the write-ahead log.
        tables.format_version().map(|_| tables)
    }

    /// Writes a consistent copy to an empty file, and gives the number of messages in it.
    pub(super) fn copy(from: &Path, to: &Path) -> Result<i64> {
        let source = Connection::open_with_flags(from, OpenFlags::SQLITE_OPEN_READ_WRITE)?;
        source.execute(
            "VACUUM INTO ?",
            [to.to_str().ok_or_else(|| rusqlite::Error::InvalidPath(to.into()))?],
        )?;
        let copy = Connection::open(to)?;
        // After a restore, an owner's late `kd` must not match a new message.
        copy.execute("UPDATE state SET next_seq = next_seq + (1 << 36)", [])?;
        copy.query_row("SELECT count(*) FROM message", [], |row| row.get(0))
    }

    pub(super) fn format_version(&self) -> Result<i32> {
        self.0.query_row("PRAGMA user_version", [], |row| row.get(0))
    }

    pub(super) fn first_problem(&self) -> Result<Option<String>> {
        let found: String = self.0.query_row("PRAGMA quick_check(1)", [], |row| row.get(0))?;
        Ok((found != "ok").then(|| found.lines().last().unwrap_or_default().to_owned()))
    }

    /// Keeps the write-ahead log to about this many bytes.
    pub(super) fn limit_log(&self, bytes: i64) -> Result<()> {
        self.0.execute_batch(&format!(
            "PRAGMA wal_autocheckpoint = {}; PRAGMA journal_size_limit = {};",
            bytes / PAGE_SIZE,
            2 * bytes
        ))
    }

    /// The bytes of the file that are free, and its length.
    pub(super) fn free_and_total(&self) -> Result<(i64, i64)> {
        let bytes = |pragma| {
            self.0.prepare_cached(pragma)?.query_row([], |row| row.get(0)).map(|pages: i64| pages * PAGE_SIZE)
        };
        Ok((bytes("PRAGMA freelist_count")?, bytes("PRAGMA page_count")?))
    }

    /// Gives up to this many free pages back to the disk. Call it outside a transaction.
    pub(super) fn shrink(&self, pages: usize) -> Result<()> {
        self.each(&format!("PRAGMA incremental_vacuum({pages})"), [], |_| Ok(()))?;
        self.each("PRAGMA wal_checkpoint(PASSIVE)", [], |_| Ok(()))
    }

    fn run(&self, sql: &str, parameters: impl Params) -> Result<()> {
        self.0.prepare_cached(sql)?.execute(parameters).map(drop)
    }

    fn each(
        &self,
        sql: &str,
        parameters: impl Params,
        mut visit: impl FnMut(&Row<'_>) -> Result<()>,
    ) -> Result<()> {
        self.until(sql, parameters, |row| visit(row).map(ControlFlow::Continue))
    }

    fn until(
        &self,
        sql: &str,
        parameters: impl Params,
        mut visit: impl FnMut(&Row<'_>) -> Result<ControlFlow<()>>,
    ) -> Result<()> {
        let mut statement = self.0.prepare_cached(sql)?;
        let mut rows = statement.query(parameters)?;
        while let Some(row) = rows.next()?
            && visit(row)?.is_continue()
        {}
        Ok(())
    }

    pub(super) fn begin(&self) -> Result<()> {
        self.run("BEGIN", [])
    }

    /// Returns once the transaction is on the disk. One that has changed nothing writes nothing.
    pub(super) fn commit(&self) -> Result<()> {
        self.run("COMMIT", [])
    }

    /// After some errors SQLite has rolled back by itself.
    pub(super) fn roll_back(&self) -> Result<()> {
        if self.0.is_autocommit() { Ok(()) } else { self.run("ROLLBACK", []) }
    }

    /// It rises with every row that is changed.
    pub(super) fn changes(&self) -> u64 {
        self.0.total_changes()
    }

    pub(super) fn state(&self) -> Result<State> {
        self.0.query_row("SELECT * FROM state", [], |row| {
            let clock = SavedClock { now: row.get(4)?, system: row.get(5)?, stopped: row.get(6)? };
            Ok(State {
                secret: row.get(0)?,
                next_seq: row.get(1)?,
                indexed_seq: row.get(2)?,
                bytes: row.get(3)?,
                clock,
            })
        })
    }

    pub(super) fn save_state(&self, State { next_seq, indexed_seq, bytes, clock, .. }: &State) -> Result<()> {
        self.run(
            "UPDATE state SET next_seq = ?, indexed_seq = ?, bytes = ?, clock = ?, system_clock = ?, stopped = ?",
            params![next_seq, indexed_seq, bytes, clock.now, clock.system, clock.stopped],
        )
    }

    /// Gives each mailbox, and whether it has a card.
    pub(super) fn mailboxes(&self, mut visit: impl FnMut(MailboxRow, bool)) -> Result<()> {
        self.each(
            "SELECT mailbox.*, EXISTS (SELECT 1 FROM card WHERE card.mailbox = id) FROM mailbox",
            [],
            |row| {
                let mailbox = MailboxRow {
                    id: row.get(0)?,
                    owner: KeyId::from_hash(row.get(1)?),
                    endpoint: row.get(2)?,
                    last_seen: row.get(3)?,
                    messages: row.get(4)?,
                    bytes: row.get(5)?,
                    set_aside: row.get(6)?,
                    next_expiry: row.get(7)?,
                };
                row.get(8).map(|has_card| visit(mailbox, has_card))
            },
        )
    }

    pub(super) fn save_mailbox(&self, row: &MailboxRow) -> Result<()> {
        self.run(
            "INSERT OR REPLACE INTO mailbox VALUES (?, ?, ?, ?, ?, ?, ?, ?)",
            params![
                row.id,
                row.owner.hash(),
                row.endpoint,
                row.last_seen,
                row.messages,
                row.bytes,
                row.set_aside,
                row.next_expiry
            ],
        )
    }

    pub(super) fn delete_mailbox(&self, id: MailboxId) -> Result<()> {
        self.run("DELETE FROM mailbox WHERE id = ?", [id])?;
        self.run("DELETE FROM card WHERE mailbox = ?", [id])
    }

    pub(super) fn card(&self, id: MailboxId) -> Result<Option<Vec<u8>>> {
        self.0
            .prepare_cached("SELECT card FROM card WHERE mailbox = ?")?
            .query_row([id], |row| row.get(0))
            .optional()
    }

    pub(super) fn save_card(&self, id: MailboxId, card: &[u8]) -> Result<()> {
        self.run("INSERT OR REPLACE INTO card VALUES (?, ?)", params![id, card])
    }

    pub(super) fn members(&self, mut visit: impl FnMut(KeyId, Box<str>)) -> Result<()> {
        self.each("SELECT owner, name FROM member", [], |row| {
            let owner = KeyId::from_hash(row.get(0)?);
            row.get(1).map(|group| visit(owner, group))
        })
    }

    pub(super) fn add_member(&self, owner: KeyId, group: &str) -> Result<()> {
        self.run("INSERT OR IGNORE INTO member VALUES (?, ?)", params![owner.hash(), group])
    }

    pub(super) fn delete_member(&self, owner: KeyId, group: &str) -> Result<()> {
        self.run("DELETE FROM member WHERE owner = ? AND name = ?", params![owner.hash(), group])
    }

    pub(super) fn add_message(
        &self,
        seq: i64,
        mailbox: Option<MailboxId>,
        message: &Message<'_>,
    ) -> Result<()> {
        let Message { expires, accepted_at, sender, id, flags, group, notify, notice, payload } = message;
        let sender = sender.as_ref().map(KeyId::hash);
        self.run(
            "INSERT INTO message VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?)",
            params![
                seq,
                mailbox,
                expires,
                accepted_at,
                sender,
                id.0,
                flags.0,
                group,
                notify,
                notice,
                message.checksum(),
                payload
            ],
        )
    }

    /// `None` if the message is missing or damaged.
    pub(super) fn with_message<R>(
        &self,
        seq: i64,
        visit: impl FnOnce(&Message<'_>) -> R,
    ) -> Result<Option<R>> {
        let found = self.0.prepare_cached("SELECT * FROM message WHERE seq = ?")?.query_row([seq], |row| {
            let text = |column| Ok::<_, rusqlite::Error>(row.get_ref(column)?.as_str_or_null()?);
            let message = Message {
                expires: row.get(2)?,
                accepted_at: row.get(3)?,
                sender: key_in(row, 4)?,
                id: Bytes(row.get(5)?),
                flags: Flags(row.get(6)?),
                group: text(7)?,
                notify: text(8)?,
                notice: text(9)?,
                payload: row.get_ref(11)?.as_blob()?,
            };
            Ok((message.checksum() == row.get::<_, u32>(10)?).then(|| visit(&message)))
        });
        match found {
            Err(error)
                if error
                    .sqlite_error_code()
                    .is_none_or(|code| code == rusqlite::ErrorCode::DatabaseCorrupt) =>
            {
                Ok(None)
            }
            found => found,
        }
    }

    pub(super) fn delete_messages(&self, seqs: &RangeInclusive<i64>) -> Result<()> {
        self.run("DELETE FROM message WHERE seq BETWEEN ? AND ?", [seqs.start(), seqs.end()])
    }

    /// Gives the messages after `indexed_seq` that have no entry, in order.
    pub(super) fn unindexed(&self, indexed_seq: i64, mut visit: impl FnMut(Unindexed)) -> Result<()> {
        let sql = "SELECT seq, mailbox, expires, sender, notify NOTNULL, notice NOTNULL, length(payload) FROM message
                   WHERE seq > ? AND mailbox NOTNULL
                   AND NOT EXISTS (SELECT 1 FROM entry WHERE entry.mailbox = message.mailbox AND entry.seq = message.seq)";
        self.each(sql, [indexed_seq], |row| {
            visit(Unindexed {
                seq: row.get(0)?,
                mailbox: row.get(1)?,
                expires: row.get(2)?,
                sender: key_in(row, 3)?,
                notifies: row.get(4)?,
                is_notice: row.get(5)?,
                len: row.get(6)?,
            });
            Ok(())
        })
    }

    pub(super) fn add_copies(&self, seq: i64, copies: i64) -> Result<()> {
        self.run("INSERT INTO shared VALUES (?, ?)", [seq, copies])
    }

    /// True if that was the last.
    pub(super) fn remove_copy(&self, seq: i64) -> Result<bool> {
        self.run("UPDATE shared SET copies = copies - 1 WHERE seq = ?", [seq])?;
        Ok(self.0.prepare_cached("DELETE FROM shared WHERE seq = ? AND copies <= 0")?.execute([seq])? > 0)
    }

    pub(super) fn add_entries(&self, mailbox: MailboxId, entries: &[Entry]) -> Result<()> {
        let mut statement =
            self.0.prepare_cached("INSERT INTO entry VALUES (?, ?, ?, ?, ?, ?, ?, 0, 0, 0)")?;
        entries.iter().try_for_each(|Entry { seq, sender_tag, cost, expires, is_shared, notifies }| {
            statement.execute(params![mailbox, seq, sender_tag, cost, expires, is_shared, notifies]).map(drop)
        })
    }

    /// Gives a mailbox's entries in this range, in order, until `visit` has had enough.
    pub(super) fn entries(
        &self,
        mailbox: MailboxId,
        seqs: RangeInclusive<i64>,
        mut visit: impl FnMut(Entry, Attempts) -> Result<ControlFlow<()>>,
    ) -> Result<()> {
        let sql =
            "SELECT seq, sender_tag, cost, expires, is_shared, notifies, tries, failures, retry_at FROM entry
                   WHERE mailbox = ? AND seq BETWEEN ? AND ? ORDER BY seq";
        self.until(sql, [mailbox, *seqs.start(), *seqs.end()], |row| {
            let entry = Entry {
                seq: row.get(0)?,
                sender_tag: row.get(1)?,
                cost: row.get(2)?,
                expires: row.get(3)?,
                is_shared: row.get(4)?,
                notifies: row.get(5)?,
            };
            visit(entry, Attempts { tries: row.get(6)?, failures: row.get(7)?, retry_at: row.get(8)? })
        })
    }

    pub(super) fn delete_entries(&self, mailbox: MailboxId, seqs: &RangeInclusive<i64>) -> Result<()> {
        self.run(
            "DELETE FROM entry WHERE mailbox = ? AND seq BETWEEN ? AND ?",
            [mailbox, *seqs.start(), *seqs.end()],
        )
    }

    pub(super) fn add_tries(&self, mailbox: MailboxId, seq: i64, tries: i64) -> Result<()> {
        self.run("UPDATE entry SET tries = tries + ? WHERE mailbox = ? AND seq = ?", [tries, mailbox, seq])
    }

    pub(super) fn set_failures(
        &self,
        mailbox: MailboxId,
        seq: i64,
        failures: i64,
        retry_at: i64,
    ) -> Result<()> {
        self.run(
            "UPDATE entry SET failures = ?, retry_at = ? WHERE mailbox = ? AND seq = ?",
            [failures, retry_at, mailbox, seq],
        )
    }

    pub(super) fn add_ids(&self, uptime: i64, ids: &[u8]) -> Result<()> {
        self.run("INSERT INTO recent_ids (uptime, ids) VALUES (?, ?)", params![uptime, ids])
    }

    /// Gives each row's number, uptime and ids, oldest first, until `visit` has had enough.
    pub(super) fn ids(&self, mut visit: impl FnMut(i64, i64, &[u8]) -> ControlFlow<()>) -> Result<()> {
        self.until("SELECT * FROM recent_ids ORDER BY id", [], |row| {
            Ok(visit(row.get(0)?, row.get(1)?, row.get_ref(2)?.as_blob()?))
        })
    }

    pub(super) fn delete_ids_up_to(&self, row: i64) -> Result<()> {
        self.run("DELETE FROM recent_ids WHERE id <= ?", [row])
    }
}
