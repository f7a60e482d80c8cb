//! Makes connections to a list of hubs, one after another.

use std::io;
use std::pin::Pin;

use rustls::ProtocolVersion;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;

use crate::client::error::{Error, ErrorKind};
use crate::client::options::{ClientOptions, ProxyChoice};
use crate::error_text::tls_in_words;
use crate::identity::proof::{Channel, EXPORTER_LABEL};
use crate::protocol::KeyId;
use crate::transport::credentials::Credentials;
use crate::transport::dial::Location;
use crate::transport::pem::{Pem, PemSource};
use crate::transport::proxy::Proxy;
use crate::transport::socket::Socket;
use crate::transport::websocket::{Frames, upgrade};
use crate::transport::{SetupError, dial, socket, tls_error};

pub(crate) trait Duplex: AsyncRead + AsyncWrite + Send {}
impl<S: AsyncRead + AsyncWrite + Send> Duplex for S {}

pub(crate) type Stream = Pin<Box<dyn Duplex>>;

pub(crate) struct OpenStream {
    pub(crate) stream: Stream,
    /// `HOST:PORT`, or empty for a stream that the application made.
    pub(crate) dialled: String,
    pub(crate) channel: Option<Channel>,
    pub(crate) certificate: ClientCertificate,
}

/// The client certificate that the hub was shown.
#[derive(Clone, Copy)]
pub(crate) enum ClientCertificate {
    Nothing,
    Key(KeyId),
    /// The application set up the stream.
    Unknown,
}

impl ClientCertificate {
    pub(crate) fn may_have(self, key: KeyId) -> bool {
        match self {
            Self::Nothing => false,
            Self::Key(own) => own == key,
            Self::Unknown => true,
        }
    }
}

/// The TLS configuration for one attempt.
struct TlsSetup {
    connector: TlsConnector,
    /// What is trusted, unless that is the system's roots.
    ca: Option<Pem>,
    certificate: ClientCertificate,
}

impl TlsSetup {
    /// Reads the certificate files.
    fn load(options: &ClientOptions) -> Result<Self, SetupError> {
        let ca = options.ca.as_ref().map(PemSource::load).transpose()?;
        let own =
            options.certificate.as_ref().map(|(chain, key)| Credentials::load(&chain.load()?, &key.load()?));
        let own = own.transpose()?;
        let connector = std::sync::Arc::new(dial::client_config(ca.as_ref(), own.as_ref())?).into();
        let certificate = own.map_or(ClientCertificate::Nothing, |own| {
            ClientCertificate::Key(KeyId::of_public_key(&own.leaf.public_key))
        });
        Ok(Self { connector, ca, certificate })
    }
}

pub(crate) struct Dialler {
    options: ClientOptions,
    /// The first is the next to try.
    hubs: Vec<Location>,
}

impl Dialler {
    pub(crate) fn new(options: &ClientOptions, hubs: &str) -> Result<Self, Error> {
        let hubs: Vec<Location> = Location::parse_list(hubs).map_err(Error::setup)?;
        if !options.tls && hubs.iter().any(|hub| hub.tls == Some(true)) {
            return Err(Error::new(ErrorKind::Setup, "the address asks for TLS, which is turned off"));
        }
        Ok(Self { options: options.clone(), hubs })
    }

    pub(crate) fn hubs(&self) -> usize {
        self.hubs.len()
    }

    pub(crate) async fn next(&mut self) -> Result<OpenStream, Error> {
        let hub = self.hubs[0].clone();
        self.hubs.rotate_left(1);
        // The files are read each time, so that a renewed certificate is picked up.
        let tls = match hub.tls.unwrap_or(self.options.tls) {
            true => Some(self.options.read_files(TlsSetup::load).await?),
            false => None,
        };
        let (proxy, report) = match &self.options.proxy {
            ProxyChoice::Given(proxy) => (Some(proxy.clone()), None),
            ProxyChoice::FromEnvironment(report) if tls.is_some() => (Proxy::from_environment(&hub), *report),
            _ => (None, None),
        };
        let attempt = async {
            if let Some(proxy) = proxy {
                let tunnelled =
                    async { self.open(&hub, tls.as_ref(), Some(&proxy.map_err(Error::setup)?)).await };
                match (tunnelled.await, report) {
                    // Only the hub can deny a client, so the proxy has done its part.
                    (Err(error), Some(report)) if error.kind() != ErrorKind::Denied => {
                        report(&format!(
                            "dialling {hub} directly, since this failed with https_proxy: {error}"
                        ));
                    }
                    (opened, _) => return opened,
                }
            }
            self.open(&hub, tls.as_ref(), None).await
        };
        Box::pin(attempt).await.map_err(|error| error.while_connecting(&hub.to_string()))
    }

    async fn open(
        &self,
        hub: &Location,
        tls: Option<&TlsSetup>,
        proxy: Option<&Proxy>,
    ) -> Result<OpenStream, Error> {
        let tcp = match proxy {
            Some(proxy) => tokio::time::timeout(self.options.timeout, proxy.tunnel(hub))
                .await
                .map_err(|_| Error::timeout(&format!("the proxy {proxy}"), self.options.timeout))?,
            None => self.in_time(hub.connect()).await?,
        };
        let tcp = tcp.map_err(unreachable)?;
        socket::tune(&(&tcp).into(), socket::DEAD_PEER_TIMEOUT).map_err(unreachable)?;
        let (mut stream, channel) = match tls {
            Some(tls) => self.secure(tcp, hub, tls).await.map_err(|error| match proxy {
                Some(proxy) => error.through(proxy),
                None => error,
            })?,
            None => (Box::pin(tcp) as Stream, None),
        };
        let dialled = hub.to_string();
        if let Some(path) = &hub.path {
            let socket = self.in_time(upgrade::request(stream, &dialled, path)).await?.map_err(|error| {
                match Error::broken(&error) {
                    denied if denied.kind() == ErrorKind::Denied => denied,
                    _ => Error::new(ErrorKind::Protocol, error.to_string()),
                }
            })?;
            stream = Box::pin(Frames::new(socket));
        }
        let certificate = tls.map_or(ClientCertificate::Nothing, |tls| tls.certificate);
        Ok(OpenStream { stream, dialled, channel, certificate })
    }

    async fn secure(
        &self,
        tcp: TcpStream,
        hub: &Location,
        tls: &TlsSetup,
    ) -> Result<(Stream, Option<Channel>), Error> {
        let stream = self.in_time(tls.connector.connect(hub.host.clone(), Socket::new(tcp))).await?;
        let stream =
            stream.map_err(|error| handshake_failure(&error, hub, tls.ca.as_ref()).caused_by(error))?;
        // Before TLS 1.3 the exporter may not be unique to this connection (RFC 9266 section 4.2).
        let session =
            Some(stream.get_ref().1).filter(|tls| tls.protocol_version() == Some(ProtocolVersion::TLSv1_3));
        let channel = session.and_then(|tls| tls.export_keying_material([0; 32], EXPORTER_LABEL, None).ok());
        Ok((Box::pin(stream), channel))
    }

    async fn in_time<T>(&self, step: impl Future<Output = T>) -> Result<T, Error> {
        tokio::time::timeout(self.options.timeout, step)
            .await
            .map_err(|_| Error::timeout("the hub", self.options.timeout))
    }
}

fn unreachable(error: io::Error) -> Error {
    let text = match error.kind() {
        io::ErrorKind::ConnectionRefused => {
            "connection refused; is bhd running, and listening there?".to_owned()
        }
        _ => error.to_string(),
    };
    Error::new(ErrorKind::Unreachable, text).caused_by(error)
}

fn handshake_failure(error: &io::Error, hub: &Location, ca: Option<&Pem>) -> Error {
    let in_the_clear = match (hub.tls, &hub.path) {
        (None, _) => "Builder::no_tls",
        (_, None) => "tcp://",
        (_, Some(_)) => "ws://",
    };
    let (kind, text) = match (tls_error(error), Error::broken(error)) {
        (_, denied) if denied.kind() == ErrorKind::Denied => return denied,
        (Some(rustls::Error::InvalidCertificate(error)), _) => {
            (ErrorKind::Certificate, dial::explain_certificate(error, ca))
        }
        (Some(rustls::Error::InvalidMessage(_)), _) => (
            ErrorKind::Tls,
            format!("it does not speak TLS; check the port, or turn TLS off ({in_the_clear})"),
        ),
        (Some(other), _) => (ErrorKind::Tls, format!("TLS failed: {}", tls_in_words(other))),
        (None, _) => (
            ErrorKind::Unreachable,
            format!(
                "it hung up during the TLS handshake; it may be full, or may not speak TLS ({in_the_clear})"
            ),
        ),
    };
    Error::new(kind, text)
}
