//! Gives mail to those of this hub's connections that are the newest holders of their mailboxes.

use std::sync::Arc;

use bytes::Bytes;
use foldhash::HashMap;
use tokio::time::Instant;

use super::cache::Cache;
use crate::hub::mail::MailClient;
use crate::protocol::ClientId;
use crate::protocol::mail::MailboxIndication;
use crate::store::jetstream::index::Index;
use crate::store::jetstream::index::record::{Mark, Name, Op};
use crate::store::jetstream::net::api::Error;
use crate::store::message::MailboxId;
use crate::store::readers::{Attachment, Change, Readers};

/// The most numbers in one operation.
pub(super) const SEQS_PER_OP: usize = 1024;

#[derive(Default)]
pub(super) struct Delivery {
    /// It is given only the connections that get mail now.
    pub(super) readers: Readers,
    pub(super) cache: Cache,
    open: HashMap<MailboxId, OpenMailbox>,
    /// The same mailboxes. A connection can so leave one while the index is being loaded.
    by_name: HashMap<Name, MailboxId>,
    /// What the log must be told.
    pub(super) ops: Vec<Op>,
}

struct OpenMailbox {
    name: Name,
    /// Oldest first.
    connections: Vec<Connection>,
}

struct Connection {
    client: Arc<MailClient>,
    revision: u64,
    /// The position at which it opened the mailbox.
    opened: u64,
    state: ConnectionState,
    /// The index does not list it, and has been asked to.
    is_attaching: bool,
}

#[derive(Clone, Copy, PartialEq)]
enum ConnectionState {
    New,
    Reading,
    Replaced,
    /// It has been told to open the mailbox again.
    Freed,
}

impl Connection {
    fn tell(&self, endpoint: &str, reason: &str) {
        if self.revision > 0 {
            self.client.tell(endpoint, reason);
        }
    }
}

impl Delivery {
    pub(super) fn has_readers(&self) -> bool {
        !self.open.is_empty()
    }

    /// Call this when the index has applied the client's `Open`. [`Self::follow_holders`] then starts its mail.
    pub(super) fn opened(&mut self, index: &Index, id: MailboxId, client: &Arc<MailClient>, revision: u64) {
        let Some(mailbox) = index.state.mailboxes.get(&id) else { return };
        self.readers.apply(id, Change::Closed(client.id()));
        self.by_name.insert(mailbox.name.clone(), id);
        let new = || OpenMailbox { name: mailbox.name.clone(), connections: Vec::new() };
        let (connections, opened) =
            (&mut self.open.entry(id).or_insert_with(new).connections, index.state.mark.position);
        connections.retain(|other| other.client.id() != client.id());
        connections.push(Connection {
            client: client.clone(),
            revision,
            opened,
            state: ConnectionState::New,
            is_attaching: false,
        });
    }

    pub(super) fn close(&mut self, name: Name, client: ClientId) {
        let Some((id, mailbox)) = self.by_name.get(&name).and_then(|&id| Some((id, self.open.get_mut(&id)?)))
        else {
            return;
        };
        mailbox.connections.retain(|other| other.client.id() != client);
        if mailbox.connections.is_empty() {
            self.open.remove(&id);
            self.by_name.remove(&name);
        }
        self.readers.apply(id, Change::Closed(client));
        self.ops.push(Op::Close { mailbox: id, client: client.get() });
    }

    pub(super) fn apply(&mut self, id: MailboxId, change: Change) {
        let Some(mailbox) = self.open.get_mut(&id) else { return };
        if let Change::Failed { client, revision, .. } = change {
            let reporting =
                mailbox.connections.iter_mut().filter(|connection| connection.client.id() == client);
            reporting.for_each(|connection| connection.revision = connection.revision.max(revision));
        }
        self.readers.apply(id, change);
    }

    /// Starts and stops the mail of this hub's connections, as the mailbox's holders on all hubs require.
    pub(super) fn follow_holders(&mut self, index: &Index, id: MailboxId) {
        let Some(OpenMailbox { name, connections }) = self.open.get_mut(&id) else { return };
        // In a log that has been replaced, this number may stand for another's mailbox.
        let Some(mailbox) = index.state.mailboxes.get(&id).filter(|mailbox| mailbox.name == *name) else {
            return self.end(id);
        };
        let endpoint = &name.endpoint;
        let newest = mailbox.holders.last().map(|holder| (holder.opened, holder.client));
        let own_newest =
            connections.last().map(|connection| (connection.opened, connection.client.id().get()));
        // The index drops the connections of a hub that is silent, although they may still be there.
        let newest = own_newest.filter(|own| newest.is_none_or(|listed| listed.0 < own.0)).or(newest);
        for connection in connections {
            let (client, opened) = (connection.client.id(), connection.opened);
            let is_missing = !mailbox.holders.iter().any(|holder| holder.client == client.get());
            if is_missing && !connection.is_attaching {
                self.ops.push(Op::Attach { mailbox: id, client: client.get(), opened });
            }
            connection.is_attaching = is_missing;
            connection.state = match (connection.state, newest == Some((opened, client.get()))) {
                (ConnectionState::Replaced, true) if connection.revision > 0 => {
                    connection.tell(endpoint, MailboxIndication::FREE);
                    ConnectionState::Freed
                }
                (ConnectionState::New | ConnectionState::Replaced, true) => {
                    let attachment = Attachment {
                        client: connection.client.clone(),
                        revision: connection.revision,
                        backlog: mailbox.bytes,
                    };
                    self.readers.apply(id, Change::Opened(endpoint.clone(), attachment));
                    ConnectionState::Reading
                }
                (ConnectionState::Replaced, false) => ConnectionState::Replaced,
                (_, false) => {
                    self.readers.apply(id, Change::Closed(client));
                    connection.tell(endpoint, MailboxIndication::REPLACED);
                    ConnectionState::Replaced
                }
                (state, true) => state,
            };
        }
    }

    fn end(&mut self, id: MailboxId) {
        let Some(OpenMailbox { name, connections }) = self.open.remove(&id) else { return };
        self.by_name.remove(&name);
        for connection in connections {
            self.readers.apply(id, Change::Closed(connection.client.id()));
            connection.tell(&name.endpoint, MailboxIndication::DELETED);
        }
    }

    /// Call this when the index has been loaded afresh. Nothing more is delivered until [`Self::reconcile`].
    pub(super) fn suspend(&mut self) {
        (self.readers, self.cache) = Default::default();
        let connections = self.open.values_mut().flat_map(|mailbox| &mut mailbox.connections);
        connections
            .filter(|connection| connection.state == ConnectionState::Reading)
            .for_each(|connection| connection.state = ConnectionState::New);
    }

    /// Makes the index and this hub agree on its connections. Call it at the start of each session.
    pub(super) fn reconcile(&mut self, index: &Index, hub: u16) {
        self.ops.retain(|op| matches!(op, Op::Damaged { .. }));
        for (mailbox, client) in index.holders_at(hub) {
            let connections = self.open.get(&mailbox).map_or(&[][..], |mailbox| &mailbox.connections);
            if !connections.iter().any(|connection| connection.client.id().get() == client) {
                self.ops.push(Op::Close { mailbox, client });
            }
        }
        self.open
            .values_mut()
            .flat_map(|mailbox| &mut mailbox.connections)
            .for_each(|connection| connection.is_attaching = false);
        for id in Vec::from_iter(self.open.keys().copied()) {
            self.follow_holders(index, id);
        }
    }

    /// Takes the result of a fetch of the body `id` from these parts. After an error it is fetched again.
    pub(super) fn fetched(
        &mut self,
        index: &Index,
        id: u64,
        parts: &[Mark],
        body: Result<Option<Bytes>, Error>,
        now: Instant,
    ) {
        // One that is missing may only have been moved.
        if let Ok(body) = body
            && index.state.space.bodies.get(&id).is_some_and(|known| body.is_some() || known.parts == parts)
        {
            self.cache.insert(id, body, now);
        }
        self.cache.fetched(id).into_iter().for_each(|mailbox| self.readers.apply(mailbox, Change::Ready));
    }

    /// Does a round of deliveries. `time` is that of the index's clock.
    pub(super) fn deliver(&mut self, index: &Index, time: i64, now: Instant) {
        if self.readers.next_time() <= time {
            self.readers.deliver(index, &mut self.cache.reader(index), time);
        }
        self.cache.evict(now);
        for (mailbox, seq) in std::mem::take(&mut self.readers.damaged) {
            self.ops.extend(index.position_of(mailbox, seq).map(|position| Op::Damaged {
                mailbox,
                seq,
                position,
            }));
        }
    }

    /// Gives what the log must be told, with the deliveries since the last call.
    pub(super) fn take_ops(&mut self) -> Vec<Op> {
        let tries = std::mem::take(&mut self.readers.unsaved_tries).into_iter();
        let mut tries =
            Vec::from_iter(tries.flat_map(|(entry, count)| std::iter::repeat_n(entry, count as usize)));
        tries.sort_unstable();
        let lists = tries.chunk_by(|one, other| one.0 == other.0).flat_map(|own| own.chunks(SEQS_PER_OP));
        let tried = lists
            .map(|list| Op::Tried { mailbox: list[0].0, seqs: list.iter().map(|(_, seq)| *seq).collect() });
        tried.chain(std::mem::take(&mut self.ops)).collect()
    }
}
