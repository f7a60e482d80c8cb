//! The clients by number. They are in shards, so that a message's path has no hub-wide lock.

use std::collections::BTreeSet;
use std::ops::Bound;
use std::sync::Arc;

use foldhash::HashMap;
use parking_lot::RwLock;

use super::client::ClientHandle;
use crate::hub::sharded::Sharded;
use crate::protocol::{ClientId, Contact};

#[derive(Default)]
pub(crate) struct Registry {
    clients: Sharded<RwLock<HashMap<ClientId, Arc<ClientHandle>>>>,
    /// The admitted clients in order of id, for paging through them.
    listed: RwLock<BTreeSet<ClientId>>,
}

impl Registry {
    pub(crate) fn insert(&self, client: Arc<ClientHandle>) {
        self.clients.of(client.id).write().insert(client.id, client);
    }

    pub(crate) fn remove(&self, id: ClientId) {
        self.clients.of(id).write().remove(&id);
        self.listed.write().remove(&id);
    }

    /// Puts a client that has been admitted in the lists of all clients.
    pub(crate) fn list(&self, id: ClientId) {
        self.listed.write().insert(id);
    }

    pub(crate) fn count_listed(&self) -> usize {
        self.listed.read().len()
    }

    /// The admitted clients other than this one, in order.
    pub(crate) fn others(&self, own: ClientId) -> Vec<ClientId> {
        self.listed.read().iter().copied().filter(|&id| id != own).collect()
    }

    /// Up to `most` admitted clients in order of id, from the one after `after`.
    pub(crate) fn page(&self, after: ClientId, most: usize) -> Vec<Contact> {
        let listed = self.listed.read();
        let ids = listed.range((Bound::Excluded(after), Bound::Unbounded));
        ids.filter_map(|&id| self.with(id, ClientHandle::contact)).take(most).collect()
    }

    pub(crate) fn with<R>(&self, id: ClientId, visit: impl FnOnce(&ClientHandle) -> R) -> Option<R> {
        self.clients.of(id).read().get(&id).map(|client| visit(client))
    }

    /// How many clients there are, with or without a connection.
    pub(crate) fn len(&self) -> usize {
        self.clients.iter().map(|shard| shard.read().len()).sum()
    }

    pub(crate) fn count_connected(&self) -> usize {
        self.clients
            .iter()
            .map(|shard| shard.read().values().filter(|client| client.is_connected).count())
            .sum()
    }

    /// The clients that have a connection, whether or not they are admitted yet.
    pub(crate) fn connected(&self) -> Vec<Arc<ClientHandle>> {
        let mut clients = Vec::new();
        self.clients.iter().for_each(|shard| {
            clients.extend(shard.read().values().filter(|client| client.is_connected).cloned())
        });
        clients
    }
}
