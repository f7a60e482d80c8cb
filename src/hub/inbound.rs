//! The reading half of a connection: from the stream to the router, at the permitted pace.
//!
//! Reads go into a buffer that belongs to the thread. A connection keeps only what it could not
//! use, so an idle one keeps nothing.

use std::cell::Cell;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use tokio::io::{AsyncRead, ReadBuf};

use super::budget::FULL_READ;
use super::close::Close;
use super::pace::{Pace, Work};
use super::standing::Standing;
use super::turn::Turn;
use super::unfinished::{FREE, Room};
use super::{CloseReason, router};
use crate::protocol::{Encoding, Fault, FaultKind, Framer};

/// The start of a frame up to this long is copied in front of the next bytes that are read.
const SHORT_START: usize = 4 << 10;

/// What a frame may have after its payload, and still fit the room that was taken for it.
const TRAILER: usize = 4 << 10;

/// The first room for a frame whose payload comes in chunks. Every Spot packet fits.
const CHUNKED_FRAME: usize = 68 << 10;

thread_local! {
    static SCRATCH: Cell<Vec<u8>> = const { Cell::new(Vec::new()) };
}

pub(super) struct Inbound {
    /// `None` until the first byte shows the encoding.
    framer: Option<Framer>,
    /// Bytes read and not yet used.
    held: Vec<u8>,
    /// `held` may have whole frames in it.
    backlog: bool,
    /// The last turn went as far as reading.
    listening: bool,
    /// It also left nothing in the stream, which will wake the task when there is more.
    drained: bool,
    room: Option<Box<Room>>,
    pace: Pace,
    /// How the stream ended. It counts once everything before the end is carried out.
    ended: Option<Box<Close>>,
}

impl Inbound {
    pub(super) fn new(now: tokio::time::Instant) -> Self {
        Self {
            framer: None,
            held: Vec::new(),
            backlog: false,
            listening: true,
            drained: false,
            room: None,
            pace: Pace::new(now),
            ended: None,
        }
    }

    pub(super) fn encoding(&self) -> Encoding {
        self.framer.as_ref().map_or(Encoding::Cbor, Framer::encoding)
    }

    /// Whether the hub is waiting for the client, and not the other way round.
    pub(super) fn is_listening(&self) -> bool {
        self.listening
    }

    /// Whether all that the client has sent is carried out, so that the next turn can wait for more.
    pub(super) fn has_caught_up(&self) -> bool {
        self.drained && self.held.is_empty()
    }

    /// The memory held, other than a large frame's, which has its own pool.
    pub(super) fn buffered(&self) -> usize {
        self.held.capacity().saturating_sub(self.room.as_ref().map_or(0, |room| room.size()))
    }

    /// Whether the frame being read has been granted room in the pool.
    fn has_room(&self) -> bool {
        self.room.as_ref().is_some_and(|room| room.size() > 0)
    }

    /// Drops whatever was not carried out.
    pub(super) fn discard(&mut self) {
        (self.held, self.room) = (Vec::new(), None);
    }

    /// Takes one turn's worth of requests. `Ready(Ok)` means that it should be called again.
    pub(super) fn poll<S: AsyncRead + Unpin>(
        &mut self,
        cx: &mut Context<'_>,
        stream: &mut S,
        turn: &mut Turn<'_>,
        standing: &mut Standing,
        responses: &mut Vec<u8>,
    ) -> Poll<Result<(), Close>> {
        let polled = self.poll_requests(cx, stream, turn, standing, responses);
        if polled.is_pending()
            && let Some(room) = &mut self.room
        {
            let Ok(next_look) = room.judge(self.held.len(), turn.now, &turn.rules.limits) else {
                let fault =
                    Fault::new(FaultKind::TooSlow, "a large frame stopped arriving").at(self.held.len());
                return Poll::Ready(Err(fault.into()));
            };
            next_look.into_iter().for_each(|moment| turn.wake_at(moment));
        }
        polled
    }

    fn poll_requests<S: AsyncRead + Unpin>(
        &mut self,
        cx: &mut Context<'_>,
        stream: &mut S,
        turn: &mut Turn<'_>,
        standing: &mut Standing,
        responses: &mut Vec<u8>,
    ) -> Poll<Result<(), Close>> {
        if !self.backlog
            && let Some(close) = self.ended.take()
        {
            return Poll::Ready(Err(self.explain_end(*close)));
        }
        (self.listening, self.drained) = (false, false);
        // A client that does not take its answers is not read.
        if responses.len() >= turn.size / 2 || !standing.has_spread(turn) {
            return Poll::Pending;
        }
        // Nor is one with too much that waits, unless that would keep room in the pool from others.
        if !self.has_room() && (standing.pending.is_full(turn) || standing.pending.defers(turn, &self.held)) {
            self.room = None;
            return Poll::Pending;
        }
        let allowance = match self.pace.allowance(turn.now, &turn.rules.limits) {
            Ok(allowance) => allowance,
            Err(moment) => {
                turn.wake_at(moment);
                return Poll::Pending;
            }
        };
        if self.backlog {
            return Poll::Ready(self.route_held(turn, standing, allowance, responses));
        }
        ready!(self.poll_room(cx, turn));

        let mut scratch = SCRATCH.take();
        scratch.resize(SHORT_START + FULL_READ, 0);
        let (before, after) = scratch.split_at_mut(SHORT_START);
        let read = self.read(cx, stream, &mut after[..turn.size]);
        turn.traffic.bytes_in += read as u64;
        self.listening = true;
        if let Some(greeted) = standing.greeted.as_mut().filter(|_| read > 0) {
            greeted.last_heard = turn.now;
        }

        let routed = if read == 0 {
            if self.ended.is_some() { Poll::Ready(Ok(())) } else { Poll::Pending }
        } else if let Some(start) = before.len().checked_sub(self.held.len()) {
            // The start of a small frame joins the new bytes, which is cheaper than the other way round.
            before[start..].copy_from_slice(&self.held);
            let input = &scratch[start..SHORT_START + read];
            Poll::Ready(
                self.route(turn, standing, input, allowance, responses)
                    .map(|used| self.held = input[used..].to_vec()),
            )
        } else {
            self.held.extend_from_slice(&after[..read]);
            Poll::Ready(self.route_held(turn, standing, allowance, responses))
        };
        SCRATCH.set(scratch);
        routed
    }

    /// Reads all that is at hand. TLS gives one record at a time, and a batch should have more.
    fn read<S: AsyncRead + Unpin>(
        &mut self,
        cx: &mut Context<'_>,
        stream: &mut S,
        buffer: &mut [u8],
    ) -> usize {
        let mut buffer = ReadBuf::new(buffer);
        while buffer.remaining() > 0 && self.ended.is_none() {
            let before = buffer.filled().len();
            self.ended = match Pin::new(&mut *stream).poll_read(cx, &mut buffer) {
                Poll::Pending => break,
                Poll::Ready(Ok(())) if buffer.filled().len() > before => None,
                Poll::Ready(Ok(())) => Some(Box::new(CloseReason::ClientClosed.into())),
                Poll::Ready(Err(error)) => Some(Box::new(error.into())),
            };
        }
        self.drained = buffer.remaining() > 0 && self.ended.is_none();
        buffer.filled().len()
    }

    /// Waits until there is room for the unfinished frame to grow.
    fn poll_room(&mut self, cx: &mut Context<'_>, turn: &Turn<'_>) -> Poll<()> {
        let len = self.held.len();
        if len <= FREE || self.room.as_ref().is_some_and(|room| room.size() > len) {
            return Poll::Ready(());
        }
        // Inside a string the size is nearly known. Anywhere else, the frame may be of any size.
        let largest = turn.rules.limits.frame().size;
        let size = match &self.framer {
            _ if self.has_room() => largest,
            Some(Framer::Cbor(scanner)) if scanner.is_in_chunks() && len < CHUNKED_FRAME => {
                CHUNKED_FRAME.min(largest)
            }
            Some(Framer::Cbor(scanner)) if !scanner.is_in_chunks() && scanner.known_len() > len => {
                scanner.known_len()
            }
            _ => largest,
        };
        let size = size + TRAILER;

        let room = self.room.get_or_insert_with(|| Box::new(Room::new(&turn.rules.frames, turn.now)));
        ready!(room.poll_grow(cx, size, turn.now));
        self.held.reserve_exact((size + turn.size).saturating_sub(len));
        Poll::Ready(())
    }

    fn route_held(
        &mut self,
        turn: &mut Turn<'_>,
        standing: &mut Standing,
        allowance: Work,
        responses: &mut Vec<u8>,
    ) -> Result<(), Close> {
        let held = std::mem::take(&mut self.held);
        self.held = match self.route(turn, standing, &held, allowance, responses)? {
            0 => held,
            used => {
                self.room = None;
                held[used..].to_vec()
            }
        };
        Ok(())
    }

    /// Gives how many bytes of `input` were used.
    fn route(
        &mut self,
        turn: &mut Turn<'_>,
        standing: &mut Standing,
        input: &[u8],
        allowance: Work,
        responses: &mut Vec<u8>,
    ) -> Result<usize, Close> {
        let has_room = self.has_room();
        let framer = match (&mut self.framer, input) {
            (Some(framer), _) => framer,
            (None, []) => return Ok(0),
            // A TLS handshake record. As CBOR it is a number, and so never a frame.
            (None, [0x16, ..]) => {
                let text = "this looks like a TLS handshake, but the listener has tls = false";
                return Err(Fault::new(FaultKind::Malformed, text).into());
            }
            // As CBOR it is a byte string.
            (None, [b'G', b'E', b'T', b' ', ..]) => {
                let text = "this looks like HTTP, but the listener does not have protocol = \"websocket\"";
                return Err(Fault::new(FaultKind::Malformed, text).into());
            }
            (framer, [first, ..]) => framer.insert(Framer::new(Encoding::opening_with(*first))),
        };
        let routed = router::route(turn, standing, framer, (input, has_room), allowance, responses);
        self.pace.spend(routed.work);
        self.backlog = routed.cut_short;
        routed.fault.map_or(Ok(routed.work.bytes as usize), |fault| Err(fault.into()))
    }

    fn explain_end(&self, close: Close) -> Close {
        if close.reason != CloseReason::ClientClosed || self.held.trim_ascii().is_empty() {
            return close;
        }
        Fault::new(FaultKind::Malformed, "the stream ended inside a frame").at(self.held.len()).into()
    }
}
