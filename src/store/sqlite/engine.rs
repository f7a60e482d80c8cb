//! The state that a transaction works on. `accept`, `owners`, `remove` and `upkeep` have its operations.
//!
//! An operation changes the file and the memory together. If the transaction then fails, the memory is loaded
//! again from the file. Whatever others can see, such as an answer or a log line, waits for the commit.

use std::collections::VecDeque;
use std::sync::Arc;

use foldhash::HashSet;
use rusqlite::Result;

use super::clock::Clock;
use super::disk::Disk;
use super::mailboxes::{Mailbox, Mailboxes};
use super::messages::MessageWriter;
use super::recent_ids::RecentIds;
use super::rows::State;
use super::tables::Tables;
use crate::hub::Access;
use crate::hub::mail::{MailClient, Permit, Rejection, Ticket};
use crate::protocol::{KeyId, Status};
use crate::store::command::OperatorReply;
use crate::store::log_line::LogLine;
use crate::store::message::MailboxId;
use crate::store::readers::{Change, Readers};
use crate::store::report::Totals;
use crate::store::rules;
use crate::store::settings::Settings;
use crate::store::time::system_time;

/// The result of an operation that a client can be refused. The outer error is the file's.
pub(super) type Outcome<T> = Result<std::result::Result<T, Rejection>>;

pub(super) struct Engine {
    pub(super) tables: Tables,
    pub(super) disk: Disk,
    pub(super) settings: Settings,
    pub(super) access: Arc<Access>,
    pub(super) clock: Clock,
    /// The clock's uptime when this hub started.
    pub(super) started: i64,
    pub(super) state: State,
    pub(super) mailboxes: Mailboxes,
    pub(super) ids: RecentIds,
    pub(super) readers: Readers,
    /// Long work, of which each transaction does a step.
    pub(super) jobs: VecDeque<Job>,
    /// Why no mail is accepted, if the file is the cause.
    pub(super) fault: Option<String>,
    pub(super) totals: Totals,
    pub(super) pending: Pending,
}

/// What the present transaction has done.
#[derive(Default)]
pub(super) struct Pending {
    /// About how many rows it has changed.
    pub(super) work: usize,
    /// Those that it has accepted and not yet inserted.
    pub(super) messages: MessageWriter,
    pub(super) changes: Vec<(MailboxId, Change)>,
    /// The mailboxes that it has opened. Their readers need every entry written.
    pub(super) opened: HashSet<MailboxId>,
    pub(super) log: Vec<LogLine>,
    /// Those whose jobs it has finished, with the number of messages.
    pub(super) finished: Vec<(Requester, u64)>,
}

pub(super) struct Job {
    pub(super) mailbox: MailboxId,
    /// The first message that it has yet to look at.
    pub(super) next: i64,
    pub(super) removed: u64,
    pub(super) kind: JobKind,
    pub(super) requester: Requester,
}

#[derive(Clone, Copy)]
pub(super) enum JobKind {
    /// Removes what has expired, and finds when the next message does.
    Sweep { soonest: i64 },
    /// Removes the messages up to this one.
    Purge { last: i64 },
    /// Removes all messages, and then the mailbox, for this reason.
    Delete { why: &'static str },
}

pub(super) enum Requester {
    Nobody,
    Operator(OperatorReply),
    Owner(Arc<MailClient>, Ticket),
}

impl Engine {
    pub(super) fn load(tables: Tables, disk: Disk, settings: Settings) -> Result<Self> {
        tables.limit_log(disk.reserve / 2)?;
        let state = tables.state()?;
        let ids = RecentIds::load(&tables, state.secret)?;
        Ok(Self {
            mailboxes: Mailboxes::load(&tables, &ids.set, state.indexed_seq)?,
            clock: Clock::resume(state.clock, system_time()),
            started: state.clock.now - state.clock.stopped,
            tables,
            disk,
            settings,
            access: Arc::default(),
            state,
            ids,
            readers: Readers::default(),
            jobs: VecDeque::new(),
            fault: None,
            totals: Totals::default(),
            pending: Pending::default(),
        })
    }

    /// Makes the memory match the file again after a transaction has failed.
    pub(super) fn reload(&mut self) -> Result<()> {
        self.tables.roll_back()?;
        self.state = self.tables.state()?;
        let mut mailboxes = Mailboxes::load(&self.tables, &self.ids.set, self.state.indexed_seq)?;
        mailboxes.last_id = mailboxes.last_id.max(self.mailboxes.last_id);
        self.mailboxes = mailboxes;
        Ok(())
    }

    /// Writes what the transaction has so far changed only in memory. With `always`, the clock at least is saved.
    pub(super) fn save(&mut self, changes_before: u64, always: bool) -> Result<()> {
        self.pending.messages.flush(&self.tables)?;
        let first_unwritten = self.mailboxes.save(&self.tables, self.disk.most_rows().div_ceil(8))?;
        self.ids.save(&self.tables, self.clock.uptime())?;
        if always || self.tables.changes() != changes_before {
            (self.state.indexed_seq, self.state.clock) =
                (first_unwritten.unwrap_or(self.state.next_seq) - 1, self.clock.saved);
            self.tables.save_state(&self.state)?;
        }
        Ok(())
    }

    /// The mailbox that mail for this address goes in.
    pub(super) fn find(&self, owner: KeyId, endpoint: &str) -> std::result::Result<&Mailbox, Rejection> {
        let found = self.mailboxes.find(owner, endpoint).filter(|mailbox| !mailbox.is_closing);
        found.ok_or_else(|| rules::no_mailbox(self.mailboxes.owners.contains_key(&owner)))
    }

    pub(super) fn check_permit(
        &self,
        permit: Option<&Permit>,
        owner: KeyId,
        endpoint: &str,
    ) -> std::result::Result<(), Rejection> {
        let Some(permit) = permit else { return Ok(()) };
        let mailbox = self.mailboxes.find(owner, endpoint).map(Mailbox::principal);
        let others = self.mailboxes.of(owner).map(Mailbox::principal);
        Ok(permit.check(&rules::recipient(owner, mailbox, others), endpoint)?)
    }

    /// Why nothing new can be stored just now, if that is so.
    pub(super) fn check_disk(&self, bytes: i64) -> std::result::Result<(), Rejection> {
        match &self.fault {
            Some(fault) => {
                Err(Rejection::new(Status::NO_BUFFER, format!("the hub cannot store mail: {fault}")))
            }
            None if bytes > self.disk.room() => {
                Err(Rejection::new(Status::NO_BUFFER, "the hub's disk is full"))
            }
            None => Ok(()),
        }
    }

    /// `line` is given the mailbox's address.
    pub(super) fn log(&mut self, id: MailboxId, line: impl FnOnce(String) -> LogLine) {
        self.pending.log.extend(self.mailboxes.by_id.get(&id).map(Mailbox::address).map(line));
    }
}

/// Ends an operation with the rejection, if there is one.
macro_rules! or_reject {
    ($result:expr) => {
        match $result {
            Ok(value) => value,
            Err(rejection) => return Ok(Err(rejection)),
        }
    };
}
pub(super) use or_reject;
