//! Counts connections from the moment they are accepted, and turns away those past the limits.

use std::collections::{BTreeMap, HashMap};
use std::net::{IpAddr, Ipv6Addr};
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use tokio::sync::oneshot;

use super::config::Config;

/// Descriptors kept for listeners, files, the admin socket and metrics.
const SPARE_DESCRIPTORS: usize = 64;

/// Each may hold 64 KiB of handshake messages.
const MOST_HANDSHAKES: usize = 4096;

/// When the hub is full, a handshake this old is dropped to make room for a new connection.
const SLOW_HANDSHAKE: Duration = Duration::from_millis(250);

/// Why a connection never became a client.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Rejection {
    HubFull,
    AddressFull,
    HandshakeFailed,
    HandshakeTimeout,
    UntrustedProxy,
}

impl Rejection {
    const NAMES: [&str; 5] =
        ["hub_full", "address_full", "handshake_failed", "handshake_timeout", "untrusted_proxy"];

    pub(super) fn name(self) -> &'static str {
        Self::NAMES[self as usize]
    }
}

pub(super) struct ConnectionLimits {
    /// The connections that the descriptor limit allows.
    descriptors: usize,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    open: usize,
    by_origin: HashMap<IpAddr, usize>,
    /// Oldest first. Dropping the sender tells the handshake to give up.
    handshakes: BTreeMap<u64, (Instant, oneshot::Sender<()>)>,
    next_serial: u64,
    rejections: [u64; Rejection::NAMES.len()],
}

/// Counts one connection until it is dropped.
pub(super) struct ConnectionSlot {
    connection_limits: Arc<ConnectionLimits>,
    /// The address that it counts under. `None` for a proxy that has not yet named its client.
    origin: Option<IpAddr>,
    serial: u64,
}

impl ConnectionLimits {
    pub(super) fn new() -> Self {
        let limit = crate::descriptors::raise_limit();
        Self { descriptors: limit - SPARE_DESCRIPTORS.min(limit / 2), state: Mutex::default() }
    }

    pub(super) fn capacity(&self, config: &Config) -> usize {
        config.limits.connections.min(self.descriptors)
    }

    pub(super) fn is_full(&self, config: &Config) -> bool {
        self.state.lock().is_full(self.capacity(config))
    }

    /// Gives a slot, and a future that ends if the handshake must be dropped to make room.
    pub(super) fn acquire(
        self: &Arc<Self>,
        from: Option<IpAddr>,
        config: &Config,
    ) -> Result<(ConnectionSlot, oneshot::Receiver<()>), Rejection> {
        let (origin, now) = (from.map(origin), Instant::now());
        let mut state = self.state.lock();
        state.check_origin(origin, config)?;
        if state.is_full(self.capacity(config)) {
            let oldest =
                state.handshakes.first_entry().filter(|oldest| now - oldest.get().0 >= SLOW_HANDSHAKE);
            oldest.ok_or(Rejection::HubFull)?.remove();
        }

        let (keep, evicted) = oneshot::channel();
        let serial = state.next_serial;
        state.next_serial += 1;
        state.open += 1;
        origin.into_iter().for_each(|origin| *state.by_origin.entry(origin).or_default() += 1);
        state.handshakes.insert(serial, (now, keep));
        Ok((ConnectionSlot { connection_limits: self.clone(), origin, serial }, evicted))
    }

    pub(super) fn count(&self, rejection: Rejection) {
        self.state.lock().rejections[rejection as usize] += 1;
    }

    pub(super) fn rejections(&self) -> impl Iterator<Item = (&'static str, u64)> + use<> {
        Rejection::NAMES.into_iter().zip(self.state.lock().rejections)
    }
}

impl State {
    fn is_full(&self, capacity: usize) -> bool {
        self.open >= capacity || self.handshakes.len() >= MOST_HANDSHAKES
    }

    fn check_origin(&self, origin: Option<IpAddr>, config: &Config) -> Result<(), Rejection> {
        let (most, open) =
            (config.limits.connections_per_address, origin.and_then(|origin| self.by_origin.get(&origin)));
        if most > 0 && open.is_some_and(|&open| open >= most) { Err(Rejection::AddressFull) } else { Ok(()) }
    }
}

impl ConnectionSlot {
    /// Counts a connection from a proxy under the address of the client behind it.
    pub(super) fn count_under(&mut self, client: IpAddr, config: &Config) -> Result<(), Rejection> {
        if self.origin.is_none() {
            let mut state = self.connection_limits.state.lock();
            state.check_origin(Some(origin(client)), config)?;
            *state.by_origin.entry(*self.origin.insert(origin(client))).or_default() += 1;
        }
        Ok(())
    }

    /// From now on the connection is not dropped to make room.
    pub(super) fn finish_handshake(&self) {
        self.connection_limits.state.lock().handshakes.remove(&self.serial);
    }
}

impl Drop for ConnectionSlot {
    fn drop(&mut self) {
        let mut state = self.connection_limits.state.lock();
        state.handshakes.remove(&self.serial);
        state.open -= 1;
        let Some(origin) = self.origin else { return };
        match state.by_origin.get_mut(&origin) {
            Some(open @ 2..) => *open -= 1,
            _ => drop(state.by_origin.remove(&origin)),
        }
    }
}

/// One IPv6 host has a whole /64 to choose addresses from.
fn origin(address: IpAddr) -> IpAddr {
    match address {
        IpAddr::V6(address) => Ipv6Addr::from_bits(address.to_bits() >> 64 << 64).into(),
        IpAddr::V4(_) => address,
    }
}
