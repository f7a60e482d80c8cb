//! Holds the lines of `bhclient send` after a reconnection, while their recipient is reconnecting too.

use std::collections::HashMap;
use std::time::Duration;

use tokio::sync::watch;
use tokio::time::Instant;

use crate::client::{ConnectionState, Event, PendingReceipt, Sender};
use crate::{Address, Client, Error, ErrorKind, Status};

/// How long a recipient may take to come back after the hub has. That is twice the longest backoff.
const RECIPIENT_RECONNECT: Duration = Duration::from_secs(10);

const RETRY_INTERVAL: Duration = Duration::from_millis(50);

pub(super) struct Resumer {
    client: Client,
    /// How long a line may wait for the hub.
    wait: Duration,
    /// When the connection was last lost or made again.
    last_change: watch::Receiver<Option<Instant>>,
    /// For each group, the value of `last_change` when it was last checked for a member.
    checked_groups: HashMap<String, Option<Instant>>,
}

impl Resumer {
    pub(super) fn new(client: &Client, wait: Duration) -> Self {
        let ((changed, last_change), mut events) = (watch::channel(None), client.events());
        tokio::spawn(async move {
            while let Some(event) = events.recv().await {
                if matches!(event, Event::Disconnected(_) | Event::Reconnected { .. }) {
                    changed.send_replace(Some(Instant::now()));
                }
            }
        });
        Self { client: client.clone(), wait, last_change, checked_groups: HashMap::new() }
    }

    /// Like [`Sender::start`], for a sender to the address `to`.
    pub(super) async fn start(
        &mut self,
        to: &Address,
        sender: &Sender,
        payload: &[u8],
    ) -> Result<PendingReceipt, Error> {
        if self.client.connection_state() == ConnectionState::Reconnecting {
            let _the_send_says_why = tokio::time::timeout(self.wait, self.client.connected()).await;
            // Lets the task above see the event.
            tokio::time::sleep(RETRY_INTERVAL).await;
            if self.client.connection_state() != ConnectionState::Connected {
                return sender.clone().wait_for_connection(Duration::ZERO).start(payload).await;
            }
        }
        if let Some(group) = to.group() {
            self.wait_for_member(group).await;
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

    async fn wait_for_member(&mut self, group: &str) {
        let last_change = *self.last_change.borrow();
        if self.checked_groups.get(group).copied().flatten() != last_change {
            while self.has_just_reconnected()
                && self.client.members(group).await.is_ok_and(|members| members.is_empty())
            {
                tokio::time::sleep(RETRY_INTERVAL).await;
            }
            self.checked_groups.insert(group.to_owned(), last_change);
        }
    }

    fn has_just_reconnected(&self) -> bool {
        self.last_change.borrow().is_some_and(|moment| moment.elapsed() < RECIPIENT_RECONNECT)
    }
}

/// `UNSUPPORTED` is for a recipient that has connected, and not yet published its card.
fn is_absent(error: &Error) -> bool {
    matches!(error.kind(), ErrorKind::Refused(Status::INVALID_ID | Status::NO_SERVICE | Status::UNSUPPORTED))
}
