//! The task for one other hub. It moves bytes between the link and NATS, and notices when that hub goes
//! silent.

use std::time::Duration;

use async_nats::Subject;
use futures_util::FutureExt;
use tokio::time::Instant;

use super::context::Cluster;
use super::fragments::{self, LARGEST_PACKET, Reassembler};
use super::stream::{HEADER, Received, Stream};
use super::subscription::Subscription;
use crate::hub::LinkEnd;
use crate::random::random;

/// After this much silence, senders are told that the hub cannot be reached.
const UNREACHABLE_AFTER: Duration = Duration::from_millis(2500);

/// After this much silence, the hub's clients leave all lists and groups.
const GONE_AFTER: Duration = Duration::from_secs(7);

/// A link with this much output is restarted. Messages are refused long before, so only client profiles
/// can reach it.
const LONGEST_BACKLOG: usize = 256 << 20;

/// Ends when the other hub has gone silent. Its next announcement starts another.
pub(super) async fn run(cluster: Cluster, number: u16, name: String) {
    let subject = |to, from| Subject::from(format!("{}.link.{to}.{from}", cluster.prefix));
    let Ok(incoming) = Subscription::new(&cluster.nats, subject(cluster.number, number)).await else {
        return;
    };
    let mut task = LinkTask {
        outgoing: subject(number, cluster.number),
        incoming,
        title: format!("hub {number} ({name})"),
        cluster,
        number,
        name,
    };
    while let Err(why) = task.session().await {
        tracing::warn!(hub_number = number, "the link to {} starts again: {why}", task.title);
    }
}

struct LinkTask {
    cluster: Cluster,
    number: u16,
    name: String,
    title: String,
    incoming: Subscription,
    outgoing: Subject,
}

impl LinkTask {
    async fn session(&mut self) -> Result<(), &'static str> {
        let (hub_number, title) = (self.number, &self.title);
        let mut stream = Stream::new(u64::from_ne_bytes(random()), Instant::now());
        let (mut link, mut reachable, mut ticks) =
            (None::<LinkEnd>, true, tokio::time::interval(Duration::from_millis(100)));
        let (mut expected, mut reassembler) = (Some(self.cluster.hubs.expect_hub()), Reassembler::default());
        ticks.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
        loop {
            let first = tokio::select! {
                packet = self.incoming.next() => if packet.is_some() { packet } else { return Ok(()) },
                Some(()) = async { link.as_mut()?.changed().await; Some(()) } => None,
                _ = ticks.tick() => None,
            };
            let now = Instant::now();
            // Takes all the packets that have arrived, so that one acknowledgement covers many.
            for packet in first
                .into_iter()
                .chain(std::iter::from_fn(|| self.incoming.next().now_or_never().flatten()))
                .take(64)
                .filter_map(|payload| reassembler.receive(payload))
            {
                match stream.receive(&packet, now) {
                    Received::Data(data) => {
                        if let Some(expected) = expected.take() {
                            link = Some(LinkEnd::open(
                                self.cluster.hubs.clone(),
                                hub_number,
                                self.name.clone(),
                                expected,
                            ));
                            tracing::info!(hub_number, "linked with {title}");
                        }
                        link.iter_mut().try_for_each(|link| link.write(data))?;
                    }
                    Received::Reset => return Err("it has started afresh"),
                    Received::Nothing => {}
                }
            }

            self.incoming.renew_if_silent(&self.cluster.nats, now).await;
            let largest = self.cluster.nats.client.max_payload().min(LARGEST_PACKET);
            let silence = stream.silence(now);
            if silence >= GONE_AFTER {
                tracing::warn!(
                    hub_number,
                    "{title} has been silent for {GONE_AFTER:?}, and its clients count as gone"
                );
                return Ok(());
            }
            if let Some(link) = &link {
                if std::mem::replace(&mut reachable, silence < UNREACHABLE_AFTER) != reachable {
                    link.set_reachable(reachable);
                    if reachable {
                        tracing::info!(hub_number, "{title} can be reached again")
                    } else {
                        tracing::warn!(hub_number, "{title} cannot be reached")
                    }
                }
                fill(&mut stream, link, largest.saturating_sub(HEADER), now)?;
            }
            while let Some(packet) = stream.transmit(now) {
                for payload in fragments::split(packet, largest) {
                    self.cluster.nats.publish(&self.outgoing, payload).await;
                }
            }
        }
    }
}

/// Queues as much of the link's output as the window takes, up to `size` bytes to a packet.
fn fill(stream: &mut Stream, link: &LinkEnd, size: usize, now: Instant) -> Result<(), &'static str> {
    loop {
        let mut data = Vec::new();
        if link.read(stream.room(now).min(size), &mut data) > LONGEST_BACKLOG {
            return Err("it has fallen too far behind");
        }
        if data.is_empty() {
            return Ok(());
        }
        stream.queue(data.into(), now);
    }
}
