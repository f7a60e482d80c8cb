//! The settings that can change while the hub runs. A connection reads them once per poll.

use std::collections::HashSet;
use std::sync::Arc;

use super::client::ClientHandle;
use crate::hub::config::{Access, Limits};
use crate::hub::memory::FramePool;
use crate::protocol::KeyId;

#[derive(Clone)]
pub(crate) struct Rules {
    /// Goes up by one with every change.
    pub(crate) version: u64,
    pub(crate) limits: Limits,
    pub(crate) access: Arc<Access>,
    /// The keys of revoked certificates.
    pub(crate) revoked: Arc<HashSet<KeyId>>,
    /// Its size follows from `limits`.
    pub(crate) frames: Arc<FramePool>,
}

impl Rules {
    pub(super) fn new(limits: Limits, access: Access) -> Self {
        let frames = FramePool::for_limits(&limits, None);
        Self { version: 1, limits, access: Arc::new(access), revoked: Arc::default(), frames }
    }

    /// Whether the client has the key of a revoked certificate, and has shown no valid certificate for it.
    pub(crate) fn has_revoked(&self, client: &ClientHandle) -> bool {
        client.key().is_some_and(|key| self.revoked.contains(&key) && client.peer.certified != Some(key))
    }
}
