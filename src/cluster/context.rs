//! What the tasks of the cluster share.

use std::sync::Arc;
use std::time::Duration;

use async_nats::Client;

use crate::hub::RemoteHubs;

#[derive(Clone)]
pub(super) struct Cluster {
    pub(super) hubs: Arc<RemoteHubs>,
    pub(super) nats: Client,
    pub(super) prefix: Arc<str>,
    pub(super) number: u16,
}

impl Cluster {
    pub(super) fn is_connected(&self) -> bool {
        self.nats.connection_state() == async_nats::connection::State::Connected
    }

    /// Publishes if NATS is connected, and otherwise drops the payload. Announcements and link packets are
    /// both repeated.
    pub(super) async fn publish(&self, subject: &async_nats::Subject, payload: bytes::Bytes) {
        if self.is_connected() {
            let _dropped_on_failure =
                tokio::time::timeout(Duration::from_millis(100), self.nats.publish(subject.clone(), payload))
                    .await;
        }
    }
}
