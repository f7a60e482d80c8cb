//! The places that a block can go: the queue of a connected client, or a deferred destination.
//!
//! To add a kind of destination, implement [`DeferredDestination`] and give it to
//! [`Destinations::new`]. The router and the connection need no change.

use std::hash::{BuildHasher, Hash};
use std::sync::Arc;
use std::time::Duration;

use super::report::{ReportAddress, Reporter, Route};
use crate::hub::queue::{Block, MessageHeader};
use crate::hub::refusal::Refusal;
use crate::hub::state::{ClientHandle, PollContext};
use crate::protocol::ClientId;
use crate::protocol::send::MessageId;

/// A destination that takes a block now and reports the result later, as another hub does.
///
/// It divides its recipients among numbered routes. A block is offered once per route, and a
/// sender's blocks keep their order on each route.
pub(crate) trait DeferredDestination: Send + Sync {
    /// The route to this recipient, or `None` if the recipient is not this destination's.
    fn route(&self, recipient: ClientId) -> Option<u16>;

    /// Takes the block with [`Offer::accept`], and later gives its result to that [`Reporter`]. After a
    /// refusal with `NO_BUFFER`, a block that may wait is offered again.
    fn offer(&self, ctx: &PollContext<'_>, route: u16, offer: Offer<'_>) -> Result<(), Refusal>;

    /// Called when no client holds a message's key, or its group has no other member. It may name a
    /// recipient of its own, or replace the refusal.
    fn resolve_absent(&self, header: &MessageHeader) -> Option<Result<ClientId, Refusal>>;

    /// Fails while nothing can be offered on this route.
    fn check_reachable(&self, _route: u16) -> Result<(), Refusal> {
        Ok(())
    }

    /// The bytes that wait for a recipient which this destination has entered in the directory.
    fn backlog(&self, _route: u16, _recipient: ClientId) -> usize {
        0
    }

    /// The card to seal such a message to, for a recipient that [`Self::resolve_absent`] has named.
    fn card(&self, _header: &MessageHeader) -> Result<Vec<u8>, Refusal> {
        Err(Refusal::ABSENT)
    }

    /// Whether `name` may be the `HUB` in the address `c.HUB.42` of a recipient on this route.
    fn accepts_hub_name(&self, _route: u16, _name: &str) -> bool {
        false
    }
}

/// A block that is offered to a deferred destination, for all its recipients on one route.
pub(crate) struct Offer<'a> {
    pub(crate) to: &'a [ClientId],
    pub(crate) block: &'a Block,
    pub(crate) header: &'a MessageHeader,
    /// The ids of the messages, if they are responses or can be responded to.
    pub(crate) ids: &'a [MessageId],
    /// How much longer the block may wait for room.
    pub(crate) wait: Duration,
    /// It does not wait for a group member that has stopped reading.
    pub(crate) skips_stalled: bool,
    /// For how many milliseconds its messages can be responded to.
    pub(crate) ttl: u32,
    pub(crate) priority: Priority,
    pub(super) report_to: ReportAddress<'a>,
}

impl Offer<'_> {
    /// A destination must call this once if it takes the block, and never if it refuses it.
    pub(crate) fn accept(&self) -> Reporter {
        Reporter::new(self.report_to)
    }
}

/// Which blocks a destination should still take as it fills up.
#[derive(Clone, Copy)]
pub(crate) enum Priority {
    Normal,
    /// The sender has no other block pending, so it is not the one that floods.
    High,
    /// A small response, which must not be refused. The limit on pending requests bounds these.
    Reserved,
}

/// Where a block goes for one recipient. A sender's blocks keep their order at each destination.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum Destination {
    /// A queue of a connected client. `endpoint` is the hash of the endpoint's name if the client has
    /// a queue for each endpoint, and otherwise 0.
    Queue {
        recipient: ClientId,
        endpoint: u64,
    },
    Deferred(Route),
}

impl Destination {
    /// The queue of a connected client that a message with this header goes in.
    pub(super) fn queue(ctx: &PollContext<'_>, header: &MessageHeader, recipient: ClientId) -> Self {
        let name = header.endpoint();
        let is_separate =
            |client: &ClientHandle| client.outbox.with_queues(|queues| queues.has_endpoint_queues());
        let has_own_queue =
            !name.is_empty() && ctx.directory.registry.with(recipient, is_separate) == Some(true);
        // If two names have the same hash, their messages only wait behind each other.
        let endpoint = if has_own_queue { foldhash::fast::FixedState::default().hash_one(name) } else { 0 };
        Self::Queue { recipient, endpoint }
    }
}

/// A hub's deferred destinations. Any recipient that is none of theirs has a local queue.
#[derive(Clone, Default)]
pub(crate) struct Destinations(Arc<[Arc<dyn DeferredDestination>]>);

impl Destinations {
    /// For each recipient and each absent address, the first of them that has an answer decides.
    pub(crate) fn new(deferred: impl IntoIterator<Item = Arc<dyn DeferredDestination>>) -> Self {
        Self(deferred.into_iter().collect())
    }

    /// `None` for a recipient with a local queue.
    #[inline]
    pub(super) fn route(&self, recipient: ClientId) -> Option<Route> {
        let mut deferred = (0..).zip(&*self.0);
        deferred.find_map(|(destination, deferred)| {
            Some(Route { destination, number: deferred.route(recipient)? })
        })
    }

    pub(super) fn of(&self, route: Route) -> &dyn DeferredDestination {
        &*self.0[usize::from(route.destination)]
    }

    pub(super) fn resolve_absent(&self, header: &MessageHeader) -> Option<Result<ClientId, Refusal>> {
        self.0.iter().find_map(|deferred| deferred.resolve_absent(header))
    }
}
