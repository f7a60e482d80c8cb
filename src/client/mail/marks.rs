//! Tells the hub which mail is done or has failed. Marks go in batches, and again if the connection is lost.

use std::collections::VecDeque;
use std::pin::{Pin, pin};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::Instant;

use crate::client::calls::{Call, Calls};
use crate::client::error::{Error, ErrorKind};
use crate::protocol::mail::{DoneRequest, FailRequest};

/// The most messages in one `kd`. While this many requests await their answers, the last `kd` waits and grows. No other
/// mark waits: the hub then reads it before the credit for later mail, which keeps mail from outrunning its marks.
const LARGEST_BATCH: usize = 4096;
const MOST_UNANSWERED: usize = 8;

/// The shortest time before marks are sent again that the hub could not store.
const RETRY_AFTER: Duration = Duration::from_secs(1);

/// The most memory that marks may take until the hub has stored them, and what each request takes beside its contents.
const MOST_BYTES: usize = if cfg!(test) { 64 << 10 } else { 64 << 20 };
const REQUEST_BYTES: usize = 128;

enum Mark {
    Done(DoneRequest),
    Failed(FailRequest),
}

impl Mark {
    fn bytes(&self) -> usize {
        match self {
            Self::Done(done) => REQUEST_BYTES + done.endpoint.len() + size_of_val(&done.sequence[..]),
            Self::Failed(failed) => REQUEST_BYTES + failed.endpoint.len(),
        }
    }

    /// None if there is no connection.
    fn start(&self, calls: &Calls) -> Option<Call> {
        match self {
            Self::Done(request) => calls.start_internal(request),
            Self::Failed(request) => calls.start_internal(request),
        }
    }
}

#[derive(Default)]
pub(crate) struct Marks {
    /// A client with no mailbox never takes the lock.
    is_used: AtomicBool,
    state: Mutex<State>,
    /// Notified when the hub has answered.
    answered: Notify,
}

#[derive(Default)]
struct State {
    unsent: VecDeque<Mark>,
    unanswered: VecDeque<(Call, Mark)>,
    /// These depend on no other mark, so they do not wait for `retry_at`.
    unsent_rejections: VecDeque<Mark>,
    /// Those that have to be sent again, ahead of `unsent`.
    refused: Vec<Mark>,
    /// What all four take.
    bytes: usize,
    retry_at: Option<Instant>,
    /// Why the hub has refused a mark, until [`Marks::flushed`] has said so.
    error: Option<Error>,
    /// Why the connection must end at the next poll.
    overflow: Option<Error>,
    driver: Option<Waker>,
}

impl Marks {
    /// Call this before a mailbox is opened.
    pub(crate) fn enable(&self) {
        self.is_used.store(true, Relaxed);
    }

    pub(super) fn done(&self, endpoint: &str, seq: u64) {
        let mut state = self.state.lock();
        match state.unsent.back_mut() {
            Some(Mark::Done(last)) if last.endpoint == endpoint && last.sequence.len() < LARGEST_BATCH => {
                last.sequence.push(seq);
                state.bytes += size_of_val(&seq);
            }
            _ => state.add(Mark::Done(DoneRequest { endpoint: endpoint.to_owned(), sequence: vec![seq] })),
        }
    }

    pub(super) fn failed(&self, request: FailRequest) {
        self.state.lock().add(Mark::Failed(request));
    }

    /// Has the client's task end the connection, because a mailbox holds too much for it.
    pub(super) fn end_connection(&self, why: Error) {
        let mut state = self.state.lock();
        state.overflow = Some(why);
        state.wake_driver();
    }

    /// For the client's task: takes the hub's answers, and sends what is new. Gives when to call it again.
    ///
    /// After an error the connection must end. If there were too many marks they are forgotten, and their mail comes again.
    #[inline]
    pub(crate) fn poll(
        &self,
        cx: &mut Context<'_>,
        calls: &Calls,
        now: Instant,
    ) -> Result<Option<Instant>, Error> {
        if !self.is_used.load(Relaxed) {
            return Ok(None);
        }
        let mut state = self.state.lock();
        state.driver = Some(cx.waker().clone());
        self.take_answers(&mut state, cx, now);
        if state.bytes > MOST_BYTES {
            let error = Error::new(ErrorKind::Protocol, "the hub keeps sending mail, and stores no mark");
            *state = State { error: Some(error.clone()), ..State::default() };
            self.answered.notify_waiters();
            return Err(error);
        }
        state.overflow.take().map_or(Ok(()), Err)?;
        state.retry_at.take_if(|moment| *moment <= now);
        state.send(calls, MOST_UNANSWERED);
        Ok(state.retry_at)
    }

    /// Sends every mark now. Call it before a mailbox is opened, or the hub would deliver those messages again.
    pub(crate) fn send_all(&self, calls: &Calls) {
        let mut state = self.state.lock();
        self.take_answers(&mut state, &mut Context::from_waker(Waker::noop()), Instant::now());
        state.retry_at = None;
        state.send(calls, usize::MAX);
    }

    fn take_answers(&self, state: &mut State, cx: &mut Context<'_>, now: Instant) {
        while let Some((call, _)) = state.unanswered.front_mut()
            && let Poll::Ready(result) = Pin::new(call).poll(cx)
            && let Some((_, mark)) = state.unanswered.pop_front()
        {
            match result {
                Ok(_) => state.bytes -= mark.bytes(),
                Err(error) if error.is_temporary_refusal() => {
                    state.refused.push(mark);
                    (state.retry_at, state.error) = (Some(now + RETRY_AFTER), Some(error));
                }
                Err(error) if matches!(error.kind(), ErrorKind::Refused(_)) => {
                    (state.bytes, state.error) = (state.bytes - mark.bytes(), Some(error));
                }
                Err(_) => {
                    state.refused.push(mark);
                    state.retry_at = Some(now + RETRY_AFTER);
                }
            }
            self.answered.notify_waiters();
        }
    }

    /// Returns once the hub has stored every mark, or has refused one.
    pub(crate) async fn flushed(&self) -> Result<(), Error> {
        loop {
            let answered = pin!(self.answered.notified());
            if let Some(result) = self.state.lock().result() {
                return result;
            }
            answered.await;
        }
    }
}

impl State {
    fn add(&mut self, mark: Mark) {
        self.bytes += mark.bytes();
        match mark {
            Mark::Failed(FailRequest { for_good: true, .. }) => self.unsent_rejections.push_back(mark),
            _ => self.unsent.push_back(mark),
        }
        self.wake_driver();
    }

    fn wake_driver(&mut self) {
        self.driver.take().into_iter().for_each(Waker::wake);
    }

    fn send(&mut self, calls: &Calls, most: usize) {
        if self.retry_at.is_none() {
            self.refused.drain(..).rev().for_each(|mark| self.unsent.push_front(mark));
            while (self.unanswered.len() < most
                || self.unsent.len() > 1
                || matches!(self.unsent.front(), Some(Mark::Failed(_))))
                && let Some(call) = self.unsent.front().and_then(|mark| mark.start(calls))
            {
                self.unanswered.extend(self.unsent.pop_front().map(|mark| (call, mark)));
            }
        }
        while let Some(call) = self.unsent_rejections.front().and_then(|mark| mark.start(calls)) {
            self.unanswered.extend(self.unsent_rejections.pop_front().map(|mark| (call, mark)));
        }
    }

    fn result(&mut self) -> Option<Result<(), Error>> {
        let is_empty = self.unsent.is_empty()
            && self.unsent_rejections.is_empty()
            && self.unanswered.is_empty()
            && self.refused.is_empty();
        // A refusal that is tried again no longer counts once the mark has gone through.
        self.error.take_if(|error| is_empty && error.is_temporary_refusal());
        self.error.take().map(Err).or(is_empty.then_some(Ok(())))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::protocol::Encoding;

    #[test]
    fn no_failure_waits_for_the_answers_to_earlier_ones() {
        let (marks, calls) = (Marks::default(), Calls::new(Encoding::Cbor, Duration::from_secs(5)));
        marks.enable();
        calls.set_connected();
        for sequence in 0..100 {
            marks.done("", sequence);
            marks.failed(FailRequest { sequence, ..FailRequest::default() });
        }
        marks.poll(&mut Context::from_waker(Waker::noop()), &calls, Instant::now()).unwrap();
        let mut written = Vec::new();
        calls.poll(Waker::noop(), Instant::now(), &mut written);
        assert_eq!(crate::testing::frames(&written).len(), 200);
    }

    #[test]
    fn only_rejections_are_sent_while_marks_pause_after_a_refusal() {
        let (marks, calls) = (Marks::default(), Calls::new(Encoding::Cbor, Duration::from_secs(5)));
        marks.enable();
        calls.set_connected();
        let start = Instant::now();
        marks.state.lock().retry_at = Some(start + RETRY_AFTER);
        let sent_after = |time| {
            let mut written = Vec::new();
            marks.poll(&mut Context::from_waker(Waker::noop()), &calls, time).unwrap();
            calls.poll(Waker::noop(), time, &mut written);
            crate::testing::frames(&written).len()
        };
        for sequence in 0..100 {
            marks.failed(FailRequest { sequence, for_good: sequence >= 10, ..FailRequest::default() });
        }
        assert_eq!((sent_after(start), sent_after(start + RETRY_AFTER)), (90, 10));
    }

    #[test]
    fn marks_that_the_hub_never_stores_end_the_connection_and_are_forgotten() {
        let (marks, calls) = (Marks::default(), Calls::new(Encoding::Cbor, Duration::from_secs(5)));
        let poll = || marks.poll(&mut Context::from_waker(Waker::noop()), &calls, Instant::now());
        marks.enable();
        calls.set_connected();
        let held = (0..MOST_BYTES as u64).take_while(|&seq| {
            marks.done("", seq);
            poll().is_ok()
        });
        assert!((MOST_BYTES / 10..MOST_BYTES / 8).contains(&held.count()));

        let flushed = || tokio_test::assert_ready!(tokio_test::task::spawn(marks.flushed()).poll());
        assert_eq!(flushed().unwrap_err().kind(), ErrorKind::Protocol);
        assert!(flushed().is_ok() && poll().is_ok());
    }
}
