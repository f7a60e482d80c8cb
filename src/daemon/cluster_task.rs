//! Starts and stops the task that keeps the hub in its cluster.

use std::sync::Arc;

use tokio::sync::{Notify, oneshot};
use tokio::task::JoinHandle;

use super::failure::Failure;
use super::service::Service;
use crate::cluster;
use crate::transport::SetupError;

pub(super) struct ClusterTask {
    task: Option<JoinHandle<Result<(), String>>>,
    leave: Arc<Notify>,
}

impl ClusterTask {
    /// Returns once the hub has joined, or NATS has been found to be down.
    pub(super) async fn start(service: &Service, options: Option<cluster::Options>) -> Result<Self, Failure> {
        let ((settled, ready), leave) = (oneshot::channel(), Arc::new(Notify::new()));
        let task = options.zip(service.hub.remote()).map(|(options, hubs)| {
            service.relay.spawn(cluster::run(hubs.clone(), options, settled, leave.clone()))
        });
        let mut cluster_task = Self { task, leave };
        if cluster_task.task.is_some() && ready.await.is_err() {
            return Err(cluster_task.refused().await);
        }
        if service.hub.remote().is_some_and(|hubs| !hubs.is_connected()) {
            tracing::warn!("NATS cannot be reached; this hub serves its own clients until it can");
        }
        Ok(cluster_task)
    }

    /// Returns only if the hub must stop. This is cancel-safe.
    pub(super) async fn refused(&mut self) -> Failure {
        let Some(task) = &mut self.task else { return std::future::pending().await };
        let ended = task.await;
        self.task = None;
        match ended {
            Ok(Err(why)) => SetupError(format!("cannot be in the cluster: {why}")).into(),
            _ => Failure::Other("the cluster's task has ended".to_owned()),
        }
    }

    pub(super) async fn leave(self) {
        self.leave.notify_one();
        if let Some(task) = self.task {
            let _the_hub_is_stopping_anyway = task.await;
        }
    }
}
