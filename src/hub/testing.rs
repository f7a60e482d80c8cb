//! A hub's state with no connections, for the tests of the layers above it.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::Instant;

use crate::hub::config::{Access, Limits, Peer};
use crate::hub::queue::Entry;
use crate::hub::state::{ClientHandle, HubState, PollContext};
use crate::protocol::{ClientId, Encoding};
use crate::testing::frames;

pub(crate) struct TestHub(pub(crate) HubState);

impl TestHub {
    pub(crate) fn new(limits: Limits, access: Access) -> Self {
        Self(HubState::new("hub", limits, access))
    }

    /// Enters a client in the registry. It is not admitted, and receives nothing.
    pub(crate) fn connect(&self, id: u64) -> Arc<ClientHandle> {
        let client = Arc::new(ClientHandle::new(ClientId::new(id), Peer::default()));
        self.0.directory.registry.insert(client.clone());
        client
    }

    /// Calls `poll` with a context for this client, at a time this much later than now.
    pub(crate) fn poll_after<R>(
        &self,
        delay: Duration,
        client: &Arc<ClientHandle>,
        poll: impl FnOnce(&mut PollContext<'_>) -> R,
    ) -> R {
        let rules = self.0.rules.load();
        let mut ctx = PollContext::begin(&self.0, &rules, client);
        ctx.now += delay;
        let result = poll(&mut ctx);
        ctx.end();
        result
    }

    pub(crate) fn poll<R>(
        &self,
        client: &Arc<ClientHandle>,
        poll: impl FnOnce(&mut PollContext<'_>) -> R,
    ) -> R {
        self.poll_after(Duration::ZERO, client, poll)
    }
}

/// Empties a client's outbox, and gives its messages as the frames that the client would get.
pub(crate) fn delivered(client: &ClientHandle) -> Vec<serde_json::Value> {
    let (mut entries, mut bytes) = (Vec::new(), Vec::new());
    let taken = client.outbox.take(usize::MAX, &mut entries, Instant::now());
    client.outbox.with_queues(|queues| queues.release(taken.usage));
    entries
        .iter()
        .flat_map(Entry::commands)
        .for_each(|command| Encoding::Cbor.write_encoded(0, command, &mut bytes));
    frames(&bytes)
}
