//! What the hub is told about the other end of a stream.

use std::fmt;
use std::net::SocketAddr;
use std::sync::Arc;

use crate::identity::proof::Channel;
use crate::protocol::{ClientId, KeyId};

/// What the caller of [`Hub::serve`](super::Hub::serve) knows of the other end.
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
    /// The key of a certificate that the caller has found valid, and closes the connection if it no longer is.
    pub(crate) certified: Option<KeyId>,
    /// A Spot client, and the id that it was told in its handshake.
    pub(crate) spot: Option<ClientId>,
    pub(super) channel: Option<Channel>,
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

    pub(super) fn may_have_dialled(&self, name: &str) -> bool {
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
