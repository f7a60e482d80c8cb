//! What the parts of the running daemon share.

use std::collections::HashMap;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use arc_swap::ArcSwap;
use parking_lot::Mutex;
use rustls::pki_types::CertificateDer;
use tokio::runtime::Handle;

use super::acme::Acme;
use super::config::{Config, Source};
use super::connection_limits::ConnectionLimits;
use super::listen::Listening;
use super::revoked_keys::RevokedKeys;
use super::tls::Tls;
use crate::hub::Hub;
use crate::protocol::ClientId;
use crate::store::Store;

const HEALTHY_WITHIN: Duration = Duration::from_secs(2);

pub(super) struct Service {
    pub(super) hub: Hub,
    /// `None` for a hub with no mailboxes.
    pub(super) store: Option<Store>,
    pub(super) source: Source,
    pub(super) settings: ArcSwap<Settings>,
    pub(super) listening: Vec<Listening>,
    pub(super) connection_limits: Arc<ConnectionLimits>,
    /// The runtime that serves admitted clients, and nothing else.
    pub(super) relay: Handle,
    /// What each TLS client presented, which may be nothing, to check again when trust changes.
    pub(super) chains: Mutex<HashMap<ClientId, Arc<[CertificateDer<'static>]>>>,
    pub(super) revoked_keys: RevokedKeys,
    pub(super) acme: Acme,
    pub(super) started: Instant,
    /// Held while the settings are changed.
    pub(super) reloading: Mutex<()>,
    pub(super) last_reload_failed: std::sync::atomic::AtomicBool,
    /// Why the certificates or keys on disk are not the ones in use.
    pub(super) file_fault: Mutex<Option<String>>,
}

/// Everything that a reload replaces, in one piece.
pub(super) struct Settings {
    pub(super) config: Config,
    pub(super) tls: Option<Arc<Tls>>,
    pub(super) token_key_path: PathBuf,
}

impl Settings {
    pub(super) fn new(config: Config, tls: Option<Arc<Tls>>) -> Self {
        Self { token_key_path: config.token_key_path(), config, tls }
    }
}

impl Service {
    /// Those of the relay runtime, and of the caller's.
    pub(super) fn tasks(&self) -> usize {
        [&self.relay, &Handle::current()].iter().map(|runtime| runtime.metrics().num_alive_tasks()).sum()
    }

    pub(super) async fn health(&self) -> Result<(), &'static str> {
        let probed = tokio::time::timeout(HEALTHY_WITHIN, self.probe()).await;
        probed.ok().flatten().map(drop).ok_or("relaying is making no progress")
    }

    /// The status and text for `/healthz`.
    pub(super) async fn health_page(&self) -> (&'static str, String) {
        match self.health().await {
            Ok(()) => ("200 OK", "ok\n".to_owned()),
            Err(why) => ("503 Service Unavailable", format!("{why}\n")),
        }
    }

    /// The number of clients, as a task of the relay runtime sees it. It comes only if that runtime
    /// runs tasks and timers, and none of the registry's locks is stuck.
    pub(super) async fn probe(&self) -> Option<usize> {
        let hub = self.hub.clone();
        let probe = self.relay.spawn(async move {
            tokio::time::sleep(Duration::from_millis(1)).await;
            hub.stats().clients
        });
        probe.await.ok()
    }
}
