//! The life of one connection: turns of writing and reading, and an orderly end.

use std::future::Future;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::sync::watch;
use tokio::time::{Instant, Sleep};

use super::budget::{Account, FULL_READ, SMALL_BLOCK};
use super::close::Close;
use super::inbound::Inbound;
use super::limits::deadline;
use super::member::Member;
use super::outbound::{Format, Outbound, Written};
use super::pending::receipts;
use super::standing::Standing;
use super::turn::Turn;
use super::{CloseReason, Shared};
use crate::protocol::{ClientId, FaultKind};

/// How long a client that has gone quiet gets to close its side.
const LINGER: Duration = Duration::from_millis(500);

/// How long a client may leave a long response unread, while the hub is short of room for responses.
const LONG_RESPONSE_PATIENCE: Duration = Duration::from_secs(2);

/// How often a connection that would be closed if memory were short looks whether it is.
const MEMORY_CHECK: Duration = Duration::from_secs(1);

/// The accounts for a connection's buffers.
const BUFFERS: [Account; 3] = [Account::ReadBuffers, Account::WriteBuffers, Account::Responses];

/// Serves one client until its connection ends, and gives the reason. See [`Hub::serve`](super::Hub::serve).
#[must_use = "a connection is served only while it is polled"]
pub struct Connection<S> {
    hub: Arc<Shared>,
    member: Arc<Member>,
    session: Session<S>,
    timer: Option<Pin<Box<Sleep>>>,
    /// What it is charged in each of [`BUFFERS`].
    charged: [usize; BUFFERS.len()],
    /// Dropped last, since shutdown waits for it.
    alive: Option<watch::Receiver<()>>,
}

struct Session<S> {
    stream: S,
    standing: Standing,
    inbound: Inbound,
    outbound: Outbound,
    phase: Phase,
    close: Option<Box<Close>>,
    /// When the hub stops waiting for a closing client.
    close_by: Option<Instant>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Phase {
    Open,
    /// Writing has failed, but requests that arrived before that are still carried out.
    Deaf,
    /// No more requests are read, and what is queued is written.
    Draining,
    /// The client is off the list, and is being sent the end of the stream.
    Ending,
    /// Input is thrown away until the client closes too. Closing a socket with unread input
    /// resets it, and the client could lose what was last written.
    Lingering(Instant),
}

impl<S> Connection<S> {
    pub(super) fn new(hub: Arc<Shared>, member: Arc<Member>, stream: S, alive: watch::Receiver<()>) -> Self {
        let (inbound, outbound) = (Inbound::new(Instant::now()), Outbound::new());
        let (mut standing, rules) = (Standing::new(), hub.rules.load_full());
        let turn = Turn::begin(&hub, &rules, &member);
        standing.try_admission(&turn);
        turn.end();
        let session =
            Session { stream, standing, inbound, outbound, phase: Phase::Open, close: None, close_by: None };
        Self { hub, member, session, timer: None, charged: [0; BUFFERS.len()], alive: Some(alive) }
    }

    /// The client's id.
    pub fn id(&self) -> ClientId {
        self.member.id
    }

    /// Gives back all that the connection holds of the hub's, and tells its story.
    fn finish(&mut self) -> CloseReason {
        let close = self.session.close.get_or_insert_with(|| Box::new(CloseReason::Abandoned.into()));
        if let Some(_alive) = self.alive.take() {
            let (hub, rules, outbox) = (&self.hub, self.hub.rules.load(), &self.member.outbox);
            outbox.close();
            hub.registry.remove(self.member.id);
            let mut turn = Turn::begin(hub, &rules, &self.member);
            self.session.standing.depart(&mut turn, self.session.inbound.encoding(), &mut Vec::new());
            self.session.standing.pending.discard(&turn);
            turn.end();
            outbox.discard();
            let undelivered = outbox.held();
            hub.budget.change_queued(self.member.id, -(undelivered.charge as isize));
            (self.session.inbound, self.session.outbound) = (Inbound::new(Instant::now()), Outbound::new());
            for (account, charged) in BUFFERS.into_iter().zip(&mut self.charged) {
                hub.budget.set(account, charged, 0);
            }
            hub.totals.closed(close.reason, undelivered.messages);
            self.member.log_departure(close, &rules.access);
        }
        close.reason
    }

    /// Keeps the timer no later than the alarm. One that rings early only costs an idle turn.
    fn set_alarm(&mut self, cx: &mut Context<'_>, alarm: Option<Instant>) {
        let Some(alarm) = alarm else {
            self.timer = None;
            return;
        };
        let timer = self.timer.get_or_insert_with(|| Box::pin(tokio::time::sleep_until(alarm)));
        if timer.is_elapsed() || timer.deadline() > alarm {
            timer.as_mut().reset(alarm);
        }
        if timer.as_mut().poll(cx).is_ready() {
            cx.waker().wake_by_ref();
        }
    }
}

impl<S: AsyncRead + AsyncWrite + Unpin> Future for Connection<S> {
    type Output = CloseReason;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<CloseReason> {
        let this = self.get_mut();
        let (hub, member, rules) = (&*this.hub, &*this.member, this.hub.rules.load());
        let mut turn = Turn::begin(hub, &rules, member);
        let polled = this.session.poll(cx, &mut turn);
        let alarm = turn.end();
        let Session { inbound, outbound, .. } = &this.session;
        let held = [inbound.buffered(), outbound.held_for_writing(), outbound.held_for_responses()];
        for ((account, charged), held) in BUFFERS.into_iter().zip(&mut this.charged).zip(held) {
            hub.budget.set_buffer(account, charged, held);
        }

        if polled.is_ready() {
            return Poll::Ready(this.finish());
        }
        this.set_alarm(cx, alarm);
        Poll::Pending
    }
}

impl<S> Drop for Connection<S> {
    fn drop(&mut self) {
        self.finish();
    }
}

impl<S> std::fmt::Debug for Connection<S> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Connection").field("id", &self.member.id).finish_non_exhaustive()
    }
}

impl<S: AsyncRead + AsyncWrite + Unpin> Session<S> {
    fn poll(&mut self, cx: &mut Context<'_>, turn: &mut Turn<'_>) -> Poll<()> {
        if let Some(reason) = turn.member.outbox.attend(cx.waker()) {
            self.begin_closing(reason.into(), turn);
        }
        if self.close_by.is_some_and(|moment| turn.has_reached(moment)) {
            return Poll::Ready(());
        }
        match self.phase {
            Phase::Open => self.poll_open(cx, turn),
            Phase::Deaf => self.poll_deaf(cx, turn),
            Phase::Draining => self.poll_draining(cx, turn),
            Phase::Ending => self.poll_ending(cx, turn),
            Phase::Lingering(until) => self.poll_lingering(cx, turn, until),
        }
    }

    /// Writes, then reads. The receipts for what was read go out in the next turn, which lets the
    /// recipients have theirs first and every other connection have one. That turn reads first, so
    /// that requests which came meanwhile share the write: the busier the hub, the more do.
    fn poll_open(&mut self, cx: &mut Context<'_>, turn: &mut Turn<'_>) -> Poll<()> {
        let listening = self.inbound.is_listening();
        if let Err(reason) = self.standing.review_rights(turn) {
            self.begin_closing(reason.into(), turn);
        }
        let has_read = self.phase == Phase::Open
            && !self.outbound.responses.is_empty()
            && self.poll_read(cx, turn).is_ready();
        if self.phase != Phase::Open {
            return self.enter(self.phase, cx);
        }
        let (encoding, responses) = (self.inbound.encoding(), &mut self.outbound.responses);
        if let Err(reason) = self.standing.review_clocks(turn, listening, encoding, responses) {
            self.begin_closing(reason.into(), turn);
            return Poll::Ready(());
        }
        match self.poll_write(cx, turn) {
            Poll::Ready(Ok(Written::MoreToCome)) => cx.waker().wake_by_ref(),
            Poll::Ready(Ok(Written::Everything)) | Poll::Pending => {}
            Poll::Ready(Err(close)) => {
                let stalled = close.reason == CloseReason::Stalled;
                self.close = Some(Box::new(close));
                if stalled {
                    return Poll::Ready(());
                }
                turn.member.outbox.close();
                self.close_by = Some(deadline(turn.now, turn.rules.limits.drain_timeout));
                return self.enter(Phase::Deaf, cx);
            }
        }
        if !has_read {
            ready!(self.poll_read(cx, turn));
        } else if self.inbound.has_caught_up() {
            return Poll::Pending;
        }
        self.enter(self.phase, cx)
    }

    fn poll_read(&mut self, cx: &mut Context<'_>, turn: &mut Turn<'_>) -> Poll<()> {
        let responses = &mut self.outbound.responses;
        self.inbound
            .poll(cx, &mut self.stream, turn, &mut self.standing, responses)
            .map(|read| read.unwrap_or_else(|close| self.begin_closing(close, turn)))
    }

    fn poll_deaf(&mut self, cx: &mut Context<'_>, turn: &mut Turn<'_>) -> Poll<()> {
        match ready!(self.inbound.poll(cx, &mut self.stream, turn, &mut self.standing, &mut Vec::new())) {
            Ok(()) => self.enter(Phase::Deaf, cx),
            Err(close) => {
                // The kernel tells of a dead path once, and the read may have been the one to hear.
                if close.reason == CloseReason::DeadPeer {
                    self.close = Some(Box::new(close));
                }
                Poll::Ready(())
            }
        }
    }

    fn poll_draining(&mut self, cx: &mut Context<'_>, turn: &mut Turn<'_>) -> Poll<()> {
        let (encoding, responses) = (self.inbound.encoding(), &mut self.outbound.responses);
        self.standing.pending.attend(turn, &mut receipts(turn.size, encoding, responses));
        match ready!(self.poll_write(cx, turn)) {
            Ok(Written::MoreToCome) => self.enter(Phase::Draining, cx),
            // Receipts are still to come from other hubs.
            Ok(Written::Everything) if !self.standing.pending.is_empty() => Poll::Pending,
            Ok(Written::Everything) => {
                turn.hub.registry.remove(turn.member.id);
                // Core clients are told only of their own mistakes.
                let fault = self.close.as_ref().and_then(|close| close.fault.as_ref());
                if let Some(fault) =
                    fault.filter(|fault| fault.kind != FaultKind::Kicked || self.standing.greeted.is_some())
                {
                    fault.write(self.inbound.encoding(), &mut self.outbound.responses);
                }
                self.close_by.get_or_insert(deadline(turn.now, turn.rules.limits.drain_timeout));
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

    fn poll_ending(&mut self, cx: &mut Context<'_>, turn: &mut Turn<'_>) -> Poll<()> {
        if ready!(self.poll_write(cx, turn)).is_err()
            || ready!(Pin::new(&mut self.stream).poll_shutdown(cx)).is_err()
        {
            return Poll::Ready(());
        }
        self.enter(Phase::Lingering(turn.now + LINGER), cx)
    }

    fn poll_lingering(&mut self, cx: &mut Context<'_>, turn: &mut Turn<'_>, until: Instant) -> Poll<()> {
        let mut unwanted = [0; 16 << 10];
        let mut unwanted = ReadBuf::new(&mut unwanted);
        match Pin::new(&mut self.stream).poll_read(cx, &mut unwanted) {
            Poll::Ready(Ok(())) if !unwanted.filled().is_empty() => {
                self.enter(Phase::Lingering(turn.now + LINGER), cx)
            }
            Poll::Pending if !turn.has_reached(until) => Poll::Pending,
            _ => Poll::Ready(()),
        }
    }

    fn poll_write(&mut self, cx: &mut Context<'_>, turn: &mut Turn<'_>) -> Poll<Result<Written, Close>> {
        if !self.standing.has_spread(turn) {
            return Poll::Pending;
        }
        let format = Format { encoding: self.inbound.encoding(), core_only: self.standing.greeted.is_none() };
        let polled = self.outbound.poll(cx, &mut self.stream, turn, format)?;
        if self.is_stalled(turn) {
            Poll::Ready(Err(CloseReason::Stalled.into()))
        } else if self.standing.pending.owes_receipts() {
            polled.map(|_| Ok(Written::MoreToCome))
        } else {
            polled.map(Ok)
        }
    }

    /// Whether the client has left data untaken for too long. If it may yet, sets the timer.
    fn is_stalled(&self, turn: &mut Turn<'_>) -> bool {
        let (budget, limits) = (&turn.hub.budget, &turn.rules.limits);
        let Outbound { blocked_since, starved_since, .. } = self.outbound;
        let mut is_past = |since: Option<Instant>, patience| {
            since.is_some_and(|since| turn.has_reached(deadline(since, patience)))
        };
        let is_blocked = is_past(blocked_since, limits.stall_timeout);
        let is_starved = is_past(starved_since, limits.stall_timeout);
        let long_response_since =
            blocked_since.filter(|_| self.outbound.unread_responses() > FULL_READ * 3 / 4);
        let hoards_responses = is_past(long_response_since, LONG_RESPONSE_PATIENCE);
        if is_starved || hoards_responses {
            turn.wake_at(turn.now + MEMORY_CHECK);
        }
        // A program may withhold credit for as long as it likes, until the memory that it holds is needed.
        let holds_too_much =
            || turn.member.outbox.held().cost > (budget.queue_limit(limits) / 8).max(SMALL_BLOCK);
        is_blocked
            || (is_starved && budget.is_half_full(Account::Queued, limits) && holds_too_much())
            || (hoards_responses && budget.is_half_full(Account::Responses, limits))
    }

    /// Goes on in this phase in a turn of its own.
    fn enter(&mut self, phase: Phase, cx: &mut Context<'_>) -> Poll<()> {
        self.phase = phase;
        cx.waker().wake_by_ref();
        Poll::Pending
    }

    fn begin_closing(&mut self, close: Close, turn: &mut Turn<'_>) {
        self.standing.depart(turn, self.inbound.encoding(), &mut self.outbound.responses);
        if !close.reason.drains() {
            turn.hub.registry.remove(turn.member.id);
            turn.member.outbox.discard();
        }
        // A client that has only stopped sending may take as long over its messages as any other.
        if close.reason != CloseReason::ClientClosed {
            self.close_by.get_or_insert(deadline(turn.now, turn.rules.limits.drain_timeout));
        }
        if matches!(self.phase, Phase::Open | Phase::Deaf) {
            self.inbound.discard();
            self.phase = Phase::Draining;
        }
        self.record(close);
    }

    /// The first reason counts, unless the client had only stopped sending and is now cut short.
    fn record(&mut self, close: Close) {
        self.close
            .take_if(|first| first.reason == CloseReason::ClientClosed && self.phase == Phase::Draining);
        self.close.get_or_insert_with(|| Box::new(close));
    }
}
