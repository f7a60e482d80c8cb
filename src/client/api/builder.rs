//! Collects the options of a client, and connects it.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use tokio::io::{AsyncRead, AsyncWrite};

use super::client::Client;
use super::handle::Handle;
use crate::client::conn::{ClientCertificate, Dialler, OpenStream, StreamSource, start_supervisor};
use crate::client::error::Error;
use crate::client::options::{ClientOptions, OTHER_KIND, ProxyChoice};
use crate::client::state::ClientState;
use crate::client::token::TokenSource;
use crate::client::trace::{Direction, TraceCallback};
use crate::identity::Key;
use crate::protocol::{Encoding, KeyId, LONGEST_TIMEOUT};
use crate::transport::pem::{Pem, PemSource};
use crate::transport::proxy::Proxy;

/// Options for a [`Client`]. One builder can make any number of connections.
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct Builder(ClientOptions);

impl Client {
    /// Options for a new client.
    pub fn builder() -> Builder {
        Builder::default()
    }
}

impl Builder {
    /// Trusts the certificates in this PEM file, in place of the system's roots. A hub that
    /// presents one of those very certificates is trusted too, with name and dates still checked.
    pub fn ca_file(self, path: impl Into<PathBuf>) -> Self {
        Self(ClientOptions { ca: Some(PemSource::File("CA", path.into())), ..self.0 })
    }

    /// Like [`ca_file`](Self::ca_file), from memory.
    pub fn ca_pem(self, pem: impl Into<Vec<u8>>) -> Self {
        Self(ClientOptions { ca: Some(PemSource::Text(Pem::new("the given CA", pem))), ..self.0 })
    }

    /// Presents this certificate chain and key, both PEM files, to a hub that asks for one. The
    /// key is then also the client's identity.
    pub fn certificate_files(self, chain: impl Into<PathBuf>, key: impl Into<PathBuf>) -> Self {
        Self(ClientOptions {
            certificate: Some((
                PemSource::File("certificate", chain.into()),
                PemSource::File("key", key.into()),
            )),
            ..self.0
        })
    }

    /// Like [`certificate_files`](Self::certificate_files), from memory.
    pub fn certificate_pem(self, chain: impl Into<Vec<u8>>, key: impl Into<Vec<u8>>) -> Self {
        let (chain, key) = (Pem::new("the given certificate", chain), Pem::new("the given key", key));
        Self(ClientOptions { certificate: Some((PemSource::Text(chain), PemSource::Text(key))), ..self.0 })
    }

    /// Proves the key in this PEM file, Ed25519 or P-256, and so has its `k.` address.
    pub fn key_file(self, path: impl Into<PathBuf>) -> Self {
        Self(ClientOptions { key: Some(PemSource::File("key", path.into())), ..self.0 })
    }

    /// Like [`key_file`](Self::key_file), from memory.
    pub fn key_pem(self, pem: impl Into<Vec<u8>>) -> Self {
        Self(ClientOptions { key: Some(PemSource::Text(Pem::new("the given key", pem))), ..self.0 })
    }

    /// Like [`key_file`](Self::key_file), with a key that you hold.
    pub fn key(self, key: &Key) -> Self {
        self.key_pem(key.to_pem())
    }

    /// Sets the CA, the certificate and the key, each from a file or from memory. With a certificate and
    /// no key, the certificate's source must hold the key too.
    #[cfg(feature = "cli")]
    pub(crate) fn pem_sources(self, [ca, certificate, key]: [Option<PemSource>; 3]) -> Self {
        match certificate {
            Some(chain) => {
                Self(ClientOptions { ca, certificate: Some((chain.clone(), key.unwrap_or(chain))), ..self.0 })
            }
            None => Self(ClientOptions { ca, key, ..self.0 }),
        }
    }

    /// Rejects every message that is not sealed, which includes all to groups and numbers.
    pub fn sealed_only(self) -> Self {
        Self(ClientOptions { sealed_only: true, ..self.0 })
    }

    /// Rejects every message that one of these keys has not sealed. That rests on the seal, and not on the hub.
    pub fn only_from(self, keys: impl IntoIterator<Item = KeyId>) -> Self {
        Self(ClientOptions {
            sealed_only: true,
            only_from: Some(Arc::new(keys.into_iter().collect())),
            ..self.0
        })
    }

    /// Shows the hub this token, a JWT. The client ends when it expires.
    pub fn token(self, token: impl Into<String>) -> Self {
        self.stored_token(PemSource::Text(Pem::new("the given token", token.into())))
    }

    /// Like [`token`](Self::token), from a file. That is read again for each connection and before the token expires.
    pub fn token_file(self, path: impl Into<PathBuf>) -> Self {
        self.stored_token(PemSource::File("token", path.into()))
    }

    pub(crate) fn stored_token(self, source: PemSource) -> Self {
        Self(ClientOptions { token: Some(TokenSource::Stored(source)), ..self.0 })
    }

    /// Calls `fetch` for a token before each connection, and again when half the time that the token has left is
    /// over. The connection carries on with the new one, which must have the same `sub`. Each call may take
    /// [`timeout`](Self::timeout), and runs in the connection's task, so it must not block.
    ///
    /// ```no_run
    /// # async fn ask_back_end() -> std::io::Result<String> { unimplemented!() }
    /// # async fn example() -> Result<(), bhub::Error> {
    /// let client = bhub::Client::builder().token_callback(ask_back_end).connect("hub.example.org").await?;
    /// # Ok(())
    /// # }
    /// ```
    pub fn token_callback<F, E>(self, fetch: impl Fn() -> F + Send + Sync + 'static) -> Self
    where
        F: Future<Output = Result<String, E>> + Send + 'static,
        E: Into<Box<dyn std::error::Error + Send + Sync>>,
    {
        let callback = Arc::new(move || {
            let fetching = fetch();
            Box::pin(async move { fetching.await.map_err(Into::into) }) as _
        });
        Self(ClientOptions { token: Some(TokenSource::Callback(callback)), ..self.0 })
    }

    /// Whether to connect again when the connection is lost. Default: yes. A client that the hub
    /// has kicked or denied ends either way.
    pub fn reconnect(self, reconnect: bool) -> Self {
        Self(ClientOptions { reconnect, ..self.0 })
    }

    /// Whether [`connect`](Self::connect) keeps trying until a hub can be reached. Default: no.
    /// It still fails if a hub denies the client, or a key or certificate cannot be read.
    ///
    /// A hub's certificate that is refused does not end the wait, since a device's clock may not be set yet. To learn of a
    /// wrong CA, connect once without this first.
    pub fn wait_for_hub(self, wait_for_hub: bool) -> Self {
        Self(ClientOptions { wait_for_hub, ..self.0 })
    }

    /// Connects in the clear, as a `tcp://` address does.
    pub fn no_tls(self) -> Self {
        Self(ClientOptions { tls: false, ..self.0 })
    }

    /// Tunnels every connection through this HTTP proxy: `http://HOST:PORT`, or `http://USER:PASSWORD@HOST:PORT`.
    /// The hub's certificate is checked as ever. An empty text means no proxy, which is the default.
    pub fn proxy(self, url: &str) -> Self {
        let proxy =
            if url.trim().is_empty() { ProxyChoice::Direct } else { ProxyChoice::Given(Proxy::parse(url)) };
        Self(ClientOptions { proxy, ..self.0 })
    }

    /// Like [`proxy`](Self::proxy), with the one that `https_proxy` or `HTTPS_PROXY` names. It applies only to TLS, and
    /// not to loopback or to the hosts in `no_proxy` or `NO_PROXY`.
    pub fn proxy_from_env(self) -> Self {
        Self(ClientOptions { proxy: ProxyChoice::FromEnvironment(None), ..self.0 })
    }

    /// Like [`proxy_from_env`](Self::proxy_from_env). If the proxy fails, it tells `report` why and dials directly.
    #[cfg(feature = "cli")]
    pub(crate) fn proxy_from_env_or_direct(self, report: fn(&str)) -> Self {
        Self(ClientOptions { proxy: ProxyChoice::FromEnvironment(Some(report)), ..self.0 })
    }

    /// How long each step of connecting, and each request, may take. Default: 5 s.
    ///
    /// On a slow link, a request's time starts again whenever it or its answer is seen to move.
    pub fn timeout(self, timeout: Duration) -> Self {
        Self(ClientOptions { timeout: timeout.min(LONGEST_TIMEOUT), ..self.0 })
    }

    /// How frames are written. Default: CBOR.
    pub fn encoding(self, encoding: Encoding) -> Self {
        Self(ClientOptions { encoding, ..self.0 })
    }

    /// Calls `observe` with every frame, in diagnostic notation or as its line of JSON. It runs in
    /// the connection's task, and sees every payload that is not sealed. Tokens are hidden.
    pub fn trace(self, observe: impl Fn(Direction, &str) + Send + Sync + 'static) -> Self {
        Self(ClientOptions { trace: Some(TraceCallback(std::sync::Arc::new(observe))), ..self.0 })
    }

    /// How many bytes may wait unread in each inbox, a message counting 256 more than its payload.
    /// A watch that holds as much lags. With a hub of release 0.1.0 all inboxes share one such
    /// limit. Default: 2 MiB.
    pub fn inbox_limit(self, bytes: usize) -> Self {
        Self(ClientOptions { inbox_limit: bytes.max(1), ..self.0 })
    }

    /// Connects to `HOST`, `HOST:PORT` or `[::1]:PORT`, bare or after `tls://` or `tcp://`. The
    /// port defaults to 3030. A `wss://` or `ws://` URL reaches a WebSocket listener.
    /// The hub's certificate and name are always checked.
    ///
    /// Several hubs, separated by commas, are tried in turn, now and whenever the connection is
    /// lost. This fails if none can be reached now, unless [`wait_for_hub`](Self::wait_for_hub) is set.
    pub async fn connect(&self, hubs: &str) -> Result<Client, Error> {
        let key = self.0.load_identity().await?;
        self.start(key, StreamSource::Dial(Dialler::new(&self.0, hubs)?.into())).await
    }

    /// Speaks to a hub over a stream that is already set up, such as one to an embedded hub. The
    /// client ends with the stream. The proof of its key names no hub, so do not use a key here
    /// with a hub that you do not trust.
    pub async fn connect_over<S: AsyncRead + AsyncWrite + Send + 'static>(
        &self,
        stream: S,
    ) -> Result<Client, Error> {
        let connection = OpenStream {
            stream: Box::pin(stream),
            dialled: String::new(),
            channel: None,
            certificate: ClientCertificate::Unknown,
        };
        self.start(self.0.load_identity().await?, StreamSource::Once(Some(connection))).await
    }

    async fn start(&self, key: Option<Key>, source: StreamSource) -> Result<Client, Error> {
        let state = Arc::new(ClientState::new(&self.0, key));
        // Made first, so that dropping this future closes the client and ends its task.
        let client = Client(Handle::new(state.clone()));
        start_supervisor(state, source, &self.0).await?;
        Ok(client)
    }
}

// This is not in `identity`, because that module knows nothing of PEM files or of [`Error`].
impl Key {
    /// Reads an Ed25519 or P-256 key, such as one from [`to_pem`](Self::to_pem) or `bhclient keygen`.
    pub fn from_pem(pem: impl Into<Vec<u8>>) -> Result<Self, Error> {
        let pem = Pem::new("the given key", pem);
        let key = pem.private_key().map(|der| Self::from_der(der.secret_der()));
        key.and_then(|key| key.ok_or_else(|| pem.unusable(OTHER_KIND))).map_err(Error::setup)
    }
}
