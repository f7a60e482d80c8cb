//! The hub: who is connected, and what is queued for whom. It knows no socket, file or TOML.
//!
//! A [`Hub`] serves any byte stream, so it can live inside another program:
//!
//! ```
//! use bhub::Client;
//! use bhub::hub::{Hub, Peer};
//!
//! # #[tokio::main(flavor = "current_thread")]
//! # async fn main() -> Result<(), bhub::Error> {
//! let hub = Hub::default();
//! let (near, far) = tokio::io::duplex(4096);
//! tokio::spawn(hub.serve(far, Peer::default()));
//!
//! let (client, mut inbox) = Client::builder().connect_over(near).await?;
//! assert!(client.relay(&[client.id()], "note to self").await?.is_success());
//! assert_eq!(inbox.recv().await?.payload(), b"note to self");
//! hub.shutdown().await;
//! # Ok(())
//! # }
//! ```

mod access;
mod block;
mod budget;
mod close;
mod connection;
mod inbound;
mod lanes;
mod limits;
mod member;
mod outbound;
mod outbox;
mod pace;
mod registry;
mod router;
mod stats;
mod unfinished;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

use arc_swap::ArcSwap;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::sync::watch;

pub use access::Access;
pub use close::CloseReason;
pub use connection::Connection;
pub use limits::Limits;
pub use member::{ClientInfo, Peer};
#[cfg(feature = "daemon")]
pub(crate) use outbound::LARGEST_WRITE;
pub use stats::{Stats, Traffic};

use crate::protocol::ClientId;
use budget::Budget;
use member::Member;
use registry::Registry;
use stats::Totals;
use unfinished::FramePool;

/// A handle to one hub. Clones share it.
#[derive(Clone)]
pub struct Hub(Arc<Shared>);

struct Shared {
    rules: ArcSwap<Rules>,
    registry: Registry,
    budget: Budget,
    totals: Totals,
    next_id: AtomicU64,
    stopping: AtomicBool,
    /// Every connection holds a receiver, so the channel closes when the last has ended.
    alive: watch::Sender<()>,
}

/// All that can change while the hub runs. A connection reads it once a turn.
struct Rules {
    limits: Limits,
    access: Access,
    frames: Arc<FramePool>,
}

impl Default for Hub {
    fn default() -> Self {
        Self::new(Limits::default(), Access::default())
    }
}

impl Hub {
    /// A hub with nobody connected. It starts no task of its own.
    pub fn new(limits: Limits, access: Access) -> Self {
        let frames = FramePool::for_limits(&limits, None);
        Self(Arc::new(Shared {
            rules: ArcSwap::from_pointee(Rules { limits, access, frames }),
            registry: Registry::default(),
            budget: Budget::default(),
            totals: Totals::default(),
            next_id: AtomicU64::new(1),
            stopping: AtomicBool::new(false),
            alive: watch::Sender::new(()),
        }))
    }

    /// Admits the client at the other end of `stream`, and gives the future that serves it.
    ///
    /// The client has its id, and can be sent to, from this call on. The future needs a Tokio
    /// runtime with the time driver.
    pub fn serve<S: AsyncRead + AsyncWrite + Unpin>(&self, stream: S, peer: Peer) -> Connection<S> {
        let hub = &self.0;
        let alive = hub.alive.subscribe();
        let member = Arc::new(Member::new(ClientId::new(hub.next_id.fetch_add(1, Ordering::Relaxed)), peer));
        let refusal = || match hub.stopping.load(Ordering::SeqCst) {
            true => Some(CloseReason::Shutdown),
            false => (!hub.rules.load().access.admits(&member.peer)).then_some(CloseReason::Denied),
        };
        // The second look catches a shutdown or change of rules that swept the registry just
        // before this member was in it.
        let refused = refusal().or_else(|| {
            hub.registry.insert(member.clone());
            refusal()
        });
        match refused {
            Some(reason) => member.outbox.dismiss(reason),
            None => member.log_arrival(&hub.rules.load().access),
        }
        hub.totals.opened();
        Connection::new(hub.clone(), member, stream, alive)
    }

    /// Applies new rules to everyone, and closes the connections that they no longer admit.
    pub fn reconfigure(&self, limits: Limits, access: Access) {
        let frames = FramePool::for_limits(&limits, Some(&self.0.rules.load().frames));
        let rules = Arc::new(Rules { limits, access, frames });
        self.0.rules.store(rules.clone());
        for member in self.0.registry.members() {
            if rules.access.admits(&member.peer) {
                member.outbox.wake();
            } else {
                member.outbox.dismiss(CloseReason::Denied);
            }
        }
    }

    /// Closes a client's connection and discards what is queued for it. False if it is not here.
    pub fn kick(&self, id: ClientId) -> bool {
        self.dismiss(id, CloseReason::Kicked)
    }

    pub(crate) fn dismiss(&self, id: ClientId, reason: CloseReason) -> bool {
        self.0.registry.with(id, |member| member.outbox.dismiss(reason)).is_some()
    }

    /// The connected clients, in order of id.
    pub fn clients(&self) -> Vec<ClientInfo> {
        let access = &self.0.rules.load_full().access;
        let mut clients: Vec<_> =
            self.0.registry.members().iter().map(|member| member.info(access)).collect();
        clients.sort_unstable_by_key(|client| client.id);
        clients
    }

    /// The totals since the hub was made.
    pub fn stats(&self) -> Stats {
        self.0.totals.snapshot(self.0.registry.len(), self.0.budget.queued_exactly())
    }

    /// Stops reading requests, delivers what is queued within [`Limits::drain_timeout`], and
    /// returns once every [`Connection`] has finished or been dropped.
    pub async fn shutdown(&self) {
        self.0.stopping.store(true, Ordering::SeqCst);
        for member in self.0.registry.members() {
            member.outbox.dismiss(CloseReason::Shutdown);
        }
        self.0.alive.closed().await;
    }
}

impl std::fmt::Debug for Hub {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Hub").field("clients", &self.0.registry.len()).finish_non_exhaustive()
    }
}
