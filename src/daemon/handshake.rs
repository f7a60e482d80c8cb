//! One accepted connection, through TLS and any WebSocket and Spot handshakes, until the hub has it.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use rustls::pki_types::CertificateDer;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use super::config::{ClientCert, Listen, Protocol};
use super::connection_limits::ConnectionSlot;
use super::listen::tune;
use super::names::Names;
use super::service::{Service, Settings};
use super::stream::OnSocket;
use super::{reload, web};
use crate::hub::{CloseReason, Hub, Peer, Principal};

use crate::protocol::{Abilities, ClientId, KeyId, frame_bounds};
use crate::transport::certificate::Certificate;
use crate::transport::http::{self, BadHead, Head};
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

pub(super) struct Handshake {
    service: Arc<Service>,
    settings: Arc<Settings>,
    listen: Arc<Listen>,
    local: SocketAddr,
    from: SocketAddr,
    peer: Peer,
    /// What a TLS client presented, which may be nothing.
    chain: Option<Arc<[CertificateDer<'static>]>>,
    slot: ConnectionSlot,
}

pub(super) async fn admit(
    service: Arc<Service>,
    listen: Arc<Listen>,
    tcp: TcpStream,
    from: SocketAddr,
    slot: ConnectionSlot,
) -> io::Result<()> {
    let settings = service.settings.load_full();
    tune(&(&tcp).into(), settings.config.limits.dead_peer_timeout)?;
    reload::look_for_token_key(&service, &settings).await;
    let mut handshake = Handshake {
        service,
        settings,
        listen,
        local: tcp.local_addr()?,
        from,
        peer: Peer::default(),
        chain: None,
        slot,
    };
    if !handshake.listen.tls {
        return handshake.speak(Socket::new(tcp)).await;
    }

    let tls =
        handshake.settings.tls.as_ref().ok_or_else(|| io::Error::other("the hub has no certificate"))?;
    let is_optional = handshake.listen.client_cert == ClientCert::Optional;
    let config = if is_optional { &tls.server.lenient_config } else { &tls.server.config };
    let accepted = TlsStream::accept(config, Socket::new(tcp)).await;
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

impl Handshake {
    async fn speak(self, stream: impl OnSocket) -> io::Result<()> {
        match self.listen.protocol {
            Protocol::Stream => self.hand_over(stream),
            Protocol::Websocket => Box::pin(self.upgrade(stream)).await,
        }
    }

    async fn upgrade(mut self, mut stream: impl OnSocket) -> io::Result<()> {
        let request = match Head::read_request(&mut stream).await? {
            Ok(request) => request,
            Err(BadHead::NotHttp) => return refuse(&mut stream, None, NOT_HTTP).await,
            Err(BadHead::TooLarge) => return refuse(&mut stream, None, HEAD_TOO_LARGE).await,
        };
        if request.start.1 == "/healthz" && request.header("upgrade").is_none() {
            return http::answer(&mut stream, Some(&request), "200 OK", "", "ok\n").await;
        }
        let acceptance = match self.judge(&request) {
            Ok(acceptance) => acceptance,
            Err(refusal) => return refuse(&mut stream, Some(&request), refusal).await,
        };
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
    fn judge(&mut self, request: &Head) -> Result<String, (&'static str, &'static str)> {
        let acceptance = upgrade::acceptance(request)?;
        if !web::origin_may_connect(request, &self.listen) {
            return Err((
                "403 Forbidden",
                "Pages from this origin may not connect. Add it to origins in the hub's [[listen]] section.\n",
            ));
        }
        self.from = web::client_address(request, self.from, &self.listen);
        match self.slot.count_under(self.from.ip(), &self.settings.config) {
            Ok(()) => Ok(acceptance),
            Err(_) => Err(("429 Too Many Requests", "Your address has too many connections to this hub.\n")),
        }
    }

    fn hand_over<S: OnSocket>(self, mut stream: S) -> io::Result<()> {
        let Self { service, settings, listen, local, from, mut peer, chain, slot } = self;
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
) -> io::Result<()> {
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
    Err(io::Error::other(format!("this listener speaks WebSocket, and answered {status}{origin}")))
}
