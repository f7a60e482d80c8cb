//! The state of a running hub. These fields are the output of `bhd status --json`.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::atomic::Ordering;

use serde::{Deserialize, Serialize};

use crate::daemon::acme::AcmeStatus;
use crate::daemon::listen::Listening;
use crate::daemon::service::Service;
use crate::hub::MemoryUse;
use crate::store::MailStatus;

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Status {
    pub(crate) name: String,
    pub(crate) version: String,
    pub(crate) pid: u32,
    pub(crate) uptime_seconds: u64,
    pub(crate) last_reload_failed: bool,
    /// Why the certificates or keys on disk are not the ones in use.
    pub(crate) file_fault: Option<String>,
    pub(crate) listeners: Vec<Listening>,
    pub(crate) certificates: Vec<CertificateStatus>,
    pub(crate) acme: Option<AcmeStatus>,
    pub(crate) cluster: Option<ClusterStatus>,
    pub(crate) mail: Option<MailStatus>,
    pub(crate) totals: Totals,
    /// By account. A hub of release 0.1.0, which may be the one that is asked, has none.
    #[serde(default)]
    pub(crate) memory: BTreeMap<String, MemoryStatus>,
    pub(crate) clients: Vec<ClientStatus>,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct CertificateStatus {
    pub(crate) role: String,
    /// Seconds since 1970.
    pub(crate) expires_at: i64,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct MemoryStatus {
    pub(crate) used_bytes: u64,
    pub(crate) limit_bytes: u64,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct ClusterStatus {
    pub(crate) hub_number: u16,
    pub(crate) nats_connected: bool,
    pub(crate) hubs: Vec<HubStatus>,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct HubStatus {
    pub(crate) hub_number: u16,
    pub(crate) name: String,
    pub(crate) reachable: bool,
    pub(crate) clients: usize,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Totals {
    pub(crate) clients: u64,
    pub(crate) connection_limit: u64,
    pub(crate) connections: u64,
    pub(crate) tasks: u64,
    pub(crate) messages_in: u64,
    pub(crate) messages_out: u64,
    pub(crate) bytes_in: u64,
    pub(crate) bytes_out: u64,
    pub(crate) queued_bytes: u64,
    pub(crate) undelivered: u64,
    pub(crate) refusals: BTreeMap<String, u64>,
    pub(crate) closes: BTreeMap<String, u64>,
    pub(crate) rejections: BTreeMap<String, u64>,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct ClientStatus {
    pub(crate) id: u64,
    pub(crate) peer: Option<SocketAddr>,
    pub(crate) identity: Option<String>,
    pub(crate) name: Option<String>,
    #[serde(default)]
    pub(crate) roles: Vec<String>,
    pub(crate) connected_seconds: u64,
    pub(crate) messages_in: u64,
    pub(crate) messages_out: u64,
    pub(crate) refused: u64,
    pub(crate) queued_messages: u64,
    pub(crate) queued_bytes: u64,
}

impl Status {
    /// All but the list of clients.
    pub(crate) fn of(service: &Service) -> Self {
        fn named(counts: impl Iterator<Item = (impl ToString, u64)>) -> BTreeMap<String, u64> {
            counts.map(|(name, count)| (name.to_string(), count)).collect()
        }
        let (settings, stats) = (service.settings.load(), service.hub.stats());
        let acme = service.acme.status();
        let expiries =
            settings.tls.iter().flat_map(|tls| &tls.expiries).map(|expiry| (expiry.role, expiry.date.0));
        let expiries = expiries.chain(acme.iter().filter_map(|acme| Some(("acme", acme.expires_at?))));
        Self {
            name: settings.config.name.clone(),
            version: env!("CARGO_PKG_VERSION").to_owned(),
            pid: std::process::id(),
            uptime_seconds: service.started.elapsed().as_secs(),
            last_reload_failed: service.last_reload_failed.load(Ordering::Relaxed),
            file_fault: service.file_fault.lock().clone(),
            listeners: service.listening.clone(),
            certificates: expiries
                .map(|(role, expires_at)| CertificateStatus { role: role.into(), expires_at })
                .collect(),
            acme,
            cluster: service.hub.remote().map(|hubs| (hubs.status(), hubs.is_connected())).map(
                |(hubs, nats_connected)| ClusterStatus {
                    hub_number: settings.config.cluster.hub_number,
                    nats_connected,
                    hubs: hubs
                        .into_iter()
                        .map(|hub| HubStatus {
                            hub_number: hub.number,
                            name: hub.name,
                            reachable: hub.reachable,
                            clients: hub.clients,
                        })
                        .collect(),
                },
            ),
            mail: service.store.as_ref().map(|store| store.status()),
            totals: Totals {
                clients: stats.clients as u64,
                connection_limit: service.connection_limits.capacity(&settings.config) as u64,
                connections: stats.connections,
                tasks: service.tasks() as u64,
                messages_in: stats.traffic.messages_in,
                messages_out: stats.traffic.messages_out,
                bytes_in: stats.traffic.bytes_in,
                bytes_out: stats.traffic.bytes_out,
                queued_bytes: stats.queued_bytes as u64,
                undelivered: stats.undelivered,
                refusals: named(stats.traffic.refusals()),
                closes: named(stats.closes()),
                rejections: named(service.connection_limits.rejections()),
            },
            memory: BTreeMap::from(service.hub.memory().map(|MemoryUse { account, used, bound, .. }| {
                (account.to_owned(), MemoryStatus { used_bytes: used as u64, limit_bytes: bound as u64 })
            })),
            clients: Vec::new(),
        }
    }

    pub(super) fn with_clients(self, service: &Service) -> Self {
        let clients = service.hub.clients().into_iter().map(|client| ClientStatus {
            id: client.id.get(),
            peer: client.peer.address,
            identity: client.peer.key.map(|key| key.to_string()),
            name: client.peer.name,
            roles: client.roles.split_ascii_whitespace().map(str::to_owned).collect(),
            connected_seconds: client.age.as_secs(),
            messages_in: client.traffic.messages_in,
            messages_out: client.traffic.messages_out,
            refused: client.traffic.refused(),
            queued_messages: client.queued_messages,
            queued_bytes: client.queued_bytes as u64,
        });
        Self { clients: clients.collect(), ..self }
    }
}
