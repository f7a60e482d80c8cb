//! This hub's end of a link. It applies the records that the other hub sends, and gives the bytes
//! to send back.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use tokio::time::Instant;

use super::client::RemoteClient;
use super::hubs::{ExpectedHub, RemoteHubs};
use super::link::Link;
use super::record::{ForwardedBlock, Record};
use crate::hub::delivery::{DeferredDestination, DeliveryResult};
use crate::hub::queue::BlockBuilder;
use crate::hub::refusal::Refusal;
use crate::hub::session::Profile;
use crate::hub::state::{HubState, PollContext, Traffic};
use crate::protocol::ClientId;
use crate::protocol::send::Flags;

/// How often the backlog of a client that has fallen behind is checked again.
const BACKLOG_INTERVAL: Duration = Duration::from_millis(20);

/// Dropping it takes the other hub's clients out of all lists and groups.
pub(crate) struct LinkEnd {
    hubs: Arc<RemoteHubs>,
    link: Arc<Link>,
    /// The start of a record whose end has not arrived.
    input: Vec<u8>,
    /// The other hub's clients.
    clients: HashMap<ClientId, RemoteClient>,
    /// Those of them that have a timer running.
    with_timers: HashSet<ClientId>,
    /// This hub's clients that have fallen behind, with the backlog that the other hub was last told.
    reported_backlogs: HashMap<ClientId, usize>,
    next_poll: Option<Instant>,
    /// Held until the other hub's client list has arrived.
    expected: Option<ExpectedHub>,
}

impl LinkEnd {
    /// Links this hub with the one that has this number and name.
    pub(crate) fn open(hubs: Arc<RemoteHubs>, number: u16, name: String, expected: ExpectedHub) -> Self {
        let link = Arc::new(Link::new(number, name, hubs.local.budget.clone()));
        hubs.attach(&link);
        Self {
            hubs,
            link,
            input: Vec::new(),
            clients: HashMap::new(),
            with_timers: HashSet::new(),
            reported_backlogs: HashMap::new(),
            next_poll: None,
            expected: Some(expected),
        }
    }

    /// Moves up to `most` bytes for the other hub to `out`, and gives how many are left.
    pub(crate) fn read(&self, most: usize, out: &mut Vec<u8>) -> usize {
        self.link.read(most, out)
    }

    /// Returns when there may be more to [`read`](Self::read). It also runs the link's timers, and is cancel-safe.
    pub(crate) async fn changed(&mut self) {
        tokio::select! {
            biased;
            () = tokio::time::sleep_until(self.next_poll.unwrap_or_else(Instant::now)), if self.next_poll.is_some() => {}
            () = self.link.has_output.notified() => return,
        }
        self.next_poll = None;
        Vec::from_iter(self.reported_backlogs.keys().copied())
            .into_iter()
            .for_each(|id| self.report_backlog(id));
        for id in std::mem::take(&mut self.with_timers) {
            self.poll_client(id, RemoteClient::poll_timers);
        }
    }

    pub(crate) fn set_reachable(&self, reachable: bool) {
        self.link.set_reachable(reachable);
        self.hubs.resume_clients();
    }

    /// Takes the next bytes from the other hub. After an error the link must be dropped.
    pub(crate) fn write(&mut self, bytes: &[u8]) -> Result<(), &'static str> {
        let mut input = std::mem::take(&mut self.input);
        input.extend_from_slice(bytes);
        let (mut rest, mut applied) = (&input[..], None);
        while let Some(record) = Record::take(&mut rest)? {
            match Record::decode(record) {
                Some((Record::Profile(profile), _)) => self.update_client(profile.into())?,
                Some((Record::Left(id), _)) => self.remove_client(id),
                Some((Record::Version(version), _)) => {
                    (applied, self.expected) = (Some(version), None);
                    self.link.has_client_list.store(true, Relaxed);
                }
                Some((Record::Backlog(id, bytes), _)) if self.clients.contains_key(&id) => {
                    self.link.set_backlog(id, bytes)
                }
                Some((Record::Applied(version), _)) => {
                    self.link.applied.store(version, Relaxed);
                    self.hubs.resume_clients();
                }
                Some((Record::Block(forwarded), commands)) => self.deliver(forwarded, commands)?,
                Some((Record::Report(serial, result), _)) => self.link.report(serial, result),
                Some((Record::Features(features), _)) => {
                    self.link.takes_colons.store(features.colons, Relaxed)
                }
                Some((Record::Backlog(..), _)) | None => {}
            }
        }
        applied.into_iter().for_each(|version| self.link.send(&Record::Applied(version)));
        input.drain(..input.len() - rest.len());
        self.input = if input.is_empty() { Vec::new() } else { input };
        Ok(())
    }

    /// Calls `poll` with a context for one of the other hub's clients. `None` if there is no such client.
    fn poll_client(
        &mut self,
        id: ClientId,
        poll: impl FnOnce(&mut RemoteClient, &mut PollContext<'_>, &Link),
    ) -> Option<()> {
        let (client, rules) = (self.clients.get_mut(&id)?, self.hubs.local.rules.load());
        let handle = client.handle.clone();
        let mut ctx = PollContext::begin(&self.hubs.local, &rules, &handle);
        poll(client, &mut ctx, &self.link);
        // The client's own hub counts its traffic.
        ctx.traffic = Traffic::default();
        if let Some(next_poll) = ctx.end() {
            self.with_timers.insert(id);
            self.wake_at(next_poll);
        }
        Some(())
    }

    fn wake_at(&mut self, moment: Instant) {
        self.next_poll = Some(self.next_poll.map_or(moment, |earlier| earlier.min(moment)));
    }

    /// Tells the other hub if one of this hub's clients has fallen behind or caught up, so that it
    /// can pick another member of a group.
    fn report_backlog(&mut self, id: ClientId) {
        let HubState { budget, rules, directory, .. } = &*self.hubs.local;
        let threshold = budget.backlog_threshold(&rules.load().limits);
        let queued = directory
            .registry
            .with(id, |client| client.outbox.held().cost)
            .filter(|&queued| queued > threshold);
        let reported = match queued {
            Some(queued) => {
                self.wake_at(Instant::now() + BACKLOG_INTERVAL);
                self.reported_backlogs.insert(id, queued)
            }
            None => self.reported_backlogs.remove(&id),
        };
        if reported != queued {
            self.link.send(&Record::Backlog(id, queued.unwrap_or(0)));
        }
    }

    fn update_client(&mut self, profile: Profile) -> Result<(), &'static str> {
        if self.hubs.route(profile.id) != Some(self.link.number) {
            return Err("it spoke for a client that is not its own");
        }
        self.clients.entry(profile.id).or_insert_with(|| {
            self.link.clients.fetch_add(1, Relaxed);
            RemoteClient::register(&self.hubs.local.directory, &profile)
        });
        self.poll_client(profile.id, |client, ctx, _| client.update(ctx, profile));
        Ok(())
    }

    fn remove_client(&mut self, id: ClientId) {
        if self.poll_client(id, RemoteClient::unregister).is_some() {
            self.clients.remove(&id);
            self.link.clients.fetch_sub(1, Relaxed);
            self.link.set_backlog(id, 0);
        }
    }

    fn deliver(&mut self, forwarded: ForwardedBlock, commands: &[u8]) -> Result<(), &'static str> {
        let ForwardedBlock { serial, from, weight, .. } = forwarded;
        let mut delivery = forwarded.into_delivery()?;
        let mut builder = BlockBuilder::unpack(commands, weight).ok_or("it sent a malformed block")?;
        // A block is never forwarded a second time.
        delivery.to.retain(|&recipient| self.hubs.route(recipient).is_none());
        let picked = delivery.to.first().copied().filter(|_| delivery.header.flags.has(Flags::ANY));
        let polled = self.poll_client(from, |client, ctx, link| {
            let block = builder.finish(delivery.to.len(), || ctx.client.account(ctx.budget));
            client.deliver(ctx, link, &mut delivery, block);
        });
        picked.into_iter().for_each(|member| self.report_backlog(member));
        // The sender is unknown if it left while the block waited at its own hub.
        if polled.is_none() {
            self.link
                .send(&Record::Report(serial, DeliveryResult::all_refused(&delivery.to, Refusal::CLOSING)));
        }
        Ok(())
    }
}

impl Drop for LinkEnd {
    fn drop(&mut self) {
        self.hubs.detach(&self.link);
        self.set_reachable(false);
        Vec::from_iter(self.clients.keys().copied()).into_iter().for_each(|id| self.remove_client(id));
        self.link.discard_output();
    }
}
