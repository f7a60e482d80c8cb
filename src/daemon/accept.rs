//! From a listening socket to a client of the hub.
//!
//! This runs on other threads than the relaying, so the kernel shares the processor between a
//! storm of handshakes and the clients that are already connected.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use rustls::pki_types::CertificateDer;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::oneshot;
use tokio::task::JoinSet;

use super::gate::{Pass, Rejection};
use super::names::Names;
use super::service::Service;
use super::tls::Tls;
use crate::hub::{CloseReason, LARGEST_WRITE, Peer};
use crate::identity::proof::EXPORTER_LABEL;
use crate::protocol::KeyId;
use crate::transport::certificate::Certificate;
use crate::transport::server::explain_handshake;
use crate::transport::socket::{self, Socket};

/// What the kernel may hold unsent for one client. Its queue is first come, first served, so a
/// quiet sender's message waits behind all of it.
#[cfg(target_os = "linux")]
const KERNEL_QUEUE: u32 = 32 << 10;

/// Accepts clients for `service.listening[listener]` until it is dropped,
/// which also ends the handshakes under way.
pub(super) async fn serve(service: Arc<Service>, socket: TcpListener, listener: usize) {
    let mut handshakes = JoinSet::new();
    loop {
        let (tcp, from) = next(|| socket.accept()).await;
        while handshakes.try_join_next().is_some() {}
        let from = SocketAddr::new(from.ip().to_canonical(), from.port());
        let settings = service.settings.load();
        match service.gate.enter(from.ip(), &settings.config) {
            Ok((pass, evicted)) => {
                drop(handshakes.spawn(greet(service.clone(), tcp, from, listener, pass, evicted)))
            }
            Err(rejection) => {
                let why = match rejection {
                    Rejection::AddressFull => "its address is at connections_per_address".to_owned(),
                    _ if service.gate.capacity(&settings.config) < settings.config.limits.connections => {
                        "the hub is full; raise the descriptor limit (LimitNOFILE)".to_owned()
                    }
                    _ => format!("the hub is full, at connections = {}", settings.config.limits.connections),
                };
                service.gate.count(rejection);
                tracing::warn!(peer = %from, reject_reason = rejection.name(), "refused a connection from {from}: {why}");
            }
        }
        drop(settings);
        // Lets an evicted handshake close its socket before the next is opened.
        tokio::task::yield_now().await;
    }
}

/// The next connection from any kind of listener. Running out of descriptors or memory leaves the
/// listener ready, so a failure is followed by a pause.
pub(super) async fn next<T, F: Future<Output = io::Result<T>>>(accept: impl Fn() -> F) -> T {
    loop {
        match accept().await {
            Ok(accepted) => return accepted,
            Err(error) if error.kind() == io::ErrorKind::ConnectionAborted => {}
            Err(error) => {
                tracing::warn!(
                    "cannot accept connections for now: {error}; connected clients are still served"
                );
                tokio::time::sleep(Duration::from_millis(250)).await;
            }
        }
    }
}

async fn greet(
    service: Arc<Service>,
    tcp: TcpStream,
    from: SocketAddr,
    listener: usize,
    pass: Pass,
    evicted: oneshot::Receiver<()>,
) {
    let timeout = service.settings.load().config.limits.handshake_timeout;
    let (rejection, why) = tokio::select! {
        biased;
        admitted = admit(&service, tcp, from, listener, pass) => match admitted {
            Ok(()) => return,
            // Port checks by load balancers end this way all day.
            Err(error) if matches!(error.kind(), io::ErrorKind::UnexpectedEof | io::ErrorKind::ConnectionReset) => {
                service.gate.count(Rejection::HandshakeFailed);
                return tracing::debug!(peer = %from, "{from} hung up before the end of the TLS handshake");
            }
            Err(error) => (Rejection::HandshakeFailed, explain_handshake(&error)),
        },
        () = tokio::time::sleep(timeout) => (Rejection::HandshakeTimeout, format!("it did not finish within {timeout:?}")),
        _ = evicted => (Rejection::HandshakeTimeout, "it stalled, and the hub needed its place".to_owned()),
    };
    service.gate.count(rejection);
    tracing::warn!(peer = %from, reject_reason = rejection.name(), "the TLS handshake with {from} failed: {why}");
}

async fn admit(
    service: &Arc<Service>,
    tcp: TcpStream,
    from: SocketAddr,
    listener: usize,
    pass: Pass,
) -> io::Result<()> {
    let settings = service.settings.load_full();
    socket::tune(&tcp, settings.config.limits.dead_peer_timeout)?;
    #[cfg(target_os = "linux")]
    socket2::SockRef::from(&tcp).set_tcp_notsent_lowat(KERNEL_QUEUE)?;
    let mut socket = Socket::new(tcp);
    let mut peer =
        Peer::default().dialled_as(Names::check(service, listener, socket.tcp()?.local_addr()?, from));
    peer.address = Some(from);

    if !service.listening[listener].tls {
        socket.move_to(&service.relay)?;
        hand_over(service, socket, peer, None, pass);
        return Ok(());
    }
    let tls = settings.tls.as_ref().ok_or_else(|| io::Error::other("the hub has no certificate"))?;
    let mut stream = tls.server.acceptor.accept(socket).await?;
    let (socket, session) = stream.get_mut();
    socket.move_to(&service.relay)?;
    // Each of the hub's writes becomes one system call.
    session.set_buffer_limit(Some(LARGEST_WRITE + (4 << 10)));
    if let Ok(channel) = session.export_keying_material([0; 32], EXPORTER_LABEL, None) {
        peer = peer.channel(channel);
    }
    let chain: Box<[_]> = session.peer_certificates().unwrap_or_default().into();
    if let Some(leaf) = chain.first().and_then(|der| Certificate::parse(der)) {
        (peer.key, peer.name) = (Some(KeyId::of_public_key(&leaf.public_key)), leaf.common_name);
    }
    hand_over(service, stream, peer, Some((tls, chain)), pass);
    Ok(())
}

/// Gives the stream to the hub. `checked` is the chain of a TLS client, and what accepted it.
fn hand_over<S>(
    service: &Arc<Service>,
    stream: S,
    peer: Peer,
    checked: Option<(&Arc<Tls>, Box<[CertificateDer<'static>]>)>,
    pass: Pass,
) where
    S: AsyncRead + AsyncWrite + Unpin + Send + 'static,
{
    pass.settle();
    let mut connection = service.hub.serve(stream, peer);
    let id = connection.id();
    if let Some((checked_by, chain)) = checked {
        let chain: Arc<[_]> = chain.into();
        service.chains.lock().insert(id, chain.clone());
        // A reload during the handshake has not seen this chain.
        if let Some(tls) = &service.settings.load().tls
            && !Arc::ptr_eq(tls, checked_by)
            && !tls.server.accepts(&chain)
        {
            service.hub.dismiss(id, CloseReason::Revoked);
        }
    }
    let owner = service.clone();
    service.relay.spawn(async move {
        // By reference, or the task would have room for two of them.
        (&mut connection).await;
        owner.chains.lock().remove(&id);
        drop(pass);
    });
}
