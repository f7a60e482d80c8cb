//! Gets a certificate from a public CA by ACME (RFC 8555), renews it, and serves it to the clients that dial its names.

mod challenges;
mod failure;
mod folder;
mod https;
mod order;
mod schedule;
mod setup;
mod task;

use std::collections::BTreeSet;
use std::sync::Arc;

use arc_swap::ArcSwapOption;
use parking_lot::Mutex;
use rustls::ServerConfig;
use rustls::server::{ClientHello, ResolvesServerCert};
use rustls::sign::CertifiedKey;
use serde::{Deserialize, Serialize};
use tokio::sync::Notify;

use crate::transport::credentials::Credentials;
use challenges::Challenges;
use failure::Failure;
pub(super) use setup::{Setup, check};

/// What the task that orders certificates shares with the rest of the daemon.
#[derive(Default)]
pub(super) struct Acme {
    pub(super) challenges: Challenges,
    /// `None` without an `[acme]` section.
    setup: ArcSwapOption<Setup>,
    certificate: ArcSwapOption<Credentials>,
    progress: Mutex<Progress>,
    reconfigured: Notify,
}

#[derive(Clone, Default)]
struct Progress {
    next_order_at: i64,
    failure: Option<Failure>,
    certificates: u64,
    failures: u64,
}

/// Part of `bhd status --json`. Times are seconds since 1970.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct AcmeStatus {
    pub(crate) names: Vec<String>,
    pub(crate) directory: String,
    pub(crate) expires_at: Option<i64>,
    pub(crate) next_order_at: i64,
    /// That of the last try, if it failed.
    pub(crate) failure: Option<Failure>,
    /// These two count from the hub's start.
    pub(crate) certificates: u64,
    pub(crate) failures: u64,
}

impl Acme {
    /// Serves any stored certificate at once, and has the task look again at what is due.
    pub(super) fn configure(&self, setup: Option<Setup>) {
        let stored = setup.as_ref().and_then(|setup| setup.stored.clone());
        let is_newer = |stored: &Arc<Credentials>| {
            self.certificate.load().iter().all(|own| own.leaf.not_before < stored.leaf.not_before)
        };
        let is_same_ca = self.setup.load().iter().zip(&setup).any(|(old, new)| old.folder == new.folder);
        // After a change of CA, the old certificate stays in use until there is a new one.
        if setup.is_none() || stored.as_ref().is_some_and(|stored| !is_same_ca || is_newer(stored)) {
            self.certificate.store(stored);
        }
        self.setup.store(setup.map(Arc::new));
        self.reconfigured.notify_one();
    }

    /// Has `config` present the CA's certificate to a client that asks for one of its names.
    pub(super) fn add_certificate(&self, config: &mut ServerConfig) {
        if let Some((setup, certificate)) = self.setup.load_full().zip(self.certificate.load_full()) {
            config.cert_resolver =
                Arc::new(ByName { setup, certificate, otherwise: config.cert_resolver.clone() });
        }
    }

    pub(super) fn status(&self) -> Option<AcmeStatus> {
        let (setup, progress) = (self.setup.load_full()?, self.progress.lock().clone());
        Some(AcmeStatus {
            names: setup.section.names.iter().cloned().collect(),
            directory: setup.section.directory.clone(),
            expires_at: self.certificate.load().as_ref().map(|certificate| certificate.leaf.not_after.0),
            next_order_at: progress.next_order_at,
            failure: progress.failure,
            certificates: progress.certificates,
            failures: progress.failures,
        })
    }
}

fn covers_all(certificate: &Credentials, names: &BTreeSet<String>) -> bool {
    names.iter().all(|name| certificate.leaf.names.contains(name))
}

fn now() -> i64 {
    time::OffsetDateTime::now_utc().unix_timestamp()
}

struct ByName {
    setup: Arc<Setup>,
    certificate: Arc<Credentials>,
    otherwise: Arc<dyn ResolvesServerCert>,
}

impl ResolvesServerCert for ByName {
    fn resolve(&self, hello: ClientHello<'_>) -> Option<Arc<CertifiedKey>> {
        let name = hello.server_name().unwrap_or_default().trim_end_matches('.');
        if self.setup.section.names.contains(name)
            && self.certificate.leaf.names.iter().any(|own| own == name)
        {
            Some(self.certificate.pair().clone())
        } else {
            self.otherwise.resolve(hello)
        }
    }
}

impl std::fmt::Debug for ByName {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_tuple("ByName").field(&self.setup.section.names).finish()
    }
}
