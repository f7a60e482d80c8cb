//! One accepted connection, through any PROXY header and the handshakes of TLS, WebSocket and Spot, until the hub has it.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use rustls::pki_types::CertificateDer;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use super::config::{ClientCert, Listen, Protocol};
use super::connection_limits::ConnectionSlot;

use super::listen::tune;
use super::names::Names;
use super::service::{Service, Settings};
use super::stream::{OnSocket, Peek};
use super::{reload, web};
use crate::hub::{CloseReason, Hub, Peer, Principal};
use crate::protocol::{Abilities, ClientId, KeyId, STRAY_PROXY_HEADER, frame_bounds, is_proxy_header};
use crate::transport::certificate::Certificate;
use crate::transport::http::{self, BadHead, Head};
use crate::transport::proxy_header;
use crate::transport::server::TlsStream;
use crate::transport::socket::Socket;
use crate::transport::spot::{self, Spot};
use crate::transport::websocket::{Frames, Role, WebSocket, upgrade};

const NOT_HTTP: (&str, &str) =
    ("400 Bad Request", "This port speaks WebSocket; dial it with a ws:// or wss:// URL.\n");
const HEAD_TOO_LARGE: (&str, &str) = (
    "431 Request Header Fields Too Large",
    "The request has over 64 KiB of headers, or over 100. Cookies are the usual cause.\n",
);

/// Why a connection did not become a client.
pub(super) enum Unadmitted {
    AddressFull,
    Failed(io::Error),
}

impl From<io::Error> for Unadmitted {
    fn from(error: io::Error) -> Self {
        Self::Failed(error)
    }
}

struct Handshake<'a> {
    service: Arc<Service>,
    settings: Arc<Settings>,
    listen: Arc<Listen>,
    started: Instant,
    /// The address that the client has connected to.
    local: SocketAddr,
    from: &'a mut SocketAddr,
    /// False after a PROXY header with no address, since the request may then be anybody's own.
    believes_forwarded_for: bool,
    peer: Peer,
    /// What a TLS client presented, which may be nothing.
    chain: Option<Arc<[CertificateDer<'static>]>>,
    slot: ConnectionSlot,
}

/// Sets `from` to the client's own address as soon as a trusted proxy has named it.
pub(super) async fn admit(
    service: Arc<Service>,
    listen: Arc<Listen>,
    mut tcp: TcpStream,
    from: &mut SocketAddr,
    slot: ConnectionSlot,
) -> Result<(), Unadmitted> {
    let (settings, started, local) = (service.settings.load_full(), Instant::now(), tcp.local_addr()?);
    tune(&(&tcp).into(), settings.config.limits.dead_peer_timeout)?;
    reload::look_for_token_key(&service, &settings).await;
    let mut handshake = Handshake {
        service,
        settings,
        listen,
        started,
        local,
        from,
        believes_forwarded_for: true,
        peer: Peer::default(),
        chain: None,
        slot,
    };
    if handshake.listen.proxy_protocol {
        let ends = proxy_header::read(&mut tcp).await?;
        handshake.believes_forwarded_for = ends.is_some();
        if let Some(ends) = ends {
            (*handshake.from, handshake.local) = (ends.client, ends.proxy);
        }
        // A trusted address may be a further proxy, which names its client in a request.
        if !handshake.listen.trusts(handshake.from.ip()) {
            handshake.count_under_address()?;
        }
    } else if handshake.listen.tls {
        proxy_header::expect_none(&tcp).await?;
    }
    if !handshake.listen.tls {
        return handshake.speak(Socket::new(tcp)).await;
    }

    let tls =
        handshake.settings.tls.as_ref().ok_or_else(|| io::Error::other("the hub has no certificate"))?;
    let is_optional = handshake.listen.client_cert == ClientCert::Optional;
    let mut config = if is_optional { tls.server.lenient_config.clone() } else { tls.server.config.clone() };
    let (acme, mut hello) = (&handshake.service.acme, Vec::new());
    if let Some(config) = acme.challenges.config_for(&mut tcp, &mut hello).await? {
        // The CA has seen what it came for once the handshake is over (RFC 8737 section 4).
        let (mut stream, _) = TlsStream::accept(config, Socket::new(tcp), hello).await?;
        let _it_may_have_gone = stream.shutdown().await;
        return Ok(());
    }
    acme.add_certificate(&mut config);
    let accepted = TlsStream::accept(config, Socket::new(tcp), hello).await;
    let (stream, channel) =
        accepted.inspect_err(|_| handshake.service.revoked_keys.note_refused(tls, &handshake.service.hub))?;
    if let Some(channel) = channel {
        handshake.peer = handshake.peer.channel(channel);
    }
    let chain = handshake.chain.insert(stream.session().peer_certificates().unwrap_or_default().into());
    if let Some(leaf) = chain.first().and_then(|der| Certificate::parse(der)) {
        (handshake.peer.key, handshake.peer.name) =
            (Some(KeyId::of_public_key(&leaf.public_key)), leaf.common_name);
        handshake.peer.certified = handshake.peer.key;
        handshake.peer.roles = (!leaf.roles.is_empty()).then(|| leaf.roles.join(" ").into());
        handshake.service.revoked_keys.note_admitted(chain);
    }
    // The hub then asks for a token in its place.
    handshake.peer.lacks_certificate =
        handshake.chain.take_if(|chain| is_optional && chain.is_empty()).is_some();
    handshake.speak(stream).await
}

impl Handshake<'_> {
    fn count_under_address(&mut self) -> Result<(), Unadmitted> {
        self.slot.count_under(self.from.ip(), &self.settings.config).map_err(|_| Unadmitted::AddressFull)
    }

    async fn speak(mut self, mut stream: impl OnSocket + Peek) -> Result<(), Unadmitted> {
        if self.is_http(&mut stream).await? {
            return Box::pin(self.upgrade(stream)).await;
        }
        self.count_under_address()?;
        self.hand_over(stream)
    }

    /// A request starts with a capital letter, and no frame does. A client of the core protocol may say nothing at all.
    async fn is_http(&self, stream: &mut impl Peek) -> io::Result<bool> {
        if self.listen.protocol == Protocol::Stream {
            return Ok(false);
        }
        let (mut start, is_websocket) = ([0; 8], self.listen.protocol == Protocol::Websocket);
        let time_left = self.settings.config.limits.handshake_timeout.saturating_sub(self.started.elapsed());
        let len = tokio::time::timeout(time_left / 2, stream.peek(&mut start)).await.unwrap_or(Ok(0))?;
        if is_proxy_header(&start[..len]) {
            return Err(io::Error::other(STRAY_PROXY_HEADER));
        }
        Ok(is_websocket || start[0].is_ascii_uppercase())
    }

    async fn upgrade(mut self, mut stream: impl OnSocket) -> Result<(), Unadmitted> {
        let request = match Head::read_request(&mut stream).await? {
            Ok(request) => request,
            Err(BadHead::NotHttp) => return refuse(&mut stream, None, NOT_HTTP).await,
            Err(BadHead::TooLarge) => return refuse(&mut stream, None, HEAD_TOO_LARGE).await,
        };
        if request.start.1 == "/healthz" && request.header("upgrade").is_none() {
            let (status, text) = self.service.health_page().await;
            return Ok(http::answer(&mut stream, Some(&request), status, "", &text).await?);
        }
        if self.believes_forwarded_for {
            *self.from = web::client_address(&request, *self.from, &self.listen);
        }
        let acceptance = match self.judge(&request) {
            Ok(acceptance) => acceptance,
            Err(refusal) => return refuse(&mut stream, Some(&request), refusal).await,
        };
        if let Err(full) = self.count_under_address() {
            let text = "Your address has too many connections to this hub.\n";
            http::answer(&mut stream, Some(&request), "429 Too Many Requests", "", text).await?;
            return Err(full);
        }
        stream.write_all(acceptance.as_bytes()).await?;
        stream.flush().await?;

        let config = &self.settings.config;
        let largest = frame_bounds(config.limits.payload, 0).size as u64;
        let mut socket = WebSocket::new(stream, Role::Server, request.rest, largest);
        socket.ping_every(config.limits.dead_peer_timeout / 3);
        if !self.listen.spot || request.start.1 != spot::PATH {
            return self.hand_over(Frames::new(socket));
        }
        let id = self.service.hub.reserve_id();
        let groups = |key| {
            let client = Principal { brought_roles: self.peer.roles.clone(), ..Principal::of_key(key) };
            self.service
                .hub
                .access()
                .groups_for(&client)
                .take(config.limits.groups)
                .map(str::to_owned)
                .collect()
        };
        let directory = Box::new(SpotDirectory { hub: self.service.hub.clone(), asker: id });
        let (spot, identity) = Spot::handshake(socket, &config.name, id, directory, groups).await?;
        (self.peer.key, self.peer.id_card, self.peer.reserved_id) =
            (Some(identity.key), identity.card, Some(id));
        self.peer.abilities = Abilities::SPOT;
        self.hand_over(spot)
    }

    /// The response that accepts the request, or the status and text with which to refuse it.
    fn judge(&self, request: &Head) -> Result<String, (&'static str, &'static str)> {
        let acceptance = upgrade::acceptance(request)?;
        if !web::origin_may_connect(request, &self.listen) {
            return Err((
                "403 Forbidden",
                "Pages from this origin may not connect. Add it to origins in the hub's [[listen]] section.\n",
            ));
        }
        Ok(acceptance)
    }

    fn hand_over<S: OnSocket>(self, mut stream: S) -> Result<(), Unadmitted> {
        let Self { service, settings, listen, local, from: &mut from, mut peer, chain, slot, .. } = self;
        stream.socket().move_to(&service.relay)?;
        peer.address = Some(from);
        slot.finish_handshake();
        let mut connection =
            service.hub.serve(stream, peer.dialled_as(Names::check(&service, listen, local, from)));
        connection.set_hooks(S::hooks());
        let id = connection.id();
        if let Some(chain) = chain {
            service.chains.lock().insert(id, chain.clone());
            // A reload during the handshake has not seen this chain.
            let now = service.settings.load();
            if !Arc::ptr_eq(&now, &settings)
                && now.tls.as_ref().is_some_and(|tls| !tls.server.accepts(&chain))
            {
                service.hub.request_close(id, CloseReason::Revoked);
            }
        }
        service.relay.clone().spawn(async move {
            // By reference, or the task would have room for two of them.
            (&mut connection).await;
            service.chains.lock().remove(&id);
            drop(slot);
        });
        Ok(())
    }
}

/// The hub as one Spot client may see it.
struct SpotDirectory {
    hub: Hub,
    asker: ClientId,
}

impl spot::Directory for SpotDirectory {
    fn remote_hub_of(&self, client: ClientId) -> Option<String> {
        self.hub.remote()?.hub_name_of(client)
    }

    fn id_card(&self, key: KeyId) -> Option<Arc<[u8]>> {
        self.hub.id_card(self.asker, key)
    }
}

/// Answers a request that does not become a WebSocket, and gives the error for the log.
async fn refuse(
    stream: &mut impl OnSocket,
    request: Option<&Head>,
    (status, text): (&str, &str),
) -> Result<(), Unadmitted> {
    http::answer(stream, request, status, "Upgrade: websocket\r\nSec-WebSocket-Version: 13\r\n", text)
        .await?;
    if request.is_none() {
        // Closing with unread input would reset the connection, and could destroy the answer.
        let (mut rest, mut sink) = (stream.take(1 << 20), tokio::io::sink());
        let _it_ends_either_way =
            tokio::time::timeout(Duration::from_millis(500), tokio::io::copy(&mut rest, &mut sink)).await;
    }
    let origin = request.and_then(|request| request.header("origin"));
    let origin = origin.map(|origin| format!(" to a page from {origin:.100}")).unwrap_or_default();
    Err(io::Error::other(format!("this listener speaks WebSocket, and answered {status}{origin}")).into())
}
