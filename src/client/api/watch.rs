//! Following who is in a group.

use std::future::poll_fn;
use std::sync::Arc;
use std::time::Duration;

use super::handle::Handle;
use crate::client::error::{Error, ErrorKind};
use crate::client::events::Presence;
use crate::client::state::{ReceiveQueue, WatchBuffer};
use crate::protocol::Status;
use crate::protocol::presence::{UnwatchRequest, WatchRequest};

/// A snapshot of a group and then every join and leave, in order. Dropping it ends the watch.
pub struct Watch {
    client: Handle,
    group: String,
    queue: Arc<ReceiveQueue<WatchBuffer>>,
    /// Joins and leaves before the first snapshot are skipped. They can be left over from an earlier
    /// watch.
    has_snapshot: bool,
    /// The watch has fallen behind, and must be requested again.
    lagged: bool,
}

impl Watch {
    pub(super) async fn open(client: &Handle, group: &str) -> Result<Self, Error> {
        let queue = Arc::<ReceiveQueue<_>>::default();
        match client.state().registrations.lock().watches.entry(group.to_owned()) {
            std::collections::hash_map::Entry::Vacant(entry) => drop(entry.insert(queue.clone())),
            _ => return Err(Error::new(ErrorKind::Setup, format!("this client watches {group} already"))),
        }
        let watch = Self {
            client: client.clone(),
            group: group.to_owned(),
            queue,
            has_snapshot: false,
            lagged: false,
        };
        watch.request().await.map(|()| watch)
    }

    async fn request(&self) -> Result<(), Error> {
        self.client.state().call_extended(&WatchRequest { group: self.group.clone() }).await.map(drop)
    }

    /// The events as a stream, which ends after its first error.
    pub fn into_stream(self) -> impl futures_util::Stream<Item = Result<Presence, Error>> + Send + Unpin {
        Box::pin(futures_util::stream::unfold(Some(self), |watch| async {
            let mut watch = watch?;
            let event = watch.recv().await;
            let rest = event.is_ok().then_some(watch);
            Some((event, rest))
        }))
    }

    /// The next event. It waits through a reconnection, and fails once the client has ended or may no
    /// longer watch. This is cancel-safe.
    pub async fn recv(&mut self) -> Result<Presence, Error> {
        while self.lagged {
            match self.request().await {
                Err(error)
                    if matches!(error.kind(), ErrorKind::Refused(Status::NO_BUFFER) | ErrorKind::Timeout) =>
                {
                    tokio::time::sleep(Duration::from_millis(100)).await;
                }
                // A reconnection starts the watch again by itself.
                Err(error) if error.kind() != ErrorKind::Disconnected => return Err(error),
                _ => self.lagged = false,
            }
        }
        loop {
            let event = poll_fn(|cx| self.queue.poll_pop(Some(cx), WatchBuffer::pop)).await?;
            self.has_snapshot |= matches!(event, Presence::Snapshot(_));
            if event == Presence::Lagged {
                (self.has_snapshot, self.lagged) = (false, true);
            }
            if self.has_snapshot || self.lagged {
                return Ok(event);
            }
        }
    }
}

impl Drop for Watch {
    fn drop(&mut self) {
        let state = self.client.state();
        let mut registrations = state.registrations.lock();
        registrations.watches.remove(&self.group);
        if !state.is_core_only() {
            state.calls.send_internal(|frame| frame.write(&UnwatchRequest { group: self.group.clone() }));
        }
    }
}

impl std::fmt::Debug for Watch {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Watch").field("group", &self.group).finish_non_exhaustive()
    }
}
