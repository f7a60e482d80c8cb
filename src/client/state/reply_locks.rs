//! Lets only one reply to each requester be retried at a time.

use std::collections::HashMap;
use std::sync::{Arc, Weak};

use parking_lot::Mutex;

use crate::protocol::ClientId;

/// A lock for each requester whose replies wait for room.
#[derive(Default)]
pub(crate) struct ReplyLocks(Mutex<HashMap<ClientId, Weak<tokio::sync::Mutex<()>>>>);

impl ReplyLocks {
    pub(crate) fn of(&self, requester: ClientId) -> Arc<tokio::sync::Mutex<()>> {
        let mut locks = self.0.lock();
        locks.get(&requester).and_then(Weak::upgrade).unwrap_or_else(|| {
            if locks.len() == locks.capacity() {
                locks.retain(|_, lock| lock.strong_count() > 0);
            }
            let lock = Arc::default();
            locks.insert(requester, Arc::downgrade(&lock));
            lock
        })
    }
}
