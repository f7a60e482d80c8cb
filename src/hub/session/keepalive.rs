//! Pings a client that is quiet, and notices one that has stopped answering.

use tokio::time::Instant;

use crate::hub::close_reason::CloseReason;
use crate::hub::config::deadline;
use crate::hub::state::PollContext;
use crate::protocol::Encoding;
use crate::protocol::session::PingIndication;

pub(crate) struct Keepalive {
    last_heard: Instant,
    last_ping: Instant,
}

impl Keepalive {
    pub(super) fn new(now: Instant) -> Self {
        Self { last_heard: now, last_ping: now }
    }

    /// Records that bytes have come from the client.
    pub(crate) fn heard(&mut self, now: Instant) {
        self.last_heard = now;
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
        let quiet_since = if is_reading { self.last_heard.max(self.last_ping) } else { self.last_ping };
        if !is_reading {
            self.last_heard = ctx.now;
        }
        if ctx.has_reached(deadline(quiet_since, timeout / 3)) {
            encoding.write(0, &PingIndication {}, out);
            self.last_ping = ctx.now;
            ctx.wake_at(deadline(ctx.now, timeout / 3));
        }
        if ctx.has_reached(deadline(self.last_heard, timeout)) { Err(CloseReason::DeadPeer) } else { Ok(()) }
    }
}
