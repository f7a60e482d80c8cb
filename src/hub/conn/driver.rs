//! The state machine of a connection: it writes and reads while open, and then closes in order.

use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::time::Instant;

use super::close::Close;
use super::hooks::StreamHooks;
use super::reader::Reader;
use super::writer::{Format, Writer, Written};
use crate::hub::close_reason::CloseReason;
use crate::hub::config::deadline;
use crate::hub::delivery::LazyReceipts;

use crate::hub::memory::{Account, MOST_RESPONSES, SMALL_BLOCK};
use crate::hub::session::SessionState;
use crate::hub::state::PollContext;
use crate::protocol::FaultKind;

/// At the very end, how long the hub waits after the client's last byte for it to close its side.
const LINGER: Duration = Duration::from_millis(500);

/// How long a client may leave a long response unread, while the hub is short of room for responses.
const LONG_RESPONSE_TIMEOUT: Duration = Duration::from_secs(2);

/// How often a connection checks whether memory is short, while it holds enough to be closed for that.
const MEMORY_CHECK: Duration = Duration::from_secs(1);

/// The accounts for a connection's buffers.
pub(super) const BUFFERS: [Account; 3] = [Account::ReadBuffers, Account::WriteBuffers, Account::Responses];

pub(super) struct Driver<S> {
    stream: S,
    pub(super) hooks: StreamHooks<S>,
    session: SessionState,
    reader: Reader,
    writer: Writer,
    phase: Phase,
    close: Option<Box<Close>>,
    /// When the hub stops waiting for a closing client.
    close_by: Option<Instant>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Phase {
    Open,
    /// Writing has failed, but requests that arrived before that are still carried out.
    WriteFailed,
    /// No more requests are read, and what is queued is written.
    Draining,
    /// The client is out of the directory, and is being sent any error and the end of the stream.
    Ending,
    /// Input is thrown away until the client closes too. Closing a socket with unread input
    /// resets it, and the client could lose what was last written.
    Lingering(Instant),
}

impl<S> Driver<S> {
    pub(super) fn new(stream: S, session: SessionState, now: Instant) -> Self {
        let (reader, writer) = (Reader::new(now), Writer::new());
        Self {
            stream,
            hooks: StreamHooks::default(),
            session,
            reader,
            writer,
            phase: Phase::Open,
            close: None,
            close_by: None,
        }
    }

    /// The bytes that its buffers hold, for each of [`BUFFERS`].
    pub(super) fn buffered(&self) -> [usize; BUFFERS.len()] {
        [self.reader.buffered(), self.writer.held_for_writing(), self.writer.held_for_responses()]
    }

    /// Why the connection closes. If nothing has given a reason, its task was dropped.
    pub(super) fn close(&mut self) -> &Close {
        self.close.get_or_insert_with(|| Box::new(CloseReason::Abandoned.into()))
    }

    /// Ends the session if it has not ended, and frees the buffers.
    pub(super) fn release(&mut self, ctx: &mut PollContext<'_>) {
        self.session.end(ctx, self.reader.encoding(), &mut Vec::new());
        self.session.pending.discard(ctx.budget);
        self.session.mail.discard();
        (self.reader, self.writer) = (Reader::new(ctx.now), Writer::new());
    }
}

impl<S: AsyncRead + AsyncWrite + Unpin> Driver<S> {
    /// `Ready` once the stream is done with.
    pub(super) fn poll(&mut self, cx: &mut Context<'_>, ctx: &mut PollContext<'_>) -> Poll<()> {
        if let Some(reason) = ctx.client.outbox.register_task(cx.waker()) {
            self.begin_closing(reason.into(), ctx);
        }
        if self.close_by.is_some_and(|moment| ctx.has_reached(moment)) {
            return Poll::Ready(());
        }
        match self.phase {
            Phase::Open => self.poll_open(cx, ctx),
            Phase::WriteFailed => self.poll_write_failed(cx, ctx),
            Phase::Draining => self.poll_draining(cx, ctx),
            Phase::Ending => self.poll_ending(cx, ctx),
            Phase::Lingering(until) => self.poll_lingering(cx, ctx, until),
        }
    }

    /// Writes, then reads. The receipts for what was read go out in the next poll, after the recipients
    /// and all other connections have been polled. That next poll reads first, so that the receipts for
    /// requests which came meanwhile share the same write. With no such receipts, this poll does it all.
    fn poll_open(&mut self, cx: &mut Context<'_>, ctx: &mut PollContext<'_>) -> Poll<()> {
        let mut is_reading = self.reader.is_reading();
        if let Err(reason) = self.session.enforce_rules(ctx) {
            self.begin_closing(reason.into(), ctx);
        }
        let mut has_read =
            self.phase == Phase::Open && self.has_urgent_responses() && self.poll_read(cx, ctx).is_ready();
        while self.phase == Phase::Open {
            let (encoding, responses) = (self.reader.encoding(), &mut self.writer.responses);
            if let Err(reason) = self.session.poll_timers(ctx, is_reading, encoding, responses) {
                self.begin_closing(reason.into(), ctx);
                return Poll::Ready(());
            }
            match self.poll_write(cx, ctx) {
                Poll::Ready(Ok(Written::MoreToCome)) => cx.waker().wake_by_ref(),
                Poll::Ready(Ok(Written::Everything)) | Poll::Pending => {}
                Poll::Ready(Err(close)) => return self.fail_writing(close, cx, ctx),
            }
            if has_read && self.reader.has_caught_up() {
                return Poll::Pending;
            } else if has_read {
                break;
            }
            ready!(self.poll_read(cx, ctx));
            if self.has_urgent_responses() || !self.reader.has_caught_up() {
                break;
            }
            (has_read, is_reading) = (true, true);
        }
        self.enter(self.phase, cx)
    }

    fn has_urgent_responses(&self) -> bool {
        !self.session.lazy.are_all_of(self.writer.responses.len())
    }

    fn fail_writing(&mut self, close: Close, cx: &mut Context<'_>, ctx: &mut PollContext<'_>) -> Poll<()> {
        let stalled = close.reason == CloseReason::Stalled;
        self.close = Some(Box::new(close));
        if stalled {
            return Poll::Ready(());
        }
        ctx.client.outbox.close();
        self.close_by = Some(deadline(ctx.now, ctx.limits.drain_timeout));
        self.enter(Phase::WriteFailed, cx)
    }

    fn poll_read(&mut self, cx: &mut Context<'_>, ctx: &mut PollContext<'_>) -> Poll<()> {
        let responses = &mut self.writer.responses;
        let polled = self.reader.poll(cx, &mut self.stream, ctx, &mut self.session, responses);
        if polled.is_pending() && !self.reader.is_reading() && self.session.pending.holds_up_sender() {
            (self.hooks.paused)(&mut self.stream, cx);
        }
        polled.map(|read| read.unwrap_or_else(|close| self.begin_closing(close, ctx)))
    }

    fn poll_write_failed(&mut self, cx: &mut Context<'_>, ctx: &mut PollContext<'_>) -> Poll<()> {
        match ready!(self.reader.poll(cx, &mut self.stream, ctx, &mut self.session, &mut Vec::new())) {
            Ok(()) => self.enter(Phase::WriteFailed, cx),
            Err(close) => {
                // The kernel reports a timeout only once, and this read may have got it in place of the
                // write.
                if close.reason == CloseReason::DeadPeer {
                    self.close = Some(Box::new(close));
                }
                Poll::Ready(())
            }
        }
    }

    fn poll_draining(&mut self, cx: &mut Context<'_>, ctx: &mut PollContext<'_>) -> Poll<()> {
        let (encoding, responses) = (self.reader.encoding(), &mut self.writer.responses);
        self.session.write_receipts(ctx, encoding, responses);
        match ready!(self.poll_write(cx, ctx)) {
            Ok(Written::MoreToCome) => self.enter(Phase::Draining, cx),
            // Deferred destinations or the store have yet to report.
            Ok(Written::Everything) if !self.session.is_settled() => Poll::Pending,
            Ok(Written::Everything) => {
                ctx.directory.registry.remove(ctx.client.id);
                // A core client is not told that it was kicked: the core protocol has errors only for its
                // own mistakes.
                let fault = self.close.as_ref().and_then(|close| close.fault.as_ref());
                if let Some(fault) =
                    fault.filter(|fault| fault.kind != FaultKind::Kicked || self.session.greeted.is_some())
                {
                    self.reader.encoding().write_fault(fault, &mut self.writer.responses);
                }
                self.close_by.get_or_insert(deadline(ctx.now, ctx.limits.drain_timeout));
                self.enter(Phase::Ending, cx)
            }
            Err(close) => {
                if close.reason == CloseReason::Stalled {
                    self.record(close);
                }
                Poll::Ready(())
            }
        }
    }

    fn poll_ending(&mut self, cx: &mut Context<'_>, ctx: &mut PollContext<'_>) -> Poll<()> {
        if ready!(self.poll_write(cx, ctx)).is_err() {
            return Poll::Ready(());
        }
        let reason = self.close().reason;
        (self.hooks.closing)(&mut self.stream, reason);
        if ready!(Pin::new(&mut self.stream).poll_shutdown(cx)).is_err() {
            return Poll::Ready(());
        }
        self.enter(Phase::Lingering(ctx.now + LINGER), cx)
    }

    fn poll_lingering(
        &mut self,
        cx: &mut Context<'_>,
        ctx: &mut PollContext<'_>,
        until: Instant,
    ) -> Poll<()> {
        let mut discarded = [0; 16 << 10];
        let mut discarded = ReadBuf::new(&mut discarded);
        match Pin::new(&mut self.stream).poll_read(cx, &mut discarded) {
            Poll::Ready(Ok(())) if !discarded.filled().is_empty() => {
                self.enter(Phase::Lingering(ctx.now + LINGER), cx)
            }
            Poll::Pending if !ctx.has_reached(until) => Poll::Pending,
            _ => Poll::Ready(()),
        }
    }

    fn poll_write(
        &mut self,
        cx: &mut Context<'_>,
        ctx: &mut PollContext<'_>,
    ) -> Poll<Result<Written, Close>> {
        if !self.session.profile.poll_resume(ctx) {
            return Poll::Pending;
        }
        let holds_responses =
            self.phase == Phase::Open && self.session.lazy.hold(ctx, self.writer.responses.len());
        let greeted = self.session.greeted.as_ref();
        let format = Format {
            holds_responses,
            encoding: self.reader.encoding(),
            core_only: greeted.is_none(),
            tells_senders: greeted.is_some_and(|greeted| greeted.wants_senders),
        };
        let polled = self.writer.poll(cx, &mut self.stream, ctx, format)?;
        if self.writer.responses.is_empty() {
            self.session.lazy = LazyReceipts::default();
        }
        self.session.mail.resume(ctx);
        if let Some(greeted) = self.session.greeted.as_mut().filter(|_| ctx.traffic.bytes_out > 0) {
            greeted.keepalive.wrote(ctx.now);
        }
        if self.is_stalled(ctx) {
            Poll::Ready(Err(CloseReason::Stalled.into()))
        } else if self.session.owes_receipts() {
            polled.map(|_| Ok(Written::MoreToCome))
        } else {
            polled.map(Ok)
        }
    }

    /// Whether the client has left data unread for too long. Asks for a poll when that time would be up.
    fn is_stalled(&self, ctx: &mut PollContext<'_>) -> bool {
        let (budget, limits) = (ctx.budget, ctx.limits);
        let Writer { blocked_since, starved_since, .. } = self.writer;
        let mut is_past = |since: Option<Instant>, timeout| {
            since.is_some_and(|since| ctx.has_reached(deadline(since, timeout)))
        };
        let is_blocked = is_past(blocked_since, limits.stall_timeout);
        let is_starved = is_past(starved_since, limits.stall_timeout);
        let long_response_since =
            blocked_since.filter(|_| self.writer.unread_responses() > MOST_RESPONSES * 3 / 4);
        let holds_long_response = is_past(long_response_since, LONG_RESPONSE_TIMEOUT);
        if is_starved || holds_long_response {
            ctx.wake_at(ctx.now + MEMORY_CHECK);
        }
        // A program may withhold credit for as long as it likes, until the memory that it holds is needed.
        let holds_too_much =
            || ctx.client.outbox.held().cost > (budget.queue_limit(limits) / 8).max(SMALL_BLOCK);
        is_blocked
            || (is_starved && budget.is_half_full(Account::Queued, limits) && holds_too_much())
            || (holds_long_response && budget.is_half_full(Account::Responses, limits))
    }

    /// Switches to this phase, and yields so that it runs in the next poll.
    fn enter(&mut self, phase: Phase, cx: &mut Context<'_>) -> Poll<()> {
        self.phase = phase;
        cx.waker().wake_by_ref();
        Poll::Pending
    }

    fn begin_closing(&mut self, close: Close, ctx: &mut PollContext<'_>) {
        self.session.end(ctx, self.reader.encoding(), &mut self.writer.responses);
        if !close.reason.drains() {
            ctx.directory.registry.remove(ctx.client.id);
            ctx.client.outbox.discard();
        }
        // A client that has only closed its sending side gets no deadline to read its messages.
        if close.reason != CloseReason::ClientClosed {
            self.close_by.get_or_insert(deadline(ctx.now, ctx.limits.drain_timeout));
        }
        if matches!(self.phase, Phase::Open | Phase::WriteFailed) {
            self.reader.discard();
            self.phase = Phase::Draining;
        }
        self.record(close);
    }

    /// Keeps the first reason to close. `ClientClosed` is replaced if draining then fails for another
    /// reason.
    fn record(&mut self, close: Close) {
        self.close
            .take_if(|first| first.reason == CloseReason::ClientClosed && self.phase == Phase::Draining);
        self.close.get_or_insert_with(|| Box::new(close));
    }
}
