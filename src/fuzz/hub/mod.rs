//! One hub, or two that are linked, under any commands, stalls, cuts and changes of rules.
//!
//! Every send gets one receipt. A message comes from the client that sent it, once and in order, and
//! to as many as its receipt says. Every account of memory is within its bound after each step, and
//! the hubs drain once their clients read. When all have left, the hubs hold nothing.

mod connection;
mod step;
mod tally;

use std::time::Duration;

use arbitrary::Unstructured;
use tokio::task::JoinHandle;

use super::{on_virtual_clock, settle};
use crate::hub::{Access, Connectivity, Hub, Limits, LinkEnd};
use crate::protocol::ClientId;
use connection::Connection;
#[cfg(test)]
pub(super) use step::Recipient;
pub(super) use step::{Few, Step};
use tally::Tally;

const MOST_STEPS: usize = 100;
const MOST_EXTRAS: usize = 48;

pub fn check(input: &[u8]) {
    let Some((&linked, input)) = input.split_first() else { return };
    on_virtual_clock(async {
        let mut world = World::new(1 + u16::from(linked & 1));
        let link = (linked & 1 == 1).then(|| world.link());
        for step in steps(input) {
            world.take(step).await;
            world.check_bounds();
        }
        world.drain().await;
        world.wind_down().await.balance();
        link.iter().for_each(JoinHandle::abort);
        world.end().await;
    });
}

pub(super) fn steps<'a, T: arbitrary::Arbitrary<'a>>(input: &'a [u8]) -> impl Iterator<Item = T> {
    let mut input = Unstructured::new(input);
    std::iter::from_fn(move || (!input.is_empty()).then(|| input.arbitrary().ok())?).take(MOST_STEPS)
}

/// Four clients, spread over the hubs.
pub(super) struct World {
    hubs: Vec<Hub>,
    /// The four that steps name, and then those of crowds and idlers.
    connections: Vec<Connection>,
    /// The largest that each account's bound has been.
    bounds: Vec<usize>,
    tally: Tally,
}

impl World {
    pub(super) fn new(count: u16) -> Self {
        let hubs = Vec::from_iter((1..=count).map(|number| {
            Hub::numbered(&format!("h{number}"), Some(number), step::limits(0), Access::default())
        }));
        hubs.iter().for_each(|hub| hub.remote().unwrap().set_connectivity(Connectivity::Connected));
        let connections = Vec::from_iter(
            (0..4).map(|connection| Connection::new(&hubs[connection % hubs.len()], None, false)),
        );
        let bounds = hubs[0].memory().map(|memory| memory.bound).into();
        Self { hubs, connections, bounds, tally: Tally::default() }
    }

    /// Frames need then only be whole.
    pub(super) fn allow_forgery(&mut self) {
        self.tally.suspended = true;
    }

    pub(super) fn id(&self, connection: Few) -> ClientId {
        self.connections[connection.of(4)].id
    }

    /// The end, at this hub, of a link to the hub with that number.
    pub(super) fn link_end(&self, hub: usize, number: u16) -> LinkEnd {
        let hub = &self.hubs[hub];
        let hubs = hub.remote().unwrap();
        LinkEnd::open(hubs.clone(), number, format!("h{number}"), hubs.expect_hub())
    }

    fn link(&self) -> JoinHandle<()> {
        let (mut one, mut two) = (self.link_end(0, 2), self.link_end(1, 1));
        let carry = |from: &LinkEnd, to: &mut LinkEnd| {
            let mut bytes = Vec::new();
            from.read(usize::MAX, &mut bytes);
            to.write(&bytes).unwrap();
        };
        tokio::spawn(async move {
            loop {
                tokio::select! {
                    biased;
                    () = one.changed() => carry(&one, &mut two),
                    () = two.changed() => carry(&two, &mut one),
                }
            }
        })
    }

    pub(super) async fn take(&mut self, step: Step<'_>) {
        match step {
            Step::Connect { connection, key, json } => {
                let hub = &self.hubs[connection.of(4) % self.hubs.len()];
                let left = std::mem::replace(
                    &mut self.connections[connection.of(4)],
                    Connection::new(hub, key, json),
                );
                self.tally.cut(left.id);
            }
            Step::Say(connection, command) => {
                let ids = self.ids();
                self.connections[connection.of(4)].say(&command, &ids, &mut self.tally);
            }
            Step::Crowd { to, senders, size } => {
                let (to, size) = (connection::address(to, &self.ids()), size.among(&[9000, 30_000]));
                for connection in self.add_connections(senders.among(&[3, 24])) {
                    self.connections[connection].send_and_wait(&to, size, &mut self.tally);
                }
                self.run().await;
            }
            Step::Idlers { group, members } => {
                self.add_connections(members.among(&[1, 12]))
                    .for_each(|connection| self.connections[connection].idle_in(group.group()));
                self.run().await;
            }
            Step::Stall(connection, stalled) => self.connections[connection.of(4)].stalled = stalled,
            Step::Leave(connection) => self.connections[connection.of(4)].leaving = true,
            Step::Kick(connection) => _ = self.hubs.iter().any(|hub| hub.kick(self.id(connection))),
            Step::Reconfigure(limits, access) => {
                self.hubs.iter().for_each(|hub| hub.reconfigure(step::limits(limits), step::access(access)));
            }
            Step::Wait(tenths) => {
                tokio::time::sleep(Duration::from_millis(100 * u64::from(tenths % 32))).await
            }
            Step::Exchange => _ = self.exchange().await,
        }
    }

    fn ids(&self) -> [ClientId; 4] {
        std::array::from_fn(|connection| self.connections[connection].id)
    }

    fn add_connections(&mut self, count: usize) -> std::ops::Range<usize> {
        let added = self.connections.len()..MOST_EXTRAS.min(self.connections.len() + count);
        self.connections.extend(
            added
                .clone()
                .map(|connection| Connection::new(&self.hubs[connection % self.hubs.len()], None, false)),
        );
        added
    }

    fn check_bounds(&mut self) {
        for (index, hub) in self.hubs.iter().enumerate() {
            // One that has been denied is no client any more, but keeps its allowance while it awaits its last receipts.
            let own = self.connections.iter().skip(index).step_by(self.hubs.len());
            let open = own.filter(|connection| connection.is_served()).count();
            let connections = hub.stats().clients.max(open) + self.connections.len() * (self.hubs.len() - 1);
            for (memory, bound) in hub.memory().into_iter().zip(&mut self.bounds) {
                // What was taken under earlier limits is kept.
                *bound = memory.bound.max(*bound);
                let most = *bound + connections * memory.allowance;
                assert!(memory.used <= most, "{} holds {} bytes of {most}", memory.account, memory.used);
            }
        }
    }

    /// Exchanges until no byte moves.
    async fn run(&mut self) {
        while self.exchange().await {
            self.check_bounds();
        }
    }

    /// Everyone reads and gives credit, and soon nothing is queued or waits.
    async fn drain(&mut self) {
        // Stray bytes may have left a client's acknowledgements inside another frame.
        if self.tally.trusts_all() {
            self.connections.iter_mut().for_each(Connection::resume);
            for tenths in 0.. {
                self.run().await;
                let held: usize = self.hubs.iter().map(|hub| hub.stats().queued_bytes).sum();
                if held == 0 {
                    break;
                }
                // Sooner than silent clients are given up, which would empty the hub too.
                assert!(tenths < 55, "{held} bytes are still held");
                tokio::time::sleep(Duration::from_millis(100)).await;
            }
        }
    }

    /// Has every connection write and read what it can, and says whether any byte moved.
    pub(super) async fn exchange(&mut self) -> bool {
        let moved = Vec::from_iter(
            self.connections.iter_mut().map(|connection| connection.exchange(&mut self.tally)),
        );
        settle().await;
        moved.contains(&true)
    }

    /// Everyone says what is left, leaves, and reads to the end.
    pub(super) async fn wind_down(&mut self) -> &Tally {
        self.connections
            .iter_mut()
            .for_each(|connection| (connection.stalled, connection.leaving) = (false, true));
        for _ in 0..1000 {
            while self.exchange().await {}
            if self.connections.iter().all(Connection::has_ended) {
                for connection in &mut self.connections {
                    if !connection.left_cleanly().await {
                        self.tally.cut(connection.id);
                    }
                }
                return &self.tally;
            }
            tokio::time::sleep(Duration::from_millis(100)).await;
        }
        panic!("a connection never ended");
    }

    pub(super) async fn end(self) {
        for hub in &self.hubs {
            tokio::time::timeout(Limits::default().drain_timeout, hub.shutdown()).await.unwrap();
        }
        settle().await;
        assert!(self.hubs.iter().all(Hub::holds_nothing));
    }
}
