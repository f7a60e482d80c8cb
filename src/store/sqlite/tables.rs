//! The connection to the file, and the statements for its small tables. `messages` and `entries` have the rest.

use std::ops::ControlFlow;
use std::path::Path;

use std::time::Duration;

use rusqlite::config::DbConfig;
use rusqlite::{Connection, OpenFlags, OptionalExtension, Params, Result, Row, params};

use super::clock::SavedClock;
use super::rows::{MailboxRow, State};
use crate::protocol::KeyId;
use crate::store::message::MailboxId;
use crate::store::time::system_time;

/// "bhub" in ASCII.
pub(super) const APPLICATION_ID: i32 = 0x6268_7562;
pub(super) const FORMAT_VERSION: i32 = 1;

/// A backup numbers its next message this much later, so that after a restore an owner's late `kd` matches no new
/// message.
pub(super) const SEQ_AFTER_RESTORE: i64 = 1 << 36;

pub(super) const PAGE_SIZE: i64 = 8192;

pub(super) struct Tables(Connection);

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

    /// For a file from anywhere.
    pub(super) fn open_to_read(path: &Path) -> Result<Self> {
        let connection = Connection::open_with_flags(path, OpenFlags::SQLITE_OPEN_READ_ONLY)?;
        connection.execute_batch("PRAGMA cell_size_check = ON; PRAGMA trusted_schema = OFF;")?;
        Ok(Self(connection))
    }

    /// Begins a transaction with no journal, for a new file that is thrown away if that fails.
    pub(super) fn open_to_fill(path: &Path) -> Result<Self> {
        let connection = Connection::open(path)?;
        connection.execute_batch("PRAGMA journal_mode = OFF; BEGIN;")?;
        Ok(Self(connection))
    }

    pub(super) fn is_of_mail(&self) -> Result<bool> {
        self.0.query_row("PRAGMA application_id", [], |row| row.get(0).map(|id: i32| id == APPLICATION_ID))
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
        self.checkpoint()
    }

    /// Has at least this many bytes of the file be free pages. Call it outside a transaction.
    pub(super) fn make_free_pages(&self, bytes: i64) -> Result<()> {
        // Without `secure_delete` SQLite would not write those pages, and the disk would not allocate them.
        let made = self.0.execute_batch(&format!(
            "PRAGMA secure_delete = ON; BEGIN; CREATE TABLE spare AS SELECT zeroblob({bytes}); DROP TABLE spare; COMMIT;"
        ));
        made.and(self.roll_back()).and(self.0.execute_batch("PRAGMA secure_delete = OFF"))
    }

    /// Moves the write-ahead log into the file, so that the next transaction writes the log from its start.
    pub(super) fn checkpoint(&self) -> Result<()> {
        self.each("PRAGMA wal_checkpoint(PASSIVE)", [], |_| Ok(()))
    }

    /// Has closing leave the file and its log as they are.
    pub(super) fn keep_log(&self) -> Result<()> {
        self.0.set_db_config(DbConfig::SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, true).map(drop)
    }

    pub(super) fn run(&self, sql: &str, parameters: impl Params) -> Result<()> {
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

    pub(super) fn until(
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

    /// Copies the first row that a query gives, of a number and a blob, and gives the number.
    pub(super) fn read_packed(
        &self,
        sql: &str,
        parameters: impl Params,
        into: &mut Vec<u8>,
    ) -> Result<Option<i64>> {
        into.clear();
        let copy = |row: &Row<'_>| {
            into.extend_from_slice(row.get_ref(1)?.as_blob()?);
            row.get(0)
        };
        self.0.prepare_cached(sql)?.query_row(parameters, copy).optional()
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
                    roles: row.get(8)?,
                    has_token: row.get(9)?,
                };
                row.get(10).map(|has_card| visit(mailbox, has_card))
            },
        )
    }

    pub(super) fn save_mailbox(&self, row: &MailboxRow) -> Result<()> {
        self.run(
            "INSERT OR REPLACE INTO mailbox VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?)",
            params![
                row.id,
                row.owner.hash(),
                row.endpoint,
                row.last_seen,
                row.messages,
                row.bytes,
                row.set_aside,
                row.next_expiry,
                row.roles,
                row.has_token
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

    pub(super) fn add_copies(&self, seq: i64, copies: i64) -> Result<()> {
        self.run("INSERT INTO shared VALUES (?, ?)", [seq, copies])
    }

    /// True if that was the last.
    pub(super) fn remove_copy(&self, seq: i64) -> Result<bool> {
        self.run("UPDATE shared SET copies = copies - 1 WHERE seq = ?", [seq])?;
        Ok(self.0.prepare_cached("DELETE FROM shared WHERE seq = ? AND copies <= 0")?.execute([seq])? > 0)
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
