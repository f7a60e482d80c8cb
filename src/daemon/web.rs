//! Decides on a request for a WebSocket: whether its origin may connect, and whom it comes from.

use std::net::{IpAddr, SocketAddr};

use super::config::Listen;
use crate::transport::dial::Location;
use crate::transport::http::Head;

/// The client's address, as far as the proxies that the listener trusts have vouched for it.
pub(super) fn client_address(request: &Head, from: SocketAddr, listen: &Listen) -> SocketAddr {
    let hops = request.header("x-forwarded-for").unwrap_or_default();
    let mut client = from;
    // Each proxy appends the address that it saw, so only the end of the list can be believed.
    for hop in hops.rsplit(',').map(str::trim) {
        match hop.parse().or_else(|_| hop.parse().map(|address: IpAddr| SocketAddr::new(address, 0))) {
            Ok(next) if listen.trusts(client.ip()) => {
                client = SocketAddr::new(next.ip().to_canonical(), next.port())
            }
            _ => break,
        }
    }
    client
}

/// Browsers let any page open a WebSocket to anywhere, and say which page it was.
pub(super) fn origin_may_connect(request: &Head, listen: &Listen) -> bool {
    let Some(origin) = request.header("origin") else { return true };
    if let Some(allowed) = &listen.origins {
        return allowed.iter().any(|allowed| allowed == "*" || allowed.eq_ignore_ascii_case(&origin));
    }
    let (scheme, page) = origin.split_once("://").unwrap_or_default();
    let place = |authority: &str| {
        Location::parse(&format!("{}://{authority}", if scheme == "https" { "wss" } else { "ws" })).ok()
    };
    let (Some(page), Some(hub)) = (place(page), request.header("host").and_then(|host| place(&host))) else {
        return false;
    };

    // A page's owner can point its name at this hub (DNS rebinding). TLS stops that, and so does a
    // proxy, whose headers no page can set. Otherwise the name must be one that is not theirs to point.
    let host = hub.host.to_str().to_ascii_lowercase();
    let name_is_ours = listen.tls
        || request.header("x-forwarded-for").is_some()
        || host == "localhost"
        || host.parse::<IpAddr>().is_ok()
        || listen.dialled_as.iter().any(|name| name.host == hub.host);
    name_is_ours && page.to_string().eq_ignore_ascii_case(&hub.to_string())
}
