//! The sections and keys of the config file, with their defaults.

use std::net::IpAddr;
use std::path::{Path, PathBuf};
use std::time::Duration;

use ipnet::IpNet;
use serde::Deserialize;

use super::access::{AccessSection, GroupSection, IssuerSection, SendSection};
use super::acme::AcmeSection;
use super::cluster::ClusterSection;
use super::lines::Lines;
use super::mailbox::MailboxSection;
use super::values::{self, Endpoint};
use crate::field_names::field_names;
use crate::hub::Limits;
use crate::protocol::DEFAULT_PORT;
use crate::transport::authority::{self, ListFiles};
use crate::transport::dial::Location;
use crate::transport::revocation::RECORD_FILE;

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Config {
    #[serde(deserialize_with = "values::hub_name")]
    pub(crate) name: String,
    pub(crate) listen: Vec<Listen>,
    pub(crate) tls: Option<TlsFiles>,
    pub(crate) acme: Option<AcmeSection>,
    pub(crate) access: AccessSection,
    pub(crate) limits: LimitsSection,
    pub(crate) mailbox: MailboxSection,
    pub(crate) log: LogSection,
    pub(crate) metrics: MetricsSection,
    pub(crate) cluster: ClusterSection,
    #[serde(skip)]
    pub(crate) lines: Lines,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            // Left empty here, since its default depends on `[cluster]`.
            name: String::new(),
            listen: vec![Listen::default()],
            tls: None,
            acme: None,
            access: AccessSection::default(),
            limits: LimitsSection::default(),
            mailbox: MailboxSection::default(),
            log: LogSection::default(),
            metrics: MetricsSection::default(),
            cluster: ClusterSection::default(),
            lines: Lines::default(),
        }
    }
}

/// Each section's heading, which is empty for the top of the file, and its keys.
pub(super) fn keys() -> [(&'static str, &'static [&'static str]); 13] {
    [
        ("", field_names::<Config>()),
        ("[[listen]]", field_names::<Listen>()),
        ("[tls]", field_names::<TlsFiles>()),
        ("[acme]", field_names::<AcmeSection>()),
        ("[access]", field_names::<AccessSection>()),
        ("[[access.group]]", field_names::<GroupSection>()),
        ("[[access.send]]", field_names::<SendSection>()),
        ("[[access.issuer]]", field_names::<IssuerSection>()),
        ("[limits]", field_names::<LimitsSection>()),
        ("[mailbox]", field_names::<MailboxSection>()),
        ("[log]", field_names::<LogSection>()),
        ("[metrics]", field_names::<MetricsSection>()),
        ("[cluster]", field_names::<ClusterSection>()),
    ]
}

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(deny_unknown_fields, expecting = "a [[listen]] section")]
pub(crate) struct Listen {
    pub(crate) address: Endpoint,
    #[serde(default = "yes")]
    pub(crate) tls: bool,
    #[serde(default, deserialize_with = "values::locations")]
    pub(crate) dialled_as: Vec<Location>,
    #[serde(default)]
    pub(crate) protocol: Protocol,
    #[serde(default, deserialize_with = "values::origins")]
    pub(crate) origins: Option<Vec<String>>,
    #[serde(default, deserialize_with = "values::networks")]
    pub(crate) trusted_proxies: Vec<IpNet>,
    #[serde(default)]
    pub(crate) proxy_protocol: bool,
    #[serde(default)]
    pub(crate) spot: bool,
    #[serde(default)]
    pub(crate) client_cert: ClientCert,
}

/// Whether a listener insists on a certificate where there is a `client_ca`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum ClientCert {
    #[default]
    Required,
    Optional,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, serde::Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Protocol {
    #[default]
    Stream,
    Websocket,
    /// Either, by what the client sends first.
    Auto,
}

impl Default for Listen {
    fn default() -> Self {
        Self {
            address: Endpoint::Localhost(DEFAULT_PORT),
            tls: true,
            dialled_as: Vec::new(),
            protocol: Protocol::Stream,
            origins: None,
            trusted_proxies: Vec::new(),
            proxy_protocol: false,
            spot: false,
            client_cert: ClientCert::Required,
        }
    }
}

impl Listen {
    pub(crate) fn trusts(&self, proxy: IpAddr) -> bool {
        self.trusted_proxies.iter().any(|network| network.contains(&proxy))
    }

    pub(super) fn mistake(&self) -> Option<&'static str> {
        let is_stream = self.protocol == Protocol::Stream;
        Some(if is_stream && (self.spot || self.origins.is_some()) {
            "spot and origins in [[listen]] need protocol = \"websocket\" or \"auto\""
        } else if is_stream && !self.proxy_protocol && !self.trusted_proxies.is_empty() {
            "trusted_proxies in [[listen]] needs proxy_protocol = true, or protocol = \"websocket\" or \"auto\""
        } else if self.proxy_protocol && self.trusted_proxies.is_empty() {
            "proxy_protocol in [[listen]] needs trusted_proxies, the addresses that may send that header"
        } else if self.client_cert == ClientCert::Optional && !self.tls {
            "client_cert in [[listen]] needs TLS there"
        } else {
            return None;
        })
    }
}

fn yes() -> bool {
    true
}

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(deny_unknown_fields, expecting = "a [tls] section; tls = false belongs in a [[listen]] section")]
pub(crate) struct TlsFiles {
    #[serde(deserialize_with = "values::path")]
    pub(crate) cert: PathBuf,
    #[serde(deserialize_with = "values::path")]
    pub(crate) key: PathBuf,
    #[serde(default)]
    pub(crate) generate: bool,
    #[serde(default, deserialize_with = "values::host_names")]
    pub(crate) names: Vec<String>,
    #[serde(default, deserialize_with = "values::optional_path")]
    pub(crate) client_ca: Option<PathBuf>,
    #[serde(default, deserialize_with = "values::optional_path")]
    pub(crate) crl: Option<PathBuf>,
}

impl TlsFiles {
    /// The certificate of the hub's own CA, if it has one or will make one. A hub with a public
    /// certificate can still keep a CA for its clients.
    pub(crate) fn own_ca(&self) -> Option<PathBuf> {
        let mut places = self.client_ca.iter().chain([&self.cert]).map(|beside| authority::ca_path(beside));
        let found = places.find(|ca| ca.with_extension("key").exists());
        found.or_else(|| self.generate.then(|| authority::ca_path(&self.cert)))
    }

    pub(crate) fn lists(&self) -> Option<ListFiles<'_>> {
        Some(ListFiles { crl: self.crl.as_deref()?, client_ca: self.client_ca.as_deref()? })
    }

    /// Beside the hub's own CA. With none, in systemd's folder for the service, or else beside the lists.
    pub(crate) fn record_path(&self) -> PathBuf {
        let state =
            || Some(std::env::split_paths(&std::env::var_os("STATE_DIRECTORY")?).next()?.join(RECORD_FILE));
        let beside = || {
            self.crl.as_ref().or(self.client_ca.as_ref()).unwrap_or(&self.cert).with_file_name(RECORD_FILE)
        };
        self.own_ca().map(|ca| ca.with_file_name(RECORD_FILE)).or_else(state).unwrap_or_else(beside)
    }

    pub(super) fn generated_in(folder: &Path) -> Self {
        let (cert, key) = (folder.join("server.pem"), folder.join("server.key"));
        Self { cert, key, generate: true, names: Vec::new(), client_ca: None, crl: None }
    }
}

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields, expecting = "a [limits] section")]
pub(crate) struct LimitsSection {
    #[serde(deserialize_with = "values::size::<_, _, { 1 << 10 }, { 64 << 20 }>")]
    pub(crate) payload: usize,
    #[serde(deserialize_with = "values::count::<_, _, 4, 128>")]
    pub(crate) nesting: usize,
    #[serde(deserialize_with = "values::size::<_, _, { 16 << 10 }, { 1 << 40 }>")]
    pub(crate) queue: usize,
    #[serde(deserialize_with = "values::size::<_, _, { 1 << 20 }, { 1 << 41 }>")]
    pub(crate) total_queue: usize,
    #[serde(deserialize_with = "values::count::<_, _, 0, { 1 << 40 }>")]
    pub(crate) messages_per_second: u64,
    #[serde(deserialize_with = "values::size::<_, _, 0, { 1 << 40 }>")]
    pub(crate) bytes_per_second: u64,
    #[serde(deserialize_with = "values::count::<_, _, 1, { 1 << 30 }>")]
    pub(crate) connections: usize,
    #[serde(deserialize_with = "values::count::<_, _, 0, { 1 << 30 }>")]
    pub(crate) connections_per_address: usize,
    #[serde(deserialize_with = "values::count::<_, _, 0, { 1 << 30 }>")]
    connections_per_key: usize,
    #[serde(deserialize_with = "values::count::<_, _, 0, { 1 << 30 }>")]
    messages_per_second_per_key: u64,
    #[serde(deserialize_with = "values::count::<_, _, 0, 65_536>")]
    pub(crate) groups: usize,
    #[serde(deserialize_with = "values::count::<_, _, 1, 1024>")]
    pub(crate) endpoints: usize,
    #[serde(deserialize_with = "values::duration")]
    pub(crate) handshake_timeout: Duration,
    #[serde(deserialize_with = "values::duration")]
    pub(crate) stall_timeout: Duration,
    #[serde(deserialize_with = "values::duration")]
    pub(crate) dead_peer_timeout: Duration,
    #[serde(deserialize_with = "values::duration")]
    pub(crate) drain_timeout: Duration,
}

impl Default for LimitsSection {
    fn default() -> Self {
        let hub = Limits::default();
        Self {
            payload: hub.payload,
            nesting: hub.nesting,
            queue: hub.queue,
            total_queue: hub.total_queue,
            messages_per_second: hub.messages_per_second,
            bytes_per_second: hub.bytes_per_second,
            connections: 65_536,
            connections_per_address: 0,
            connections_per_key: hub.connections_per_key,
            messages_per_second_per_key: hub.messages_per_second_per_key,
            groups: hub.groups,
            endpoints: hub.endpoints,
            handshake_timeout: hub.admission_timeout,
            stall_timeout: hub.stall_timeout,
            dead_peer_timeout: hub.dead_peer_timeout,
            drain_timeout: hub.drain_timeout,
        }
    }
}

impl LimitsSection {
    pub(crate) fn for_hub(&self) -> Limits {
        Limits {
            payload: self.payload,
            nesting: self.nesting,
            queue: self.queue,
            total_queue: self.total_queue,
            messages_per_second: self.messages_per_second,
            bytes_per_second: self.bytes_per_second,
            stall_timeout: self.stall_timeout,
            drain_timeout: self.drain_timeout,
            admission_timeout: self.handshake_timeout,
            dead_peer_timeout: self.dead_peer_timeout,
            groups: self.groups,
            endpoints: self.endpoints,
            connections_per_key: self.connections_per_key,
            messages_per_second_per_key: self.messages_per_second_per_key,
        }
    }
}

#[derive(Clone, Debug, Default, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields, expecting = "a [log] section")]
pub(crate) struct LogSection {
    pub(crate) level: LogLevel,
    pub(crate) format: LogFormat,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum LogLevel {
    Error,
    Warn,
    #[default]
    Info,
    Debug,
}

impl From<LogLevel> for tracing::Level {
    fn from(level: LogLevel) -> Self {
        match level {
            LogLevel::Error => Self::ERROR,
            LogLevel::Warn => Self::WARN,
            LogLevel::Info => Self::INFO,
            LogLevel::Debug => Self::DEBUG,
        }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum LogFormat {
    #[default]
    Text,
    Json,
}

#[derive(Clone, Debug, Default, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields, expecting = "a [metrics] section")]
pub(crate) struct MetricsSection {
    pub(crate) address: Option<Endpoint>,
}
