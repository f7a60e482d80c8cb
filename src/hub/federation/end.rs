//! This hub's end of a link: it applies what the other hub says, and acts for that hub's clients.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use tokio::time::{Duration, Instant};

use super::{Expected, Federation, Link, Parcel, Profile, Record};
use crate::hub::block::Packer;
use crate::hub::delivery::{Delivery, Outcome};
use crate::hub::member::Member;
use crate::hub::pending::PendingSends;
use crate::hub::reception::{Needs, Refusal};
use crate::hub::turn::Turn;
use crate::hub::{Hub, Peer, Shared, Traffic, asks};
use crate::protocol::ClientId;
use crate::protocol::post::Flags;

/// How often a member that is behind is looked at.
const LOOK_AGAIN: Duration = Duration::from_millis(20);

/// Dropping it takes the other hub's clients out of all lists and groups.
pub(crate) struct LinkEnd {
    hub: Arc<Shared>,
    federation: Arc<Federation>,
    link: Arc<Link>,
    input: Vec<u8>,
    stand_ins: HashMap<ClientId, StandIn>,
    /// Those with messages that wait for room or for a response.
    busy: HashSet<ClientId>,
    /// This hub's clients that the other has been told are behind, and by how much.
    lagging: HashMap<ClientId, usize>,
    alarm: Option<Instant>,
    expected: Option<Expected>,
}

/// A client of the other hub.
struct StandIn {
    member: Arc<Member>,
    holds_key: bool,
    groups: BTreeSet<Box<str>>,
    pending: PendingSends,
}

impl LinkEnd {
    /// `None` for a hub that is not in a cluster.
    pub(crate) fn open(hub: &Hub, number: u16, name: String, expected: Expected) -> Option<Self> {
        let (federation, link) =
            (hub.0.federation.clone()?, Arc::new(Link::new(number, name, hub.0.budget.clone())));
        federation.attach(&link);
        Some(Self {
            hub: hub.0.clone(),
            federation,
            link,
            input: Vec::new(),
            stand_ins: HashMap::new(),
            busy: HashSet::new(),
            lagging: HashMap::new(),
            alarm: None,
            expected: Some(expected),
        })
    }

    /// Moves up to `most` bytes for the other hub to `out`, and gives how many are left.
    pub(crate) fn read(&self, most: usize, out: &mut Vec<u8>) -> usize {
        self.link.read(most, out)
    }

    /// Returns when there may be more to [`read`](Self::read). It does what falls due meanwhile,
    /// and is cancel-safe.
    pub(crate) async fn changed(&mut self) {
        tokio::select! {
            biased;
            () = tokio::time::sleep_until(self.alarm.unwrap_or_else(Instant::now)), if self.alarm.is_some() => {}
            () = self.link.bell.notified() => return,
        }
        self.alarm = None;
        Vec::from_iter(self.lagging.keys().copied()).into_iter().for_each(|id| self.tell_backlog(id));
        for id in std::mem::take(&mut self.busy) {
            self.act_for(id, |stand_in, turn, link| {
                stand_in.pending.attend(turn, &mut reporter(link));
                asks::expire(turn);
            });
        }
    }

    pub(crate) fn set_reachable(&self, reachable: bool) {
        self.link.set_reachable(&self.hub, reachable);
        self.federation.wake_waiting(&self.hub);
    }

    /// Takes the next bytes from the other hub. After an error the link is of no more use.
    pub(crate) fn write(&mut self, bytes: &[u8]) -> Result<(), &'static str> {
        let mut input = std::mem::take(&mut self.input);
        input.extend_from_slice(bytes);
        let (mut rest, mut mark) = (&input[..], None);
        while let Some(record) = Record::take(&mut rest)? {
            match Record::decode(record) {
                Some((Record::Profile(profile), _)) => self.describe(profile)?,
                Some((Record::Left(id), _)) => self.remove(id),
                Some((Record::Mark(version), _)) => {
                    (mark, self.expected) = (Some(version), None);
                    self.link.informed.store(true, Relaxed);
                }
                Some((Record::Backlog(id, queued), _)) => self
                    .stand_ins
                    .get(&id)
                    .iter()
                    .for_each(|stand_in| stand_in.member.backlog.store(queued, Relaxed)),
                Some((Record::Seen(version), _)) => {
                    self.link.seen.store(version, Relaxed);
                    self.federation.wake_waiting(&self.hub);
                }
                Some((Record::Parcel(parcel), commands)) => self.deliver(parcel, commands)?,
                Some((Record::Report(serial, outcome), _)) => self.link.reported(&self.hub, serial, outcome),
                None => {}
            }
        }
        mark.into_iter().for_each(|version| self.link.write(&[&Record::Seen(version).encode()]));
        input.drain(..input.len() - rest.len());
        self.input = if input.is_empty() { Vec::new() } else { input };
        Ok(())
    }

    /// Takes a turn as a client of the other hub, if there is such a one.
    fn act_for(&mut self, id: ClientId, act: impl FnOnce(&mut StandIn, &mut Turn<'_>, &Link)) -> Option<()> {
        let (stand_in, rules) = (self.stand_ins.get_mut(&id)?, self.hub.rules.load());
        let member = stand_in.member.clone();
        let mut turn = Turn::begin(&self.hub, &rules, &member);
        act(stand_in, &mut turn, &self.link);
        // Its own hub counts what it does.
        turn.traffic = Traffic::default();
        if let Some(alarm) = turn.end() {
            self.busy.insert(id);
            self.wake_at(alarm);
        }
        Some(())
    }

    fn wake_at(&mut self, moment: Instant) {
        self.alarm = Some(self.alarm.map_or(moment, |earlier| earlier.min(moment)));
    }

    fn tell_backlog(&mut self, id: ClientId) {
        let behind = self.hub.budget.behind(&self.hub.rules.load().limits);
        let queued =
            self.hub.registry.with(id, |member| member.outbox.held().cost).filter(|&queued| queued > behind);
        let told = match queued {
            Some(queued) => {
                self.wake_at(Instant::now() + LOOK_AGAIN);
                self.lagging.insert(id, queued)
            }
            None => self.lagging.remove(&id),
        };
        if told != queued {
            self.link.write(&[&Record::Backlog(id, queued.unwrap_or(0)).encode()]);
        }
    }

    fn describe(&mut self, profile: Profile) -> Result<(), &'static str> {
        let Profile { id, key, holds_since, spot, reception, groups } = profile;
        if self.federation.home_of(id) != Some(self.link.number) {
            return Err("it spoke for a client that is not its own");
        }
        self.stand_ins.entry(id).or_insert_with(|| {
            let mut peer = Peer::default();
            (peer.key, peer.spot) = (key, spot.then_some(id));
            let member = Arc::new(Member::stand_in(id, peer, self.link.clone()));
            self.hub.registry.insert(member.clone());
            self.hub.registry.list(id);
            self.link.clients.fetch_add(1, Relaxed);
            StandIn { member, holds_key: false, groups: BTreeSet::new(), pending: PendingSends::default() }
        });
        self.act_for(id, |stand_in, turn, _| {
            key.into_iter().for_each(|key| turn.member.set_key(key));
            turn.member.outbox.set_reception(reception);
            if let (Some(key), Some(since), false) = (turn.member.key(), holds_since, stand_in.holds_key) {
                turn.hub.keys.insert(key, id, Some(since));
                stand_in.holds_key = true;
            }
            stand_in.regroup(turn, groups);
        });
        Ok(())
    }

    fn remove(&mut self, id: ClientId) {
        self.act_for(id, |stand_in, turn, link| {
            turn.hub.registry.remove(id);
            link.clients.fetch_sub(1, Relaxed);
            turn.member.key().into_iter().for_each(|key| turn.hub.keys.remove(key, id));
            stand_in.pending.give_up(turn, &mut reporter(link));
            stand_in.regroup(turn, BTreeSet::new());
            asks::abandon(turn);
        });
        self.stand_ins.remove(&id);
    }

    fn deliver(&mut self, parcel: Parcel, commands: &[u8]) -> Result<(), &'static str> {
        let Parcel {
            serial,
            from,
            mut to,
            address,
            flags,
            card,
            size,
            ids,
            wait,
            skips_stalled,
            ttl,
            weight,
        } = parcel;
        let address =
            address.map(|address| address.parse()).transpose().map_err(|_| "it sent a malformed address")?;
        let mut packer = Packer::unpack(commands, weight).ok_or("it sent a malformed block")?;
        if !ids.is_empty() && to.len() > 1 {
            return Err("it sent a request or a response to several recipients");
        }
        to.retain(|&recipient| self.federation.home_of(recipient).is_none());
        let picked = to.first().copied().filter(|_| flags.has(Flags::ANY));
        let mut delivery = Delivery {
            needs: Needs { address, flags, card, size },
            requests: vec![serial],
            ids,
            wait,
            skips_stalled,
            ttl,
            to,
            ..Delivery::default()
        };
        let acted = self.act_for(from, |stand_in, turn, link| {
            let block = packer.finish(delivery.to.len(), || turn.member.account(&turn.hub.budget));
            if stand_in.pending.submit(turn, &mut delivery, block) {
                report(link, &mut delivery);
            }
            asks::expire(turn);
        });
        picked.into_iter().for_each(|member| self.tell_backlog(member));
        // A sender that is not known here has left, while its message waited at home.
        if acted.is_none() {
            let outcome = Outcome::missing(&delivery.to, Refusal::CLOSING);
            self.link.write(&[&Record::Report(serial, outcome).encode()]);
        }
        Ok(())
    }
}

fn report(link: &Link, delivery: &mut Delivery) {
    link.write(&[&Record::Report(
        delivery.requests.pop().unwrap_or(0),
        std::mem::take(&mut delivery.outcome),
    )
    .encode()]);
}

/// A report is small, so none is put off.
fn reporter(link: &Link) -> impl FnMut(&mut Delivery) -> bool {
    |delivery| {
        report(link, delivery);
        true
    }
}

impl StandIn {
    fn regroup(&mut self, turn: &mut Turn<'_>, groups: BTreeSet<Box<str>>) {
        let (hub, contact) = (turn.hub, turn.member.contact());
        self.groups.difference(&groups).for_each(|group| hub.groups.leave(turn, group, contact.id));
        groups.difference(&self.groups).for_each(|group| hub.groups.join(turn, group, contact));
        self.groups = groups;
    }
}

impl Drop for LinkEnd {
    fn drop(&mut self) {
        self.federation.detach(&self.link);
        self.set_reachable(false);
        Vec::from_iter(self.stand_ins.keys().copied()).into_iter().for_each(|id| self.remove(id));
        self.link.discard_output();
    }
}
