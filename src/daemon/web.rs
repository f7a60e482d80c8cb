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
    let location = |authority: &str| {
        Location::parse(&format!("{}://{authority}", if scheme == "https" { "wss" } else { "ws" })).ok()
    };
    let (Some(page), Some(hub)) = (location(page), request.header("host").and_then(|host| location(&host)))
    else {
        return false;
    };

    // A page's owner can point its name at this hub (DNS rebinding). TLS stops that, and so does a
    // proxy, whose headers no page can set. Otherwise the name must be one that is not theirs to point.
    let name_is_ours = listen.tls
        || request.header("x-forwarded-for").is_some()
        || is_not_in_dns(&hub)
        || listen.dialled_as.iter().any(|name| name.host == hub.host);
    // Anyone on the path can forge a page that comes without TLS.
    let scheme_is_ours =
        scheme == "https" || (scheme == "http" && is_reached_without_tls(request, listen, &hub));
    name_is_ours && scheme_is_ours && page.to_string().eq_ignore_ascii_case(&hub.to_string())
}

fn is_not_in_dns(hub: &Location) -> bool {
    let host = hub.host.to_str();
    host.eq_ignore_ascii_case("localhost") || host.parse::<IpAddr>().is_ok()
}

/// Whether the browser dialled `ws://`. Behind a proxy that does not say, it is taken to have dialled
/// `wss://`, unless the config has that name with port 80.
fn is_reached_without_tls(request: &Head, listen: &Listen, hub: &Location) -> bool {
    let forwarded = request.header("forwarded").unwrap_or_default().to_ascii_lowercase();
    let standard = forwarded.split([';', ',']).filter_map(|pair| pair.trim().strip_prefix("proto="));
    let usual = request.header("x-forwarded-proto").unwrap_or_default().to_ascii_lowercase();
    let schemes = standard.chain(usual.split(',')).map(|scheme| scheme.trim_matches([' ', '"']));
    let schemes = Vec::from_iter(schemes.filter(|scheme| !scheme.is_empty()));
    if listen.tls || !schemes.is_empty() {
        return !listen.tls && schemes.iter().all(|scheme| matches!(*scheme, "http" | "ws"));
    }
    let mut names = listen.dialled_as.iter().filter(|name| name.host == hub.host).peekable();
    let is_proxied = request.header("x-forwarded-for").is_some() || !forwarded.is_empty();
    match names.peek() {
        Some(_) if is_proxied => hub.port() == 80 && names.any(|name| name.port == Some(80)),
        // With no sign of a proxy, the name may be one that leads straight here.
        Some(_) => names.all(|name| name.port != Some(443) && name.tls != Some(true)),
        None => !is_proxied,
    }
}
