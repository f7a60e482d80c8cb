//! Finds the pings behind messages that the hub is not reading yet. Some libraries close a connection
//! whose ping has had no answer for 20 s, and a message may wait for room much longer than that.

use std::io::Cursor;
use std::pin::Pin;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::task::Context;
use std::time::Duration;

use tokio::time::Sleep;
use tungstenite::protocol::frame::FrameHeader;
use tungstenite::protocol::frame::coding::{Control, OpCode};

/// Nothing is read ahead until the reader has been behind for this long.
const DELAY: Duration = Duration::from_secs(1);

/// What all connections together may have read ahead.
const POOL: usize = 64 << 20;
static POOL_USED: AtomicUsize = AtomicUsize::new(0);

/// A connection takes its share of the pool in steps of this size.
const STEP: usize = 128 << 10;

/// It exists from the start of a pause until the reader has caught up.
pub(super) struct ReadAhead {
    delay: Pin<Box<Sleep>>,
    /// The bytes that it has taken from the pool.
    share: usize,
    /// Where in the input the first frame starts that has not been searched.
    next_frame: usize,
}

impl ReadAhead {
    pub(super) fn new() -> Self {
        Self { delay: Box::pin(tokio::time::sleep(DELAY)), share: 0, next_frame: 0 }
    }

    pub(super) fn has_started(&mut self, cx: &mut Context<'_>) -> bool {
        self.delay.as_mut().poll(cx).is_ready()
    }

    /// Gives `input` spare capacity if the pool allows it. A connection may have a third of what is still free.
    pub(super) fn make_room(&mut self, input: &mut Vec<u8>) -> bool {
        let grow = |used: usize| (3 * (self.share + STEP) <= POOL - used).then_some(used + STEP);
        if input.len() == input.capacity() && POOL_USED.fetch_update(Relaxed, Relaxed, grow).is_ok() {
            self.share += STEP;
            input.reserve_exact(STEP);
        }
        input.len() < input.capacity()
    }

    /// Gives its share back, once the reader has used what was read ahead.
    pub(super) fn release(&mut self, input: &mut Vec<u8>) {
        if self.share > 0 {
            input.shrink_to_fit();
            POOL_USED.fetch_sub(std::mem::take(&mut self.share), Relaxed);
        }
    }

    /// Call this when `len` bytes are removed from the start of the input.
    pub(super) fn shift(&mut self, len: usize) {
        self.next_frame = self.next_frame.saturating_sub(len);
    }

    /// The mask and payload of the last whole ping of up to `longest` bytes, from the frame at `start` on.
    /// Each ping is turned into a pong in `input`, so that the reader does not answer it again.
    pub(super) fn last_ping(
        &mut self,
        input: &mut [u8],
        start: usize,
        longest: usize,
    ) -> Option<([u8; 4], Vec<u8>)> {
        self.next_frame = self.next_frame.max(start);
        let mut last = None;
        while let Some(mut cursor) = input.get(self.next_frame..).map(Cursor::new)
            && let Ok(Some((header, len))) = FrameHeader::parse(&mut cursor)
        {
            let payload = self.next_frame + cursor.position() as usize;
            let end = payload.saturating_add(usize::try_from(len).unwrap_or(usize::MAX));
            if header.opcode == OpCode::Control(Control::Ping) && len <= longest as u64 {
                let Some(payload) = input.get(payload..end) else { break };
                last = Some((header.mask.unwrap_or_default(), payload.to_vec()));
                input[self.next_frame] =
                    input[self.next_frame] & 0xf0 | u8::from(OpCode::Control(Control::Pong));
            }
            self.next_frame = end;
        }
        last
    }
}

impl Drop for ReadAhead {
    fn drop(&mut self) {
        POOL_USED.fetch_sub(self.share, Relaxed);
    }
}
