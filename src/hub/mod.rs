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

mod access;
mod asks;
mod block;
mod budget;
mod close;
mod connection;
mod delivery;
mod federation;
mod groups;
mod inbound;
mod keys;
mod lanes;
mod limits;
mod member;
mod outbound;
mod outbox;
mod pace;
mod peer;
mod pending;
mod queues;
mod reception;
mod registry;
mod router;
mod standing;
mod stats;
mod turn;
mod unfinished;

use std::collections::HashSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

use arc_swap::ArcSwap;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::sync::watch;

pub use access::{Access, GroupRule, Who};
#[cfg(feature = "daemon")]
pub(crate) use budget::LARGEST_WRITE;
pub use close::CloseReason;
pub use connection::Connection;
pub(crate) use federation::{Contact, Expected, LAST_HUB_NUMBER, LinkEnd};
pub use limits::Limits;
pub use member::ClientInfo;
pub use peer::Peer;
pub(crate) use stats::MemoryUse;
pub use stats::{Stats, Traffic};

use crate::protocol::{AddressError, ClientId, KeyId, Status, check_hub_name};
use budget::{Account, Budget};
use federation::Federation;
use groups::Groups;
use keys::Keys;
use member::Member;
use reception::{Needs, Refusal};
use registry::Registry;
use stats::Totals;
use unfinished::FramePool;

/// A handle to one hub. Clones share it.
#[derive(Clone)]
pub struct Hub(Arc<Shared>);

struct Shared {
    name: Box<str>,
    rules: ArcSwap<Rules>,
    registry: Registry,
    keys: Keys,
    groups: Groups,
    federation: Option<Arc<Federation>>,
    budget: Arc<Budget>,
    totals: Totals,
    next_id: AtomicU64,
    stopping: AtomicBool,
    /// Every connection holds a receiver, so the channel closes when the last has ended.
    alive: watch::Sender<()>,
}

/// All that can change while the hub runs. A connection reads it once a turn.
#[derive(Clone)]
struct Rules {
    /// Differs after every change.
    serial: u64,
    limits: Limits,
    access: Access,
    /// The keys of revoked certificates.
    revoked: Arc<HashSet<KeyId>>,
    frames: Arc<FramePool>,
}

impl Rules {
    /// Whether the client has the key of a revoked certificate, and has shown no valid one.
    fn has_revoked(&self, member: &Member) -> bool {
        member.key().is_some_and(|key| self.revoked.contains(&key) && member.peer.certified != Some(key))
    }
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

    /// With a number, it can be linked to other hubs.
    pub(crate) fn numbered(name: &str, number: Option<u16>, limits: Limits, access: Access) -> Self {
        let federation = number.map(|number| Arc::new(Federation::new(number)));
        let (frames, budget) = (FramePool::for_limits(&limits, None), Arc::<Budget>::default());
        budget.configure(&limits);
        Self(Arc::new(Shared {
            name: name.into(),
            rules: ArcSwap::from_pointee(Rules {
                serial: 1,
                limits,
                access,
                revoked: Arc::default(),
                frames,
            }),
            keys: Keys::default(),
            groups: Groups::new(budget.clone()),
            registry: Registry::default(),
            budget,
            totals: Totals::default(),
            next_id: AtomicU64::new(federation.as_ref().map_or(1, |federation| federation.first_id())),
            federation,
            stopping: AtomicBool::new(false),
            alive: watch::Sender::new(()),
        }))
    }

    /// Takes in the client at the other end of `stream`, and gives the future that serves it.
    ///
    /// A client that the rules admit as it is can be sent to from this call on. The future needs a
    /// Tokio runtime with the time driver.
    pub fn serve<S: AsyncRead + AsyncWrite + Unpin>(&self, stream: S, peer: Peer) -> Connection<S> {
        let hub = &self.0;
        let alive = hub.alive.subscribe();
        let member = Arc::new(Member::new(peer.spot.unwrap_or_else(|| self.reserve_id()), peer));
        hub.registry.insert(member.clone());
        // After the insertion, so that a shutdown either finds this member or is seen here.
        if hub.stopping.load(Ordering::SeqCst) {
            member.outbox.dismiss(CloseReason::Shutdown);
        }
        hub.totals.opened();
        Connection::new(hub.clone(), member, stream, alive)
    }

    pub(crate) fn reserve_id(&self) -> ClientId {
        ClientId::new(self.0.next_id.fetch_add(1, Ordering::Relaxed))
    }

    /// Applies new rules to everyone, who each lose at once what these no longer allow.
    pub fn reconfigure(&self, limits: Limits, access: Access) {
        self.0.budget.configure(&limits);
        self.0.rules.rcu(|old| {
            let frames = FramePool::for_limits(&limits, Some(&old.frames));
            Rules {
                serial: old.serial + 1,
                limits: limits.clone(),
                access: access.clone(),
                revoked: old.revoked.clone(),
                frames,
            }
        });
        self.wake_all();
    }

    /// From now on, a client with one of these keys is admitted only if [`Peer::certified`] has it.
    pub(crate) fn set_revoked_keys(&self, keys: HashSet<KeyId>) {
        if *self.0.rules.load().revoked != keys {
            let revoked = Arc::new(keys);
            self.0.rules.rcu(|old| Rules {
                serial: old.serial + 1,
                revoked: revoked.clone(),
                ..Rules::clone(old)
            });
            self.wake_all();
        }
    }

    fn wake_all(&self) {
        self.0.registry.members().iter().for_each(|member| member.outbox.wake());
    }

    /// Closes a client's connection and discards what is queued for it. False if it is not here.
    pub fn kick(&self, id: ClientId) -> bool {
        self.dismiss(id, CloseReason::Kicked)
    }

    pub(crate) fn dismiss(&self, id: ClientId, reason: CloseReason) -> bool {
        self.0
            .registry
            .with(id, |member| member.home.is_none().then(|| member.outbox.dismiss(reason)))
            .flatten()
            .is_some()
    }

    /// The connected clients, in order of id.
    pub fn clients(&self) -> Vec<ClientInfo> {
        let access = &self.0.rules.load_full().access;
        let mut clients: Vec<_> =
            self.0.registry.collect(|member| member.home.is_none().then(|| member.info(access)));
        clients.sort_unstable_by_key(|client| client.id);
        clients
    }

    /// The totals since the hub was made.
    pub fn stats(&self) -> Stats {
        let messages = [Account::Queued, Account::Waiting, Account::WaitingReserve];
        let queued: isize = messages.map(|account| self.0.budget.balance(account)).iter().sum();
        self.0.totals.snapshot(self.0.registry.count_own(), queued.max(0) as usize)
    }

    /// Each kind of memory that clients make the hub hold.
    pub(crate) fn memory(&self) -> [MemoryUse; Account::ALL.len()] {
        let rules = self.0.rules.load();
        Account::ALL.map(|account| MemoryUse {
            account: account.name(),
            used: match account {
                Account::Frames => rules.frames.used(),
                _ => self.0.budget.balance(account).max(0) as usize,
            },
            bound: account.bound(&rules.limits),
            #[cfg(any(test, fuzzing))]
            allowance: account.allowance(),
        })
    }

    /// The hubs that this one is linked to, and whether it can hear of others at all.
    pub(crate) fn cluster(&self) -> Option<(Vec<federation::OtherHub>, bool)> {
        self.0
            .federation
            .as_ref()
            .map(|federation| (federation.others(), *federation.contact.lock() != Contact::Lost))
    }

    /// The name of the other hub that this client is on.
    pub(crate) fn home_of(&self, id: ClientId) -> Option<String> {
        self.0.federation.as_ref()?.home_name(id)?.ok()
    }

    pub(crate) fn set_contact(&self, contact: Contact) {
        self.0.federation.iter().for_each(|federation| *federation.contact.lock() = contact);
    }

    pub(crate) fn expect_a_hub(&self) -> Option<Expected> {
        self.0.federation.as_ref().map(|federation| federation.expected.clone())
    }

    pub(crate) fn is_informed(&self) -> bool {
        self.0.is_informed()
    }

    /// Whether all that clients ever took has been given back.
    #[cfg(any(test, fuzzing))]
    pub(crate) fn holds_nothing(&self) -> bool {
        let Shared { registry, keys, groups, budget, .. } = &*self.0;
        let is_balanced = Account::ALL.iter().all(|&account| budget.balance(account) == 0);
        registry.len() + registry.count_listed() == 0 && keys.is_empty() && groups.is_empty() && is_balanced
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

impl Shared {
    /// If that client receives this kind of message, how much is queued for it.
    fn receives(&self, id: ClientId, needs: &Needs, now: tokio::time::Instant) -> Result<usize, Refusal> {
        let receives = |member: &Member| match &member.home {
            Some(home) if !home.is_reachable() => Err(federation::UNREACHABLE),
            Some(_) => member.outbox.receives(needs, now).map(|_| member.backlog.load(Ordering::Relaxed)),
            None => member.outbox.receives(needs, now),
        };
        self.registry.with(id, receives).unwrap_or(Err(Refusal::ABSENT))
    }

    /// Whether that client's hub has this name. If it is not known here, that hub is to say.
    fn may_be_on(&self, id: ClientId, hub: &str) -> bool {
        let home = self.federation.as_ref().and_then(|federation| federation.home_name(id));
        home.map_or(*self.name == *hub, |name| name.ok().is_none_or(|name| name == hub))
    }

    fn is_informed(&self) -> bool {
        self.federation.as_ref().is_none_or(|federation| federation.is_informed())
    }

    /// A hub that has not heard from all the others cannot say that nobody is there.
    fn or_elsewhere(&self, nobody: Refusal) -> Refusal {
        let unsure = "nobody on this hub has that address, and not all other hubs can be reached";
        if self.is_informed() { nobody } else { Refusal(Status::CONNECTION_ERROR, unsure) }
    }
}

impl std::fmt::Debug for Hub {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Hub").field("clients", &self.0.registry.len()).finish_non_exhaustive()
    }
}
