//! The writing half of a connection: responses first, then the outbox, a batch at a time.
//!
//! Nothing is taken from the outbox until the last batch is flushed. The backlog therefore stays in the
//! fair queue, and not in a first-come-first-served buffer below it.

use std::cell::Cell;
use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use base64::prelude::{BASE64_STANDARD, Engine};
use tokio::io::AsyncWrite;
use tokio::time::Instant;

use crate::hub::config::Identity;
use crate::hub::memory::{LARGEST_WRITE, SHORT_WRITE};
use crate::hub::queue::{Entry, QUANTUM, QueueUsage};
use crate::hub::state::PollContext;
use crate::protocol::payload::Bytes;
use crate::protocol::send::MessageRef;
use crate::protocol::session::SenderIndication;
use crate::protocol::{Encoding, borrowed};

/// Batches grow to the largest while the stream keeps up, and fall to the smallest when it does not.
const SMALLEST_BATCH: usize = 7 << 10;
const LARGEST_BATCH: usize = LARGEST_WRITE - 3 * QUANTUM;

/// A connection may write several batches per poll but read only one, so a recipient keeps up with several
/// senders.
const WRITES_PER_POLL: usize = 8;

/// After a flush that took this long, writes are kept short. Only a finished flush shows that a slow
/// client is still reading.
const SLOW_FLUSH: Duration = Duration::from_millis(200);

/// How a message's frame ends in JSON, after the base64 of its payload.
const JSON_END: &[u8] = b"\"}}\n";

#[derive(Default)]
struct Scratch {
    entries: Vec<Entry>,
    bytes: Vec<u8>,
    command: Vec<u8>,
}

thread_local! {
    static SCRATCH: Cell<Option<Box<Scratch>>> = const { Cell::new(None) };
}

/// Whether a poll left anything to write, when the stream was not what stopped it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Written {
    Everything,
    MoreToCome,
}

/// How messages are written to a client.
#[derive(Clone, Copy)]
pub(super) struct Format {
    pub(super) encoding: Encoding,
    /// The client has not said hello, so every message is written to it as a relay.
    pub(super) core_only: bool,
    /// The client is told the name and roles of each sender.
    pub(super) tells_senders: bool,
    /// The responses are written only together with a message.
    pub(super) holds_responses: bool,
}

pub(super) struct Writer {
    /// Answers to the client's own requests, which go ahead of its outbox.
    pub(super) responses: Vec<u8>,
    /// The part of the batch that the stream has not taken, from `sent` on.
    unsent: Vec<u8>,
    sent: usize,
    /// How many bytes of responses the batch starts with.
    responses_in_batch: usize,
    /// How many bytes the stream has taken since it was last flushed.
    unflushed: usize,
    /// The messages in the batch.
    in_flight: QueueUsage,
    partial: Option<Box<PartialMessage>>,
    batch_size: usize,
    is_slow: bool,
    next_indication: u32,
    /// The sender that the client was last told of.
    last_sender: Option<Arc<Identity>>,
    /// Since when the stream has taken nothing.
    pub(super) blocked_since: Option<Instant>,
    /// Since when messages have waited for credit.
    pub(super) starved_since: Option<Instant>,
}

/// The end of a large message, which is written a piece at a time from the block that its
/// recipients share. Copying it whole would take its size again for each slow recipient.
struct PartialMessage {
    entry: Entry,
    /// How many of the entry's last bytes are still to be written.
    left: usize,
    /// Those bytes are a payload, to be written in base64.
    is_json: bool,
}

impl PartialMessage {
    /// Appends about `most` bytes, and says whether that was the end.
    fn write(&mut self, most: usize, out: &mut Vec<u8>) -> bool {
        let packed = self.entry.packed();
        let len = self.left.min(if self.is_json { most / 4 * 3 } else { most });
        let piece = &packed[packed.len() - self.left..][..len];
        self.left -= len;
        if self.is_json {
            out.extend_from_slice(BASE64_STANDARD.encode(piece).as_bytes());
            out.extend_from_slice(if self.left == 0 { JSON_END } else { b"" });
        } else {
            out.extend_from_slice(piece);
        }
        self.left == 0
    }
}

impl Writer {
    pub(super) fn new() -> Self {
        Self {
            responses: Vec::new(),
            unsent: Vec::new(),
            sent: 0,
            responses_in_batch: 0,
            unflushed: 0,
            in_flight: QueueUsage::default(),
            partial: None,
            batch_size: SMALLEST_BATCH,
            is_slow: false,
            next_indication: 0,
            last_sender: None,
            blocked_since: None,
            starved_since: None,
        }
    }

    /// The memory held for responses that the client has not taken.
    pub(super) fn held_for_responses(&self) -> usize {
        self.responses.capacity() + self.responses_in_batch.min(self.unsent.capacity())
    }

    /// The bytes of responses that the stream has not taken.
    pub(super) fn unread_responses(&self) -> usize {
        self.responses.len() + self.responses_in_batch.saturating_sub(self.sent).min(self.unsent.len())
    }

    /// The memory held here and in the stream for the rest of the batch.
    pub(super) fn held_for_writing(&self) -> usize {
        self.unflushed + self.unsent.capacity().saturating_sub(self.responses_in_batch)
    }

    pub(super) fn poll<S: AsyncWrite + Unpin>(
        &mut self,
        cx: &mut Context<'_>,
        stream: &mut S,
        ctx: &mut PollContext<'_>,
        format: Format,
    ) -> Poll<io::Result<Written>> {
        let mut space = SCRATCH.take().unwrap_or_default();
        let polled = self.poll_batches(cx, Pin::new(stream), ctx, format, &mut space);
        if space.bytes.capacity() <= 4 * LARGEST_WRITE {
            SCRATCH.set(Some(space));
        }
        if polled.is_pending() {
            self.batch_size = SMALLEST_BATCH;
            self.blocked_since.get_or_insert(ctx.now);
        }
        polled
    }

    fn poll_batches<S: AsyncWrite + Unpin>(
        &mut self,
        cx: &mut Context<'_>,
        mut stream: Pin<&mut S>,
        ctx: &mut PollContext<'_>,
        format: Format,
        space: &mut Scratch,
    ) -> Poll<io::Result<Written>> {
        ready!(self.poll_finish_batch(cx, stream.as_mut(), ctx))?;
        for _ in 0..WRITES_PER_POLL {
            let more = self.fill_batch(ctx, format, space);
            if space.bytes.is_empty() {
                return Poll::Ready(Ok(Written::Everything));
            }
            let taken = match self.poll_write(cx, stream.as_mut(), ctx, &space.bytes)? {
                Poll::Ready(taken) => taken,
                Poll::Pending => 0,
            };
            self.unsent = space.bytes[taken..].to_vec();
            ready!(self.poll_finish_batch(cx, stream.as_mut(), ctx))?;
            if !more {
                return Poll::Ready(Ok(Written::Everything));
            }
            self.batch_size = LARGEST_BATCH.min(2 * self.batch_size);
        }
        Poll::Ready(Ok(Written::MoreToCome))
    }

    fn write_size(&self, ctx: &PollContext<'_>) -> usize {
        if self.is_slow { SHORT_WRITE } else { ctx.budget.write_size(ctx.limits) }
    }

    /// Encodes the next batch into `space.bytes`, and says whether there is more to write.
    fn fill_batch(&mut self, ctx: &PollContext<'_>, format: Format, space: &mut Scratch) -> bool {
        let most = self.write_size(ctx);
        space.bytes.clear();
        if let Some(partial) = &mut self.partial {
            ctx.client.outbox.with_queues(|queues| queues.note_progress(ctx.now));
            if partial.write(most - JSON_END.len(), &mut space.bytes) {
                self.partial = None;
            }
            return true;
        }

        let taken = ctx.client.outbox.take(self.batch_size.min(most - QUANTUM), &mut space.entries, ctx.now);
        (self.in_flight, self.starved_since) = (taken.usage, taken.starved_since);
        if !format.holds_responses || !space.entries.is_empty() {
            self.responses_in_batch = self.responses.len();
            space.bytes.extend_from_slice(&std::mem::take(&mut self.responses));
        }
        let Some(last) = space.entries.pop() else { return taken.more };
        for entry in space.entries.drain(..) {
            self.tell_sender(&entry, format, &mut space.bytes);
            entry
                .commands()
                .for_each(|command| self.encode(command, format, &mut space.bytes, &mut space.command));
        }

        self.tell_sender(&last, format, &mut space.bytes);
        // A batch ends with the first block that takes it past its size, and a block with the first
        // message that fills it. Only the very last message can therefore be large.
        let (mut commands, mut cut) = (last.commands().peekable(), None);
        while let Some(command) = commands.next() {
            let is_too_long = command.len() > QUANTUM && space.bytes.len() + command.len() > most;
            if is_too_long && commands.peek().is_none() {
                cut = self.encode_start(command, format.encoding, &mut space.bytes, &mut space.command);
            }
            if cut.is_none() {
                self.encode(command, format, &mut space.bytes, &mut space.command);
            }
        }
        drop(commands);
        if let Some(left) = cut {
            let mut partial =
                PartialMessage { entry: last, left, is_json: format.encoding != Encoding::Cbor };
            if !partial.write(most.saturating_sub(space.bytes.len() + JSON_END.len()), &mut space.bytes) {
                self.partial = Some(Box::new(partial));
                return true;
            }
        }
        taken.more
    }

    #[inline]
    fn tell_sender(&mut self, entry: &Entry, format: Format, out: &mut Vec<u8>) {
        if let Some((from, identity)) = entry.sender().filter(|_| format.tells_senders)
            && self.last_sender.as_ref().is_none_or(|last| !Arc::ptr_eq(last, identity))
        {
            let sender =
                SenderIndication { from: *from, name: identity.name.clone(), roles: identity.roles.clone() };
            format.encoding.write(self.next_indication, &sender, out);
            (self.next_indication, self.last_sender) =
                (self.next_indication.wrapping_add(1), Some(identity.clone()));
        }
    }

    #[inline]
    fn encode(&mut self, command: &[u8], format: Format, out: &mut Vec<u8>, scratch: &mut Vec<u8>) {
        // A core client is offered only such messages as a relay can carry.
        let command = match format.core_only.then(|| borrowed::decode_message(&mut { command })).flatten() {
            Some(message) => {
                scratch.clear();
                borrowed::encode_indication(message.from, message.payload.0, scratch);
                &scratch[..]
            }
            None => command,
        };
        format.encoding.write_encoded(self.next_indication, command, out);
        self.next_indication = self.next_indication.wrapping_add(1);
    }

    /// Appends the start of a command's frame, and gives how many of the command's last bytes must
    /// follow. `None`, with nothing appended, if it can only be encoded whole.
    fn encode_start(
        &mut self,
        command: &[u8],
        encoding: Encoding,
        out: &mut Vec<u8>,
        scratch: &mut Vec<u8>,
    ) -> Option<usize> {
        let format = Format { encoding, core_only: false, tells_senders: false, holds_responses: false };
        if encoding == Encoding::Cbor {
            self.encode(b"", format, out, scratch);
            return Some(command.len());
        }
        let message = borrowed::decode_message(&mut { command })?;
        let mut without_payload = Vec::new();
        borrowed::encode_message(&MessageRef { payload: Bytes(b""), ..message }, &mut without_payload);
        self.encode(&without_payload, format, out, scratch);
        out.truncate(out.len() - JSON_END.len());
        Some(message.payload.0.len())
    }

    /// Writes and flushes what is left of the batch, and then counts its messages as delivered.
    fn poll_finish_batch<S: AsyncWrite + Unpin>(
        &mut self,
        cx: &mut Context<'_>,
        mut stream: Pin<&mut S>,
        ctx: &mut PollContext<'_>,
    ) -> Poll<io::Result<()>> {
        loop {
            if self.unflushed > 0 {
                ready!(stream.as_mut().poll_flush(cx))?;
                self.unflushed = 0;
                self.note_progress(ctx.now);
            }
            if self.sent == self.unsent.len() {
                break;
            }
            let unsent = std::mem::take(&mut self.unsent);
            let written = self.poll_write(cx, stream.as_mut(), ctx, &unsent[self.sent..]);
            self.unsent = unsent;
            self.sent += ready!(written)?;
        }
        (self.unsent, self.sent, self.responses_in_batch) = (Vec::new(), 0, 0);

        if self.in_flight.cost > 0 && self.partial.is_none() {
            let delivered = std::mem::take(&mut self.in_flight);
            ctx.client.outbox.with_queues(|queues| queues.release(delivered));
            ctx.budget.change_queued(ctx.client.id, -(delivered.charge as isize));
            ctx.traffic.messages_out += delivered.messages;
        }
        Poll::Ready(Ok(()))
    }

    fn note_progress(&mut self, now: Instant) {
        if let Some(since) = self.blocked_since.take() {
            self.is_slow = now - since > SLOW_FLUSH;
        }
    }

    fn poll_write<S: AsyncWrite + Unpin>(
        &mut self,
        cx: &mut Context<'_>,
        stream: Pin<&mut S>,
        ctx: &mut PollContext<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        let taken = ready!(stream.poll_write(cx, &bytes[..bytes.len().min(self.write_size(ctx))]))?;
        if taken == 0 {
            return Poll::Ready(Err(io::ErrorKind::WriteZero.into()));
        }
        self.unflushed += taken;
        self.note_progress(ctx.now);
        ctx.traffic.bytes_out += taken as u64;
        Poll::Ready(Ok(taken))
    }
}
