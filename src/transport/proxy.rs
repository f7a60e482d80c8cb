//! Reaches a hub through an HTTP proxy, with `CONNECT` (RFC 9110 section 9.3.6).

use std::net::IpAddr;
use std::{fmt, io};

use base64::prelude::{BASE64_STANDARD, Engine};
use ipnet::IpNet;
use percent_encoding::percent_decode_str;
use tokio::io::AsyncWriteExt;
use tokio::net::TcpStream;

use super::SetupError;
use super::dial::Location;
use super::http::Head;
use crate::printable::Printable;

#[derive(Clone)]
pub(crate) struct Proxy {
    location: Location,
    /// The user's name and password, as `Basic` authentication sends them.
    credentials: Option<String>,
}

impl Proxy {
    /// Reads `http://USER:PASSWORD@HOST:PORT`, of which only the host is needed. An error quotes none of it.
    pub(crate) fn parse(url: &str) -> Result<Self, SetupError> {
        let is_scheme = |(scheme, _): &(&str, &str)| scheme.bytes().all(|byte| byte.is_ascii_alphanumeric());
        let (scheme, rest) = url.trim().split_once("://").filter(is_scheme).unwrap_or(("http", url.trim()));
        if !scheme.eq_ignore_ascii_case("http") {
            return Err(SetupError("the proxy's URL must start with http://".into()));
        }
        let (user, host) = rest.rsplit_once('@').map_or((None, rest), |(user, host)| (Some(user), host));
        let location =
            Location::parse(host.trim_end_matches('/')).ok().filter(|location| location.tls.is_none());
        let location = location.ok_or_else(|| {
            SetupError("write the proxy as http://HOST:PORT or http://USER:PASSWORD@HOST:PORT".into())
        })?;
        let credentials = user.map(|user| {
            let separator = Some(b':').filter(|_| !user.contains(':'));
            BASE64_STANDARD.encode(Vec::from_iter(percent_decode_str(user).chain(separator)))
        });
        Ok(Self { location: Location { port: location.port.or(Some(80)), ..location }, credentials })
    }

    /// The proxy that `https_proxy` and `no_proxy` give for a TLS connection to this hub. They may be in upper case too.
    pub(crate) fn from_environment(hub: &Location) -> Option<Result<Self, SetupError>> {
        let variable = |name: &str| {
            let values =
                [name.to_owned(), name.to_ascii_uppercase()].into_iter().filter_map(std::env::var_os);
            values.map(|value| value.to_string_lossy().into_owned()).find(|value| !value.trim().is_empty())
        };
        let url =
            variable("https_proxy").filter(|_| !is_exempt(hub, &variable("no_proxy").unwrap_or_default()))?;
        Some(Self::parse(&url).map_err(|error| SetupError(format!("https_proxy cannot be used: {error}"))))
    }

    /// A stream to the hub. The proxy resolves its name.
    pub(crate) async fn tunnel(&self, hub: &Location) -> io::Result<TcpStream> {
        let failure = |why: &dyn fmt::Display| io::Error::other(format!("the proxy {self} {why}"));
        let failed = |error: io::Error| failure(&format_args!("cannot be reached: {error}"));
        let mut tcp = self.location.connect().await.map_err(failed)?;
        let login = self.credentials.as_ref().map(|login| format!("Proxy-Authorization: Basic {login}\r\n"));
        let request = format!("CONNECT {hub} HTTP/1.1\r\nHost: {hub}\r\n{}\r\n", login.unwrap_or_default());
        tcp.write_all(request.as_bytes()).await.map_err(failed)?;
        let Ok(response) = Head::read_response(&mut tcp).await.map_err(failed)? else {
            return Err(failure(&"does not speak HTTP"));
        };
        let (code, reason) = &response.start;
        let why = match code.as_str() {
            // The hub says nothing before the client does.
            _ if code.starts_with('2') && response.rest.is_empty() => return Ok(tcp),
            _ if code.starts_with('2') => "answered with a page, and not with a tunnel".to_owned(),
            "401" | "407" if self.credentials.is_some() => "refused the user name or password".to_owned(),
            "407" => "asks for a password; write it as http://USER:PASSWORD@HOST:PORT".to_owned(),
            "403" if hub.port() != 443 => "refused with 403; many proxies allow only port 443".to_owned(),
            _ => format!("answered {code} {}", Printable(&reason[..reason.floor_char_boundary(100)])),
        };
        Err(failure(&why))
    }
}

/// Whether the hub is on loopback, or `no_proxy` lists it: by name, by a parent domain, by address or network, or as `*`.
fn is_exempt(hub: &Location, no_proxy: &str) -> bool {
    let host = hub.host.to_str().trim_end_matches('.').to_ascii_lowercase();
    let address = host.parse::<IpAddr>().ok().map(|address| address.to_canonical());
    let matches = |entry: &str| {
        if let Ok(network) = entry.parse::<IpNet>() {
            return address.is_some_and(|address| network.contains(&address));
        }
        let Ok(listed) = Location::parse(entry.trim_start_matches(['*', '.'])) else { return entry == "*" };
        let name = listed.host.to_str().trim_end_matches('.').to_ascii_lowercase();
        let is_below =
            address.is_none() && host.strip_suffix(&name).is_some_and(|start| start.ends_with('.'));
        (host == name || is_below) && listed.port.is_none_or(|port| port == hub.port())
    };
    address.is_some_and(|address| address.is_loopback() || address.is_unspecified())
        || no_proxy.split([',', ' ', '\t', '\r', '\n']).chain(["localhost"]).any(matches)
}

/// The host and port alone.
impl fmt::Display for Proxy {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.location.fmt(f)
    }
}

impl fmt::Debug for Proxy {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Proxy({self})")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_form_of_url_is_read_and_no_error_shows_a_password() {
        for (url, shown, login) in [
            ("proxy.example", "proxy.example:80", None),
            (" HTTP://proxy.example:3128/ ", "proxy.example:3128", None),
            ("http://ann@[::1]:8", "[::1]:8", Some("ann:")),
            ("ann:p%40ss/w@rd://x@proxy.example:8", "proxy.example:8", Some("ann:p@ss/w@rd://x")),
        ] {
            let proxy = Proxy::parse(url).unwrap();
            assert_eq!(
                (proxy.to_string(), proxy.credentials),
                (shown.to_owned(), login.map(|login| BASE64_STANDARD.encode(login)))
            );
        }
        for url in [
            "socks5://ann:secret@proxy.example",
            "https://proxy.example",
            "http://ann:secret",
            "http://a:secret@",
        ] {
            assert!(!Proxy::parse(url).unwrap_err().0.contains("secret"));
        }
    }

    #[test]
    fn loopback_and_what_no_proxy_lists_are_exempt() {
        let list = "Corp.Example, .lan,*.home  other.example:443,10.0.0.0/8,fd00::1,";
        let is_exempt = |hub: &str| is_exempt(&Location::parse(hub).unwrap(), list);
        for hub in "localhost a.localhost 127.0.0.9 ::1 corp.example a.b.CORP.example. x.lan x.home other.example:443 10.1.2.3 [fd00::1]:9".split(' ') {
            assert!(is_exempt(hub), "{hub}");
        }
        for hub in ["notcorp.example", "example", "other.example", "11.0.0.1", "localhost.example"] {
            assert!(!is_exempt(hub), "{hub}");
        }
        assert!(super::is_exempt(&Location::parse("hub.example").unwrap(), "*"));
    }
}
