//! Following who is in a group.

use std::collections::VecDeque;
use std::future::poll_fn;
use std::sync::Arc;
use std::time::Duration;

use super::queue::Queue;
use super::{Client, Error, ErrorKind};
use crate::protocol::presence::{UnwatchRequest, WatchRequest};
use crate::protocol::{Contact, Status};

/// News of a group.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Presence {
    /// All members, in place of whatever was known. It comes first, and again after any gap.
    Snapshot(Vec<Contact>),
    /// A connection has joined.
    Joined(Contact),
    /// A connection has left, or ended.
    Left(Contact),
    /// This watch fell behind and has missed events. A new snapshot follows.
    Lagged,
}

/// The memory for one contact in a watch's unread news.
const CONTACT_COST: u64 = 64;

/// The news of a group that the application has not taken. It holds none of the hub's credit. Past
/// its limit the watch lags, and starts again once the application has caught up.
#[derive(Default)]
pub(super) struct News {
    unread: VecDeque<Presence>,
    /// Of all but the first, which may be a snapshot of any size.
    cost: u64,
}

impl News {
    /// True if the watch has just fallen behind, and the hub should be told to stop.
    pub(super) fn push(&mut self, news: Presence, limit: u64) -> bool {
        if self.unread.back() == Some(&Presence::Lagged) {
            return false;
        }
        let is_full = self.cost >= limit;
        let news = if is_full { Presence::Lagged } else { news };
        self.cost += if self.unread.is_empty() { 0 } else { cost_of(&news) };
        self.unread.push_back(news);
        is_full
    }

    fn pop(&mut self) -> Option<Presence> {
        let first = self.unread.pop_front()?;
        self.cost -= self.unread.front().map_or(0, cost_of);
        Some(first)
    }
}

fn cost_of(news: &Presence) -> u64 {
    CONTACT_COST * if let Presence::Snapshot(members) = news { 1 + members.len() as u64 } else { 1 }
}

/// A snapshot of a group and then every join and leave, in order. Dropping it ends the watch.
pub struct Watch {
    client: Client,
    group: String,
    queue: Arc<Queue<News>>,
    /// Changes mean nothing before a snapshot. They can be left from an earlier watch.
    has_snapshot: bool,
    lagged: bool,
}

impl Watch {
    pub(super) async fn open(client: &Client, group: &str) -> Result<Self, Error> {
        let queue = Arc::<Queue<_>>::default();
        match client.shared().subscriptions.lock().watches.entry(group.to_owned()) {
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
        watch.ask().await.map(|()| watch)
    }

    async fn ask(&self) -> Result<(), Error> {
        self.client.shared().ask_beyond_core(&WatchRequest { group: self.group.clone() }).await.map(drop)
    }

    /// The next news. It waits through a reconnection, and fails once the client has ended or may
    /// no longer watch. This is cancel-safe.
    pub async fn recv(&mut self) -> Result<Presence, Error> {
        while self.lagged {
            match self.ask().await {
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
            let news = poll_fn(|cx| self.queue.poll_pop(Some(cx), News::pop)).await?;
            self.has_snapshot |= matches!(news, Presence::Snapshot(_));
            if news == Presence::Lagged {
                (self.has_snapshot, self.lagged) = (false, true);
            }
            if self.has_snapshot || self.lagged {
                return Ok(news);
            }
        }
    }
}

impl Drop for Watch {
    fn drop(&mut self) {
        let shared = self.client.shared();
        let mut subscriptions = shared.subscriptions.lock();
        subscriptions.watches.remove(&self.group);
        if !shared.is_core_only() {
            shared.calls.tell(|frame| frame.write(&UnwatchRequest { group: self.group.clone() }));
        }
    }
}

impl std::fmt::Debug for Watch {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Watch").field("group", &self.group).finish_non_exhaustive()
    }
}
