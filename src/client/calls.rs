//! Requests on their way out, and the callers that wait for their answers.

use std::collections::VecDeque;
use std::pin::{Pin, pin};
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::{Notify, oneshot};
use tokio::time::Instant;

use super::{Error, ErrorKind};
use crate::protocol::message::Failures;
use crate::protocol::{ClientId, Encoding};

/// Callers wait while this many bytes of requests are unwritten.
const MOST_UNWRITTEN: usize = 128 << 10;

#[derive(Debug)]
pub(super) enum Answer {
    Identity(ClientId),
    Others(Vec<ClientId>),
    Relayed(Failures),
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

#[derive(Debug)]
pub(super) struct Calls {
    pub(super) encoding: Encoding,
    pub(super) timeout: Duration,
    state: Mutex<State>,
    /// Rings when there is room again, and when the connection ends.
    changed: Notify,
}

#[derive(Debug, Default)]
struct State {
    unwritten: Vec<u8>,
    /// In order of id and so of deadline. Answers that come out of order leave gaps.
    waiting: VecDeque<(Instant, Option<oneshot::Sender<Outcome>>)>,
    first_waiting: u32,
    closing: bool,
    ended: Option<Error>,
    driver: Option<Waker>,
}

/// What the driver needs to know after a look at the calls.
pub(super) struct Agenda {
    pub(super) next_deadline: Option<Instant>,
    /// The application will start no more requests.
    pub(super) closing: bool,
    pub(super) all_taken: bool,
}

impl Calls {
    pub(super) fn new(encoding: Encoding, timeout: Duration) -> Self {
        Self { encoding, timeout, state: Mutex::default(), changed: Notify::new() }
    }

    /// Queues the request that `write` encodes, once there is room.
    pub(super) async fn start(&self, write: impl Fn(Encoding, u32, &mut Vec<u8>)) -> Result<Call, Error> {
        if let Some(started) = self.try_start(&write) {
            return started;
        }
        let waited = tokio::time::timeout(self.timeout, self.until(|| self.try_start(&write)));
        waited.await.unwrap_or_else(|_| Err(Error::timeout(self.timeout)))
    }

    fn try_start(&self, write: impl Fn(Encoding, u32, &mut Vec<u8>)) -> Option<Result<Call, Error>> {
        let mut state = self.state.lock();
        if state.closing || state.ended.is_some() {
            return Some(Err(state.ended.clone().unwrap_or_else(Error::closed)));
        }
        if state.unwritten.len() >= MOST_UNWRITTEN {
            return None;
        }
        let id = state.first_waiting.wrapping_add(state.waiting.len() as u32);
        write(self.encoding, id, &mut state.unwritten);
        let (answer, call) = oneshot::channel();
        state.waiting.push_back((Instant::now() + self.timeout, Some(answer)));
        let driver = state.driver.take();
        drop(state);
        driver.into_iter().for_each(Waker::wake);
        Some(Ok(Call(call)))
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

    /// Takes no more requests.
    pub(super) fn close(&self) {
        let mut state = self.state.lock();
        state.closing = true;
        state.driver.take().into_iter().for_each(Waker::wake);
    }

    pub(super) async fn ended(&self) -> Error {
        self.until(|| self.state.lock().ended.clone()).await
    }

    /// Fails the calls that are overdue, and moves the unwritten requests to `out` if it is empty.
    pub(super) fn attend(&self, driver: &Waker, now: Instant, out: &mut Vec<u8>) -> Agenda {
        let mut state = self.state.lock();
        state.driver = Some(driver.clone());
        while let Some((_, answer)) =
            state.waiting.pop_front_if(|(due, answer)| answer.is_none() || *due <= now)
        {
            state.first_waiting = state.first_waiting.wrapping_add(1);
            if let Some(answer) = answer {
                let _caller_may_be_gone = answer.send(Err(Error::timeout(self.timeout)));
            }
        }
        if out.is_empty() {
            std::mem::swap(out, &mut state.unwritten);
            if out.len() >= MOST_UNWRITTEN {
                self.changed.notify_waiters();
            }
        }
        let next_deadline = state.waiting.front().map(|(due, _)| *due);
        Agenda { next_deadline, closing: state.closing, all_taken: state.unwritten.is_empty() }
    }

    /// Hands each outcome to the call with its id. One that came too late has no call.
    pub(super) fn answer(&self, outcomes: &mut Vec<(u32, Outcome)>) {
        let mut state = self.state.lock();
        for (id, outcome) in outcomes.drain(..) {
            let position = id.wrapping_sub(state.first_waiting) as usize;
            if let Some(answer) = state.waiting.get_mut(position).and_then(|(_, answer)| answer.take()) {
                let _caller_may_be_gone = answer.send(outcome);
            }
        }
    }

    /// Fails every call, now and from now on.
    pub(super) fn end(&self, error: &Error) {
        let mut state = self.state.lock();
        state.ended = Some(error.clone());
        state.unwritten = Vec::new();
        for answer in std::mem::take(&mut state.waiting).into_iter().filter_map(|(_, answer)| answer) {
            let _caller_may_be_gone = answer.send(Err(error.clone()));
        }
        self.changed.notify_waiters();
    }
}
