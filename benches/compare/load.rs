//! The load. Recipients count a marker at the end of each payload, so they cost the same whatever
//! the protocol. A sender waits for every copy, so a lost message fails the run.

use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use memchr::memmem::Finder;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWriteExt, WriteHalf};
use tokio::sync::Semaphore;
use tokio::task::JoinSet;

use crate::dialects::{ID_PLACEHOLDER, Role};
use crate::hubs::{Server, Stream};

const DURATION: Duration = Duration::from_secs(2);
const IDLE_CONNECTIONS: usize = 5000;
/// Kept messages in one write, with two writes under way.
const KEPT_BURST: usize = 128;
const MARKER: &[u8; 8] = b"<<END!>>";

#[derive(Clone, Copy)]
pub struct Shape {
    pub senders: usize,
    pub fan_out: usize,
    pub size: usize,
    /// Messages in one write, with two writes under way. 0 is one message, awaited before the next.
    pub burst: usize,
}

/// One sender and its recipients.
struct Channel {
    writer: WriteHalf<Stream>,
    burst: Vec<u8>,
    /// Where in the burst each message has its own id, and the last id that was given.
    ids: (Vec<usize>, u128),
    /// Deliveries that a burst should cause.
    copies: u32,
    /// Gains a permit for each delivery.
    arrived: Arc<Semaphore>,
    _readers: JoinSet<io::Result<()>>,
}

impl Channel {
    async fn open(server: &Server, number: usize, shape: Shape) -> io::Result<Self> {
        let (arrived, mut readers, mut ids) = (Arc::new(Semaphore::new(0)), JoinSet::new(), Vec::new());
        for _ in 0..shape.fan_out {
            let (stream, id) = server.join(Role::Recipient(number)).await?;
            readers.spawn(count(stream, MARKER, arrived.clone()));
            ids.push(id);
        }
        let (mut receipts, writer) = tokio::io::split(server.join(Role::Sender).await?.0);
        readers.spawn(async move { tokio::io::copy(&mut receipts, &mut tokio::io::sink()).await.map(drop) });

        let messages = shape.burst.max(1);
        let burst = server.kind.publish(number, &ids, &payload(shape.size)).repeat(messages);
        let copies = (messages * shape.fan_out) as u32;
        Ok(Self { writer, burst, ids: Default::default(), copies, arrived, _readers: readers })
    }

    /// A caller with a worker of its own. Each reply counts as a delivery.
    async fn open_for_calls(server: &Server, number: usize) -> io::Result<Self> {
        let (near, far) = (2 * number, 2 * number + 1);
        let ((caller, caller_id), (worker, worker_id)) =
            (server.join(Role::Peer(near)).await?, server.join(Role::Peer(far)).await?);
        let [request, reply] = server.kind.call((near, caller_id), (far, worker_id), &payload(128));
        let ((replies, writer), arrived, mut readers) =
            (tokio::io::split(caller), Arc::new(Semaphore::new(0)), JoinSet::new());
        readers.spawn(count(replies, MARKER, arrived.clone()));
        readers.spawn(answer(worker, reply));
        Ok(Self { writer, burst: request, ids: Default::default(), copies: 1, arrived, _readers: readers })
    }

    /// A sender of kept messages. Each receipt for success counts as a delivery.
    async fn open_for_keeping(server: &Server) -> io::Result<Self> {
        let (message, success) = server.kind.keep(&server.make_store().await?, &payload(128));
        let (receipts, writer) = tokio::io::split(server.join(Role::Peer(0)).await?.0);
        let (burst, arrived, mut readers) =
            (message.repeat(KEPT_BURST), Arc::new(Semaphore::new(0)), JoinSet::new());
        readers.spawn(count(receipts, success, arrived.clone()));
        let ids = (memchr::memmem::find_iter(&burst, ID_PLACEHOLDER).collect(), 0);
        Ok(Self { writer, burst, ids, copies: KEPT_BURST as u32, arrived, _readers: readers })
    }

    async fn send(&mut self) -> io::Result<()> {
        for &start in &self.ids.0 {
            self.ids.1 += 1;
            self.burst[start..][..ID_PLACEHOLDER.len()].copy_from_slice(&self.ids.1.to_be_bytes());
        }
        self.writer.write_all(&self.burst).await?;
        self.writer.flush().await
    }

    async fn await_burst(&self) -> io::Result<()> {
        let copies =
            tokio::time::timeout(Duration::from_secs(10), self.arrived.acquire_many(self.copies)).await;
        copies
            .map_err(|_| io::Error::other("messages were lost"))?
            .map(|copies| copies.forget())
            .map_err(io::Error::other)
    }

    /// Gives how many deliveries there were.
    async fn run(&mut self, overlap: bool, end: Instant) -> io::Result<u64> {
        let mut bursts = 0;
        while Instant::now() < end {
            self.send().await?;
            bursts += 1;
            if bursts > u64::from(overlap) {
                self.await_burst().await?;
            }
        }
        if overlap && bursts > 0 {
            self.await_burst().await?;
        }
        Ok(bursts * u64::from(self.copies))
    }
}

fn payload(size: usize) -> Vec<u8> {
    [&vec![b'.'; size - MARKER.len()][..], MARKER].concat()
}

/// Counts the markers in `input`, and leaves only what may be the start of another.
fn take_markers(marker: &Finder<'_>, input: &mut Vec<u8>) -> usize {
    let found = marker.find_iter(input).count();
    input.drain(..input.len().saturating_sub(marker.needle().len() - 1));
    found
}

async fn count(mut stream: impl AsyncRead + Unpin, marker: &[u8], arrived: Arc<Semaphore>) -> io::Result<()> {
    let (marker, mut input) = (Finder::new(marker), Vec::with_capacity(32 << 10));
    while stream.read_buf(&mut input).await? > 0 {
        arrived.add_permits(take_markers(&marker, &mut input));
    }
    Ok(())
}

async fn answer(mut stream: Stream, reply: Vec<u8>) -> io::Result<()> {
    let (marker, mut input) = (Finder::new(MARKER), Vec::with_capacity(4 << 10));
    while stream.read_buf(&mut input).await? > 0 {
        for _ in 0..take_markers(&marker, &mut input) {
            stream.write_all(&reply).await?;
            stream.flush().await?;
        }
    }
    Ok(())
}

pub async fn per_cpu_second(server: &Server, shape: Shape) -> io::Result<f64> {
    let mut channels = Vec::new();
    for number in 0..shape.senders {
        channels.push(Channel::open(server, number, shape).await?);
    }
    run_all(server, channels, shape.burst > 0).await
}

pub async fn calls_per_cpu_second(server: &Server, callers: usize) -> io::Result<f64> {
    let mut channels = Vec::new();
    for number in 0..callers {
        channels.push(Channel::open_for_calls(server, number).await?);
    }
    run_all(server, channels, false).await
}

/// This is by the clock, since waiting for the disk takes no processor time.
pub async fn kept_per_second(server: &Server) -> io::Result<f64> {
    let (mut channel, start) = (Channel::open_for_keeping(server).await?, Instant::now());
    Ok(channel.run(true, start + DURATION).await? as f64 / start.elapsed().as_secs_f64())
}

/// Gives the deliveries for each second of the server's processor time.
async fn run_all(server: &Server, channels: Vec<Channel>, overlap: bool) -> io::Result<f64> {
    let (before, end, mut running) = (server.cpu_time()?, Instant::now() + DURATION, JoinSet::new());
    for mut channel in channels {
        // The channel stays open, so that closing it is not measured.
        running.spawn(async move { (channel.run(overlap, end).await, channel) });
    }
    let (deliveries, _open): (Vec<_>, Vec<_>) = running.join_all().await.into_iter().unzip();
    let used = server.cpu_time()?.saturating_sub(before);
    Ok(deliveries.into_iter().sum::<io::Result<u64>>()? as f64 / used.as_secs_f64())
}

pub async fn median_latency(server: &Server) -> io::Result<Duration> {
    let mut channel = Channel::open(server, 0, Shape { senders: 1, fan_out: 1, size: 128, burst: 0 }).await?;
    let (end, mut trips) = (Instant::now() + DURATION, Vec::new());
    while trips.is_empty() || Instant::now() < end {
        let start = Instant::now();
        channel.send().await?;
        channel.await_burst().await?;
        trips.push(start.elapsed());
    }
    trips.sort();
    Ok(trips[trips.len() / 2])
}

pub async fn idle_kibibytes(server: &Server) -> io::Result<f64> {
    let (before, mut held) = (server.resident_kibibytes()?, Vec::new());
    for number in 0..IDLE_CONNECTIONS {
        held.push(server.join(Role::Recipient(number)).await?);
    }
    Ok(server.resident_kibibytes()?.saturating_sub(before) as f64 / held.len() as f64)
}
