//! The store's thread: its transactions, and what happens when one fails.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use rusqlite::{ErrorCode, Result, ffi};

use super::engine::{Engine, JobKind, Outcome, Pending, Requester, or_reject};
use super::file::{Folder, explain_sqlite};
use super::messages::MessageReader;
use super::request_queue::{ClientRequests, RequestQueue};
use super::watchdog::Watchdog;
use crate::hub::mail::{Answer, MailClient, Rejection, Request, Ticket};
use crate::protocol::{Address, Status};
use crate::store::command::{Action, Command, OperatorReply, no_such_mailbox};
use crate::store::log_line::{LogLine, OPERATOR_ASKED, OWNER_ASKED};
use crate::store::readers::Change;
use crate::store::report::{MailStatus, MailboxStatus};
use crate::store::settings::Settings;
use crate::store::time::system_time;

/// The rows that one client may change before it is the next one's turn.
const WORK_PER_TURN: usize = 256;

/// These are in milliseconds.
const UPKEEP_INTERVAL: i64 = 1000;
const IDLE_AFTER: i64 = 3000;
/// After a failure, new mail is refused for the first of these, and upkeep waits for the second. A job that
/// meets a damaged page would otherwise make every transaction fail.
const REFUSE_FOR: i64 = 250;
const UPKEEP_AFTER_FAILURE: i64 = 10_000;

const DAMAGED: &str =
    "the mail file is damaged; to repair it, run `bhd mailbox backup FILE` and restore that";

type ClientAnswers = (Arc<MailClient>, Vec<(Ticket, Answer)>);

pub(super) struct Worker {
    engine: Engine,
    /// After `engine`, so that the lock outlasts the file.
    folder: Folder,
    status: Arc<Mutex<MailStatus>>,
    /// The answers of the present transaction.
    answers: Vec<ClientAnswers>,
    /// A client whose first request the present transaction has carried out in part.
    unfinished: Option<ClientRequests>,
    /// By the last transaction, if that accepted mail and had room for more.
    clients_answered: usize,
    next_upkeep: i64,
    last_used: i64,
    must_check_members: bool,
    must_save_clock: bool,
    /// When the last transaction that wrote anything failed, and why.
    failure: Option<(i64, String)>,
    /// The memory does not match the file.
    must_reload: bool,
}

impl Worker {
    pub(super) fn open(path: &Path, settings: Settings) -> std::result::Result<Self, String> {
        let (folder, disk, tables) = Folder::open(path)?;
        let engine =
            Engine::load(tables, disk, settings).map_err(|error| explain_sqlite(&folder.path, &error))?;
        let mut worker = Self {
            engine,
            folder,
            status: Arc::default(),
            answers: Vec::new(),
            unfinished: None,
            clients_answered: 0,
            next_upkeep: 0,
            last_used: 0,
            must_check_members: false,
            must_save_clock: true,
            failure: None,
            must_reload: false,
        };
        worker.check_disk();
        worker.publish_status();
        Ok(worker)
    }

    pub(super) fn status(&self) -> Arc<Mutex<MailStatus>> {
        self.status.clone()
    }

    pub(super) fn run(mut self, queue: &RequestQueue, watchdog: &Watchdog) {
        while let Some(commands) = queue.wait(self.time_to_wait()) {
            watchdog.during(|| self.turn(queue, commands));
            if self.clients_answered > 0 {
                queue.gather(self.clients_answered);
            }
        }
        self.check_disk();
        let engine = &mut self.engine;
        // On a full disk the next start needs the space of the log. An overwritten log would damage the file.
        let keeps_log = engine.disk.is_full() || self.folder.is_overwritten;
        let saved = if keeps_log { engine.tables.keep_log() } else { Ok(()) }
            .and_then(|()| engine.tables.begin())
            .and_then(|()| engine.save_tries(if keeps_log { 0 } else { usize::MAX }))
            .and_then(|_| engine.tables.commit());
        if let Err(error) = saved {
            tracing::warn!("cannot save how often mail was delivered: {error}");
        }
    }

    fn time_to_wait(&self) -> Duration {
        let next = if self.engine.jobs.is_empty() {
            self.engine.readers.next_time().min(self.next_upkeep)
        } else {
            0
        };
        Duration::from_millis((next - self.engine.clock.now()).clamp(0, UPKEEP_INTERVAL) as u64)
    }

    fn turn(&mut self, queue: &RequestQueue, commands: Vec<Command>) {
        self.must_save_clock |= self.engine.clock.update(system_time());
        self.check_disk();
        if self.engine.disk.is_full() && !self.folder.is_overwritten {
            let _the_transaction_shows_any_error = self.engine.prepare_for_full_disk();
        }
        let actions = Vec::from_iter(commands.into_iter().filter_map(|command| self.command(command)));
        let (totals, changes, now) =
            (self.engine.totals, self.engine.tables.changes(), self.engine.clock.now());
        let has_upkeep = now >= self.next_upkeep;
        // Only a write shows that a fault is over.
        self.must_save_clock |= has_upkeep && self.failure.as_ref().is_some_and(|(_, why)| why != DAMAGED);
        match self.transaction(queue, actions, has_upkeep) {
            Ok(()) => self.committed(self.engine.tables.changes() != changes),
            Err(error) => {
                self.engine.totals = totals;
                self.failed(&error);
            }
        }
        if (self.engine.totals.accepted, self.engine.totals.done) != (totals.accepted, totals.done) {
            self.last_used = now;
        }
        if !self.must_reload {
            self.deliver();
        }
        if has_upkeep && self.next_upkeep < now + UPKEEP_AFTER_FAILURE {
            self.engine.disk.restore_reserve();
            match self.engine.shrink_file(now >= self.last_used + IDLE_AFTER) {
                Ok(true) => self.next_upkeep = self.next_upkeep.min(now + UPKEEP_INTERVAL / 20),
                Ok(false) => {}
                Err(error) => {
                    tracing::warn!("cannot give free space in the mail file back to the disk: {error}")
                }
            }
        }
        self.folder.note_own_writes();
        self.publish_status();
    }

    fn check_disk(&mut self) {
        self.engine.disk.measure();
        let recent = self
            .failure
            .as_ref()
            .filter(|(time, why)| self.engine.clock.now() < time + REFUSE_FOR && why != DAMAGED);
        self.engine.fault = self.folder.check_in_place().err().or_else(|| recent.map(|(_, why)| why.clone()));
    }

    /// Carries out a command, or gives it back if it needs a transaction.
    fn command(&mut self, command: Command) -> Option<(Action, Address, OperatorReply)> {
        match command {
            Command::Configure(settings) => self.engine.settings = settings,
            Command::SetAccess(access) => (self.engine.access, self.must_check_members) = (access, true),
            Command::List(reply) => drop(reply.send(Ok(self.list()))),
            Command::Act(action, mailbox, reply) => return Some((action, mailbox, reply)),
        }
        None
    }

    /// Every request that it takes gets a place in `self.answers`, even after an error.
    fn transaction(
        &mut self,
        queue: &RequestQueue,
        actions: Vec<(Action, Address, OperatorReply)>,
        has_upkeep: bool,
    ) -> Result<()> {
        let mut result = if self.must_reload { self.engine.reload() } else { Ok(()) };
        self.must_reload = result.is_err();
        let (changes, most_work) = (self.engine.tables.changes(), self.engine.disk.most_rows());
        let accepted = self.engine.totals.accepted;
        result = result.and_then(|()| self.engine.tables.begin());
        if self.must_check_members {
            let keys = Vec::from_iter(self.engine.mailboxes.owners.keys().copied());
            result = result.and_then(|()| self.engine.expel_forbidden(keys));
        }
        for (action, address, reply) in actions {
            let acted = self.act(action, &address, reply, result.is_ok());
            result = result.and(acted);
        }
        while self.engine.pending.work < most_work
            && self.unfinished.is_none()
            && let Some(mut waiting) = queue.next_client()
        {
            let (mut answers, until) = (Vec::new(), self.engine.pending.work + WORK_PER_TURN.min(most_work));
            let mut is_unfinished = false;
            while self.engine.pending.work < until
                && let Some((ticket, request)) = waiting.requests.front_mut()
            {
                self.engine.pending.work += 1;
                // A long list is done in parts, one in each transaction.
                if let Request::Done(owner, endpoint, seqs) = request
                    && seqs.len() > most_work
                {
                    result = result
                        .and_then(|()| self.engine.mark_done(*owner, endpoint, &seqs[..most_work]).map(drop));
                    seqs.drain(..most_work);
                    is_unfinished = true;
                    break;
                }
                let outcome = match request {
                    Request::Close(owner, endpoint) => {
                        self.engine.tell_reader(*owner, endpoint, Change::Closed(waiting.client.id()));
                        Some(Answer::Done)
                    }
                    Request::Resume(owner, endpoint) => {
                        self.engine.tell_reader(*owner, endpoint, Change::Ready);
                        Some(Answer::Done)
                    }
                    _ if result.is_err() => Some(Answer::Done),
                    request => match self.carry_out(&waiting.client, *ticket, request) {
                        Ok(answer) => answer.unwrap_or_else(|rejection| Some(Answer::Refused(rejection))),
                        Err(error) => {
                            result = Err(error);
                            Some(Answer::Done)
                        }
                    },
                };
                answers.extend(outcome.map(|answer| (*ticket, answer)));
                waiting.requests.pop_front();
            }
            self.answers.push((waiting.client.clone(), answers));
            if is_unfinished { self.unfinished = Some(waiting) } else { queue.put_back(waiting) }
        }
        let is_worth_waiting = self.engine.pending.work < most_work && self.engine.totals.accepted > accepted;
        self.clients_answered = if is_worth_waiting { self.answers.len() } else { 0 };
        result = result.and_then(|()| self.finish_transaction(changes, has_upkeep, most_work));
        if let Some(mut unfinished) = self.unfinished.take() {
            if result.is_err()
                && let Some((ticket, _)) = unfinished.requests.pop_front()
            {
                self.answers.push((unfinished.client.clone(), vec![(ticket, Answer::Done)]));
            }
            queue.put_back(unfinished);
        }
        result
    }

    fn finish_transaction(&mut self, changes_before: u64, has_upkeep: bool, most_work: usize) -> Result<()> {
        let engine = &mut self.engine;
        if has_upkeep {
            self.next_upkeep = engine.clock.now() + if engine.keep_up()? { 0 } else { UPKEEP_INTERVAL };
        }
        engine.run_jobs(engine.pending.work + most_work.div_ceil(4))?;
        engine.save(changes_before, self.must_save_clock)?;
        engine.tables.commit()
    }

    /// `None` if a job will give the answer.
    fn carry_out(
        &mut self,
        client: &Arc<MailClient>,
        ticket: Ticket,
        request: &Request,
    ) -> Outcome<Option<Answer>> {
        let engine = &mut self.engine;
        let outcome = match request {
            Request::Keep(keep) => engine.keep(client, keep)?,
            Request::Open(owner, request) => engine.open(client, *owner, request)?,
            Request::Done(owner, endpoint, seqs) => engine.mark_done(*owner, endpoint, seqs)?,
            Request::Fail(owner, request) => engine.mark_failed(client.id(), *owner, request)?,
            Request::Card(owner, endpoint, permit) => engine.card(*owner, endpoint, permit.as_deref())?,
            Request::Join(owner, group, most) => engine.join(*owner, group, *most)?,
            Request::Leave(owner, group) => {
                engine.mailboxes.leave(&engine.tables, *owner, group).map(|()| Ok(Answer::Done))?
            }
            Request::Delete(owner, endpoint) => {
                let id = or_reject!(engine.find(*owner, endpoint)).row.id;
                engine.start_job(
                    id,
                    JobKind::Delete { why: OWNER_ASKED },
                    Requester::Owner(client.clone(), ticket),
                );
                return Ok(Ok(None));
            }
            Request::RecordRoles(owner, endpoint) => {
                if let Some(id) = engine.mailboxes.find(*owner, endpoint).map(|mailbox| mailbox.row.id) {
                    engine.record_roles(client, *owner, id)?;
                }
                Ok(Answer::Done)
            }
            Request::Close(..) | Request::Resume(..) => Ok(Answer::Done),
        };
        Ok(outcome.map(Some))
    }

    /// Unless the transaction `is_sound`, the operator only gets its error.
    fn act(&mut self, action: Action, address: &Address, reply: OperatorReply, is_sound: bool) -> Result<()> {
        let engine = &mut self.engine;
        let Some(id) = address
            .key()
            .and_then(|owner| engine.find(owner, address.endpoint()).ok())
            .map(|mailbox| mailbox.row.id)
        else {
            let _the_operator_may_be_gone = reply.send(Err(no_such_mailbox(address)));
            return Ok(());
        };
        let requester = Requester::Operator(reply);
        match action {
            Action::Purge => {
                engine.start_job(id, JobKind::Purge { last: engine.state.next_seq - 1 }, requester)
            }
            Action::Delete => engine.start_job(id, JobKind::Delete { why: OPERATOR_ASKED }, requester),
            Action::Retry => {
                let restored = if is_sound { engine.restore(id) } else { Ok(0) };
                engine.pending.finished.push((requester, *restored.as_ref().unwrap_or(&0)));
                restored?;
            }
        }
        Ok(())
    }

    fn committed(&mut self, has_written: bool) {
        let Pending { changes, log, finished, .. } = std::mem::take(&mut self.engine.pending);
        self.engine.ids.end_transaction(true);
        (self.must_check_members, self.must_save_clock) = (false, false);
        self.failure.take_if(|_| has_written);
        log.into_iter().for_each(LogLine::write);
        changes.into_iter().for_each(|(mailbox, change)| self.engine.readers.apply(mailbox, change));
        self.publish_status();
        self.answers.drain(..).for_each(|(client, answers)| client.answer(answers));
        finished.into_iter().for_each(|(requester, count)| answer(requester, Ok(count)));
    }

    fn failed(&mut self, error: &rusqlite::Error) {
        let Pending { changes, finished, .. } = std::mem::take(&mut self.engine.pending);
        let now = self.engine.clock.now();
        self.engine.ids.end_transaction(false);
        self.engine.totals.store_errors += 1;
        // After a failed sync, a crash could still leave the transaction in the file.
        let (status, why) = match error.sqlite_error() {
            Some(error)
                if matches!(
                    error.extended_code.get(),
                    ffi::SQLITE_IOERR_FSYNC | ffi::SQLITE_IOERR_DIR_FSYNC
                ) =>
            {
                (Status::CONNECTION_ERROR, "the disk has failed a sync".to_owned())
            }
            Some(error) if error.code == ErrorCode::DiskFull => {
                self.engine.disk.free_reserve();
                (Status::NO_BUFFER, "the disk is full".to_owned())
            }
            Some(error) if error.code == ErrorCode::DatabaseCorrupt => {
                (Status::NO_BUFFER, DAMAGED.to_owned())
            }
            _ => (Status::NO_BUFFER, format!("the mail file cannot be written ({error})")),
        };
        // Most requests in a transaction that has met damage would succeed in the next.
        let rejection = Rejection {
            busy: why == DAMAGED,
            ..Rejection::new(status, format!("the hub cannot store mail: {why}"))
        };
        (self.failure, self.next_upkeep) = (Some((now, why)), now + UPKEEP_AFTER_FAILURE);
        self.publish_status();
        for (client, answers) in self.answers.drain(..) {
            client
                .answer(answers.into_iter().map(|(ticket, _)| (ticket, Answer::Refused(rejection.clone()))));
        }
        let jobs = self.engine.jobs.drain(..).map(|job| job.requester);
        jobs.chain(finished.into_iter().map(|(requester, _)| requester))
            .for_each(|requester| answer(requester, Err(rejection.clone())));
        for (mailbox, change) in
            changes.into_iter().filter(|(_, change)| matches!(change, Change::Closed(_) | Change::Ready))
        {
            self.engine.readers.apply(mailbox, change);
        }
        self.must_reload = self.engine.reload().is_err();
    }

    /// One read transaction saves taking the file's lock for each message.
    fn deliver(&mut self) {
        let Engine { tables, readers, clock, totals, .. } = &mut self.engine;
        if readers.next_time() <= clock.now() {
            let _the_reads_show_any_error = tables.begin();
            totals.delivered +=
                readers.deliver(tables, &mut (&*tables, MessageReader::default()), clock.now());
            let _it_has_written_nothing = tables.roll_back();
        }
    }

    fn list(&self) -> Vec<MailboxStatus> {
        let Engine { mailboxes, readers, clock, access, .. } = &self.engine;
        let list = mailboxes.by_id.values().map(|mailbox| {
            let (row, client) = (&mailbox.row, readers.client_of(mailbox.row.id));
            let groups = mailboxes.owners.get(&row.owner).into_iter().flat_map(|owner| &owner.groups);
            MailboxStatus {
                address: mailbox.address(),
                messages: row.messages as u64,
                bytes: row.bytes as u64,
                set_aside: row.set_aside as u64,
                client: client.map(|client| client.get()),
                away_seconds: if client.is_some() {
                    0
                } else {
                    (clock.uptime() - row.last_seen).max(0) as u64 / 1000
                },
                roles: access
                    .roles_of(&mailbox.principal())
                    .split_ascii_whitespace()
                    .map(str::to_owned)
                    .collect(),
                groups: groups.map(ToString::to_string).collect(),
            }
        });
        list.collect()
    }

    /// Also logs when the store stops taking mail, and when it takes mail again.
    fn publish_status(&self) {
        let Engine { mailboxes, state, settings, totals, disk, fault, .. } = &self.engine;
        let fault = fault.clone().or_else(|| self.failure.as_ref().map(|(_, why)| why.clone()));
        let fault = fault.or_else(|| (disk.room() < disk.reserve / 8).then(|| "the disk is full".to_owned()));
        let (mut status, path) = (self.status.lock(), self.folder.path.display());
        match &fault {
            _ if status.fault == fault => {}
            Some(why) => tracing::error!(
                "cannot store mail in {path}: {why}; kept messages are refused, and live ones go on"
            ),
            None => tracing::info!("{path} takes mail again"),
        }
        *status = MailStatus {
            mailboxes: mailboxes.by_id.len() as u64,
            mailbox_limit: settings.mailboxes as u64,
            messages: mailboxes.messages as u64,
            bytes: state.bytes as u64,
            limit_bytes: settings.total_size as u64,
            fault,
            totals: *totals,
        };
    }
}

fn answer(requester: Requester, result: std::result::Result<u64, Rejection>) {
    match requester {
        Requester::Nobody => {}
        Requester::Operator(reply) => {
            drop(reply.send(result.map_err(|rejection| rejection.text.into_owned())))
        }
        Requester::Owner(client, ticket) => {
            client.answer([(ticket, result.map_or_else(Answer::Refused, |_| Answer::Done))])
        }
    }
}
