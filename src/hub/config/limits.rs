//! How much one client, and all of them together, may use.

use std::time::Duration;

use crate::cbor::Bounds;
use crate::protocol::{Encoding, LONGEST_TIMEOUT, frame_bounds};

/// The limits of a [`Hub`](crate::hub::Hub). Start from the default and change what you need.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Limits {
    /// The largest payload, in bytes. A frame may be 64 KiB larger. Default: 1 MiB.
    pub payload: usize,
    /// How deeply a frame may nest. Default: 32.
    pub nesting: usize,
    /// Bytes queued for one recipient, shared between its senders. Default: 4 MiB.
    pub queue: usize,
    /// Bytes queued in the whole hub. Default: 256 MiB.
    pub total_queue: usize,
    /// Messages a second from one connection, each recipient counting as one. Past it the
    /// connection is read more slowly. 0 turns it off. Default: 100,000.
    pub messages_per_second: u64,
    /// Bytes a second from one connection, enforced in the same way. Default: 0, which is off.
    pub bytes_per_second: u64,
    /// How long a client may take nothing while data waits for it, or leave a large frame
    /// unfinished. Default: 30 s.
    pub stall_timeout: Duration,
    /// How long a closing connection has to take what is queued for it. Default: 5 s.
    pub drain_timeout: Duration,
    /// How long a client that must prove a key has to do so. Default: 10 s.
    pub admission_timeout: Duration,
    /// How long a client that has said hello may be silent. It is pinged after a third. Default: 60 s.
    pub dead_peer_timeout: Duration,
    /// Groups that one connection may join, and as many that it may watch. Default: 64.
    pub groups: usize,
    /// Endpoints that one connection may open. Default: 64.
    pub endpoints: usize,
    /// Connections with one key. Past it a further one is closed. Default: 0, which is off.
    pub connections_per_key: usize,
    /// Messages a second from all connections with one key. Past it they are read more slowly. Default: 0, which is off.
    pub messages_per_second_per_key: u64,
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            payload: 1 << 20,
            nesting: 32,
            queue: 4 << 20,
            total_queue: 256 << 20,
            messages_per_second: 100_000,
            bytes_per_second: 0,
            stall_timeout: Duration::from_secs(30),
            drain_timeout: Duration::from_secs(5),
            admission_timeout: Duration::from_secs(10),
            dead_peer_timeout: Duration::from_secs(60),
            groups: 64,
            endpoints: 64,
            connections_per_key: 0,
            messages_per_second_per_key: 0,
        }
    }
}

impl Limits {
    /// The largest payload in this encoding. In JSON, base64 adds a third, and the frame must still fit
    /// its limit.
    pub(crate) fn largest_payload(&self, encoding: Encoding) -> usize {
        match encoding {
            Encoding::Cbor => self.payload,
            Encoding::Json => self.payload.min((self.frame().size - (4 << 10)) / 4 * 3),
        }
    }

    pub(crate) fn frame(&self) -> Bounds {
        frame_bounds(self.payload, self.nesting)
    }
}

/// When a timeout runs out. It does not overflow, even for `Duration::MAX`.
pub(crate) fn deadline(start: tokio::time::Instant, timeout: Duration) -> tokio::time::Instant {
    start + timeout.min(LONGEST_TIMEOUT)
}
