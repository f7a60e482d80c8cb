//! The store's task: it applies the log to the index, writes this hub's operations, and delivers mail.

mod cache;
mod clients;
mod delivery;
mod follow;
mod operator;
mod requests;
pub(super) mod transfer;
mod upkeep;
mod writer;

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use foldhash::HashMap;
use parking_lot::Mutex;
use tokio::sync::mpsc;
use tokio::task::JoinSet;
use tokio::time::Instant;

use super::index::record::{Mark, Name, Op, Roles};
use super::index::state::State;
use super::index::{Index, Outcome};
use super::net::api::{Api, Error, Kind};
use super::net::follower::News;
use super::net::log::Publisher;
use super::net::streams::{self, LogInfo, Wanted};
use crate::hub::mail::{Answer, Envelope, MailClient, MailTerms, Rejection, Request, Ticket};
use crate::hub::{Access, LAST_HUB_NUMBER};
use crate::nats::CONNECT_TIMEOUT;
use crate::protocol::Status;
use crate::store::command::Command;
use crate::store::report::MailStatus;
use crate::store::settings::Settings;
use crate::store::time::{millis, system_time};
use clients::Clients;
use delivery::Delivery;
use upkeep::Upkeep;
use writer::Writer;

/// How long a start waits for JetStream, and for the index to be up to date. A hub then begins with live messages
/// alone, and a command gives up.
const HUB_WAITS: Duration = Duration::from_secs(4);
const COMMAND_WAITS: Duration = Duration::from_secs(25);

/// How long a stop waits for what is under way.
const LONGEST_STOP: Duration = Duration::from_secs(2);

/// The most that is taken from each channel before the other work gets a turn.
const NEWS_PER_ROUND: usize = 64;
const INPUTS_PER_ROUND: usize = 1024;

const LONGEST_SLEEP: Duration = Duration::from_millis(200);

pub(super) enum Input {
    Requests(Arc<MailClient>, Vec<(Ticket, Request)>),
    Command(Command),
    Call(Box<dyn FnOnce(&mut Worker) + Send>),
    Stop,
}

/// What other threads can read.
pub(super) struct Shared {
    pub(super) terms: Mutex<MailTerms>,
    pub(super) status: Mutex<MailStatus>,
}

/// The result of a task.
enum Event {
    /// A body, the parts that were asked for, and its bytes unless JetStream no longer has them.
    Fetched(u64, Vec<Mark>, Result<Option<Bytes>, Error>),
    Upkeep(Result<upkeep::Done, Error>),
    Grown(Result<LogInfo, Error>),
}

type Callback = Box<dyn FnOnce(&mut Worker, Result<Outcome, String>)>;

/// What waits for the outcome of an operation.
enum Waiter {
    Client(Arc<MailClient>, Ticket, Then),
    Operator(Callback),
}

/// What is done with an outcome, beside answering.
enum Then {
    Nothing,
    Receipt(Arc<Envelope>),
    Attach { revision: u64 },
}

/// It is called when the store is first up, when it has waited long enough, or with what the operator must mend.
pub(super) type OnStart = Box<dyn FnOnce(&mut Worker, Result<(), String>)>;

type ClientAnswers = (Arc<MailClient>, Vec<(Ticket, Answer)>);

pub(super) struct Worker {
    /// Above [`LAST_HUB_NUMBER`] for a command that works on the mail without being a hub.
    hub: u16,
    replicas: u8,
    settings: Settings,
    access: Option<Arc<Access>>,
    shared: Arc<Shared>,
    pub(super) index: Index,
    /// When the index's last record came.
    applied_at: Instant,
    /// `None` until a snapshot has been loaded, and until the log after it is being read.
    api: Option<Api>,
    log: Option<(Publisher, LogInfo)>,
    writer: Writer<Waiter>,
    clients: Clients,
    answers: Vec<ClientAnswers>,
    delivery: Delivery,
    upkeep: Upkeep,
    tasks: JoinSet<Event>,
    /// The latest since one of this hub's records came back, and the one that was last logged.
    trouble: Option<Error>,
    logged_trouble: Option<String>,
    /// The index has not been up to date since it was loaded, so what its records do is history.
    is_replaying: bool,
    /// While this is set, no record is deleted by any hub.
    pub(super) pauses_cleanup: bool,
    /// The roles that owners have brought while the store was down, each with the position at which that was.
    unrecorded_roles: HashMap<Name, (Roles, u64)>,
    must_configure: bool,
    member_check: MemberCheck,
    /// No request is taken until the record with this number is back, and the members have been checked.
    members_checked_at: u64,
    pub(super) starting: Option<(Instant, OnStart)>,
    repeats: u64,
    outages: u64,
}

/// Whether the groups' members are to be checked against the access rules.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
enum MemberCheck {
    #[default]
    NotDue,
    Due,
    /// No check with these rules has been begun in this session.
    BeforeRequests,
}

/// A number above that of every earlier session of this hub's, if `last` is the highest that it knows of.
fn new_session(last: u64) -> u64 {
    (system_time() as u64 * 1000 + u64::from(u8::from_ne_bytes(crate::random::random()))).max(last + 1)
}

impl Worker {
    pub(super) fn new(hub: u16, replicas: u8, settings: Settings, shared: Arc<Shared>) -> Self {
        Self {
            hub,
            replicas,
            settings,
            access: None,
            shared,
            index: Index::new(State::default()),
            applied_at: Instant::now(),
            api: None,
            log: None,
            writer: Writer::new(hub, new_session(0)),
            clients: Clients::default(),
            answers: Vec::new(),
            delivery: Delivery::default(),
            upkeep: Upkeep::new(),
            tasks: JoinSet::new(),
            trouble: None,
            logged_trouble: None,
            is_replaying: true,
            pauses_cleanup: hub > LAST_HUB_NUMBER,
            unrecorded_roles: HashMap::default(),
            must_configure: true,
            member_check: MemberCheck::BeforeRequests,
            members_checked_at: 0,
            starting: None,
            repeats: 0,
            outages: 0,
        }
    }

    pub(super) async fn run(
        mut self,
        mut inputs: mpsc::UnboundedReceiver<Input>,
        mut news: mpsc::Receiver<News>,
    ) {
        let (mut stop_by, mut has_said_stop) = (None, false);
        let mut sleep = std::pin::pin!(tokio::time::sleep(Duration::ZERO));
        loop {
            let mut first_input = None;
            tokio::select! {
                biased;
                Some(news) = news.recv() => self.hear(news),
                input = inputs.recv(), if stop_by.is_none() => first_input = input.or(Some(Input::Stop)),
                Some(Ok(event)) = self.tasks.join_next() => self.handle(event),
                () = std::future::ready(()), if self.has_work() => {}
                () = &mut sleep => {}
            }
            std::iter::from_fn(|| news.try_recv().ok()).take(NEWS_PER_ROUND).for_each(|news| self.hear(news));
            while let Some(Ok(event)) = self.tasks.try_join_next() {
                self.handle(event);
            }
            for input in first_input
                .into_iter()
                .chain(std::iter::from_fn(|| inputs.try_recv().ok()))
                .take(INPUTS_PER_ROUND)
            {
                match input {
                    Input::Requests(client, requests) => self.submit(client, requests),
                    Input::Command(command) => self.command(command),
                    Input::Call(call) => call(&mut self),
                    Input::Stop => stop_by = stop_by.or(Some(Instant::now() + LONGEST_STOP)),
                }
            }
            let now = Instant::now();
            if let Some(stop_by) = stop_by {
                if !self.is_up() || now >= stop_by || (has_said_stop && self.writer.is_idle()) {
                    return;
                } else if self.clients.is_empty()
                    && !(self.upkeep.wanted_at.is_some() && self.is_first())
                    && !std::mem::replace(&mut has_said_stop, true)
                {
                    self.write_what_delivery_has();
                    self.writer.push(Op::Stop, None);
                }
            }
            self.round(now);
            let until_due = Duration::from_millis(
                self.delivery.readers.next_time().saturating_sub(self.time(now)).max(0) as u64,
            );
            let next = now + until_due.min(LONGEST_SLEEP);
            let next = if self.log.is_some() { next.min(self.writer.next_time()) } else { next };
            if sleep.is_elapsed() || next < sleep.deadline() {
                sleep.as_mut().reset(next);
            }
            // The connection to NATS runs on this thread too.
            tokio::task::yield_now().await;
        }
    }

    fn has_work(&self) -> bool {
        (self.clients.has_turns() && self.may_take_requests()) || self.delivery.readers.next_time() == 0
    }

    fn may_take_requests(&self) -> bool {
        self.writer.has_room() && self.writer.applied >= self.members_checked_at
    }

    /// Whether the first record of the present session is back. The index is up to date from then on.
    pub(super) fn is_up(&self) -> bool {
        self.writer.applied > 0
    }

    /// Whether the index has all that was in the log when this hub last began to read it.
    pub(super) fn has_read_all(&self) -> bool {
        self.log.as_ref().is_some_and(|(_, log)| self.index.state.mark.position >= log.last_seq)
    }

    /// The time on the index's clock.
    fn time(&self, now: Instant) -> i64 {
        self.index.state.clock.now + millis(now - self.applied_at)
    }

    fn round(&mut self, now: Instant) {
        let known = self.index.state.sessions.get(&self.hub).map_or(0, |session| session.id);
        if known > self.writer.session || (self.is_up() && self.writer.is_stalled(now)) {
            self.end_session();
        }
        let is_hopeless =
            |error: &Error| error.kind == Kind::Unreachable || (error.is_full() && self.has_read_all());
        let patience = if self.trouble.as_ref().is_some_and(is_hopeless) {
            CONNECT_TIMEOUT
        } else if self.hub <= LAST_HUB_NUMBER {
            HUB_WAITS
        } else {
            COMMAND_WAITS
        };
        if let Some((_, on_start)) = self.starting.take_if(|(since, _)| now >= *since + patience) {
            self.log_trouble();
            on_start(self, Ok(()));
        }
        if self.is_up() {
            self.tell_the_cluster();
            self.take_requests();
        }
        self.publish_status();
        self.answers.drain(..).for_each(|(client, answers)| client.answer(answers));
        self.delivery.deliver(&self.index, self.time(now), now);
        self.start_fetches();
        if self.is_up() {
            self.write_what_delivery_has();
            if self.index.next_due().is_some() {
                self.writer.require(self.writer.applied + 1);
            }
        }
        self.keep_up(now);
        if let Some((publisher, _)) = &self.log {
            self.writer.largest_body = publisher.largest_body();
            let needs = if self.pauses_cleanup { 0 } else { self.index.state.mark.position };
            self.writer.send(publisher, needs, now);
        }
    }

    /// Writes what follows from this hub's config, after a start or a reload.
    fn tell_the_cluster(&mut self) {
        let check = std::mem::take(&mut self.member_check);
        if check != MemberCheck::NotDue {
            // The joins that the earlier rules have let through are in the index by then. After a change of rules
            // requests wait for the expulsions, so that no group's mail gets in ahead of them.
            if check == MemberCheck::BeforeRequests {
                self.members_checked_at = self.writer.open_number();
            }
            self.write_and_then(Op::Nothing, |worker, outcome| {
                if outcome.is_ok() {
                    worker.expel_forbidden(Vec::from_iter(worker.index.state.owners.keys().copied()));
                }
            });
        }
        if std::mem::take(&mut self.must_configure)
            && self.hub <= LAST_HUB_NUMBER
            && let Some((publisher, _)) = &self.log
        {
            let (api, wanted) =
                (publisher.api.clone(), Wanted { replicas: self.replicas, settings: self.settings });
            self.tasks.spawn(async move { Event::Grown(streams::grow(&api, wanted).await) });
            self.write_and_then(Op::Configure(self.settings), |worker, outcome| {
                worker.must_configure |= outcome.is_err()
            });
        }
    }

    /// Whether this is the live hub with the lowest number.
    fn is_first(&self) -> bool {
        self.is_up() && self.index.state.live_sessions().next().is_some_and(|(hub, _)| hub == self.hub)
    }

    fn keep_up(&mut self, now: Instant) {
        let is_first = self.is_first();
        // Nothing can be written to a full stream, so the sessions in the index may be out of date.
        let is_full = self.trouble.as_ref().is_some_and(Error::is_full);
        if let Some((publisher, log)) =
            self.log.as_ref().filter(|_| self.hub <= LAST_HUB_NUMBER && (is_first || is_full))
            && let Some(task) =
                self.upkeep.next_task(&self.index.state, &self.writer, (&publisher.api, log), is_full, now)
        {
            self.tasks.spawn(async { Event::Upkeep(task.await) });
        }
    }

    /// Both streams stay within the room that the log's has reserved. The last eighth of that is kept for what frees
    /// room, such as the marks of mail that is done.
    fn check_stream(&self, bytes: usize) -> Result<(), Rejection> {
        let stored =
            self.index.state.room_needed(self.index.ids.count()) + (self.writer.weight() + bytes) as u64;
        let has_room = self.log.as_ref().is_none_or(|(_, log)| stored <= log.max_bytes / 8 * 7);
        has_room.then_some(()).ok_or(Rejection::busy("the cluster's room for mail in JetStream is full"))
    }

    fn write_what_delivery_has(&mut self) {
        for op in self.delivery.take_ops() {
            self.writer.push(op, None);
        }
    }

    fn start_fetches(&mut self) {
        let Some((publisher, _)) = &self.log else { return };
        for (id, parts) in self.delivery.cache.to_fetch.drain(..) {
            let api = publisher.api.clone();
            self.tasks.spawn(async move {
                let body = api.read_body(&parts).await;
                // This hub's consumer is often on a replica that is a moment ahead of the others.
                let pause =
                    body.as_ref().err().map(|error| if error.kind == Kind::Behind { 10 } else { 250 });
                if let Some(pause) = pause {
                    tokio::time::sleep(Duration::from_millis(pause)).await;
                }
                Event::Fetched(id, parts, body)
            });
        }
    }

    fn handle(&mut self, event: Event) {
        match event {
            Event::Fetched(id, parts, body) => {
                self.delivery.fetched(&self.index, id, &parts, body, Instant::now())
            }
            Event::Upkeep(result) => self.upkeep.finish(result, &mut self.writer, Instant::now()),
            Event::Grown(Ok(grown)) => {
                self.log.iter_mut().for_each(|(_, info)| info.max_bytes = grown.max_bytes)
            }
            Event::Grown(Err(error)) => {
                tracing::warn!("cannot check the room and replicas of the streams: {}", error.text)
            }
        }
    }

    /// Clients are not told the cause, which may name the operator's streams and accounts.
    fn outage(&self) -> Rejection {
        Rejection {
            busy: true,
            ..Rejection::new(Status::CONNECTION_ERROR, "the hub cannot reach its mail in JetStream just now")
        }
    }

    /// The answer is given at the end of the round.
    fn answer(&mut self, client: &Arc<MailClient>, ticket: Ticket, answer: Answer) {
        self.repeats += u64::from(match &answer {
            Answer::KeptForGroup(receipt) => receipt.repeat,
            answer => matches!(answer, Answer::Kept { repeat: true }),
        });
        match self.answers.last_mut() {
            Some((last, answers)) if Arc::ptr_eq(last, client) => answers.push((ticket, answer)),
            _ => self.answers.push((client.clone(), vec![(ticket, answer)])),
        }
    }
}
