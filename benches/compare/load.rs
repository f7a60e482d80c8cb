//! The load. Recipients count a marker at the end of each payload, so they cost the same whatever
//! the protocol. A sender waits for every copy, so a lost message fails the run.

use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use memchr::memmem::Finder;
use tokio::io::{AsyncReadExt, AsyncWriteExt, WriteHalf};
use tokio::sync::Semaphore;
use tokio::task::JoinSet;

use crate::hubs::{Server, Stream};

const DURATION: Duration = Duration::from_secs(2);
const IDLE_CONNECTIONS: usize = 5000;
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
            let (stream, id) = server.join(Some(number)).await?;
            readers.spawn(count(stream, arrived.clone()));
            ids.push(id);
        }
        let (mut receipts, writer) = tokio::io::split(server.join(None).await?.0);
        readers.spawn(async move { tokio::io::copy(&mut receipts, &mut tokio::io::sink()).await.map(drop) });

        let payload = [&vec![b'.'; shape.size - MARKER.len()][..], MARKER].concat();
        let messages = shape.burst.max(1);
        let burst = server.kind.publish(number, &ids, &payload).repeat(messages);
        Ok(Self { writer, burst, copies: (messages * shape.fan_out) as u32, arrived, _readers: readers })
    }

    async fn send(&mut self) -> io::Result<()> {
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

async fn count(mut stream: Stream, arrived: Arc<Semaphore>) -> io::Result<()> {
    let (marker, mut input) = (Finder::new(MARKER), Vec::with_capacity(32 << 10));
    while stream.read_buf(&mut input).await? > 0 {
        arrived.add_permits(marker.find_iter(&input).count());
        // What is kept may be the start of a marker, and is too short to be a whole one.
        input.drain(..input.len().saturating_sub(MARKER.len() - 1));
    }
    Ok(())
}

pub async fn per_cpu_second(server: &Server, shape: Shape) -> io::Result<f64> {
    let mut channels = Vec::new();
    for number in 0..shape.senders {
        channels.push(Channel::open(server, number, shape).await?);
    }
    let (before, end, mut running) = (server.cpu_time()?, Instant::now() + DURATION, JoinSet::new());
    for mut channel in channels {
        // The channel stays open, so that closing it is not measured.
        running.spawn(async move { (channel.run(shape.burst > 0, end).await, channel) });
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
        held.push(server.join(Some(number)).await?);
    }
    Ok(server.resident_kibibytes()?.saturating_sub(before) as f64 / held.len() as f64)
}
