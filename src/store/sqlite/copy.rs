//! Copies the file for a backup. From a damaged one it copies what can be read.

use std::path::Path;

use rusqlite::config::DbConfig;
use rusqlite::{Connection, Error, ErrorCode, OpenFlags, OptionalExtension, Result, params};

use super::tables::{SEQ_AFTER_RESTORE, Tables};

/// Past a damaged page, this many numbers are tried one by one, and then in growing steps.
const SINGLE_STEPS: i64 = 100_000;

fn is_damage(error: &Error) -> bool {
    error.sqlite_error_code() == Some(ErrorCode::DatabaseCorrupt)
}

/// Writes a consistent copy to an empty file. Gives the number of messages in it, and whether the source was damaged.
///
/// A source that `has_log` keeps it, since on a full disk the hub needs its space to start.
pub(super) fn copy(from: &Path, to: &Path, has_log: bool) -> Result<(i64, bool)> {
    let source = Connection::open_with_flags(from, OpenFlags::SQLITE_OPEN_READ_WRITE)?;
    source.set_db_config(DbConfig::SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, has_log)?;
    let is_damaged =
        match source.execute("VACUUM INTO ?", [to.to_str().ok_or_else(|| Error::InvalidPath(to.into()))?]) {
            Err(error) if is_damage(&error) => salvage(&source, to).map(|()| true)?,
            copied => copied.map(|_| false)?,
        };
    let copy = Connection::open(to)?;
    copy.execute("UPDATE state SET next_seq = next_seq + ?", [SEQ_AFTER_RESTORE])?;
    Ok((copy.query_row("SELECT coalesce(sum(count), 0) FROM message", [], |row| row.get(0))?, is_damaged))
}

/// Leaves out the messages that cannot be read, which a hub then sets aside. Damage in any other table is an error.
fn salvage(source: &Connection, to: &Path) -> Result<()> {
    std::fs::File::create(to).map_err(|_| Error::InvalidPath(to.into()))?;
    Tables::create(to)?;
    let copy = Connection::open(to)?;
    copy.execute_batch("PRAGMA journal_mode = OFF; BEGIN; DELETE FROM state;")?;
    source.execute_batch("BEGIN")?;
    let mut names =
        copy.prepare("SELECT name FROM sqlite_schema WHERE type = 'table' AND name != 'message'")?;
    for table in names.query_map([], |row| row.get(0))?.collect::<Result<Vec<String>>>()? {
        let mut select = source.prepare(&format!("SELECT * FROM {table}"))?;
        let columns = select.column_count();
        let mut insert =
            copy.prepare(&format!("INSERT INTO {table} VALUES ({})", vec!["?"; columns].join(",")))?;
        let mut rows = select.query([])?;
        while let Some(row) = rows.next()? {
            let values = (0..columns)
                .map(|column| row.get(column))
                .collect::<Result<Vec<rusqlite::types::Value>>>()?;
            insert.execute(rusqlite::params_from_iter(values))?;
        }
    }
    let end: i64 = source.query_row("SELECT next_seq FROM state", [], |row| row.get(0))?;
    let mut select = source.prepare("SELECT * FROM message WHERE last_seq >= ? ORDER BY 1 LIMIT 1")?;
    let mut insert = copy.prepare("INSERT OR IGNORE INTO message VALUES (?, ?, ?)")?;
    let (mut next, mut misses) = (0_i64, 0);
    while next < end {
        match select.query_row([next], |row| <(i64, i64, Vec<u8>)>::try_from(row)).optional() {
            Ok(None) => break,
            Ok(Some((last_seq, count, records))) if last_seq < end => {
                insert.execute(params![last_seq, count, records])?;
                (next, misses) = (next.max(last_seq) + 1, 0);
            }
            Err(error) if error.sqlite_error_code().is_some() && !is_damage(&error) => return Err(error),
            _ => {
                (next, misses) =
                    (next.saturating_add(1 << ((misses - SINGLE_STEPS).max(0) / 1000).min(62)), misses + 1)
            }
        }
    }
    copy.execute_batch("COMMIT")
}
