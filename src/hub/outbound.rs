//! The writing half of a connection: responses first, then the outbox, a batch at a time.
//!
//! Nothing new is taken from the outbox until the last batch is flushed. Messages therefore wait
//! where senders take turns, and not in a buffer further down where the first to come is served.

use std::cell::Cell;
use std::io;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use tokio::io::AsyncWrite;
use tokio::time::Instant;

use super::block::Block;
use super::outbox::Load;
use super::standing::Standing;
use super::turn::Turn;
use crate::protocol::{Encoding, borrowed};

/// Batches grow to the largest while the stream keeps up, and fall to the smallest when it does not.
const SMALLEST_BATCH: usize = 7 << 10;
const LARGEST_BATCH: usize = 56 << 10;

/// The most that is written between flushes. A flush is the only sign that a client is reading.
pub(crate) const LARGEST_WRITE: usize = 80 << 10;

/// A recipient gets more work in a turn than a sender, so that it can keep up with several.
const WRITES_PER_TURN: usize = 8;

#[derive(Default)]
struct Workspace {
    blocks: Vec<Block>,
    bytes: Vec<u8>,
    relay: Vec<u8>,
}

thread_local! {
    static WORKSPACE: Cell<Option<Box<Workspace>>> = const { Cell::new(None) };
}

/// Where a turn of writing stopped, when not at a full stream.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Written {
    Everything,
    MoreToCome,
}

pub(super) struct Outbound {
    /// Answers to the client's own requests, which go ahead of its outbox.
    pub(super) responses: Vec<u8>,
    /// The part of the batch that the stream has not taken, from `sent` on.
    unsent: Vec<u8>,
    sent: usize,
    unflushed: bool,
    /// The messages in the batch.
    in_flight: Load,
    batch_size: usize,
    next_indication: u32,
    /// Since when the stream has taken nothing.
    pub(super) blocked_since: Option<Instant>,
}

impl Outbound {
    pub(super) fn new() -> Self {
        Self {
            responses: Vec::new(),
            unsent: Vec::new(),
            sent: 0,
            unflushed: false,
            in_flight: Load::default(),
            batch_size: SMALLEST_BATCH,
            next_indication: 0,
            blocked_since: None,
        }
    }

    /// The memory held for responses. Messages are charged to the outbox until they are flushed.
    pub(super) fn buffered(&self) -> usize {
        self.responses.capacity() + self.unsent.capacity().saturating_sub(self.in_flight.cost)
    }

    pub(super) fn poll<S: AsyncWrite + Unpin>(
        &mut self,
        cx: &mut Context<'_>,
        stream: &mut S,
        turn: &mut Turn<'_>,
        standing: &mut Standing,
        encoding: Encoding,
    ) -> Poll<io::Result<Written>> {
        let mut space = WORKSPACE.take().unwrap_or_default();
        let polled = self.poll_batches(cx, Pin::new(stream), turn, standing, encoding, &mut space);
        if space.bytes.capacity() <= 4 * LARGEST_WRITE {
            WORKSPACE.set(Some(space));
        }
        if polled.is_pending() {
            self.batch_size = SMALLEST_BATCH;
            self.blocked_since.get_or_insert(turn.now);
        }
        polled
    }

    fn poll_batches<S: AsyncWrite + Unpin>(
        &mut self,
        cx: &mut Context<'_>,
        mut stream: Pin<&mut S>,
        turn: &mut Turn<'_>,
        standing: &mut Standing,
        encoding: Encoding,
        space: &mut Workspace,
    ) -> Poll<io::Result<Written>> {
        ready!(self.poll_finish_batch(cx, stream.as_mut(), turn))?;
        for _ in 0..WRITES_PER_TURN {
            let more = self.fill_batch(turn, standing, encoding, space);
            if space.bytes.is_empty() {
                return Poll::Ready(Ok(Written::Everything));
            }
            let taken = match self.poll_write(cx, stream.as_mut(), turn, &space.bytes)? {
                Poll::Ready(taken) => taken,
                Poll::Pending => 0,
            };
            self.unsent = space.bytes[taken..].to_vec();
            ready!(self.poll_finish_batch(cx, stream.as_mut(), turn))?;
            if !more {
                return Poll::Ready(Ok(Written::Everything));
            }
            self.batch_size = LARGEST_BATCH.min(2 * self.batch_size);
        }
        Poll::Ready(Ok(Written::MoreToCome))
    }

    /// Encodes the next batch into `space.bytes`, and says whether the outbox holds more.
    fn fill_batch(
        &mut self,
        turn: &Turn<'_>,
        standing: &mut Standing,
        encoding: Encoding,
        space: &mut Workspace,
    ) -> bool {
        space.bytes.clear();
        space.bytes.extend_from_slice(&std::mem::take(&mut self.responses));
        let (taken, more) = turn.member.outbox.take(self.batch_size, &mut standing.credit, &mut space.blocks);
        self.in_flight = taken;
        for block in space.blocks.drain(..) {
            for command in block.commands() {
                // A core client is offered only such messages as a relay can carry.
                let command = match standing
                    .greeted
                    .is_none()
                    .then(|| borrowed::decode_arrival(&mut { command }))
                    .flatten()
                {
                    Some(arrival) => {
                        space.relay.clear();
                        borrowed::encode_indication(arrival.from, arrival.payload.0, &mut space.relay);
                        &space.relay
                    }
                    None => command,
                };
                encoding.write_encoded(self.next_indication, command, &mut space.bytes);
                self.next_indication = self.next_indication.wrapping_add(1);
            }
        }
        more
    }

    /// Writes and flushes what is left of the batch, and then counts its messages as delivered.
    fn poll_finish_batch<S: AsyncWrite + Unpin>(
        &mut self,
        cx: &mut Context<'_>,
        mut stream: Pin<&mut S>,
        turn: &mut Turn<'_>,
    ) -> Poll<io::Result<()>> {
        loop {
            if self.unflushed {
                ready!(stream.as_mut().poll_flush(cx))?;
                (self.unflushed, self.blocked_since) = (false, None);
            }
            if self.sent == self.unsent.len() {
                break;
            }
            let unsent = std::mem::take(&mut self.unsent);
            let written = self.poll_write(cx, stream.as_mut(), turn, &unsent[self.sent..]);
            self.unsent = unsent;
            self.sent += ready!(written)?;
        }
        (self.unsent, self.sent) = (Vec::new(), 0);

        let delivered = std::mem::take(&mut self.in_flight);
        if delivered.cost > 0 {
            turn.member.outbox.release(delivered);
            turn.hub.budget.change_queued(turn.member.id, -(delivered.cost as isize), &turn.rules.limits);
            turn.traffic.messages_out += delivered.messages;
        }
        Poll::Ready(Ok(()))
    }

    fn poll_write<S: AsyncWrite + Unpin>(
        &mut self,
        cx: &mut Context<'_>,
        stream: Pin<&mut S>,
        turn: &mut Turn<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        let taken = ready!(stream.poll_write(cx, &bytes[..bytes.len().min(LARGEST_WRITE)]))?;
        if taken == 0 {
            return Poll::Ready(Err(io::ErrorKind::WriteZero.into()));
        }
        (self.unflushed, self.blocked_since) = (true, None);
        turn.traffic.bytes_out += taken as u64;
        Poll::Ready(Ok(taken))
    }
}
