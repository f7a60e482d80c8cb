//! What the hub is told about the other end of a stream.

use std::fmt;
use std::net::SocketAddr;
use std::sync::Arc;

use crate::identity::proof::Channel;
use crate::protocol::{Abilities, ClientId, KeyId};

/// What the caller of [`Hub::serve`](crate::hub::Hub::serve) knows of the other end.
///
/// A client's proof of its key must be bound to this hub. Over a network, say how with
/// [`channel`](Self::channel) or [`dialled_as`](Self::dialled_as). Without either, only the proofs
/// of [`connect_over`](crate::client::Builder::connect_over) are taken, which name no hub.
#[derive(Clone, Default)]
pub struct Peer {
    /// Where it connects from.
    pub address: Option<SocketAddr>,
    /// The key that it has proved, as with a client certificate.
    pub key: Option<KeyId>,
    /// A name for the log.
    pub name: Option<String>,
    /// The key of the client's certificate. The caller has checked that certificate, and closes the
    /// connection if it is revoked later.
    pub(crate) certified: Option<KeyId>,
    /// The roles in that certificate.
    pub(crate) roles: Option<Arc<str>>,
    /// It has shown no certificate where one is optional.
    pub(crate) lacks_certificate: bool,
    /// The id to give the client, if its transport has told it one already.
    pub(crate) reserved_id: Option<ClientId>,
    pub(crate) abilities: &'static Abilities,
    /// What other clients get when they look up its key. The hub does not read it.
    pub(crate) id_card: Option<Arc<[u8]>>,
    /// The `tls-exporter` value of the connection.
    pub(crate) channel: Option<Channel>,
    names: Option<Arc<NameCheck>>,
}

type NameCheck = dyn Fn(&str) -> bool + Send + Sync;

impl Peer {
    /// Takes proofs that are bound to this `tls-exporter` value (RFC 9266).
    #[must_use]
    pub fn channel(self, exporter: [u8; 32]) -> Self {
        Self { channel: Some(exporter), ..self }
    }

    /// Takes proofs that name a `HOST:PORT` which `is_ours` accepts.
    #[must_use]
    pub fn dialled_as(self, is_ours: impl Fn(&str) -> bool + Send + Sync + 'static) -> Self {
        Self { names: Some(Arc::new(is_ours)), ..self }
    }

    pub(crate) fn may_have_dialled(&self, name: &str) -> bool {
        self.names.as_ref().map_or(name.is_empty() && self.channel.is_none(), |is_ours| is_ours(name))
    }
}

impl fmt::Debug for Peer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { address, key, name, .. } = self;
        f.debug_struct("Peer")
            .field("address", address)
            .field("key", key)
            .field("name", name)
            .finish_non_exhaustive()
    }
}
