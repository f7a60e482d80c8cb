//! Pings a client when either direction is quiet, and notices one that has stopped answering.

use std::time::Duration;

use tokio::time::Instant;

use crate::hub::close_reason::CloseReason;
use crate::hub::config::deadline;
use crate::hub::state::PollContext;
use crate::protocol::Encoding;
use crate::protocol::session::PingIndication;

/// How often a client on a slow link is told that its frame is still arriving.
const PROGRESS_INTERVAL: Duration = Duration::from_secs(1);

pub(crate) struct Keepalive {
    last_heard: Instant,
    last_written: Instant,
    last_ping: Instant,
    /// When the frame that is arriving began, or its progress was last reported.
    last_progress: Option<Instant>,
}

impl Keepalive {
    pub(super) fn new(now: Instant) -> Self {
        Self { last_heard: now, last_written: now, last_ping: now, last_progress: None }
    }

    /// Records that bytes have come from the client.
    pub(crate) fn heard(&mut self, now: Instant) {
        self.last_heard = now;
        self.last_progress.get_or_insert(now);
    }

    /// Records that a whole frame has come.
    pub(crate) fn frame_ended(&mut self) {
        self.last_progress = None;
    }

    pub(crate) fn wrote(&mut self, now: Instant) {
        self.last_written = now;
    }

    /// Appends a ping to `out` if one is due, and fails if the client has been silent for too long.
    ///
    /// Unless the hub `is_reading` the client, its silence does not count against it. Pings still
    /// go out then, to show the client that the hub is alive.
    pub(super) fn poll(
        &mut self,
        ctx: &mut PollContext<'_>,
        is_reading: bool,
        encoding: Encoding,
        out: &mut Vec<u8>,
    ) -> Result<(), CloseReason> {
        let timeout = ctx.limits.dead_peer_timeout;
        let last_exchange = self.last_heard.min(self.last_written);
        let quiet_since = if is_reading { last_exchange.max(self.last_ping) } else { self.last_ping };
        let receiving = self.last_progress.is_some_and(|since| self.last_heard >= since + PROGRESS_INTERVAL);
        if receiving {
            self.last_progress = Some(ctx.now);
        }
        if !is_reading {
            (self.last_heard, self.last_progress) = (ctx.now, None);
        }
        if receiving || ctx.has_reached(deadline(quiet_since, timeout / 3)) {
            encoding.write(0, &PingIndication { receiving }, out);
            self.last_ping = ctx.now;
            ctx.wake_at(deadline(ctx.now, timeout / 3));
        }
        if ctx.has_reached(deadline(self.last_heard, timeout)) { Err(CloseReason::DeadPeer) } else { Ok(()) }
    }
}
