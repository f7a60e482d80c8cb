//! Requests on their way out, and the callers that wait for their answers.

use std::collections::HashMap;
use std::hash::BuildHasher;
use std::pin::{Pin, pin};
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::{Notify, oneshot};
use tokio::time::Instant;

use super::sealing::Sealed;
use super::{Error, ErrorKind};
use crate::identity::stamp::{SERIAL_BITS, Stamp};
use crate::protocol::message::{Command, Failures};
use crate::protocol::payload::Bytes;
use crate::protocol::presence::MembersResponse;
use crate::protocol::send::{Flags, MessageId};
use crate::protocol::session::HelloResponse;
use crate::protocol::{Address, ClientId, Encoding};
use crate::random::random;

/// Callers wait while this many bytes of requests are unwritten.
const MOST_UNWRITTEN: usize = 128 << 10;

/// Messages that may wait for room at the hub are always sent while they cost less than this, and
/// never once they cost this and one largest payload. The hub holds more than that for one sender,
/// and so keeps reading this client's other requests.
const WAITING_WINDOW: u64 = 768 << 10;

/// What the hub counts for a waiting message beside its payload, at most.
const WAITING_OVERHEAD: u64 = 1 << 10;

/// Overdue calls are looked for this often at most.
const SWEEP: Duration = Duration::from_millis(10);

#[derive(Debug)]
pub(super) enum Answer {
    Done,
    Hello(Box<HelloResponse>),
    Identity(ClientId),
    Others(Vec<ClientId>),
    Members(MembersResponse),
    Card(Vec<u8>),
    Relayed(Failures),
    Sent(u64, Failures),
    Reply(Vec<u8>),
}

/// The kind of [`Answer`] that a request must get from the hub.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Expected {
    Done,
    /// `HI`, or `IR` from a hub that knows only the core commands.
    Greeting,
    Others,
    Members,
    Card,
    Relayed,
    Sent,
    /// For a frame that was typed by hand.
    #[cfg(feature = "cli")]
    Anything,
}

impl Expected {
    fn for_request<C: Command>() -> Self {
        match C::KEY {
            "lr" => Self::Others,
            "mb" => Self::Members,
            "gc" => Self::Card,
            _ => Self::Done,
        }
    }

    fn admits(self, answer: &Answer) -> bool {
        match (self, answer) {
            (Self::Done, Answer::Done)
            | (Self::Greeting, Answer::Hello(_) | Answer::Identity(_))
            | (Self::Others, Answer::Others(_))
            | (Self::Members, Answer::Members(_))
            | (Self::Card, Answer::Card(_))
            | (Self::Relayed, Answer::Relayed(_))
            | (Self::Sent, Answer::Sent(..)) => true,
            #[cfg(feature = "cli")]
            (Self::Anything, _) => true,
            _ => false,
        }
    }
}

impl Answer {
    pub(super) fn mismatch() -> Error {
        Error::new(ErrorKind::Protocol, "the hub answered with the wrong kind of response")
    }
}

pub(super) type Outcome = Result<Answer, Error>;

/// The answer to one request.
#[derive(Debug)]
pub(super) struct Call(oneshot::Receiver<Outcome>);

impl Future for Call {
    type Output = Outcome;

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Outcome> {
        Pin::new(&mut self.0).poll(cx).map(|outcome| outcome.unwrap_or_else(|_| Err(Error::closed())))
    }
}

#[derive(Clone, Copy)]
pub(super) struct Terms {
    pub(super) expected: Expected,
    pub(super) patience: Duration,
    /// Set until its receipt, if it may wait for room at the hub.
    pub(super) waiting: Option<Waiting>,
    /// Its receipt is not the end: the recipient's response is.
    pub(super) awaits_reply: bool,
}

impl Terms {
    pub(super) fn new(expected: Expected, patience: Duration) -> Self {
        Self { expected, patience, waiting: None, awaits_reply: false }
    }
}

/// A message that may wait for room at the hub.
#[derive(Clone, Copy)]
pub(super) struct Waiting {
    /// The hash of its address.
    to: u64,
    cost: u64,
    /// What all such messages may cost together.
    ceiling: u64,
}

impl Waiting {
    pub(super) fn new(to: &Address, len: usize, largest_payload: usize) -> Self {
        let to = foldhash::fast::FixedState::default().hash_one(to.as_str());
        Self { to, cost: len as u64 + WAITING_OVERHEAD, ceiling: largest_payload as u64 + WAITING_WINDOW }
    }
}

/// A request to be written. A writer that fails must have appended nothing.
pub(super) struct Frame<'a> {
    pub(super) encoding: Encoding,
    pub(super) id: u32,
    /// No other message has it. The writer may put a stamp in its place.
    pub(super) message_id: MessageId,
    pub(super) out: &'a mut Vec<u8>,
    /// For the writer to set.
    pub(super) sealed: Option<Box<Sealed>>,
}

struct Slot {
    serial: u64,
    message_id: MessageId,
    due: Instant,
    terms: Terms,
    queued: bool,
    sealed: Option<Box<Sealed>>,
    caller: oneshot::Sender<Outcome>,
}

pub(super) struct Calls {
    pub(super) encoding: Encoding,
    pub(super) timeout: Duration,
    state: Mutex<State>,
    /// Rings when there is room again, and at every change of phase.
    changed: Notify,
}

enum Phase {
    /// Calls fail with this.
    Down(Error),
    /// The same, but the hub is ready for what the library itself has to say.
    Restoring(Error),
    Up,
    Ended(Error),
}

struct State {
    phase: Phase,
    unwritten: Vec<u8>,
    /// How much of that is the library's own, which does not wait for room.
    told: usize,
    /// Counts requests. The low half is a request's id.
    serial: u64,
    /// Requests before this one have gone to the stream.
    taken: u64,
    /// The first half of every message id, whose second is the serial.
    salt: [u8; 8],
    slots: HashMap<u32, Slot, foldhash::fast::RandomState>,
    /// No call is due before this.
    next_due: Option<Instant>,
    /// The cost of the messages that may be waiting for room at the hub, in all and by address.
    waiting: u64,
    waiting_for: foldhash::HashMap<u64, u64>,
    closing: bool,
    driver: Option<Waker>,
}

/// What the driver needs to know after a look at the calls.
pub(super) struct Agenda {
    pub(super) next_due: Option<Instant>,
    /// The application will start no more requests.
    pub(super) closing: bool,
    pub(super) all_taken: bool,
    /// The bytes of the library's own answers that the stream has not taken.
    pub(super) told: usize,
}

impl State {
    fn write(
        &mut self,
        encoding: Encoding,
        write: impl FnOnce(&mut Frame<'_>) -> Result<(), Error>,
    ) -> Result<(MessageId, Option<Box<Sealed>>), Error> {
        let message_id = self.message_id(self.serial);
        let mut frame =
            Frame { encoding, id: self.serial as u32, message_id, out: &mut self.unwritten, sealed: None };
        write(&mut frame)?;
        self.serial += 1;
        self.driver.take().into_iter().for_each(Waker::wake);
        Ok((frame.message_id, frame.sealed))
    }

    fn call(
        &mut self,
        encoding: Encoding,
        terms: Terms,
        write: impl FnOnce(&mut Frame<'_>) -> Result<(), Error>,
    ) -> Result<Call, Error> {
        let (serial, due) = (self.serial, Instant::now() + terms.patience);
        let (message_id, sealed) = self.write(encoding, write)?;
        let (caller, call) = oneshot::channel();
        self.slots
            .insert(serial as u32, Slot { serial, message_id, due, terms, queued: false, sealed, caller });
        self.next_due = Some(self.next_due.map_or(due, |next| next.min(due)));
        if let Some(Waiting { to, cost, .. }) = terms.waiting {
            self.waiting += cost;
            *self.waiting_for.entry(to).or_default() += cost;
        }
        Ok(Call(call))
    }

    fn message_id(&self, serial: u64) -> MessageId {
        Bytes((u128::from(u64::from_be_bytes(self.salt)) << 64 | u128::from(serial)).to_be_bytes())
    }

    /// Past the window, only an address that has little waiting gets more. One full recipient
    /// therefore does not hold up the messages to others.
    fn has_room_for(&self, Waiting { to, cost, ceiling }: Waiting) -> bool {
        let own = || self.waiting_for.get(&to).copied().unwrap_or(0);
        self.waiting < WAITING_WINDOW
            || (self.waiting + cost <= ceiling && own() <= (ceiling - self.waiting) / 4)
    }

    fn stop_waiting(&mut self, terms: &mut Terms) {
        let Some(Waiting { to, cost, .. }) = terms.waiting.take() else { return };
        self.waiting -= cost;
        match self.waiting_for.get_mut(&to) {
            Some(own) if *own > cost => *own -= cost,
            _ => drop(self.waiting_for.remove(&to)),
        }
    }

    fn finish(&mut self, mut slot: Slot, outcome: Outcome) {
        self.stop_waiting(&mut slot.terms);
        let _the_caller_may_be_gone = slot.caller.send(outcome);
    }

    fn fail_all(&mut self, error: &Error) {
        (self.unwritten, self.told) = (Vec::new(), 0);
        for (_, slot) in std::mem::take(&mut self.slots) {
            let error = error.clone().in_doubt(slot.serial < self.taken);
            self.finish(slot, Err(error));
        }
    }
}

impl Calls {
    pub(super) fn new(encoding: Encoding, timeout: Duration) -> Self {
        let state = State {
            phase: Phase::Down(Error::closed()),
            unwritten: Vec::new(),
            told: 0,
            serial: 0,
            taken: 0,
            salt: random(),
            slots: HashMap::default(),
            next_due: None,
            waiting: 0,
            waiting_for: Default::default(),
            closing: false,
            driver: None,
        };
        Self { encoding, timeout, state: Mutex::new(state), changed: Notify::new() }
    }

    pub(super) async fn ask<C: Command>(&self, request: &C) -> Outcome {
        self.start(Terms::new(Expected::for_request::<C>(), self.timeout), |frame| frame.write(request))
            .await?
            .await
    }

    /// Queues the request that `write` encodes, once there is room.
    pub(super) async fn start(
        &self,
        terms: Terms,
        write: impl Fn(&mut Frame<'_>) -> Result<(), Error>,
    ) -> Result<Call, Error> {
        let attempt = || {
            let mut state = self.state.lock();
            match &state.phase {
                Phase::Down(error) | Phase::Restoring(error) | Phase::Ended(error) => {
                    Some(Err(error.clone()))
                }
                Phase::Up if state.closing => Some(Err(Error::closed())),
                Phase::Up if state.unwritten.len() >= MOST_UNWRITTEN => None,
                Phase::Up if terms.waiting.is_some_and(|waiting| !state.has_room_for(waiting)) => None,
                Phase::Up => Some(state.call(self.encoding, terms, &write)),
            }
        };
        if let Some(started) = attempt() {
            return started;
        }
        let waited = Box::pin(tokio::time::timeout(terms.patience, self.until(attempt)));
        waited.await.unwrap_or_else(|_| Err(Error::timeout("the hub", terms.patience)))
    }

    /// Queues a request of the greeting, whatever the phase.
    pub(super) fn start_greeting(
        &self,
        expected: Expected,
        write: impl FnOnce(&mut Frame<'_>) -> Result<(), Error>,
    ) -> Result<Call, Error> {
        self.state.lock().call(self.encoding, Terms::new(expected, self.timeout), write)
    }

    /// Queues one of the library's own requests, whose answer does not matter. With no connection
    /// there is no need for it.
    pub(super) fn tell(&self, write: impl FnOnce(&mut Frame<'_>) -> Result<(), Error>) {
        let mut state = self.state.lock();
        if matches!(state.phase, Phase::Up | Phase::Restoring(_)) {
            let before = state.unwritten.len();
            let _nobody_waits_for_it = state.write(self.encoding, write);
            state.told += state.unwritten.len() - before;
        }
    }

    async fn until<T>(&self, mut ready: impl FnMut() -> Option<T>) -> T {
        loop {
            let changed = pin!(self.changed.notified());
            match ready() {
                Some(value) => return value,
                None => changed.await,
            }
        }
    }

    fn change(&self, change: impl FnOnce(&mut State)) {
        change(&mut self.state.lock());
        self.changed.notify_waiters();
    }

    pub(super) fn restoring(&self) {
        self.change(|state| {
            if let Phase::Down(error) = &state.phase {
                state.phase = Phase::Restoring(error.clone());
            }
        });
    }

    pub(super) fn up(&self) {
        self.change(|state| state.phase = Phase::Up);
    }

    /// Fails every call, now and until the next connection.
    pub(super) fn down(&self, error: &Error) {
        self.change(|state| {
            state.fail_all(error);
            state.phase = Phase::Down(Error::new(
                ErrorKind::Disconnected,
                format!("not connected, and trying again: {error}"),
            ));
        });
    }

    /// Fails every call, now and from now on.
    pub(super) fn end(&self, error: &Error) {
        self.change(|state| {
            state.fail_all(error);
            state.phase = Phase::Ended(error.clone());
        });
    }

    /// Takes no more requests.
    pub(super) fn close(&self) {
        self.change(|state| {
            state.closing = true;
            state.driver.take().into_iter().for_each(Waker::wake);
        });
    }

    pub(super) async fn closing(&self) {
        self.until(|| self.state.lock().closing.then_some(())).await;
    }

    pub(super) async fn ended(&self) -> Error {
        self.until(|| self.why_ended()).await
    }

    pub(super) fn why_ended(&self) -> Option<Error> {
        if let Phase::Ended(error) = &self.state.lock().phase { Some(error.clone()) } else { None }
    }

    /// Fails the calls that are overdue, and moves the unwritten requests to `out` if it is empty.
    pub(super) fn attend(&self, driver: &Waker, now: Instant, out: &mut Vec<u8>) -> Agenda {
        let mut state = self.state.lock();
        state.driver = Some(driver.clone());
        if state.slots.is_empty() {
            state.next_due = None;
        } else if state.next_due.is_some_and(|due| due <= now) {
            for (_, slot) in Vec::from_iter(state.slots.extract_if(|_, slot| slot.due <= now)) {
                let error = Error::timeout(
                    if slot.queued { "the recipient" } else { "the hub" },
                    slot.terms.patience,
                );
                state.finish(slot, Err(error.in_doubt(true)));
            }
            state.next_due = state.slots.values().map(|slot| slot.due.max(now + SWEEP)).min();
            self.changed.notify_waiters();
        }
        if out.is_empty() {
            std::mem::swap(out, &mut state.unwritten);
            (state.taken, state.told) = (state.serial, 0);
            if out.len() >= MOST_UNWRITTEN {
                self.changed.notify_waiters();
            }
        }
        Agenda {
            next_due: state.next_due,
            closing: state.closing,
            all_taken: state.unwritten.is_empty(),
            told: state.told,
        }
    }

    /// Hands each of the hub's answers to the call with its id. One that came too late has no call.
    pub(super) fn answer(&self, outcomes: &mut Vec<(u32, Outcome)>) {
        let mut state = self.state.lock();
        let was_full = state.waiting >= WAITING_WINDOW;
        for (id, outcome) in outcomes.drain(..) {
            let Some(mut slot) = state.slots.remove(&id) else { continue };
            let outcome = match outcome {
                Ok(answer) if !slot.terms.expected.admits(&answer) => Err(Answer::mismatch().in_doubt(true)),
                // The hub cannot take back a receipt that it has given.
                Err(error) if slot.queued => Err(error.in_doubt(true)),
                outcome => outcome,
            };
            slot.sealed.iter_mut().for_each(|sealed| sealed.settle(outcome.is_ok()));
            if slot.terms.awaits_reply && outcome.is_ok() {
                state.stop_waiting(&mut slot.terms);
                state.slots.insert(id, Slot { queued: true, ..slot });
            } else {
                state.finish(slot, outcome);
            }
        }
        if was_full {
            self.changed.notify_waiters();
        }
    }

    /// Hands a recipient's response, or the news that none will come, to the call that awaits it.
    pub(super) fn reply(&self, id: MessageId, response: Result<(Flags, &[u8]), Error>) {
        let serial = u128::from_be_bytes(id.0) as u64;
        let mut state = self.state.lock();
        let awaited = state
            .slots
            .get(&(serial as u32))
            .is_some_and(|slot| slot.terms.awaits_reply && slot.message_id == id);
        let Some(slot) = awaited.then(|| state.slots.remove(&(serial as u32))).flatten() else { return };
        let outcome = response.and_then(|(flags, payload)| {
            super::sealing::read_reply(slot.sealed.as_deref(), id, flags, payload)
        });
        if slot.terms.waiting.is_some() {
            self.changed.notify_waiters();
        }
        state.finish(slot, outcome.map(Answer::Reply).map_err(|error| error.in_doubt(true)));
    }
}

impl Frame<'_> {
    /// Makes the message's id a stamp with these terms. The request's id stays its last four bytes.
    pub(super) fn stamp(&mut self, ttl: u32, proved: bool) {
        let id = u128::from_be_bytes(self.message_id.0);
        let (salt, serial) = ((id >> 64) as u64, id as u64);
        // A stamp has no room for the whole serial number, so when it runs out, a new run starts.
        let [_, _, run @ ..] = salt.wrapping_add(serial >> SERIAL_BITS).to_be_bytes();
        self.message_id = Stamp { run, serial, ttl, proved }.to_id();
    }

    pub(super) fn write(&mut self, request: &impl Command) -> Result<(), Error> {
        self.encoding.write(self.id, request, self.out);
        Ok(())
    }
}
