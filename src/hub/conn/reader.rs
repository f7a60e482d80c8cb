//! The reading half of a connection: it passes bytes from the stream to the router, within the rate limit.
//!
//! Reads go into a buffer that belongs to the thread. A connection keeps only what it could not
//! use, so an idle one keeps nothing.

use std::cell::Cell;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use tokio::io::{AsyncRead, ReadBuf};

use super::close::Close;
use super::rate_limiter::RateLimiter;
use crate::hub::close_reason::CloseReason;
use crate::hub::memory::{FULL_READ, FrameReservation, UNRESERVED_FRAME};
use crate::hub::router::{Work, route_frames};
use crate::hub::session::SessionState;
use crate::hub::state::PollContext;
use crate::protocol::{Encoding, Fault, FaultKind, Framer, explain_foreign};

/// The start of a frame up to this long is copied in front of the next bytes that are read.
const COPIED_PREFIX: usize = 4 << 10;

/// Extra bytes that are reserved for the fields that may follow a frame's payload.
const TRAILER: usize = 4 << 10;

/// The first reservation for a frame whose payload comes in chunks. A payload of 64 KiB fits.
const CHUNKED_FRAME: usize = 68 << 10;

thread_local! {
    static SCRATCH: Cell<Vec<u8>> = const { Cell::new(Vec::new()) };
}

pub(super) struct Reader {
    /// `None` until the first byte shows the encoding.
    framer: Option<Framer>,
    /// Bytes read and not yet used.
    buffer: Vec<u8>,
    /// `buffer` may have whole frames in it.
    has_whole_frames: bool,
    /// The last poll tried to read, and was not held back by a limit.
    is_reading: bool,
    /// The last poll read all that the stream had, so the stream will wake the task when there is more.
    drained: bool,
    reservation: Option<Box<FrameReservation>>,
    rate_limiter: RateLimiter,
    /// How the stream ended. It takes effect once all the requests before the end are handled.
    ended: Option<Box<Close>>,
}

impl Reader {
    pub(super) fn new(now: tokio::time::Instant) -> Self {
        Self {
            framer: None,
            buffer: Vec::new(),
            has_whole_frames: false,
            is_reading: true,
            drained: false,
            reservation: None,
            rate_limiter: RateLimiter::new(now),
            ended: None,
        }
    }

    pub(super) fn encoding(&self) -> Encoding {
        self.framer.as_ref().map_or(Encoding::Cbor, Framer::encoding)
    }

    /// Whether the last poll tried to read, so that any silence is the client's own.
    pub(super) fn is_reading(&self) -> bool {
        self.is_reading
    }

    /// Whether every request that has arrived is handled, so that the task can sleep until more comes.
    pub(super) fn has_caught_up(&self) -> bool {
        self.drained && self.buffer.is_empty()
    }

    /// The memory held, other than a large frame's, which has its own pool.
    pub(super) fn buffered(&self) -> usize {
        self.buffer
            .capacity()
            .saturating_sub(self.reservation.as_ref().map_or(0, |reservation| reservation.size()))
    }

    /// Whether the frame being read has memory reserved in the frame pool.
    fn has_reservation(&self) -> bool {
        self.reservation.as_ref().is_some_and(|reservation| reservation.size() > 0)
    }

    /// Drops the input that has not been handled.
    pub(super) fn discard(&mut self) {
        (self.buffer, self.reservation) = (Vec::new(), None);
    }

    /// Reads and handles as many requests as one poll allows. `Ready(Ok)` means that it should be called
    /// again.
    pub(super) fn poll<S: AsyncRead + Unpin>(
        &mut self,
        cx: &mut Context<'_>,
        stream: &mut S,
        ctx: &mut PollContext<'_>,
        session: &mut SessionState,
        responses: &mut Vec<u8>,
    ) -> Poll<Result<(), Close>> {
        let polled = self.poll_requests(cx, stream, ctx, session, responses);
        if polled.is_pending()
            && let Some(reservation) = &mut self.reservation
        {
            let Ok(next_check) = reservation.check_progress(self.buffer.len(), ctx.now, ctx.limits) else {
                let fault =
                    Fault::new(FaultKind::TooSlow, "a large frame stopped arriving").at(self.buffer.len());
                return Poll::Ready(Err(fault.into()));
            };
            next_check.into_iter().for_each(|moment| ctx.wake_at(moment));
        }
        polled
    }

    fn poll_requests<S: AsyncRead + Unpin>(
        &mut self,
        cx: &mut Context<'_>,
        stream: &mut S,
        ctx: &mut PollContext<'_>,
        session: &mut SessionState,
        responses: &mut Vec<u8>,
    ) -> Poll<Result<(), Close>> {
        if !self.has_whole_frames
            && let Some(close) = self.ended.take()
        {
            return Poll::Ready(Err(self.explain_end(*close)));
        }
        (self.is_reading, self.drained) = (false, false);
        // A client that does not read its responses is not read.
        if responses.len() >= ctx.response_limit() / 2 || !session.profile.poll_resume(ctx) {
            return Poll::Pending;
        }
        // Nor is one with too many pending sends, unless it holds a reservation that others may need.
        if !self.has_reservation()
            && (session.pending.is_full(ctx)
                || session.pending.postpones(ctx, &self.buffer)
                || session.pauses(ctx))
        {
            self.reservation = None;
            return Poll::Pending;
        }
        let allowance = match self.rate_limiter.allowance(ctx.now, ctx.limits) {
            Ok(allowance) => allowance,
            Err(moment) => {
                ctx.wake_at(moment);
                return Poll::Pending;
            }
        };
        if self.has_whole_frames {
            return Poll::Ready(self.route_buffer(ctx, session, allowance, responses));
        }
        ready!(self.poll_reservation(cx, ctx));

        let mut scratch = SCRATCH.take();
        scratch.resize(COPIED_PREFIX + FULL_READ, 0);
        let (before, after) = scratch.split_at_mut(COPIED_PREFIX);
        let read = self.read(cx, stream, &mut after[..ctx.read_size]);
        ctx.traffic.bytes_in += read as u64;
        self.is_reading = true;
        if let Some(greeted) = session.greeted.as_mut().filter(|_| read > 0) {
            greeted.keepalive.heard(ctx.now);
        }

        let routed = if read == 0 {
            if self.ended.is_some() { Poll::Ready(Ok(())) } else { Poll::Pending }
        } else if let Some(start) = before.len().checked_sub(self.buffer.len()) {
            // The short leftover is copied in front of the new bytes, to avoid copying those.
            before[start..].copy_from_slice(&self.buffer);
            let input = &scratch[start..COPIED_PREFIX + read];
            Poll::Ready(
                self.route(ctx, session, input, allowance, responses)
                    .map(|used| self.buffer = input[used..].to_vec()),
            )
        } else {
            self.buffer.extend_from_slice(&after[..read]);
            Poll::Ready(self.route_buffer(ctx, session, allowance, responses))
        };
        SCRATCH.set(scratch);
        routed
    }

    /// Reads until the stream has no more or `into` is full. TLS gives only one record per read.
    fn read<S: AsyncRead + Unpin>(&mut self, cx: &mut Context<'_>, stream: &mut S, into: &mut [u8]) -> usize {
        let mut into = ReadBuf::new(into);
        while into.remaining() > 0 && self.ended.is_none() {
            let before = into.filled().len();
            self.ended = match Pin::new(&mut *stream).poll_read(cx, &mut into) {
                Poll::Pending => break,
                Poll::Ready(Ok(())) if into.filled().len() > before => None,
                Poll::Ready(Ok(())) => Some(Box::new(CloseReason::ClientClosed.into())),
                Poll::Ready(Err(error)) => Some(Box::new(error.into())),
            };
        }
        self.drained = into.remaining() > 0 && self.ended.is_none();
        into.filled().len()
    }

    /// Waits until the frame pool has memory for the unfinished frame to grow.
    fn poll_reservation(&mut self, cx: &mut Context<'_>, ctx: &PollContext<'_>) -> Poll<()> {
        let len = self.buffer.len();
        if len <= UNRESERVED_FRAME
            || self.reservation.as_ref().is_some_and(|reservation| reservation.size() > len)
        {
            return Poll::Ready(());
        }
        // Inside a string the size is nearly known. Anywhere else, the frame may be of any size.
        let largest = ctx.limits.frame().size;
        let size = match &self.framer {
            _ if self.has_reservation() => largest,
            Some(Framer::Cbor(scanner)) if scanner.is_in_chunks() && len < CHUNKED_FRAME => {
                CHUNKED_FRAME.min(largest)
            }
            Some(Framer::Cbor(scanner)) if !scanner.is_in_chunks() && scanner.known_len() > len => {
                scanner.known_len()
            }
            _ => largest,
        };
        let size = size + TRAILER;

        let reservation = self
            .reservation
            .get_or_insert_with(|| Box::new(FrameReservation::new(&ctx.rules.frames, ctx.now)));
        ready!(reservation.poll_grow(cx, size, ctx.now));
        self.buffer.reserve_exact((size + ctx.read_size).saturating_sub(len));
        Poll::Ready(())
    }

    fn route_buffer(
        &mut self,
        ctx: &mut PollContext<'_>,
        session: &mut SessionState,
        allowance: Work,
        responses: &mut Vec<u8>,
    ) -> Result<(), Close> {
        let buffer = std::mem::take(&mut self.buffer);
        self.buffer = match self.route(ctx, session, &buffer, allowance, responses)? {
            0 => buffer,
            used => {
                self.reservation = None;
                buffer[used..].to_vec()
            }
        };
        Ok(())
    }

    /// Passes `input` to the router, and gives how many of its bytes were used.
    fn route(
        &mut self,
        ctx: &mut PollContext<'_>,
        session: &mut SessionState,
        input: &[u8],
        allowance: Work,
        responses: &mut Vec<u8>,
    ) -> Result<usize, Close> {
        let has_reservation = self.has_reservation();
        let framer = match (&mut self.framer, input) {
            (Some(framer), _) => framer,
            (None, []) => return Ok(0),
            (None, _) if let Some(text) = explain_foreign(input) => {
                return Err(Fault::new(FaultKind::Malformed, text).into());
            }
            (framer, [first, ..]) => framer.insert(Framer::new(Encoding::opening_with(*first))),
        };
        let routed = route_frames(ctx, session, framer, (input, has_reservation), allowance, responses);
        self.rate_limiter.spend(routed.work);
        if let Some(greeted) = session.greeted.as_mut().filter(|_| routed.work.bytes > 0) {
            greeted.keepalive.frame_ended();
        }
        self.has_whole_frames = routed.cut_short;
        routed.fault.map_or(Ok(routed.work.bytes as usize), |fault| Err(fault.into()))
    }

    fn explain_end(&self, close: Close) -> Close {
        if close.reason != CloseReason::ClientClosed || self.buffer.trim_ascii().is_empty() {
            return close;
        }
        Fault::new(FaultKind::Malformed, "the stream ended inside a frame").at(self.buffer.len()).into()
    }
}
