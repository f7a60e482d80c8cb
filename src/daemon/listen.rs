//! Opens the listening sockets, or takes them over from systemd.

use std::io;
use std::net::{SocketAddr, TcpListener};
use std::time::Duration;

use socket2::{Domain, SockRef, Socket, Type};

use super::config::{Config, Endpoint, Listen, Protocol};
use super::failure::Failure;
use crate::transport::SetupError;

/// The kernel lowers this to `net.core.somaxconn`.
const BACKLOG: i32 = 65_535;

/// What the kernel may hold unsent for one client. Its queue is first come, first served, so a
/// quiet sender's message waits behind all of it.
#[cfg(target_os = "linux")]
const KERNEL_QUEUE: u32 = 32 << 10;

/// A socket that is listening for clients.
#[derive(Clone, Copy, Debug, serde::Serialize, serde::Deserialize)]
pub(super) struct Listening {
    pub(super) address: SocketAddr,
    pub(super) tls: bool,
    /// systemd holds it open between runs.
    pub(super) inherited: bool,
    pub(super) protocol: Protocol,
    pub(super) spot: bool,
    #[serde(default)]
    pub(super) proxy_protocol: bool,
}

/// A socket, and the section that it follows.
pub(super) struct Bound {
    pub(super) socket: TcpListener,
    pub(super) listening: Listening,
    pub(super) listen: Listen,
}

impl Bound {
    fn new(socket: TcpListener, address: SocketAddr, listen: Listen, inherited: bool) -> Self {
        let Listen { tls, protocol, spot, proxy_protocol, .. } = listen;
        Self {
            socket,
            listening: Listening { address, tls, inherited, protocol, spot, proxy_protocol },
            listen,
        }
    }
}

impl std::fmt::Display for Listening {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let from = if self.inherited { ", from systemd" } else { "" };
        let protocol = match self.protocol {
            Protocol::Stream => "",
            Protocol::Websocket if self.spot => ", WebSocket and Spot",
            Protocol::Websocket => ", WebSocket",
            Protocol::Auto if self.spot => ", streams, WebSocket and Spot",
            Protocol::Auto => ", streams and WebSocket",
        };
        let proxied = if self.proxy_protocol { ", PROXY protocol" } else { "" };
        write!(f, "{} ({}{protocol}{proxied}{from})", self.address, if self.tls { "TLS" } else { "no TLS" })
    }
}

/// The sockets of socket activation. This edits the environment, so no thread may be running yet.
pub(super) fn inherited() -> io::Result<Vec<TcpListener>> {
    let mut passed = listenfd::ListenFd::from_env();
    (0..passed.len()).filter_map(|index| passed.take_tcp_listener(index).transpose()).collect()
}

/// An inherited socket stands in for every configured listener on its port. It speaks TLS unless
/// one with its very address says otherwise, so that a socket unit cannot widen a plain listener.
pub(super) fn open(config: &Config, inherited: Vec<TcpListener>) -> Result<Vec<Bound>, Failure> {
    let mut sockets = Vec::new();
    for socket in inherited {
        let (socket, address) = adopt(socket)?;
        let exact = config.listen.iter().find(|listen| listen.address.addresses().contains(&address));
        let on_port = config.listen.iter().find(|listen| listen.address.port() == address.port());
        let listen =
            exact.cloned().unwrap_or_else(|| Listen { tls: true, ..on_port.cloned().unwrap_or_default() });
        if listen.tls && config.tls.is_none() {
            let why = "add a [tls] section, or a [[listen]] section with that address and tls = false";
            return Err(SetupError(format!("systemd passed a socket on {address}; {why}")).into());
        }
        sockets.push(Bound::new(socket, address, listen, true));
    }

    let taken: Vec<u16> = sockets.iter().map(|bound| bound.listening.address.port()).collect();
    for listen in config.listen.iter().filter(|listen| !taken.contains(&listen.address.port())) {
        for (socket, address) in bind(listen.address, config)? {
            sockets.push(Bound::new(socket, address, listen.clone(), false));
        }
    }
    Ok(sockets)
}

/// The sockets for ACME's challenges over HTTP. Any of `inherited` on that port are taken out, and stand in.
pub(super) fn open_for_challenges(
    config: &Config,
    inherited: &mut Vec<TcpListener>,
) -> Result<Vec<(TcpListener, SocketAddr)>, Failure> {
    let Some(endpoint) = config.challenge_address() else { return Ok(Vec::new()) };
    let is_on_port =
        |socket: &mut TcpListener| socket.local_addr().is_ok_and(|own| own.port() == endpoint.port());
    let taken: Vec<_> = inherited.extract_if(.., is_on_port).map(adopt).collect::<Result<_, _>>()?;
    if taken.is_empty() { bind(endpoint, config) } else { Ok(taken) }
}

fn adopt(socket: TcpListener) -> Result<(TcpListener, SocketAddr), Failure> {
    let address = socket.set_nonblocking(true).and_then(|()| socket.local_addr());
    Ok((
        socket,
        address.map_err(|error| Failure::Other(format!("cannot use a socket from systemd: {error}")))?,
    ))
}

/// `[::]` takes IPv4 too, unless the config gives IPv4 on that port to another socket.
pub(super) fn bind(endpoint: Endpoint, config: &Config) -> Result<Vec<(TcpListener, SocketAddr)>, Failure> {
    let only_v6 = config
        .endpoints()
        .flat_map(Endpoint::addresses)
        .any(|other| other.is_ipv4() && other.port() == endpoint.port());

    let mut sockets: Vec<(TcpListener, SocketAddr)> = Vec::new();
    for mut address in endpoint.addresses() {
        // Port 0 means one free port for both halves of localhost.
        address.set_port(sockets.first().map_or(address.port(), |(_, first)| first.port()));
        match listen_on(address, only_v6) {
            Ok(socket) => sockets.push(socket),
            Err(error) if !sockets.is_empty() && error.kind() != io::ErrorKind::AddrInUse => {
                tracing::debug!("not listening on {address}, which this machine lacks: {error}");
            }
            Err(error) => {
                return Err(Failure::Other(format!("cannot listen on {address}: {}", explain(&error))));
            }
        }
    }
    Ok(sockets)
}

fn listen_on(address: SocketAddr, only_v6: bool) -> io::Result<(TcpListener, SocketAddr)> {
    let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
    if address.is_ipv6() {
        socket.set_only_v6(only_v6)?;
    }
    socket.set_reuse_address(true)?;
    socket.set_nonblocking(true)?;
    socket.bind(&address.into())?;
    socket.listen(BACKLOG)?;
    let socket = TcpListener::from(socket);
    socket.local_addr().map(|address| (socket, address))
}

/// Sets the options of a client's socket. On Linux it has those of its listener already, unless it
/// came before they were set or the timeout has changed, and one system call then does for seven.
pub(super) fn tune(socket: &SockRef<'_>, dead_peer_timeout: Duration) -> io::Result<()> {
    // The last to be set.
    #[cfg(target_os = "linux")]
    if socket.tcp_user_timeout()? == Some(dead_peer_timeout) {
        return Ok(());
    }
    crate::transport::socket::tune(socket, dead_peer_timeout)?;
    #[cfg(target_os = "linux")]
    {
        socket.set_tcp_notsent_lowat(KERNEL_QUEUE)?;
        // Only the hub sets this. At a client it would end a connection that the hub has merely paused.
        socket.set_tcp_user_timeout(Some(dead_peer_timeout))?;
    }
    Ok(())
}

fn explain(error: &io::Error) -> String {
    match error.kind() {
        io::ErrorKind::AddrInUse => {
            "the port is in use; stop what holds it (`ss -ltnp` shows what), or choose another"
        }
        io::ErrorKind::AddrNotAvailable => {
            "this machine has no such address; 0.0.0.0 or [::] means all that it has"
        }
        io::ErrorKind::PermissionDenied => {
            "permission denied; a port below 1024 needs CAP_NET_BIND_SERVICE or socket activation"
        }
        _ => return error.to_string(),
    }
    .to_owned()
}

#[cfg(all(test, target_os = "linux"))]
mod tests {
    use super::*;

    #[test]
    fn a_client_has_every_option_whether_it_came_before_or_after_its_listener_was_tuned() {
        let (listener, timeout) = (TcpListener::bind("127.0.0.1:0").unwrap(), Duration::from_secs(12));
        let connect = || std::net::TcpStream::connect(listener.local_addr().unwrap()).unwrap();
        let _early = connect();
        tune(&(&listener).into(), timeout).unwrap();
        let _late = connect();
        for accepted in listener.incoming().take(2) {
            let socket = Socket::from(accepted.unwrap());
            tune(&(&socket).into(), timeout).unwrap();
            assert!(socket.tcp_nodelay().unwrap() && socket.keepalive().unwrap());
            assert_eq!(socket.tcp_keepalive_time().unwrap(), timeout / 2);
            assert_eq!(socket.tcp_keepalive_interval().unwrap(), timeout / 6);
            assert_eq!(socket.tcp_notsent_lowat().unwrap(), KERNEL_QUEUE);
        }
    }
}
