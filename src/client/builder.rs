//! The options of a client, and making its connection.

use std::io;
use std::path::PathBuf;
use std::time::Duration;

use tokio::io::{AsyncRead, AsyncWrite};
use tokio_rustls::TlsConnector;

use super::{Client, Error, ErrorKind, Inbox};
use crate::protocol::Encoding;
use crate::transport::credentials::Credentials;
use crate::transport::dial::{self, Location};
use crate::transport::pem::Pem;
use crate::transport::socket::{self, Socket};
use crate::transport::{SetupError, tls_error};

/// Options for a [`Client`]. One builder can make any number of connections.
#[derive(Clone, Debug)]
#[must_use]
pub struct Builder {
    ca: Option<Source>,
    certificate: Option<(Source, Source)>,
    tls: bool,
    pub(super) timeout: Duration,
    pub(super) encoding: Encoding,
    pub(super) inbox_limit: usize,
}

#[derive(Clone, Debug)]
enum Source {
    File(&'static str, PathBuf),
    Text(Pem),
}

impl Source {
    fn load(&self) -> Result<Pem, SetupError> {
        match self {
            Self::File(what, path) => Pem::read(what, path),
            Self::Text(pem) => Ok(pem.clone()),
        }
    }
}

impl Default for Builder {
    fn default() -> Self {
        Self {
            ca: None,
            certificate: None,
            tls: true,
            timeout: Duration::from_secs(5),
            encoding: Encoding::Cbor,
            inbox_limit: 16 << 20,
        }
    }
}

impl Builder {
    /// Trusts the certificates in this PEM file, in place of the system's roots. A hub that
    /// presents one of those very certificates is trusted too, with name and dates still checked.
    pub fn ca_file(self, path: impl Into<PathBuf>) -> Self {
        Self { ca: Some(Source::File("CA", path.into())), ..self }
    }

    /// Like [`ca_file`](Self::ca_file), from memory.
    pub fn ca_pem(self, pem: impl Into<Vec<u8>>) -> Self {
        Self { ca: Some(Source::Text(Pem::new("the given CA", pem))), ..self }
    }

    /// Presents this certificate chain and key, both PEM files, to a hub that asks for one.
    pub fn certificate_files(self, chain: impl Into<PathBuf>, key: impl Into<PathBuf>) -> Self {
        Self {
            certificate: Some((Source::File("certificate", chain.into()), Source::File("key", key.into()))),
            ..self
        }
    }

    /// Like [`certificate_files`](Self::certificate_files), from memory.
    pub fn certificate_pem(self, chain: impl Into<Vec<u8>>, key: impl Into<Vec<u8>>) -> Self {
        let (chain, key) = (Pem::new("the given certificate", chain), Pem::new("the given key", key));
        Self { certificate: Some((Source::Text(chain), Source::Text(key))), ..self }
    }

    /// Connects in the clear, as a `tcp://` address does.
    pub fn no_tls(self) -> Self {
        Self { tls: false, ..self }
    }

    /// How long each step of connecting, and each request, may take. Default: 5 s.
    pub fn timeout(self, timeout: Duration) -> Self {
        Self { timeout: timeout.min(Duration::from_secs(10 * 365 * 24 * 3600)), ..self }
    }

    /// How frames are written. Default: CBOR.
    pub fn encoding(self, encoding: Encoding) -> Self {
        Self { encoding, ..self }
    }

    /// How many bytes of unread messages the [`Inbox`] holds before the connection is no longer
    /// read. Default: 16 MiB.
    pub fn inbox_limit(self, bytes: usize) -> Self {
        Self { inbox_limit: bytes.max(1), ..self }
    }

    /// Connects to `HOST`, `HOST:PORT` or `[::1]:PORT`, bare or after `tls://` or `tcp://`. The
    /// port defaults to 3030. The hub's certificate and name are always checked.
    pub async fn connect(&self, hub: &str) -> Result<(Client, Inbox), Error> {
        let hub = Location::parse(hub).map_err(Error::setup)?;
        let tls = match (hub.tls, self.tls) {
            (Some(true), false) => {
                return Err(Error::new(ErrorKind::Setup, "a tls:// address needs TLS, which is off"));
            }
            (Some(false), _) | (None, false) => None,
            (_, true) => Some(self.tls().map_err(Error::setup)?),
        };
        let connected = self.dial(&hub, tls).await;
        connected.map_err(|error| Error::new(error.kind(), format!("cannot connect to {hub}: {error}")))
    }

    /// Speaks to a hub over a stream that is already set up. The TLS options do not apply.
    pub async fn connect_over<S>(&self, stream: S) -> Result<(Client, Inbox), Error>
    where
        S: AsyncRead + AsyncWrite + Send + 'static,
    {
        Client::start(Box::pin(stream), self).await
    }

    fn tls(&self) -> Result<(TlsConnector, Option<Pem>), SetupError> {
        let ca = self.ca.as_ref().map(Source::load).transpose()?;
        let own =
            self.certificate.as_ref().map(|(chain, key)| Credentials::load(&chain.load()?, &key.load()?));
        Ok((dial::connector(ca.as_ref(), own.transpose()?.as_ref())?, ca))
    }

    async fn dial(
        &self,
        hub: &Location,
        tls: Option<(TlsConnector, Option<Pem>)>,
    ) -> Result<(Client, Inbox), Error> {
        let tcp = self.in_time(hub.connect()).await?.map_err(unreachable)?;
        socket::tune(&tcp, socket::DEAD_PEER_TIMEOUT).map_err(unreachable)?;
        let Some((connector, ca)) = tls else { return self.connect_over(tcp).await };
        let stream = self.in_time(connector.connect(hub.host.clone(), Socket::new(tcp))).await?;
        self.connect_over(stream.map_err(|error| handshake_failure(&error, ca.as_ref()))?).await
    }

    async fn in_time<T>(&self, step: impl Future<Output = T>) -> Result<T, Error> {
        tokio::time::timeout(self.timeout, step).await.map_err(|_| Error::timeout(self.timeout))
    }
}

fn unreachable(error: io::Error) -> Error {
    let text = match error.kind() {
        io::ErrorKind::ConnectionRefused => {
            "connection refused; is bhd running, and listening there?".to_owned()
        }
        _ => error.to_string(),
    };
    Error::new(ErrorKind::Unreachable, text)
}

fn handshake_failure(error: &io::Error, ca: Option<&Pem>) -> Error {
    let (kind, text) = match (tls_error(error), Error::broken(error)) {
        (_, denied) if denied.kind() == ErrorKind::Denied => return denied,
        (Some(rustls::Error::InvalidCertificate(error)), _) => {
            (ErrorKind::Certificate, dial::explain_certificate(error, ca))
        }
        (Some(rustls::Error::InvalidMessage(_)), _) => {
            (ErrorKind::Tls, "it does not speak TLS; check the port, or turn TLS off (--no-tls)".to_owned())
        }
        (Some(other), _) => (ErrorKind::Tls, format!("TLS failed: {other}")),
        (None, _) => (
            ErrorKind::Unreachable,
            "it hung up during the TLS handshake; it may be full, or may not speak TLS (--no-tls)".to_owned(),
        ),
    };
    Error::new(kind, text)
}
