//! The bodies that this hub has fetched for delivery, and those that it is fetching.

use std::collections::VecDeque;
use std::convert::Infallible;
use std::time::Duration;

use bytes::Bytes;
use foldhash::{HashMap, HashSet};
use tokio::time::Instant;

use crate::store::jetstream::body;
use crate::store::jetstream::index::Index;
use crate::store::jetstream::index::record::Mark;
use crate::store::message::MailboxId;
use crate::store::readers::{Messages, Read};

/// The bodies are kept up to this many bytes, and for this long.
const MOST_BYTES: usize = 32 << 20;
const KEPT_FOR: Duration = Duration::from_secs(10);

/// The bytes that may be on their way, and the least that a body counts. Half is only for bodies that are needed now.
const MOST_FETCHING: u64 = 4 << 20;
const LEAST_SIZE: u64 = 16 << 10;

/// How far ahead of its next message a mailbox's bodies are fetched.
const BYTES_AHEAD: u64 = 512 << 10;
const ENTRIES_AHEAD: usize = 2048;

#[derive(Default)]
pub(super) struct Cache {
    /// `None` for a body that JetStream has lost.
    bodies: HashMap<u64, Option<Bytes>>,
    /// Oldest first.
    order: VecDeque<(u64, Instant)>,
    bytes: usize,
    /// What each counts, and the mailboxes that wait for it.
    fetching: HashMap<u64, (u64, HashSet<MailboxId>)>,
    fetching_bytes: u64,
    /// The mailboxes that wait for their turn to fetch, in order and as a set.
    queue: VecDeque<MailboxId>,
    queued: HashSet<MailboxId>,
    /// The fetches that the worker is to start: each body with its parts.
    pub(super) to_fetch: Vec<(u64, Vec<Mark>)>,
}

/// Reads messages for one round of deliveries.
pub(super) struct CacheReader<'a> {
    index: &'a Index,
    cache: &'a mut Cache,
    /// The last body that was read, and where its next message starts.
    last: (u64, usize),
}

fn weight(body: &Option<Bytes>) -> usize {
    body.as_ref().map_or(0, Bytes::len) + 1024
}

impl Cache {
    pub(super) fn reader<'a>(&'a mut self, index: &'a Index) -> CacheReader<'a> {
        CacheReader { index, cache: self, last: (0, 0) }
    }

    pub(super) fn insert(&mut self, id: u64, body: Option<Bytes>, now: Instant) {
        if !self.bodies.contains_key(&id) {
            self.bytes += weight(&body);
            self.bodies.insert(id, body);
            self.order.push_back((id, now));
        }
    }

    /// Ends a fetch, and gives the mailboxes that are to try again.
    pub(super) fn fetched(&mut self, id: u64) -> Vec<MailboxId> {
        let (size, waiting) = self.fetching.remove(&id).unwrap_or_default();
        self.fetching_bytes -= size;
        // One that is woken may need no fetch any more, so the last fetch to end wakes them all.
        let count = if self.fetching.is_empty() { self.queue.len() } else { self.queue.len().min(2) };
        let next = self.queue.drain(..count).inspect(|mailbox| {
            self.queued.remove(mailbox);
        });
        waiting.into_iter().chain(next).collect()
    }

    /// Call this after a round of deliveries, so that what has just come is used first.
    pub(super) fn evict(&mut self, now: Instant) {
        while let Some((id, _)) =
            self.order.pop_front_if(|(_, since)| self.bytes > MOST_BYTES || now > *since + KEPT_FOR)
        {
            self.bytes -= self.bodies.remove(&id).as_ref().map_or(0, weight);
        }
    }

    /// Fetches the body of this entry, and those of some that follow it.
    fn fetch_from(&mut self, index: &Index, mailbox: MailboxId, seq: i64) {
        let (space, mut ahead, mut last) = (&index.state.space, 0, 0);
        for (entry, held) in index.state.entries_of(mailbox, seq).take(ENTRIES_AHEAD) {
            if std::mem::replace(&mut last, held.body) == held.body {
                continue;
            }
            let Some(body) = space.bodies.get(&held.body) else { continue };
            let (size, is_needed) = (space.size_of(body).max(LEAST_SIZE), entry == seq);
            ahead += size;
            if !is_needed && (ahead > BYTES_AHEAD || self.fetching_bytes > MOST_FETCHING / 2) {
                break;
            }
            if !self.bodies.contains_key(&held.body) && !self.fetching.contains_key(&held.body) {
                if self.fetching_bytes >= MOST_FETCHING {
                    return self.queue.extend(self.queued.insert(mailbox).then_some(mailbox));
                }
                self.fetching.insert(held.body, (size, HashSet::default()));
                self.fetching_bytes += size;
                self.to_fetch.push((held.body, body.parts.clone()));
            }
            if is_needed && let Some((_, waiting)) = self.fetching.get_mut(&held.body) {
                waiting.insert(mailbox);
            }
        }
    }
}

impl Messages<Infallible> for CacheReader<'_> {
    fn read(&mut self, mailbox: MailboxId, seq: i64) -> Result<Read<'_>, Infallible> {
        let state = &self.index.state;
        let Some(held) =
            state.entries.get(&(mailbox, seq)).filter(|held| state.space.bodies.contains_key(&held.body))
        else {
            return Ok(state.notices.get(&seq).map_or(Read::Damaged, |notice| Read::Found(notice.message())));
        };
        if !self.cache.bodies.contains_key(&held.body) {
            self.cache.fetch_from(self.index, mailbox, seq);
            return Ok(Read::Later);
        }
        if self.last.0 != held.body {
            self.last = (held.body, 0);
        }
        let bytes = self.cache.bodies.get(&held.body).and_then(Option::as_ref);
        Ok(bytes
            .and_then(|bytes| body::find(bytes, held.slot, &mut self.last.1))
            .map_or(Read::Damaged, Read::Found))
    }
}
