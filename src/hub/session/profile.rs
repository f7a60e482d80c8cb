//! Tells an observer what a client has proved, opened and joined, whenever that changes.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use tokio::time::Instant;

use crate::hub::queue::Subscriptions;
use crate::hub::state::PollContext;
use crate::protocol::{Abilities, ClientId, KeyId};

/// The longest that a client is paused while the observer applies a change.
const LONGEST_PAUSE: Duration = Duration::from_millis(500);

/// All that is needed to resolve an address to a client.
pub(crate) struct Profile {
    pub(crate) id: ClientId,
    pub(crate) key: Option<KeyId>,
    pub(crate) name: String,
    pub(crate) roles: String,
    /// Since when messages to its key can reach it, in microseconds since 1970.
    pub(crate) key_registered_at: Option<u64>,
    pub(crate) abilities: &'static Abilities,
    pub(crate) id_card: Option<Arc<[u8]>>,
    pub(crate) subscriptions: Subscriptions,
    pub(crate) groups: BTreeSet<Box<str>>,
}

/// Keeps a copy of the profiles of all admitted clients.
pub(crate) trait ProfileObserver: Send + Sync {
    /// Takes a client's new profile, or `None` when it leaves. If the change is not applied at once,
    /// gives a version number, and wakes the client when [`Self::has_applied`] is true for it.
    fn update(&self, id: ClientId, profile: Option<Profile>) -> Option<u64>;

    fn has_applied(&self, version: u64) -> bool;
}

/// Pauses a client until the observer has applied its last change.
///
/// The client gets the response to a change only after that, so it can rely on the change being in
/// effect everywhere. It also has only one change under way at a time, and cannot flood the observer.
pub(crate) struct ProfileSync {
    observer: Option<Arc<dyn ProfileObserver>>,
    /// The version that is awaited, and when to stop waiting.
    awaited: Option<(u64, Instant)>,
}

impl ProfileSync {
    pub(super) fn new(observer: Option<Arc<dyn ProfileObserver>>) -> Self {
        Self { observer, awaited: None }
    }

    /// `profile` is called only if there is an observer.
    pub(super) fn update(&mut self, ctx: &PollContext<'_>, profile: impl FnOnce() -> Option<Profile>) {
        if let Some(version) =
            self.observer.as_ref().and_then(|observer| observer.update(ctx.client.id, profile()))
        {
            self.awaited = Some((version, self.awaited.map_or(ctx.now + LONGEST_PAUSE, |(_, until)| until)));
        }
    }

    pub(crate) fn is_paused(&self) -> bool {
        self.awaited.is_some()
    }

    /// Ends the pause if it is over. True if the client may be read and written to.
    pub(crate) fn poll_resume(&mut self, ctx: &mut PollContext<'_>) -> bool {
        if let (Some((version, until)), Some(observer)) = (self.awaited, &self.observer)
            && (observer.has_applied(version) || ctx.has_reached(until))
        {
            self.awaited = None;
        }
        self.awaited.is_none()
    }
}
