//! The names by which a client may have dialled this hub.
//!
//! A client that shares no TLS connection with the hub binds the proof of its key to the name that
//! it dialled. Taking any other name would let that other hub log in here as the client.

use std::net::{IpAddr, SocketAddr};
use std::sync::{Arc, Weak};

use super::config::Listen;
use super::service::{Service, Settings};
use crate::transport::dial::Location;

pub(super) struct Names {
    service: Weak<Service>,
    listen: Arc<Listen>,
    /// The hub's end of the connection, or the end of the proxy that has sent a PROXY header.
    local: SocketAddr,
    from_loopback: bool,
}

impl Names {
    pub(super) fn check(
        service: &Arc<Service>,
        listen: Arc<Listen>,
        local: SocketAddr,
        from: SocketAddr,
    ) -> impl Fn(&str) -> bool + use<> {
        let names =
            Self { service: Arc::downgrade(service), listen, local, from_loopback: from.ip().is_loopback() };
        move |dialled| Location::parse(dialled).is_ok_and(|dialled| names.include(&dialled))
    }

    fn include(&self, dialled: &Location) -> bool {
        let Some(service) = self.service.upgrade() else { return false };
        let host = dialled.host.to_str().to_ascii_lowercase();
        let configured = &self.listen.dialled_as;
        if !configured.is_empty() {
            let is_it = |name: &Location| {
                name.host == dialled.host && name.port.is_none_or(|port| port == dialled.port())
            };
            return configured.iter().any(is_it);
        }
        // Every hub is localhost to its neighbours, so that name counts only from this machine.
        let is_ours = match host.parse::<IpAddr>() {
            Ok(address) if address.is_loopback() => self.from_loopback,
            Ok(address) if address == self.local.ip().to_canonical() => true,
            _ if host == "localhost" => self.from_loopback,
            _ => {
                let Settings { config, tls, .. } = &**service.settings.load();
                config.acme.iter().any(|acme| acme.names.contains(&host))
                    || tls.iter().flat_map(|tls| &tls.leaf.names).any(|name| covers(name, &host))
            }
        };
        is_ours && dialled.port() == self.local.port()
    }
}

/// Whether a name in a certificate covers the host. A wildcard stands for exactly one label (RFC 9525 section 6.3).
fn covers(name: &str, host: &str) -> bool {
    match name.strip_prefix("*.") {
        Some(parent) => {
            host.parse::<IpAddr>().is_err() && host.split_once('.').is_some_and(|(_, rest)| rest == parent)
        }
        None => name == host,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_wildcard_covers_one_label_of_a_name() {
        let hosts = ["hub.example.org", "example.org", "a.hub.example.org", "hubexample.org"];
        assert_eq!(hosts.map(|host| covers("*.example.org", host)), [true, false, false, false]);
        assert!(covers("10.0.0.1", "10.0.0.1") && !covers("*.0.0.1", "10.0.0.1"));
    }
}
