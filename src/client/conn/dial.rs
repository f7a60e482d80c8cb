//! Makes connections to a list of hubs, one after another.

use std::io;
use std::pin::Pin;

use rustls::ProtocolVersion;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio_rustls::TlsConnector;

use crate::client::error::{Error, ErrorKind};
use crate::client::options::ClientOptions;
use crate::identity::proof::{Channel, EXPORTER_LABEL};
use crate::plain_words::tls_in_words;
use crate::protocol::KeyId;
use crate::transport::credentials::Credentials;
use crate::transport::dial::Location;
use crate::transport::pem::{Pem, PemSource};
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
        let (dialled, certificate) =
            (hub.to_string(), tls.as_ref().map_or(ClientCertificate::Nothing, |tls| tls.certificate));
        let attempt = async {
            let tcp = self.in_time(hub.connect()).await?.map_err(unreachable)?;
            socket::tune(&(&tcp).into(), socket::DEAD_PEER_TIMEOUT).map_err(unreachable)?;
            let Some(TlsSetup { connector, ca, .. }) = tls else {
                return Ok((Box::pin(tcp) as Stream, None));
            };
            let stream = self.in_time(connector.connect(hub.host.clone(), Socket::new(tcp))).await?;
            let stream =
                stream.map_err(|error| handshake_failure(&error, &hub, ca.as_ref()).caused_by(error))?;
            // Before TLS 1.3 the exporter may not be unique to this connection (RFC 9266 section 4.2).
            let hub_info = Some(stream.get_ref().1)
                .filter(|tls| tls.protocol_version() == Some(ProtocolVersion::TLSv1_3));
            let channel =
                hub_info.and_then(|tls| tls.export_keying_material([0; 32], EXPORTER_LABEL, None).ok());
            Ok::<_, Error>((Box::pin(stream), channel))
        };
        let attempt = async {
            let (stream, channel): (Stream, _) = attempt.await?;
            let Some(path) = &hub.path else { return Ok((stream, channel)) };
            let socket = self.in_time(upgrade::request(stream, &dialled, path)).await?.map_err(|error| {
                match Error::broken(&error) {
                    denied if denied.kind() == ErrorKind::Denied => denied,
                    _ => Error::new(ErrorKind::Protocol, error.to_string()),
                }
            })?;
            Ok((Box::pin(Frames::new(socket)) as Stream, channel))
        };
        let (stream, channel) =
            Box::pin(attempt).await.map_err(|error: Error| error.while_connecting(&dialled))?;
        Ok(OpenStream { stream, dialled, channel, certificate })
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
