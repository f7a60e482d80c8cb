//! One client, as the other connections and the hub's owner see it.

use std::sync::atomic::{AtomicBool, AtomicU32, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use arc_swap::ArcSwapOption;
use tokio::time::Instant;

use super::pending_requests::PendingRequests;
use super::stats::{Traffic, TrafficCounters};
use crate::hub::config::{Access, Identity, Peer, Principal};
use crate::hub::memory::{Budget, SenderAccount};
use crate::hub::queue::Outbox;
use crate::printable::Printable;
use crate::protocol::{ClientId, Contact, KeyId};

/// A connected client, as of one moment.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct ClientInfo {
    /// Its number.
    pub id: ClientId,
    /// Who and where it is.
    pub peer: Peer,
    /// How long it has been connected.
    pub age: Duration,
    /// What it has sent and been sent.
    pub traffic: Traffic,
    /// Messages that wait for it.
    pub queued_messages: u64,
    /// Their bytes, as they count towards [`Limits::queue`](crate::hub::Limits::queue).
    pub queued_bytes: usize,
    pub(crate) roles: String,
}

impl ClientInfo {
    /// Such as `client 7 (alice) from 192.0.2.1:50000`.
    pub(crate) fn title(&self) -> String {
        let mut title = format!("client {}", self.id);
        match (&self.peer.name, self.peer.key) {
            (Some(name), _) => title += &format!(" ({})", Printable(name)),
            (None, Some(key)) => title += &format!(" ({key})"),
            (None, None) => {}
        }
        if let Some(address) = self.peer.address {
            title += &format!(" from {address}");
        }
        title
    }
}

pub(crate) struct ClientHandle {
    pub(crate) id: ClientId,
    pub(crate) peer: Peer,
    pub(crate) outbox: Outbox,
    pub(crate) counters: TrafficCounters,
    pub(crate) requests: PendingRequests,
    pub(crate) connected_at: Instant,
    pub(crate) admitted: AtomicBool,
    /// The client's key: from `peer`, or proved later.
    key: OnceLock<KeyId>,
    pub(crate) identity: ArcSwapOption<Identity>,
    /// No denial of its sends is logged until it has been connected for this many seconds.
    pub(crate) next_denial_log: AtomicU32,
    /// Counts its large and shared blocks. Allocated when it first sends one.
    account: OnceLock<Arc<SenderAccount>>,
    /// The client has a connection to this hub. If not, a deferred destination has entered it in the
    /// directory, and its outbox only says what it receives.
    pub(crate) is_connected: bool,
}

impl ClientHandle {
    pub(crate) fn new(id: ClientId, peer: Peer) -> Self {
        let (key, admitted) = (peer.key.map_or_else(OnceLock::new, OnceLock::from), AtomicBool::new(false));
        let connected_at = Instant::now();
        Self {
            id,
            outbox: Outbox::new(peer.abilities, connected_at),
            peer,
            account: OnceLock::new(),
            counters: TrafficCounters::default(),
            requests: PendingRequests::default(),
            connected_at,
            admitted,
            key,
            identity: ArcSwapOption::empty(),
            next_denial_log: AtomicU32::new(0),
            is_connected: true,
        }
    }

    /// An admitted client that is reached through a deferred destination.
    pub(crate) fn without_connection(id: ClientId, peer: Peer) -> Self {
        Self { admitted: AtomicBool::new(true), is_connected: false, ..Self::new(id, peer) }
    }

    pub(crate) fn account(&self, budget: &Arc<Budget>) -> Arc<SenderAccount> {
        self.account.get_or_init(|| Arc::new(SenderAccount::new(budget.clone(), self.id))).clone()
    }

    pub(crate) fn is_admitted(&self) -> bool {
        self.admitted.load(Ordering::Relaxed)
    }

    pub(crate) fn key(&self) -> Option<KeyId> {
        self.key.get().copied()
    }

    pub(crate) fn set_key(&self, key: KeyId) {
        self.key.get_or_init(|| key);
    }

    /// A client keeps an empty identity once it has had one, so that recipients are told of the change.
    pub(crate) fn set_identity(&self, identity: Identity) {
        if self.identity.load().as_deref().unwrap_or(&Identity::default()) != &identity {
            self.identity.store(Some(Arc::new(identity)));
        }
    }

    pub(crate) fn principal(&self) -> Principal {
        let identity = self.identity.load();
        Principal {
            key: self.key(),
            brought_roles: identity.as_ref().and_then(|identity| identity.brought_roles.clone()),
            has_token: identity.as_ref().is_some_and(|identity| identity.bearer.is_some()),
            is_remote: !self.is_connected,
        }
    }

    pub(crate) fn contact(&self) -> Contact {
        Contact { id: self.id, key: self.key() }
    }

    pub(crate) fn info(&self, access: &Access) -> ClientInfo {
        let mut peer = self.peer.clone();
        peer.key = self.key();
        let from_token = || Some(self.identity.load().as_ref()?.name.clone()).filter(|name| !name.is_empty());
        peer.name = access
            .listing(peer.key)
            .and_then(|listing| listing.name.clone())
            .or(peer.name)
            .or_else(from_token);
        let held = self.outbox.held();
        ClientInfo {
            id: self.id,
            peer,
            age: self.connected_at.elapsed(),
            traffic: self.counters.added_to(Traffic::default()),
            queued_messages: held.messages,
            queued_bytes: held.cost,
            roles: access.roles_of(&self.principal()),
        }
    }
}
