//! The options of a client.

use std::path::PathBuf;
use std::time::Duration;

use tokio::io::{AsyncRead, AsyncWrite};

use super::connect::{Connection, Dialler, Presented, Tls};
use super::trace::Observer;
use super::{Client, Direction, Error, supervisor};
use crate::identity::Key;
use crate::protocol::{Encoding, KeyId, LONGEST_TIMEOUT};
use crate::transport::credentials::Credentials;

use crate::transport::pem::{Pem, PemSource};

use crate::transport::{SetupError, dial};

const OTHER_KIND: &str = "it is not an Ed25519 or P-256 key; `bhclient keygen FILE` makes one";

/// Options for a [`Client`]. One builder can make any number of connections.
#[derive(Clone, Debug)]
#[must_use]
pub struct Builder {
    ca: Option<PemSource>,
    certificate: Option<(PemSource, PemSource)>,
    key: Option<PemSource>,
    pub(super) tls: bool,
    pub(super) reconnect: bool,
    pub(super) sealed_only: bool,
    pub(super) timeout: Duration,
    pub(super) encoding: Encoding,
    pub(super) inbox_limit: usize,
    pub(super) observer: Option<Observer>,
}

impl Default for Builder {
    fn default() -> Self {
        Self {
            ca: None,
            certificate: None,
            key: None,
            tls: true,
            reconnect: true,
            sealed_only: false,
            timeout: Duration::from_secs(5),
            encoding: Encoding::Cbor,
            inbox_limit: 2 << 20,
            observer: None,
        }
    }
}

impl Builder {
    /// Trusts the certificates in this PEM file, in place of the system's roots. A hub that
    /// presents one of those very certificates is trusted too, with name and dates still checked.
    pub fn ca_file(self, path: impl Into<PathBuf>) -> Self {
        Self { ca: Some(PemSource::File("CA", path.into())), ..self }
    }

    /// Like [`ca_file`](Self::ca_file), from memory.
    pub fn ca_pem(self, pem: impl Into<Vec<u8>>) -> Self {
        Self { ca: Some(PemSource::Text(Pem::new("the given CA", pem))), ..self }
    }

    /// Presents this certificate chain and key, both PEM files, to a hub that asks for one. The
    /// key is then also the client's identity.
    pub fn certificate_files(self, chain: impl Into<PathBuf>, key: impl Into<PathBuf>) -> Self {
        Self {
            certificate: Some((
                PemSource::File("certificate", chain.into()),
                PemSource::File("key", key.into()),
            )),
            ..self
        }
    }

    /// Like [`certificate_files`](Self::certificate_files), from memory.
    pub fn certificate_pem(self, chain: impl Into<Vec<u8>>, key: impl Into<Vec<u8>>) -> Self {
        let (chain, key) = (Pem::new("the given certificate", chain), Pem::new("the given key", key));
        Self { certificate: Some((PemSource::Text(chain), PemSource::Text(key))), ..self }
    }

    /// Proves the key in this PEM file, Ed25519 or P-256, and so has its `k.` address.
    pub fn key_file(self, path: impl Into<PathBuf>) -> Self {
        Self { key: Some(PemSource::File("key", path.into())), ..self }
    }

    /// Like [`key_file`](Self::key_file), from memory.
    pub fn key_pem(self, pem: impl Into<Vec<u8>>) -> Self {
        Self { key: Some(PemSource::Text(Pem::new("the given key", pem))), ..self }
    }

    /// Like [`key_file`](Self::key_file), with a key that you hold.
    pub fn key(self, key: &Key) -> Self {
        self.key_pem(key.to_pem())
    }

    /// Takes each of the three from a file or from memory. With a certificate, the key is its own.
    #[cfg(feature = "cli")]
    pub(crate) fn pem_sources(self, [ca, certificate, key]: [Option<PemSource>; 3]) -> Self {
        match certificate {
            Some(chain) => Self { ca, certificate: Some((chain.clone(), key.unwrap_or(chain))), ..self },
            None => Self { ca, key, ..self },
        }
    }

    /// Rejects every message that is not sealed, which includes all to groups and numbers.
    pub fn sealed_only(self) -> Self {
        Self { sealed_only: true, ..self }
    }

    /// Whether to connect again when the connection is lost. Default: yes. A client that the hub
    /// has kicked or denied ends either way.
    pub fn reconnect(self, reconnect: bool) -> Self {
        Self { reconnect, ..self }
    }

    /// Connects in the clear, as a `tcp://` address does.
    pub fn no_tls(self) -> Self {
        Self { tls: false, ..self }
    }

    /// How long each step of connecting, and each request, may take. Default: 5 s.
    pub fn timeout(self, timeout: Duration) -> Self {
        Self { timeout: timeout.min(LONGEST_TIMEOUT), ..self }
    }

    /// How frames are written. Default: CBOR.
    pub fn encoding(self, encoding: Encoding) -> Self {
        Self { encoding, ..self }
    }

    /// Calls `observe` with every frame, in diagnostic notation or as its line of JSON. It runs in
    /// the connection's task, and sees every payload that is not sealed.
    pub fn trace(self, observe: impl Fn(Direction, &str) + Send + Sync + 'static) -> Self {
        Self { observer: Some(Observer(std::sync::Arc::new(observe))), ..self }
    }

    /// How many bytes may wait unread in each inbox, a message counting 256 more than its payload.
    /// A watch that holds as much lags. With a hub of release 0.1.0 all inboxes share one such
    /// limit. Default: 2 MiB.
    pub fn inbox_limit(self, bytes: usize) -> Self {
        Self { inbox_limit: bytes.max(1), ..self }
    }

    /// Connects to `HOST`, `HOST:PORT` or `[::1]:PORT`, bare or after `tls://` or `tcp://`. The
    /// port defaults to 3030. A `wss://` or `ws://` URL reaches a WebSocket listener.
    /// The hub's certificate and name are always checked.
    ///
    /// Several hubs, separated by commas, are tried in turn, now and whenever the connection is
    /// lost. This fails if none can be reached now.
    pub async fn connect(&self, hubs: &str) -> Result<Client, Error> {
        supervisor::start(
            self,
            self.identity().map_err(Error::setup)?,
            supervisor::Source::Dial(Dialler::new(self, hubs)?),
        )
        .await
    }

    /// Speaks to a hub over a stream that is already set up, such as one to an embedded hub. The
    /// client ends with the stream. The proof of its key names no hub, so do not use a key here
    /// with a hub that you do not trust.
    pub async fn connect_over<S: AsyncRead + AsyncWrite + Send + 'static>(
        &self,
        stream: S,
    ) -> Result<Client, Error> {
        let connection = Connection {
            stream: Box::pin(stream),
            dialled: String::new(),
            channel: None,
            presented: Presented::Unknown,
        };
        supervisor::start(
            self,
            self.identity().map_err(Error::setup)?,
            supervisor::Source::Once(Some(connection)),
        )
        .await
    }

    /// A certificate with another kind of key still has an address, but cannot seal or open.
    fn identity(&self) -> Result<Option<Key>, SetupError> {
        let Some(source) = self.key.as_ref().or(self.certificate.as_ref().map(|(_, key)| key)) else {
            return Ok(None);
        };
        let pem = source.load()?;
        if self.key.is_none() && pem.is_certificate_alone() {
            return Err(pem.unusable(
                "it holds a certificate, and no private key; give the certificate's key too (--key)",
            ));
        }
        match Key::from_der(pem.private_key()?.secret_der()) {
            None if self.key.is_some() => Err(pem.unusable(OTHER_KIND)),
            key => Ok(key),
        }
    }

    pub(super) fn tls(&self) -> Result<Tls, SetupError> {
        let ca = self.ca.as_ref().map(PemSource::load).transpose()?;
        let own =
            self.certificate.as_ref().map(|(chain, key)| Credentials::load(&chain.load()?, &key.load()?));
        let own = own.transpose()?;
        let connector = std::sync::Arc::new(dial::client_config(ca.as_ref(), own.as_ref())?).into();
        let presented =
            own.map_or(Presented::Nothing, |own| Presented::Key(KeyId::of_public_key(&own.leaf.public_key)));
        Ok(Tls { connector, ca, presented })
    }
}

// Here and not beside the type, since `identity` knows nothing of PEM or of a client's errors.
impl Key {
    /// Reads an Ed25519 or P-256 key, such as one from [`to_pem`](Self::to_pem) or `bhclient keygen`.
    pub fn from_pem(pem: impl Into<Vec<u8>>) -> Result<Self, Error> {
        let pem = Pem::new("the given key", pem);
        let key = pem.private_key().map(|der| Self::from_der(der.secret_der()));
        key.and_then(|key| key.ok_or_else(|| pem.unusable(OTHER_KIND))).map_err(Error::setup)
    }
}
