//! The extra clients of `--roger_no`, which answer every message.

use std::collections::HashSet;
use std::time::Duration;

use tokio::sync::watch;

use crate::cli::connection::ConnectionOptions;
use crate::cli::output::complain;

use crate::{Client, ClientId, Error, Inbox};

/// How long the console waits at its end for answers that are still owed.
const DRAIN_TIMEOUT: Duration = Duration::from_secs(2);

pub(super) struct Rogers {
    ids: HashSet<ClientId>,
    /// Below zero while an answer has overtaken its receipt.
    owed: watch::Sender<i64>,
}

impl Rogers {
    pub(super) async fn start(hub: &ConnectionOptions, count: u16) -> Result<Self, Error> {
        #[cfg(unix)]
        crate::descriptors::raise_limit();
        let mut ids = HashSet::new();
        for _ in 0..count {
            let client = hub.connect().await?;
            let inbox = client.inbox().await?;
            ids.insert(client.id());
            tokio::spawn(answer(client, inbox));
        }
        Ok(Self { ids, owed: watch::Sender::new(0) })
    }

    pub(super) fn expect_answers<'a>(&self, reached: impl Iterator<Item = &'a ClientId>) {
        let count = reached.filter(|id| self.ids.contains(id)).count();
        self.owed.send_modify(|owed| *owed += count as i64);
    }

    pub(super) fn heard_from(&self, id: ClientId) {
        self.owed.send_modify(|owed| *owed -= i64::from(self.ids.contains(&id)));
    }

    /// Waits for the answers owed, so that a piped script sees them before it ends.
    pub(super) async fn settle(&self) {
        let mut owed = self.owed.subscribe();
        let _late_answers_are_missed =
            tokio::time::timeout(DRAIN_TIMEOUT, owed.wait_for(|owed| *owed <= 0)).await;
    }
}

async fn answer(client: Client, mut inbox: Inbox) {
    while let Ok(message) = inbox.recv().await {
        let (sender, own) = (message.sender().id, client.id());
        // A sender that has left, or is not reading, goes without its answer.
        if let Err(error) = client.relay(&[sender], format!("Roger that {sender} - I am {own}!")).await {
            complain(format_args!("client {own} could not answer {sender}: {error}"));
        }
    }
}
