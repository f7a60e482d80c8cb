//! The senders and recipients of a benchmark. A payload starts with its sequence number and the
//! time at which it was sent.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::rc::Rc;
use std::time::{Duration, Instant};

use foldhash::HashMap;
use hdrhistogram::Histogram;
use tokio::sync::{Notify, mpsc};
use tokio::task::{JoinSet, LocalSet};

use super::options::{Mode, Options};
use crate::cli::connection::{ConnectionOptions, Servers};
use crate::cli::failure::Failure;
use crate::client::{PendingReceipt, Sender};
use crate::random::random;
use crate::{Address, Client, ClientId, Error, ErrorKind, Inbox, Key};

const TICK: Duration = Duration::from_millis(100);

/// What has not arrived after this long with no progress counts as lost.
const DRAIN_TIMEOUT: Duration = Duration::from_secs(10);

/// A hub lets a client await no more responses than this.
const MOST_REQUESTS: u32 = 4096;

pub(super) struct Totals {
    pub(super) elapsed: Duration,
    pub(super) sent: u64,
    pub(super) delivered: u64,
    pub(super) disordered: u64,
    pub(super) refused: BTreeMap<String, u64>,
    /// Nanoseconds from send to delivery.
    pub(super) latency: Histogram<u64>,
}

/// One sender's copies that are neither delivered nor refused.
#[derive(Default)]
struct Flow {
    under_way: std::cell::Cell<u64>,
    settled: Notify,
}

impl Flow {
    fn settle(&self, copies: u64) {
        self.under_way.update(|under_way| under_way.saturating_sub(copies));
        self.settled.notify_one();
    }

    async fn until_at_most(&self, copies: u64) {
        while self.under_way.get() > copies {
            self.settled.notified().await;
        }
    }
}

struct Shared {
    start: Instant,
    flows: HashMap<ClientId, Flow>,
    totals: RefCell<Totals>,
}

pub(super) struct Load {
    senders: Vec<Client>,
    recipients: Vec<(Client, Inbox)>,
    /// Where messages go, unless they are relays.
    addresses: Vec<Address>,
}

impl Load {
    pub(super) async fn connect(hub: &ConnectionOptions, options: &Options) -> Result<Self, Error> {
        let mut load = Self { senders: Vec::new(), recipients: Vec::new(), addresses: Vec::new() };
        let group = format!("bench-{:04x}", u16::from_ne_bytes(random()));
        for _ in 0..options.recipients {
            let builder = hub.builder().reconnect(false);
            let builder = if options.mode == Mode::Sealed && !hub.has_key() {
                builder.key(&Key::generate())
            } else {
                builder
            };
            let client = builder
                .connect(&options.recipients_at.as_ref().map_or_else(|| hub.servers(), Servers::urls))
                .await?;
            // Recipients that share a key differ by endpoint.
            let endpoint =
                if options.mode == Mode::Sealed { load.recipients.len().to_string() } else { String::new() };
            let inbox = if options.mode == Mode::Request {
                client.serve("").await?
            } else {
                client.inbox_at(&endpoint).await?
            };
            match options.mode {
                Mode::Relay => {}
                Mode::Group => client.join(&group).await?,
                Mode::Direct | Mode::Request => load.addresses.push(client.id().into()),
                Mode::Sealed => load.addresses.push(client.address().at(&endpoint)?),
            }
            load.recipients.push((client, inbox));
        }
        if options.mode == Mode::Group {
            load.addresses.push(format!("g.{group}").parse()?);
        }
        for _ in 0..options.senders {
            load.senders.push(hub.connect().await?);
        }
        Ok(load)
    }

    /// Sends for the set time, and then waits for what is under way.
    pub(super) async fn run(
        self,
        options: &Options,
        progress: impl Fn(Duration, u64),
    ) -> Result<Totals, Failure> {
        let latency = Histogram::new_with_max(3_600_000_000_000, 3)
            .map_err(|error| Failure::Other(error.to_string()))?;
        let totals = Totals {
            elapsed: Duration::ZERO,
            sent: 0,
            delivered: 0,
            disordered: 0,
            refused: BTreeMap::new(),
            latency,
        };
        let flows = self.senders.iter().map(|sender| (sender.id(), Flow::default())).collect();
        let shared = Rc::new(Shared { start: Instant::now(), flows, totals: RefCell::new(totals) });
        let to: Rc<[ClientId]> = self.recipients.iter().map(|(client, _)| client.id()).collect();

        let (tasks, mut senders, mut recipients) = (LocalSet::new(), JoinSet::new(), JoinSet::new());
        for (_, inbox) in self.recipients {
            match options.mode {
                Mode::Request => recipients.spawn_local_on(echo(inbox), &tasks),
                _ => recipients.spawn_local_on(receive(inbox, shared.clone()), &tasks),
            };
        }
        let mut responders = self.addresses.iter().cycle();
        for client in self.senders {
            if options.mode == Mode::Request {
                for to in responders.by_ref().take(options.window.min(MOST_REQUESTS) as usize) {
                    senders.spawn_local_on(
                        call(client.to(to), options.size as usize, options.duration, shared.clone()),
                        &tasks,
                    );
                }
                continue;
            }
            let plan = (options.size as usize, options.window.into(), options.duration);
            let posts = self.addresses.iter().map(|address| client.to(address)).collect();
            senders.spawn_local_on(send(client, to.clone(), posts, plan, shared.clone()), &tasks);
        }

        let watched = tasks.run_until(async {
            let (mut ticks, mut last) = (tokio::time::interval(TICK), (0, Instant::now()));
            while last.1.elapsed() < DRAIN_TIMEOUT {
                let ended = tokio::select! {
                    ended = senders.join_next() => ended,
                    ended = recipients.join_next() => ended,
                    _ = ticks.tick() => Some(Ok(Ok(()))),
                };
                let Some(ended) = ended else { break };
                ended.map_err(|error| Failure::Other(error.to_string()))??;
                let totals = shared.totals.borrow();
                progress(shared.start.elapsed(), totals.delivered);
                if totals.sent + totals.delivered > last.0 {
                    last = (totals.sent + totals.delivered, Instant::now());
                }
            }
            Ok::<_, Failure>(shared.start.elapsed())
        });
        let elapsed = watched.await?;
        drop((senders, recipients, tasks));
        let shared =
            Rc::into_inner(shared).ok_or_else(|| Failure::Other("the benchmark did not stop".into()))?;
        Ok(Totals { elapsed, ..shared.totals.into_inner() })
    }
}

async fn send(
    client: Client,
    to: Rc<[ClientId]>,
    posts: Vec<Sender>,
    (size, window, duration): (usize, u64, Duration),
    shared: Rc<Shared>,
) -> Result<(), Error> {
    let (flow, copies) = (&shared.flows[&client.id()], to.len() as u64);
    let (started, mut receipts) = mpsc::unbounded_channel::<PendingReceipt>();
    let sending = async {
        let started = started;
        let mut payload = vec![b'x'; size];
        for sequence in 1_u64.. {
            if flow.under_way.get() >= window * copies {
                // Half a window at a time, so that writes stay large.
                flow.until_at_most(window / 2 * copies).await;
            }
            let elapsed = shared.start.elapsed();
            if elapsed >= duration {
                break;
            }
            payload[..8].copy_from_slice(&sequence.to_be_bytes());
            payload[8..16].copy_from_slice(&(elapsed.as_nanos() as u64).to_be_bytes());
            flow.under_way.update(|under_way| under_way + copies);
            shared.totals.borrow_mut().sent += 1;
            if posts.is_empty() {
                let _the_other_half_has_failed = started.send(client.start_relay(&to, &payload).await?);
            }
            for post in &posts {
                let _the_other_half_has_failed = started.send(post.start(&payload).await?);
            }
        }
        flow.until_at_most(0).await;
        Ok(())
    };
    let checking = async {
        while let Some(receipt) = receipts.recv().await {
            let refused = |status: crate::Status| {
                *shared.totals.borrow_mut().refused.entry(status.to_string()).or_default() += 1;
                flow.settle(1);
            };
            match receipt.await {
                Ok(receipt) => receipt.failures().for_each(|(_, status)| refused(status)),
                Err(error) if error.kind() == ErrorKind::Refused(crate::Status::NO_BUFFER) => {
                    refused(crate::Status::NO_BUFFER)
                }
                Err(error) => return Err(error),
            }
        }
        Ok(())
    };
    tokio::try_join!(sending, checking).map(|((), ())| ())
}

async fn receive(mut inbox: Inbox, shared: Rc<Shared>) -> Result<(), Error> {
    let mut latest = HashMap::default();
    loop {
        let first = inbox.recv().await?;
        let (now, mut totals) = (shared.start.elapsed().as_nanos() as u64, shared.totals.borrow_mut());
        for message in [first].into_iter().chain(std::iter::from_fn(|| inbox.try_recv())) {
            // Anybody on the hub can send here; only the benchmark's own messages count.
            let (Some(flow), [sequence, sent, ..]) =
                (shared.flows.get(&message.sender().id), message.payload().as_chunks().0)
            else {
                continue;
            };
            let sequence = u64::from_be_bytes(*sequence);
            totals.disordered += u64::from(latest.insert(message.sender().id, sequence) >= Some(sequence));
            totals.delivered += 1;
            totals.latency.saturating_record(now.saturating_sub(u64::from_be_bytes(*sent)));
            flow.settle(1);
        }
    }
}

/// Makes one request after another.
async fn call(to: Sender, size: usize, duration: Duration, shared: Rc<Shared>) -> Result<(), Error> {
    let (payload, mut start) = (vec![b'x'; size], Instant::now());
    while start < shared.start + duration {
        shared.totals.borrow_mut().sent += 1;
        let reply = to.request(&payload).await;
        let (mut totals, last) = (shared.totals.borrow_mut(), std::mem::replace(&mut start, Instant::now()));
        match reply {
            Err(error) if error.kind() == ErrorKind::Refused(crate::Status::NO_BUFFER) => {
                *totals.refused.entry(crate::Status::NO_BUFFER.to_string()).or_default() += 1;
            }
            reply => {
                reply?;
                totals.delivered += 1;
                totals.latency.saturating_record((start - last).as_nanos() as u64);
            }
        }
    }
    Ok(())
}

async fn echo(mut inbox: Inbox) -> Result<(), Error> {
    loop {
        let request = inbox.recv().await?;
        if request.time_to_reply().is_some() {
            let _the_caller_counts_the_reply = request.start_reply(request.payload()).await?;
        }
    }
}
