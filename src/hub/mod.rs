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
//! let client = Client::builder().connect_over(near).await?;
//! let mut inbox = client.inbox().await?;
//! assert!(client.send(&client.address(), "note to self").await?.is_success());
//! assert_eq!(inbox.recv().await?.payload(), b"note to self");
//! hub.shutdown().await;
//! # Ok(())
//! # }
//! ```

mod authorise;
mod close_reason;
mod config;
mod conn;
mod delivery;
mod id_cards;
pub(crate) mod mail;
mod memory;
mod queue;
mod quotas;
mod refusal;
mod remote;
mod router;
mod session;
mod sharded;
mod state;
#[cfg(test)]
mod testing;

use std::collections::HashSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

use delivery::Destinations;
use mail::{MailSession, MailStore};
use memory::{Account, FramePool};
use session::SessionState;
use state::{ClientHandle, HubState};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::sync::watch;

use crate::protocol::{AddressError, ClientId, KeyId, check_hub_name};

pub use close_reason::CloseReason;
pub use config::{Access, GroupRule, Limits, Peer, Who};
pub(crate) use config::{Clients, Listing, Principal, Right, SendRule};
pub use conn::Connection;
pub(crate) use conn::StreamHooks;
pub(crate) use remote::{Connectivity, LAST_HUB_NUMBER, LinkEnd, RemoteHubs};
pub(crate) use state::MemoryUse;
pub use state::{ClientInfo, Stats, Traffic};

/// A handle to one hub. Clones share it.
#[derive(Clone)]
pub struct Hub(Arc<Inner>);

struct Inner {
    state: Arc<HubState>,
    remote: Option<Arc<RemoteHubs>>,
    destinations: Destinations,
    store: Option<Arc<dyn MailStore>>,
    next_id: AtomicU64,
    stopping: AtomicBool,
    /// Every connection holds a receiver, so the channel closes when the last has ended.
    alive: watch::Sender<()>,
}

impl Default for Hub {
    fn default() -> Self {
        Self::numbered("hub", None, Limits::default(), Access::default())
    }
}

impl Hub {
    /// A hub with nobody connected. It starts no task of its own. The name is the `HUB` of
    /// `c.HUB.42`, and must be 1 to 63 letters, digits, `-` and `_`.
    pub fn new(name: &str, limits: Limits, access: Access) -> Result<Self, AddressError> {
        check_hub_name(name).map(|()| Self::numbered(name, None, limits, access))
    }

    /// With a hub number, it can be linked to other hubs through [`Self::remote`].
    pub(crate) fn numbered(name: &str, number: Option<u16>, limits: Limits, access: Access) -> Self {
        Self::with_store(name, number, None, limits, access)
    }

    /// With a store, it has mailboxes.
    pub(crate) fn with_store(
        name: &str,
        number: Option<u16>,
        store: Option<Arc<dyn MailStore>>,
        limits: Limits,
        access: Access,
    ) -> Self {
        let state = Arc::new(HubState::new(name, limits, access));
        store.iter().for_each(|store| store.set_access(state.rules.load().access.clone()));
        let remote = number.map(|number| Arc::new(RemoteHubs::new(state.clone(), number)));
        Self(Arc::new(Inner {
            state,
            store,
            destinations: Destinations::new(remote.clone().map(|remote| remote as _)),
            next_id: AtomicU64::new(remote.as_ref().map_or(1, |remote| remote.first_id())),
            remote,
            stopping: AtomicBool::new(false),
            alive: watch::Sender::new(()),
        }))
    }

    pub(crate) fn remote(&self) -> Option<&Arc<RemoteHubs>> {
        self.0.remote.as_ref()
    }

    /// Takes in the client at the other end of `stream`, and gives the future that serves it.
    ///
    /// A client that the rules admit as it is can be sent to from this call on. The future needs a
    /// Tokio runtime with the time driver.
    pub fn serve<S: AsyncRead + AsyncWrite + Unpin>(&self, stream: S, peer: Peer) -> Connection<S> {
        let Inner { state, remote, destinations, store, stopping, alive, .. } = &*self.0;
        let alive = alive.subscribe();
        let client = Arc::new(ClientHandle::new(peer.reserved_id.unwrap_or_else(|| self.reserve_id()), peer));
        state.directory.registry.insert(client.clone());
        // Checked after the insertion, so that a concurrent shutdown either finds this client or is seen here.
        if stopping.load(Ordering::SeqCst) {
            client.outbox.request_close(CloseReason::Shutdown);
        }
        state.counters.opened();
        Connection::new(state.clone(), client, stream, alive, |ctx| {
            SessionState::start(
                ctx,
                destinations.clone(),
                MailSession::new(store.clone()),
                remote.clone().map(|remote| remote as _),
            )
        })
    }

    /// An id for [`Peer::reserved_id`].
    pub(crate) fn reserve_id(&self) -> ClientId {
        ClientId::new(self.0.next_id.fetch_add(1, Ordering::Relaxed))
    }

    /// The [`Peer::id_card`] of this key's newest connection on any hub, or of one that has just left, if
    /// `asker` may have it.
    pub(crate) fn id_card(&self, asker: ClientId, key: KeyId) -> Option<Arc<[u8]>> {
        self.0.state.directory.id_card(key).filter(|_| authorise::may_look_up(&self.0.state, asker, key))
    }

    /// The access rules that apply now.
    pub(crate) fn access(&self) -> Arc<Access> {
        self.0.state.rules.load().access.clone()
    }

    /// Applies new limits and access rules. Every client at once loses what they no longer allow.
    pub fn reconfigure(&self, limits: Limits, access: Access) {
        self.0.state.budget.configure(&limits);
        let access = Arc::new(access);
        self.0.store.iter().for_each(|store| store.set_access(access.clone()));
        self.0.state.change_rules(|rules| {
            rules.frames = FramePool::for_limits(&limits, Some(&rules.frames));
            (rules.limits, rules.access) = (limits.clone(), access.clone());
        });
    }

    /// From now on, a client with one of these keys is admitted only if [`Peer::certified`] has it.
    pub(crate) fn set_revoked_keys(&self, keys: HashSet<KeyId>) {
        if *self.0.state.rules.load().revoked != keys {
            let revoked = Arc::new(keys);
            self.0.state.change_rules(|rules| rules.revoked = revoked.clone());
        }
    }

    /// Closes a client's connection and discards what is queued for it. False if it is not here.
    pub fn kick(&self, id: ClientId) -> bool {
        self.request_close(id, CloseReason::Kicked)
    }

    /// Tells a client's connection to close. False if the client is not connected to this hub.
    pub(crate) fn request_close(&self, id: ClientId, reason: CloseReason) -> bool {
        let request =
            |client: &ClientHandle| client.is_connected.then(|| client.outbox.request_close(reason));
        self.0.state.directory.registry.with(id, request).flatten().is_some()
    }

    /// The connected clients, in order of id.
    pub fn clients(&self) -> Vec<ClientInfo> {
        let (access, connected) =
            (&self.0.state.rules.load_full().access, self.0.state.directory.registry.connected());
        let admitted = connected.iter().filter(|client| client.is_admitted());
        let mut clients = Vec::from_iter(admitted.map(|client| client.info(access)));
        clients.sort_unstable_by_key(|client| client.id);
        clients
    }

    /// What the access rules know of each client at this address, on any hub, newest first.
    pub(crate) fn principals(&self, at: crate::protocol::Target) -> Vec<Principal> {
        let directory = &self.0.state.directory;
        let ids = match at {
            crate::protocol::Target::Client(id) => vec![id],
            crate::protocol::Target::Key(key) => directory.keys.newest_holders(key),
            crate::protocol::Target::Group => Vec::new(),
        };
        ids.into_iter().filter_map(|id| directory.registry.with(id, |client| client.principal())).collect()
    }

    /// The totals since the hub was made.
    pub fn stats(&self) -> Stats {
        let messages = [Account::Queued, Account::Waiting, Account::WaitingReserve];
        let queued: isize = messages.map(|account| self.0.state.budget.balance(account)).iter().sum();
        self.0
            .state
            .counters
            .snapshot(self.0.state.directory.registry.count_connected(), queued.max(0) as usize)
    }

    /// Each kind of memory that clients make the hub hold.
    pub(crate) fn memory(&self) -> [MemoryUse; Account::ALL.len()] {
        let rules = self.0.state.rules.load();
        Account::ALL.map(|account| MemoryUse {
            account: account.name(),
            used: match account {
                Account::Frames => rules.frames.used(),
                _ => self.0.state.budget.balance(account).max(0) as usize,
            },
            bound: account.bound(&rules.limits),
            #[cfg(any(test, fuzzing))]
            allowance: account.allowance(),
        })
    }

    /// Whether all that clients ever took has been given back.
    #[cfg(any(test, fuzzing))]
    pub(crate) fn holds_nothing(&self) -> bool {
        let HubState { directory, budget, .. } = &*self.0.state;
        let is_balanced = Account::ALL.iter().all(|&account| budget.balance(account) == 0);
        let clients = directory.registry.len() + directory.registry.count_listed();
        clients == 0 && directory.keys.is_empty() && directory.groups.is_empty() && is_balanced
    }

    /// Stops reading requests, delivers what is queued within [`Limits::drain_timeout`], and
    /// returns once every [`Connection`] has finished or been dropped.
    pub async fn shutdown(&self) {
        self.0.stopping.store(true, Ordering::SeqCst);
        for client in self.0.state.directory.registry.connected() {
            client.outbox.request_close(CloseReason::Shutdown);
        }
        self.0.alive.closed().await;
    }
}

impl std::fmt::Debug for Hub {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Hub").field("clients", &self.0.state.directory.registry.len()).finish_non_exhaustive()
    }
}
