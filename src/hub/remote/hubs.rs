//! The links to all other hubs. They are a deferred destination for messages, and an observer of
//! the profiles of this hub's clients.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use arc_swap::ArcSwap;
use parking_lot::Mutex;

use super::link::{Link, LinkStatus, UNREACHABLE};
use super::numbering::{first_client_id, hub_number_of};
use super::record::{Features, Record};
use crate::hub::delivery::{DeferredDestination, Offer};
use crate::hub::queue::MessageHeader;
use crate::hub::refusal::Refusal;
use crate::hub::session::{Profile, ProfileObserver};
use crate::hub::state::{HubState, PollContext};
use crate::protocol::{ClientId, Status};

pub(crate) struct RemoteHubs {
    pub(super) local: Arc<HubState>,
    /// This hub's number.
    number: u16,
    /// By hub number.
    links: ArcSwap<BTreeMap<u16, Arc<Link>>>,
    replication: Mutex<Replication>,
    connectivity: Mutex<Connectivity>,
    expected: ExpectedHub,
}

/// The state of the network that carries the links.
#[derive(Clone, Copy, Default, PartialEq)]
pub(crate) enum Connectivity {
    #[default]
    Disconnected,
    /// Connected so recently that some hubs may not have announced themselves yet.
    Discovering,
    Connected,
}

/// One clone of this is held for each hub that has announced itself, until its client list has arrived.
#[derive(Clone, Default)]
pub(crate) struct ExpectedHub(Arc<()>);

/// The profiles of this hub's clients, as the other hubs have been sent them.
#[derive(Default)]
struct Replication {
    /// Each client's latest profile, encoded, for hubs that link later.
    profiles: BTreeMap<ClientId, Vec<u8>>,
    /// Goes up by one with every change.
    version: u64,
    /// The clients that are paused, by the version that they wait for.
    paused: BTreeMap<u64, ClientId>,
}

impl RemoteHubs {
    pub(crate) fn new(local: Arc<HubState>, number: u16) -> Self {
        Self {
            local,
            number,
            links: ArcSwap::default(),
            replication: Mutex::default(),
            connectivity: Mutex::default(),
            expected: ExpectedHub::default(),
        }
    }

    /// The number to give this hub's first client.
    pub(crate) fn first_id(&self) -> u64 {
        first_client_id(self.number)
    }

    pub(crate) fn set_connectivity(&self, connectivity: Connectivity) {
        *self.connectivity.lock() = connectivity;
    }

    pub(crate) fn is_connected(&self) -> bool {
        *self.connectivity.lock() != Connectivity::Disconnected
    }

    /// [`Self::knows_all_clients`] is false while the result is held.
    pub(crate) fn expect_hub(&self) -> ExpectedHub {
        self.expected.clone()
    }

    /// True once every other hub's client list has arrived.
    pub(crate) fn knows_all_clients(&self) -> bool {
        *self.connectivity.lock() == Connectivity::Connected && Arc::strong_count(&self.expected.0) == 1
    }

    pub(crate) fn status(&self) -> Vec<LinkStatus> {
        self.links.load().values().map(|link| link.status()).collect()
    }

    /// The name of the other hub that this client is on, if that hub can be reached.
    pub(crate) fn hub_name_of(&self, client: ClientId) -> Option<String> {
        Some(self.link(self.route(client)?).ok()?.name.clone())
    }

    fn link(&self, number: u16) -> Result<Arc<Link>, Refusal> {
        self.links.load().get(&number).filter(|link| link.is_reachable()).cloned().ok_or(UNREACHABLE)
    }

    /// Wakes the paused clients whose changes every hub has applied.
    pub(super) fn resume_clients(&self) {
        let mut replication = self.replication.lock();
        while let Some(first) =
            replication.paused.first_entry().filter(|first| self.has_applied(*first.key()))
        {
            self.local.directory.registry.with(first.remove(), |client| client.outbox.wake());
        }
    }

    /// Sends all profiles over a new link, and adds it. One lock covers both, so it misses no change.
    pub(super) fn attach(&self, link: &Arc<Link>) {
        let replication = self.replication.lock();
        link.send(&Record::Features(Features { colons: true }));
        replication.profiles.values().for_each(|record| link.write(record));
        link.send(&Record::Version(replication.version));
        self.links.rcu(|links| {
            BTreeMap::from_iter((**links).clone().into_iter().chain([(link.number, link.clone())]))
        });
    }

    pub(super) fn detach(&self, link: &Arc<Link>) {
        self.links.rcu(|links| {
            BTreeMap::from_iter((**links).clone().into_iter().filter(|(_, other)| !Arc::ptr_eq(other, link)))
        });
    }
}

/// Each other hub is one route, under its hub number.
impl DeferredDestination for RemoteHubs {
    fn route(&self, recipient: ClientId) -> Option<u16> {
        hub_number_of(recipient).filter(|&hub| hub != self.number)
    }

    fn offer(&self, ctx: &PollContext<'_>, hub: u16, offer: Offer<'_>) -> Result<(), Refusal> {
        self.link(hub)?.forward(ctx.client.id, offer, ctx.limits)
    }

    /// Without every hub's client list, this hub cannot say that nobody has an address.
    fn resolve_absent(&self, _: &MessageHeader) -> Option<Result<ClientId, Refusal>> {
        let text = "nobody on this hub has that address, and not all other hubs can be reached";
        (!self.knows_all_clients()).then_some(Err(Refusal(Status::CONNECTION_ERROR, text)))
    }

    fn check_reachable(&self, hub: u16) -> Result<(), Refusal> {
        self.link(hub).map(drop)
    }

    fn backlog(&self, hub: u16, recipient: ClientId) -> usize {
        self.link(hub).map_or(0, |link| link.backlog(recipient))
    }

    /// A hub that cannot be reached may have any name. The offer then fails with the right reason.
    fn accepts_hub_name(&self, hub: u16, name: &str) -> bool {
        self.link(hub).ok().is_none_or(|link| link.name == name)
    }
}

impl ProfileObserver for RemoteHubs {
    fn update(&self, id: ClientId, profile: Option<Profile>) -> Option<u64> {
        let stays = profile.is_some();
        let record = profile.map_or(Record::Left(id), |profile| Record::Profile(profile.into())).encode();
        let mut replication = self.replication.lock();
        let before = if stays {
            replication.profiles.insert(id, record.clone())
        } else {
            replication.profiles.remove(&id)
        };
        let is_unchanged = before.map_or(!stays, |before| before == record);
        if is_unchanged {
            return None;
        }
        replication.version += 1;
        let version = replication.version;
        let version_record = Record::Version(version).encode();
        self.links
            .load()
            .values()
            .for_each(|link| link.write_change((!stays).then_some(id), &record, &version_record));
        (!self.has_applied(version)).then(|| {
            replication.paused.insert(version, id);
            version
        })
    }

    /// A hub that cannot be reached is not waited for, unless much is queued for it already.
    fn has_applied(&self, version: u64) -> bool {
        let is_done = |link: &Arc<Link>| {
            link.applied.load(Relaxed) >= version || !(link.is_reachable() || link.is_busy())
        };
        self.links.load().values().all(is_done)
    }
}
