//! Drives one connection: it writes requests, reads what arrives, and notices silence.

use std::future::poll_fn;
use std::io;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use tokio::io::AsyncReadExt;
use tokio::time::{Instant, Sleep};

use super::dial::Stream;
use super::dispatch::Dispatcher;
use crate::client::calls::SlowTransfer;
use crate::client::error::{Error, ErrorKind};
use crate::client::state::ClientState;
use crate::client::trace::{Direction, Tracer};
use crate::protocol::session::PingRequest;

/// The read buffer starts at the first size, and grows to the second under load.
const IDLE_READ: usize = 2 << 10;
const BUSY_READ: usize = 64 << 10;

/// A frame that takes longer than this to arrive or to leave shows that the link is slow.
const SLOW_FRAME: Duration = Duration::from_secs(1);

/// Runs until the connection ends, and gives the reason.
pub(super) async fn drive(stream: Stream, state: Arc<ClientState>) -> Error {
    let now = Instant::now();
    let mut timer = pin!(tokio::time::sleep(state.calls.timeout));
    let mut driver = Driver {
        stream,
        dispatcher: Dispatcher::new(state.clone()),
        tracers: state.trace.as_ref().map(|trace| {
            [Direction::Sent, Direction::Received]
                .map(|direction| Tracer::new(trace.clone(), direction, state.calls.encoding))
        }),
        state,
        input: Vec::new(),
        output: Vec::new(),
        written: 0,
        writing: Writing::Open,
        close_by: None,
        last_sign_of_life: now,
        last_ping: now,
        reading_since: None,
        blocked_since: None,
    };
    poll_fn(|cx| driver.poll(cx, timer.as_mut())).await
}

struct Driver {
    stream: Stream,
    state: Arc<ClientState>,
    dispatcher: Dispatcher,
    /// For what is sent, and what is received.
    tracers: Option<[Tracer; 2]>,
    input: Vec<u8>,
    output: Vec<u8>,
    written: usize,
    writing: Writing,
    close_by: Option<Instant>,
    /// When bytes last came, or a full stream took more.
    last_sign_of_life: Instant,
    last_ping: Instant,
    /// Since when the frame at the start of `input` has been arriving.
    reading_since: Option<Instant>,
    /// Since when the stream has been too full for the rest of `output`.
    blocked_since: Option<Instant>,
}

enum Writing {
    Open,
    ShutDown,
    /// Reading goes on, since messages and the hub's reason may have arrived first.
    Failed(Error),
}

impl Driver {
    fn poll(&mut self, cx: &mut Context<'_>, mut timer: Pin<&mut Sleep>) -> Poll<Error> {
        let now = Instant::now();
        let has_room = self.state.credit.poll_may_read(cx, !self.dispatcher.has_answered).is_ready();
        let mut again = match if has_room { self.poll_read(cx, now) } else { Poll::Pending } {
            Poll::Ready(Err(_)) if matches!(self.writing, Writing::ShutDown) => {
                return Poll::Ready(Error::closed());
            }
            Poll::Ready(Err(error)) => return Poll::Ready(error),
            polled => polled.is_ready(),
        };
        if again || !has_room {
            self.last_sign_of_life = now;
        }
        let next_check = match self.check_silence(now) {
            Ok(moment) => moment,
            Err(error) => return Poll::Ready(error),
        };

        let next_marks = match self.state.marks.poll(cx, &self.state.calls, now) {
            Ok(moment) => moment,
            Err(error) => return Poll::Ready(error),
        };
        let status = self.state.calls.poll(cx.waker(), now, &mut self.output);
        if status.internal_bytes as u64 > self.state.credit.most_internal_bytes() {
            return Poll::Ready(Error::new(ErrorKind::Protocol, "the hub keeps asking, and reads no answer"));
        }
        if matches!(self.writing, Writing::Open) {
            // Some hubs drop unsent answers when they see the end of the stream, so those come first.
            let finished = status.closing && status.next_due.is_none() && status.all_taken;
            match self.poll_write(cx, now, finished) {
                Poll::Ready(Ok(())) => again |= !status.all_taken,
                Poll::Ready(Err(error)) => {
                    (self.writing, again) = (Writing::Failed(Error::broken(&error).caused_by(error)), true)
                }
                Poll::Pending => self.blocked_since = self.blocked_since.or(Some(now)),
            }
        }
        if again {
            cx.waker().wake_by_ref();
        } else if let Writing::Failed(error) = &self.writing {
            // Writing has failed and there is nothing to read. That is the end, unless reading is only
            // paused for unread messages.
            if has_room {
                return Poll::Ready(error.clone());
            }
            self.state.calls.set_disconnected(error);
        }

        if status.closing && *self.close_by.get_or_insert(now + self.state.calls.timeout) <= now {
            return Poll::Ready(Error::closed());
        }
        // A timer that fires early costs only an idle poll.
        if let Some(next_poll) =
            [status.next_due, self.close_by, next_check, next_marks].into_iter().flatten().min()
        {
            if timer.is_elapsed() || timer.deadline() > next_poll {
                timer.as_mut().reset(next_poll);
            }
            if timer.poll(cx).is_ready() {
                cx.waker().wake_by_ref();
            }
        }
        Poll::Pending
    }

    /// Fails if the hub has been silent for too long, and gives when to check again. It pings at a fixed
    /// interval, so that the hub hears from the client even while the hub's own pings are unread.
    fn check_silence(&mut self, now: Instant) -> Result<Option<Instant>, Error> {
        let Some(silence) = self.state.hub_info.lock().silence.filter(|_| self.dispatcher.has_answered)
        else {
            return Ok(None);
        };
        if now >= self.last_sign_of_life + silence {
            return Err(Error::new(
                ErrorKind::Disconnected,
                format!("the hub has been silent for {silence:?}"),
            ));
        }
        if now >= self.last_ping + silence / 4 {
            self.state.calls.send_internal(|frame| frame.write(&PingRequest {}));
            self.last_ping = now;
        }
        Ok(Some((self.last_sign_of_life + silence).min(self.last_ping + silence / 4)))
    }

    fn poll_write(
        &mut self,
        cx: &mut Context<'_>,
        now: Instant,
        then_shut_down: bool,
    ) -> Poll<io::Result<()>> {
        while self.written < self.output.len() {
            match ready!(self.stream.as_mut().poll_write(cx, &self.output[self.written..]))? {
                0 => return Poll::Ready(Err(io::ErrorKind::WriteZero.into())),
                taken => {
                    self.tracers
                        .iter_mut()
                        .for_each(|[sent, _]| sent.feed(&self.output[self.written..][..taken]));
                    self.written += taken;
                    if self.blocked_since.is_some_and(|since| now >= since + SLOW_FRAME) {
                        self.last_sign_of_life = now;
                        self.state.calls.note_slow_transfer(SlowTransfer::Upload, now);
                    }
                }
            }
        }
        self.output.clear();
        self.written = 0;
        ready!(self.stream.as_mut().poll_flush(cx))?;
        self.blocked_since = None;
        if then_shut_down {
            ready!(self.stream.as_mut().poll_shutdown(cx))?;
            self.writing = Writing::ShutDown;
        }
        Poll::Ready(Ok(()))
    }

    /// Reads what has arrived, and dispatches every whole frame.
    fn poll_read(&mut self, cx: &mut Context<'_>, now: Instant) -> Poll<Result<(), Error>> {
        let start = self.input.len();
        let mut read = Ok(());
        while read.is_ok() && self.input.len() - start < BUSY_READ {
            self.input.reserve(IDLE_READ);
            read = match pin!(self.stream.read_buf(&mut self.input)).poll(cx) {
                Poll::Pending if self.input.len() == start => return Poll::Pending,
                Poll::Pending => break,
                Poll::Ready(Ok(0)) => Err(Error::hung_up()),
                Poll::Ready(Ok(_)) => Ok(()),
                Poll::Ready(Err(error)) => Err(Error::broken(&error).caused_by(error)),
            };
        }
        self.tracers.iter_mut().for_each(|[_, received]| received.feed(&self.input[start..]));
        if self.dispatcher.has_answered && self.reading_since.is_some_and(|since| now >= since + SLOW_FRAME) {
            self.state.calls.note_slow_transfer(SlowTransfer::Download, now);
        }
        let used = self.dispatcher.dispatch(&self.input)?;
        self.input.drain(..used);
        let earlier = self.reading_since.filter(|_| used == 0);
        self.reading_since = earlier.or(Some(now)).filter(|_| !self.input.is_empty());
        if std::mem::take(&mut self.dispatcher.is_hub_receiving) {
            self.state.calls.note_slow_transfer(SlowTransfer::Upload, now);
        }
        if self.input.is_empty() {
            self.input.shrink_to(2 * BUSY_READ);
        }
        Poll::Ready(read)
    }
}
