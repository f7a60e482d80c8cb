//! Several hubs as one. A link to another hub is a pair of byte streams, and how those travel is
//! not known here.
//!
//! Every hub tells the others about its own clients, and keeps a stand-in for each of theirs in its
//! registry, keys and groups. Addresses so resolve as they do in one hub. A block for a stand-in
//! goes over the link, and the hub at the other end says what became of it.

mod end;
mod link;
mod record;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use arc_swap::ArcSwap;
use parking_lot::Mutex;

use super::Shared;
use super::reception::Refusal;
use crate::protocol::{ClientId, Status};
use crate::random::random;
pub(crate) use end::LinkEnd;
pub(super) use link::{Claim, Link, Reports};
pub(super) use record::{Parcel, Profile, Record};

/// A client's number is its hub's times this, plus its own.
const NUMBERS_PER_HUB: u64 = 1_000_000_000_000;

/// Keeps every client's number below 2^53.
pub(crate) const LAST_HUB_NUMBER: u16 = 9000;

pub(super) const UNREACHABLE: Refusal =
    Refusal(Status::CONNECTION_ERROR, "the recipient's hub cannot be reached");

pub(super) struct Federation {
    number: u16,
    links: ArcSwap<BTreeMap<u16, Arc<Link>>>,
    directory: Mutex<Directory>,
    pub(super) contact: Mutex<Contact>,
    pub(super) expected: Expected,
}

/// How well this hub can hear of others.
#[derive(Clone, Copy, Default, PartialEq)]
pub(crate) enum Contact {
    #[default]
    Lost,
    /// Too new for all the others to have spoken.
    New,
    Settled,
}

/// A clone is held for each hub that is known to be there, and has not yet told of all its clients.
#[derive(Clone, Default)]
pub(crate) struct Expected(Arc<()>);

/// What the other hubs have been told of this one's clients.
#[derive(Default)]
struct Directory {
    /// Each client's last record, for a hub that comes later.
    profiles: BTreeMap<ClientId, Vec<u8>>,
    version: u64,
    /// Clients whose responses wait until the others have seen this version.
    waiting: BTreeMap<u64, ClientId>,
}

/// Another hub, as of one moment.
pub(crate) struct OtherHub {
    pub(crate) number: u16,
    pub(crate) name: String,
    pub(crate) reachable: bool,
    pub(crate) clients: usize,
}

impl Federation {
    pub(super) fn new(number: u16) -> Self {
        Self {
            number,
            links: ArcSwap::default(),
            directory: Mutex::default(),
            contact: Mutex::default(),
            expected: Expected::default(),
        }
    }

    /// The count starts at random, since clients of other hubs outlast a restart of this one, and
    /// must not take a newcomer for somebody they knew.
    pub(super) fn first_id(&self) -> u64 {
        u64::from(self.number) * NUMBERS_PER_HUB + u64::from_ne_bytes(random()) % (NUMBERS_PER_HUB / 2) + 1
    }

    /// Whether a client that is not known here is on no hub.
    pub(super) fn is_informed(&self) -> bool {
        *self.contact.lock() == Contact::Settled && Arc::strong_count(&self.expected.0) == 1
    }

    /// The number of the other hub that this client would be on.
    #[inline]
    pub(super) fn home_of(&self, id: ClientId) -> Option<u16> {
        u16::try_from(id.get() / NUMBERS_PER_HUB)
            .ok()
            .filter(|&home| (1..=LAST_HUB_NUMBER).contains(&home) && home != self.number)
    }

    pub(super) fn link(&self, number: u16) -> Result<Arc<Link>, Refusal> {
        self.links.load().get(&number).filter(|link| link.is_reachable()).cloned().ok_or(UNREACHABLE)
    }

    /// The name of the other hub that this client would be on, or why that is not known.
    pub(super) fn home_name(&self, id: ClientId) -> Option<Result<String, Refusal>> {
        self.home_of(id).map(|home| Ok(self.link(home)?.name.clone()))
    }

    pub(super) fn others(&self) -> Vec<OtherHub> {
        self.links.load().values().map(|link| link.describe()).collect()
    }

    /// Tells the other hubs of a client, or with no profile that it has left. Gives the version
    /// that they must have seen, unless this is no news.
    pub(super) fn publish(&self, id: ClientId, profile: Option<Profile>) -> Option<u64> {
        let (stays, record) = (profile.is_some(), profile.map_or(Record::Left(id), Record::Profile).encode());
        let mut directory = self.directory.lock();
        let before = if stays {
            directory.profiles.insert(id, record.clone())
        } else {
            directory.profiles.remove(&id)
        };
        if before.as_ref().map_or(!stays, |before| *before == record) {
            return None;
        }
        directory.version += 1;
        let (version, links) = (directory.version, self.links.load());
        let mark = Record::Mark(version).encode();
        links.values().for_each(|link| link.write(&[&record, &mark]));
        (!self.has_spread(version)).then(|| {
            directory.waiting.insert(version, id);
            version
        })
    }

    /// Whether every hub has seen this version, or cannot be reached and has room for more.
    pub(super) fn has_spread(&self, version: u64) -> bool {
        self.links
            .load()
            .values()
            .all(|link| link.seen.load(Relaxed) >= version || !(link.is_reachable() || link.is_busy()))
    }

    fn wake_waiting(&self, hub: &Shared) {
        let mut directory = self.directory.lock();
        while let Some(first) = directory.waiting.first_entry().filter(|first| self.has_spread(*first.key()))
        {
            hub.registry.with(first.remove(), |member| member.outbox.wake());
        }
    }

    /// Under one lock, so that the link gets every change that its snapshot lacks.
    fn attach(&self, link: &Arc<Link>) {
        let directory = self.directory.lock();
        directory.profiles.values().for_each(|record| link.write(&[record]));
        link.write(&[&Record::Mark(directory.version).encode()]);
        self.links.rcu(|links| {
            BTreeMap::from_iter((**links).clone().into_iter().chain([(link.number, link.clone())]))
        });
    }

    fn detach(&self, link: &Arc<Link>) {
        self.links.rcu(|links| {
            BTreeMap::from_iter((**links).clone().into_iter().filter(|(_, other)| !Arc::ptr_eq(other, link)))
        });
    }
}
