//! The task that owns a client's stream: it writes requests, and sorts what arrives.

use std::future::poll_fn;
use std::io;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite};
use tokio::time::{Instant, Sleep};

use super::calls::{Answer, Calls, Outcome};
use super::inbox::{Mailbox, Message};
use super::{Error, ErrorKind};
use crate::cbor::Bounds;
use crate::printable::Printable;
use crate::protocol::message::{
    ErrorResponse, Failures, IdentifyResponse, ListResponse, RelayIndication, RelayResponse,
};
use crate::protocol::{Envelope, Fault, Framer, Status, borrowed, frame_bounds};

/// Room for the largest payload that a hub can be set to carry.
const FRAME_BOUNDS: Bounds = frame_bounds(64 << 20, 32);

/// The read buffer starts at the first size, and grows to the second under load.
const IDLE_READ: usize = 2 << 10;
const BUSY_READ: usize = 64 << 10;

pub(super) async fn run<S: AsyncRead + AsyncWrite + Unpin>(
    stream: S,
    calls: Arc<Calls>,
    mailbox: Arc<Mailbox>,
) {
    let mut driver = Driver {
        stream,
        sorter: Sorter {
            framer: Framer::new(calls.encoding),
            outcomes: Vec::new(),
            messages: Vec::new(),
            begun: false,
        },
        ends: Ends { calls, mailbox, error: Error::closed() },
        input: Vec::new(),
        output: Vec::new(),
        written: 0,
        writing: Writing::Open,
        close_by: None,
    };
    let mut timer = pin!(tokio::time::sleep(driver.ends.calls.timeout));
    driver.ends.error = poll_fn(|cx| driver.poll(cx, timer.as_mut())).await;
}

/// Tells the application why the connection ended, even when the runtime drops the task.
struct Ends {
    calls: Arc<Calls>,
    mailbox: Arc<Mailbox>,
    error: Error,
}

impl Drop for Ends {
    fn drop(&mut self) {
        self.mailbox.end(&self.error);
        self.calls.end(&self.error);
    }
}

struct Driver<S> {
    stream: S,
    ends: Ends,
    sorter: Sorter,
    input: Vec<u8>,
    output: Vec<u8>,
    written: usize,
    writing: Writing,
    close_by: Option<Instant>,
}

enum Writing {
    Open,
    ShutDown,
    /// Reading goes on, since messages and the hub's reason may have arrived first.
    Failed(Error),
}

impl<S: AsyncRead + AsyncWrite + Unpin> Driver<S> {
    fn poll(&mut self, cx: &mut Context<'_>, mut timer: Pin<&mut Sleep>) -> Poll<Error> {
        let now = Instant::now();
        let was_read = match self.poll_read(cx) {
            Poll::Ready(Err(_)) if matches!(self.writing, Writing::ShutDown) => {
                return Poll::Ready(Error::closed());
            }
            Poll::Ready(Err(error)) => return Poll::Ready(error),
            polled => polled.is_ready(),
        };

        let agenda = self.ends.calls.attend(cx.waker(), now, &mut self.output);
        let mut again = was_read;
        if matches!(self.writing, Writing::Open) {
            // Some hubs drop unsent answers when they see the end of the stream, so those come first.
            let finished = agenda.closing && agenda.next_deadline.is_none() && agenda.all_taken;
            match self.poll_write(cx, finished) {
                Poll::Ready(Ok(())) => again |= !agenda.all_taken,
                Poll::Ready(Err(error)) => {
                    (self.writing, again) = (Writing::Failed(Error::broken(&error)), true)
                }
                Poll::Pending => {}
            }
        }
        if again {
            cx.waker().wake_by_ref();
        } else if let Writing::Failed(error) = &self.writing {
            // Nothing more is at hand. Unless that is for want of room, nothing more will come.
            if self.ends.mailbox.poll_room(cx).is_ready() {
                return Poll::Ready(error.clone());
            }
            self.ends.calls.end(error);
        }

        if agenda.closing && *self.close_by.get_or_insert(now + self.ends.calls.timeout) <= now {
            return Poll::Ready(Error::closed());
        }
        // Deadlines only move later, so the timer is left to ring early and is set again then.
        if let Some(alarm) = agenda.next_deadline.into_iter().chain(self.close_by).min() {
            if timer.is_elapsed() {
                timer.as_mut().reset(alarm);
            }
            if timer.poll(cx).is_ready() {
                cx.waker().wake_by_ref();
            }
        }
        Poll::Pending
    }

    fn poll_write(&mut self, cx: &mut Context<'_>, then_shut_down: bool) -> Poll<io::Result<()>> {
        let mut stream = Pin::new(&mut self.stream);
        while self.written < self.output.len() {
            match ready!(stream.as_mut().poll_write(cx, &self.output[self.written..]))? {
                0 => return Poll::Ready(Err(io::ErrorKind::WriteZero.into())),
                taken => self.written += taken,
            }
        }
        self.output.clear();
        self.written = 0;
        ready!(stream.as_mut().poll_flush(cx))?;
        if then_shut_down {
            ready!(stream.poll_shutdown(cx))?;
            self.writing = Writing::ShutDown;
        }
        Poll::Ready(Ok(()))
    }

    /// Reads what is at hand, and hands over every whole frame in it.
    fn poll_read(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), Error>> {
        ready!(self.ends.mailbox.poll_room(cx));
        let start = self.input.len();
        let mut read = Ok(());
        while read.is_ok() && self.input.len() - start < BUSY_READ {
            self.input.reserve(IDLE_READ);
            read = match pin!(self.stream.read_buf(&mut self.input)).poll(cx) {
                Poll::Pending if self.input.len() == start => return Poll::Pending,
                Poll::Pending => break,
                Poll::Ready(Ok(0)) => Err(Error::hung_up()),
                Poll::Ready(Ok(_)) => Ok(()),
                Poll::Ready(Err(error)) => Err(Error::broken(&error)),
            };
        }

        let sorted = self.sorter.sort(&self.input);
        self.ends.mailbox.deliver(&mut self.sorter.messages);
        self.ends.calls.answer(&mut self.sorter.outcomes);
        self.input.drain(..sorted?);
        if self.input.is_empty() {
            self.input.shrink_to(2 * BUSY_READ);
        }
        Poll::Ready(read)
    }
}

/// Turns frames into answers and messages.
struct Sorter {
    framer: Framer,
    outcomes: Vec<(u32, Outcome)>,
    messages: Vec<Message>,
    begun: bool,
}

impl Sorter {
    /// Gives how many bytes it used.
    fn sort(&mut self, input: &[u8]) -> Result<usize, Error> {
        // A TLS alert record. As CBOR it is a number, and so never a frame.
        if !std::mem::replace(&mut self.begun, true) && input.first() == Some(&0x15) {
            return Err(Error::new(
                ErrorKind::Protocol,
                "it expects TLS, which is turned off here (--no-tls)",
            ));
        }
        let mut rest = input;
        loop {
            if self.framer.may_borrow() {
                if let Some((from, payload)) = borrowed::read_indication(&mut rest) {
                    self.messages.push(Message { from, payload: payload.to_vec() });
                    continue;
                }
                if let Some(id) = borrowed::read_success(&mut rest) {
                    self.outcomes.push((id, Ok(Answer::Relayed(Failures::new()))));
                    continue;
                }
            }
            let Some(len) = self.framer.scan(rest, FRAME_BOUNDS).map_err(not_a_hub)? else {
                return Ok(input.len() - rest.len());
            };
            let (frame, after) = rest.split_at(len);
            rest = after;
            if let Some(envelope) = Envelope::open(self.framer.encoding(), frame).map_err(not_a_hub)? {
                self.open(&envelope)?;
            }
        }
    }

    /// Commands that this version does not know are passed over.
    fn open(&mut self, envelope: &Envelope<'_>) -> Result<(), Error> {
        let mut answer = |outcome| self.outcomes.push((envelope.id, outcome));
        if let Some(RelayIndication { from, payload }) = envelope.command().map_err(not_a_hub)? {
            self.messages.push(Message { from, payload });
        }
        if let Some(IdentifyResponse { id }) = envelope.command().map_err(not_a_hub)? {
            answer(Ok(Answer::Identity(id)));
        }
        if let Some(ListResponse { others }) = envelope.command().map_err(not_a_hub)? {
            answer(Ok(Answer::Others(others)));
        }
        if let Some(RelayResponse { status, failures }) = envelope.command().map_err(not_a_hub)? {
            answer(match status {
                Status::SUCCESS => Ok(Answer::Relayed(failures)),
                _ => Err(Error::new(
                    ErrorKind::Refused(status),
                    format!("{status}: the hub refused the relay"),
                )),
            });
        }
        if let Some(ErrorResponse { status, code, text, closing, .. }) =
            envelope.command().map_err(not_a_hub)?
        {
            let text = Printable(text);
            if closing {
                let kind = if code == "denied" { ErrorKind::Denied } else { ErrorKind::Disconnected };
                return Err(Error::new(kind, format!("the hub closed the connection: {text}")));
            }
            answer(Err(Error::new(ErrorKind::Refused(status), format!("{status}: {text}"))));
        }
        Ok(())
    }
}

fn not_a_hub(fault: Fault) -> Error {
    Error::new(ErrorKind::Protocol, format!("the other end does not speak the bhub protocol: {fault}"))
}
