//! Holds the lines of `bhclient send` after a reconnection, while their recipient is reconnecting too.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;

use crate::client::{PendingReceipt, Receipt, Sender};
use crate::{Address, Client, Error, ErrorKind, Status};

/// How long a recipient may take to come back after the hub has. That is twice the longest backoff.
const RECIPIENT_RECONNECT: Duration = Duration::from_secs(10);

const RETRY_INTERVAL: Duration = Duration::from_millis(50);

/// How many members each group's last line was for. The sending and the reporting of receipts share it.
#[derive(Clone, Default)]
pub(super) struct GroupSizes(Arc<Mutex<HashMap<String, GroupSize>>>);

#[derive(Clone, Copy)]
struct GroupSize {
    members: u64,
    /// The reconnection that the line came after.
    reconnected_at: Option<Instant>,
}

impl GroupSizes {
    /// Records a line's receipt. If it is the first since a reconnection and the group has shrunk, says so.
    pub(super) fn note(
        &self,
        group: &str,
        receipt: &Receipt,
        reconnected_at: Option<Instant>,
    ) -> Option<String> {
        let members = receipt.reached() + receipt.failures().len() as u64;
        let before = self.0.lock().insert(group.to_owned(), GroupSize { members, reconnected_at })?;
        (before.reconnected_at != reconnected_at && members < before.members).then(|| {
            format!("only {members} of the {} members of g.{group} are back; the others miss lines until they are", before.members)
        })
    }
}

pub(super) struct Resumer {
    client: Client,
    sizes: GroupSizes,
    /// How long a line may wait for the hub.
    wait: Duration,
    /// For each group, the reconnection after which it was last checked for its members.
    checked_groups: HashMap<String, Option<Instant>>,
}

impl Resumer {
    pub(super) fn new(client: &Client, wait: Duration, sizes: GroupSizes) -> Self {
        Self { client: client.clone(), sizes, wait, checked_groups: HashMap::new() }
    }

    /// Like [`Sender::start`], for a sender to the address `to`.
    pub(super) async fn start(
        &mut self,
        to: &Address,
        sender: &Sender,
        payload: &[u8],
    ) -> Result<PendingReceipt, Error> {
        if let Some(group) = to.group() {
            if tokio::time::timeout(self.wait, self.client.connected()).await.is_err() {
                // It has had its time to wait, and this gives the error.
                return sender.clone().wait_for_connection(Duration::ZERO).start(payload).await;
            }
            self.wait_for_members(group).await;
        }
        loop {
            // A sealed message fails here if nobody has the key, so it can be retried in order.
            match sender.start(payload).await {
                Err(error) if is_absent(&error) && self.has_just_reconnected() => {
                    tokio::time::sleep(RETRY_INTERVAL).await
                }
                started => return started,
            }
        }
    }

    async fn wait_for_members(&mut self, group: &str) {
        let reconnected_at = self.client.reconnected_at();
        if self.checked_groups.get(group).copied().flatten() != reconnected_at {
            let before = self.sizes.0.lock().get(group).map_or(1, |size| size.members);
            while self.has_just_reconnected()
                && self.client.members(group).await.is_ok_and(|members| (members.len() as u64) < before)
            {
                tokio::time::sleep(RETRY_INTERVAL).await;
            }
            self.checked_groups.insert(group.to_owned(), reconnected_at);
        }
    }

    fn has_just_reconnected(&self) -> bool {
        self.client.reconnected_at().is_some_and(|moment| moment.elapsed() < RECIPIENT_RECONNECT)
    }
}

/// `UNSUPPORTED` is for a recipient that has connected, and not yet published its card. `DENIED` is for one
/// whose roles the hub knows only while it is connected.
fn is_absent(error: &Error) -> bool {
    matches!(
        error.kind(),
        ErrorKind::Refused(Status::INVALID_ID | Status::NO_SERVICE | Status::UNSUPPORTED | Status::DENIED)
    )
}
