//! Reaches a hub: its address, the TCP connection, and TLS with each failure in plain words.

use std::net::Ipv6Addr;
use std::sync::Arc;
use std::time::Duration;
use std::{fmt, io};

use rustls::pki_types::ServerName;
use rustls::{AlertDescription, CertificateError, ClientConfig};
use tokio::net::TcpStream;
use tokio::task::JoinSet;

use super::certificate::Date;
use super::credentials::Credentials;
use super::pem::Pem;
use super::refusals::{OR_TOO_WEAK, explain_other};
use super::trust::Trust;
use super::{PROVIDER, SetupError};

use crate::printable::Printable;
use crate::redact::redact;

/// How long one of a host's addresses has before the next is tried beside it (RFC 8305).
const HEAD_START: Duration = Duration::from_millis(250);

/// Where a hub is.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Location {
    pub(crate) host: ServerName<'static>,
    pub(crate) port: Option<u16>,
    /// What the URL's scheme says, if there is one.
    pub(crate) tls: Option<bool>,
    /// For a WebSocket, the path and query.
    pub(crate) path: Option<String>,
}

impl Location {
    /// Reads `HOST`, `HOST:PORT` or `[::1]:PORT`, bare or after `tls://` or `tcp://`; or a `wss://`
    /// or `ws://` URL.
    pub(crate) fn parse(text: &str) -> Result<Self, SetupError> {
        let wrong =
            |why: &str| SetupError(format!("\"{}\" is not a hub's address: {why}", Printable(redact(text))));
        let (scheme, rest) = text.trim().split_once("://").unwrap_or(("", text.trim()));
        let (rest, path) = rest.split_at(rest.find(['/', '?']).unwrap_or(rest.len()));
        let (tls, path) = match (scheme.to_ascii_lowercase().as_str(), path) {
            (_, path) if !path.bytes().all(|byte| byte.is_ascii_graphic()) => {
                return Err(wrong("its path must be percent-encoded"));
            }
            (scheme @ ("wss" | "ws"), path) => {
                (Some(scheme == "wss"), Some(format!("/{}", path.strip_prefix('/').unwrap_or(path))))
            }
            ("", "") => (None, None),
            (scheme @ ("tls" | "tcp"), "" | "/") => (Some(scheme == "tls"), None),
            _ => {
                return Err(wrong(
                    "a URL starts with tls://, tcp://, wss:// or ws://, and only the last two have a path",
                ));
            }
        };
        let (host, port) = match rest.rsplit_once(':') {
            Some((host, port)) if !rest.ends_with(']') && rest.parse::<Ipv6Addr>().is_err() => {
                let port = port.parse().ok().filter(|&port| port != 0);
                (host, Some(port.ok_or_else(|| wrong("the port must be a number from 1 to 65535"))?))
            }
            _ => (rest, None),
        };
        let host = host.strip_prefix('[').and_then(|host| host.strip_suffix(']')).unwrap_or(host);
        let host = host.to_owned().try_into().map_err(|_| wrong("write HOST, HOST:PORT or [::1]:PORT"))?;
        Ok(Self { host, port, tls, path })
    }

    /// Reads several, with commas between them.
    pub(crate) fn parse_list(text: &str) -> Result<Vec<Self>, SetupError> {
        text.split(',').map(Self::parse).collect::<Result<_, _>>().map_err(|error| {
            // A password may have any character in it, so no part of the text is safe to quote.
            let credentials =
                "a hub's address holds no user name or password; a client proves a key in their place";
            if text.contains('@') { SetupError(credentials.into()) } else { error }
        })
    }

    /// What [`Self::parse`] reads back as the same.
    #[cfg(any(test, feature = "cli"))]
    pub(crate) fn url(&self) -> String {
        match (self.tls, &self.path) {
            (None, _) => self.to_string(),
            (Some(tls), None) => format!("{}://{self}", if tls { "tls" } else { "tcp" }),
            (Some(tls), Some(path)) => format!("{}://{self}{path}", if tls { "wss" } else { "ws" }),
        }
    }

    pub(crate) fn port(&self) -> u16 {
        self.port.unwrap_or(match (&self.path, self.tls) {
            (None, _) => crate::protocol::DEFAULT_PORT,
            (Some(_), Some(true)) => 443,
            (Some(_), _) => 80,
        })
    }

    /// Connects to whichever of the host's addresses answers first.
    pub(crate) async fn connect(&self) -> io::Result<TcpStream> {
        let host = self.host.to_str();
        let mut addresses = tokio::net::lookup_host((&*host, self.port())).await?;
        let mut attempts = JoinSet::new();
        let mut failure = io::Error::other("the name has no address");
        loop {
            let started = addresses.next().map(|address| attempts.spawn(TcpStream::connect(address)));
            tokio::select! {
                ended = attempts.join_next() => match ended.transpose()? {
                    Some(Ok(stream)) => return Ok(stream),
                    // A refusal says more than an address family that this machine lacks.
                    Some(Err(_)) if failure.kind() == io::ErrorKind::ConnectionRefused => {}
                    Some(Err(error)) => failure = error,
                    None => return Err(failure),
                },
                () = tokio::time::sleep(HEAD_START), if started.is_some() => {}
            }
        }
    }
}

impl fmt::Display for Location {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.host.to_str() {
            host if host.contains(':') => write!(f, "[{host}]:{}", self.port()),
            host => write!(f, "{host}:{}", self.port()),
        }
    }
}

/// Trusts `ca`, or else the system's roots, and presents `own` if the hub asks.
pub(crate) fn client_config(ca: Option<&Pem>, own: Option<&Credentials>) -> Result<ClientConfig, SetupError> {
    let builder = ClientConfig::builder_with_provider(PROVIDER.clone())
        .with_safe_default_protocol_versions()
        .map_err(|error| SetupError(format!("cannot set up TLS: {error}")))?
        .dangerous()
        .with_custom_certificate_verifier(Arc::new(Trust::new(ca)?));
    Ok(match own {
        Some(own) => builder.with_client_cert_resolver(own.resolver()),
        None => builder.with_no_client_auth(),
    })
}

/// Why the hub's certificate was refused. `ca` is what the client trusts.
pub(crate) fn explain_certificate(error: &CertificateError, ca: Option<&Pem>) -> String {
    let trusted = ca.map_or("any CA that this system trusts", Pem::origin);
    match error {
        CertificateError::NotValidForNameContext { presented, .. } if presented.is_empty() => {
            "its certificate covers no names; reissue it with a subjectAltName".to_owned()
        }
        CertificateError::NotValidForNameContext { expected, presented } => format!(
            "its certificate does not cover {}, only {}; dial one of those, or add the name to the \
             certificate (names in the hub's [tls] section)",
            expected.to_str(),
            Printable(Vec::from_iter(presented.iter().map(|name| bare_name(name))).join(", ")),
        ),
        CertificateError::ExpiredContext { not_after, .. } => {
            format!("its certificate expired on {}; renew it, or check this machine's clock", Date::from(*not_after))
        }
        CertificateError::NotValidYetContext { not_before, .. } => {
            format!("its certificate is not valid until {}; check this machine's clock", Date::from(*not_before))
        }
        CertificateError::BadSignature => {
            format!("its certificate was not signed by {trusted}, {OR_TOO_WEAK}; trust the hub's own CA file (Builder::ca_file)")
        }
        CertificateError::UnknownIssuer => {
            let public = if ca.is_some() { ", or none if it has a public certificate" } else { "" };
            format!("its certificate was not signed by {trusted}; trust the hub's own CA file (Builder::ca_file){public}")
        }
        CertificateError::Other(other) if other.to_string().contains("CaUsedAsEndEntity") => {
            "its certificate is self-signed or marked as a CA, and is not the one trusted; give that very certificate as the CA (Builder::ca_file)".to_owned()
        }
        CertificateError::Other(other) if other.to_string().contains("UnsupportedCertVersion") => {
            "its certificate is X.509 version 1, which covers no names; reissue it with a subjectAltName".to_owned()
        }
        other => explain_other(other, "serverAuth"),
    }
}

/// The name in rustls's `DnsName("example.org")` or `IpAddress(::1)`.
fn bare_name(presented: &str) -> &str {
    presented.split_once('(').map_or(presented, |(_, name)| name.trim_end_matches(')').trim_matches('"'))
}

/// Why the hub refused this client's certificate, if that is what the alert means.
pub(crate) fn explain_refusal(alert: AlertDescription) -> Option<&'static str> {
    Some(match alert {
        AlertDescription::CertificateRequired => {
            "the hub requires a client certificate (Builder::certificate_files); `bhd cert issue NAME` makes one"
        }
        AlertDescription::CertificateExpired => "the hub says that the client certificate has expired",
        AlertDescription::CertificateRevoked => "the hub says that the client certificate is revoked",
        AlertDescription::UnknownCA | AlertDescription::DecryptError => {
            "the client certificate was not signed by the hub's client_ca"
        }
        AlertDescription::BadCertificate
        | AlertDescription::UnsupportedCertificate
        | AlertDescription::CertificateUnknown
        | AlertDescription::AccessDenied => {
            "the hub does not accept the client certificate; its log says why"
        }
        _ => return None,
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_form_of_address_is_read() {
        for (text, shown, tls) in [
            (" hub.example.org ", "hub.example.org:3030", None),
            ("localhost:1", "localhost:1", None),
            ("::1", "[::1]:3030", None),
            ("[::1]", "[::1]:3030", None),
            ("TLS://[::1]:9/", "[::1]:9", Some(true)),
            ("wss://hub.example.org/a/b?c", "hub.example.org:443", Some(true)),
            ("ws://[::1]", "[::1]:80", Some(false)),
            ("tcp://127.0.0.1", "127.0.0.1:3030", Some(false)),
        ] {
            let location = Location::parse(text).unwrap();
            assert_eq!((location.to_string().as_str(), location.tls), (shown, tls));
            assert_eq!(Location::parse(&location.url()).unwrap().url(), location.url());
        }
        for text in [
            "",
            "host:",
            "host:0",
            "host:65536",
            "ftp://host",
            "two words",
            "ws://host/a\r\nb",
            "tls://host/path",
            ":80",
        ] {
            assert!(Location::parse(text).is_err(), "{text}");
        }
    }
}
