//! From a listening socket to a client of the hub.
//!
//! This runs on other threads than the relaying, so the kernel shares the processor between a
//! storm of handshakes and the clients that are already connected.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use tokio::net::{TcpListener, TcpStream};
use tokio::sync::oneshot;
use tokio::task::JoinSet;

use super::config::Listen;
use super::connection_limits::{ConnectionSlot, Rejection};
use super::handshake::{Unadmitted, admit};
use super::listen::tune;
use super::service::Service;
use crate::transport::server::explain_handshake;

const ADDRESS_FULL: &str = "its address is at connections_per_address";

/// Accepts clients until it is dropped, which also ends the handshakes under way.
pub(super) async fn serve(service: Arc<Service>, socket: TcpListener, listen: Arc<Listen>) {
    let _each_client_is_checked_anyway =
        tune(&(&socket).into(), service.settings.load().config.limits.dead_peer_timeout);
    let mut handshakes = JoinSet::new();
    loop {
        let (tcp, from) = next(|| socket.accept()).await;
        while handshakes.try_join_next().is_some() {}
        let from = SocketAddr::new(from.ip().to_canonical(), from.port());
        if listen.proxy_protocol && !listen.trusts(from.ip()) {
            refuse(
                &service,
                from,
                Rejection::UntrustedProxy,
                "the listener has proxy_protocol, and it is not in trusted_proxies",
            );
            continue;
        }
        let settings = service.settings.load();
        // A proxy speaks for many, and each is counted once it has been named.
        let origin = Some(from.ip()).filter(|&address| !listen.trusts(address));
        match service.connection_limits.acquire(origin, &settings.config) {
            Ok((slot, evicted)) => {
                drop(handshakes.spawn(greet(service.clone(), tcp, from, listen.clone(), slot, evicted)))
            }
            Err(rejection) => {
                let why = match rejection {
                    Rejection::AddressFull => ADDRESS_FULL.to_owned(),
                    _ if service.connection_limits.capacity(&settings.config)
                        < settings.config.limits.connections =>
                    {
                        "the hub is full; raise the descriptor limit (LimitNOFILE)".to_owned()
                    }
                    _ => format!("the hub is full, at connections = {}", settings.config.limits.connections),
                };
                refuse(&service, from, rejection, &why);
            }
        }
        if service.connection_limits.is_full(&settings.config) {
            drop(settings);
            // Lets an evicted handshake close its socket before the next is opened.
            tokio::task::yield_now().await;
        }
    }
}

fn refuse(service: &Service, from: SocketAddr, rejection: Rejection, why: &str) {
    service.connection_limits.count(rejection);
    tracing::warn!(peer = %from, reject_reason = rejection.name(), "refused a connection from {from}: {why}");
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
    mut from: SocketAddr,
    listen: Arc<Listen>,
    slot: ConnectionSlot,
    evicted: oneshot::Receiver<()>,
) {
    let timeout = service.settings.load().config.limits.handshake_timeout;
    let (rejection, why) = tokio::select! {
        biased;
        admitted = admit(service.clone(), listen, tcp, &mut from, slot) => match admitted {
            Ok(()) => return,
            Err(Unadmitted::AddressFull) => return refuse(&service, from, Rejection::AddressFull, ADDRESS_FULL),
            // Port checks by load balancers end this way all day.
            Err(Unadmitted::Failed(error)) if is_hang_up(&error) => {
                service.connection_limits.count(Rejection::HandshakeFailed);
                return tracing::debug!(peer = %from, "{from} hung up before the end of its handshake");
            }
            Err(Unadmitted::Failed(error)) => (Rejection::HandshakeFailed, explain_handshake(&error)),
        },
        () = tokio::time::sleep(timeout) => (Rejection::HandshakeTimeout, format!("it did not finish within {timeout:?}")),
        _ = evicted => (Rejection::HandshakeTimeout, "it stalled, and the hub needed its place".to_owned()),
    };
    service.connection_limits.count(rejection);
    tracing::warn!(peer = %from, reject_reason = rejection.name(), "the handshake with {from} failed: {why}");
}

fn is_hang_up(error: &io::Error) -> bool {
    matches!(
        error.kind(),
        io::ErrorKind::UnexpectedEof | io::ErrorKind::ConnectionReset | io::ErrorKind::BrokenPipe
    )
}
