//! Measures mailboxes on a real `bhd`, through the library: `cargo bench --bench mail [-- backlog|scale|latency]`.
//! It needs Linux, and 2 GiB free in the folder for temporary files.

#[path = "../tests/support/mod.rs"]
#[allow(dead_code, unused_imports, reason = "this uses a part of it")]
mod support;

use std::collections::VecDeque;
use std::fs;
use std::time::{Duration, Instant};

use bhub::client::Sender;
use bhub::{Address, Key};
use support::{Daemon, GENERATED};

const SETTINGS: &str =
    "[limits]\nmessages_per_second = 0\n[mailbox]\ndir = \"mail\"\nsize = \"4 GiB\"\ntotal_size = \"8 GiB\"";
const PAYLOAD: [u8; 128] = [7; 128];
/// The most messages that await their receipts.
const WINDOW: usize = 4096;

#[tokio::main(flavor = "current_thread")]
async fn main() {
    let chosen = Vec::from_iter(std::env::args().skip(1).filter(|word| word != "--bench"));
    let is_chosen = |name: &str| chosen.is_empty() || chosen.iter().any(|word| word == name);
    if is_chosen("backlog") {
        backlog(false).await;
        backlog(true).await;
    }
    if is_chosen("latency") {
        latency().await;
    }
    if is_chosen("scale") {
        scale().await;
    }
}

async fn start() -> Daemon {
    Daemon::start(&format!("{GENERATED}{SETTINGS}")).await
}

async fn make_mailbox(hub: &Daemon, key: &Key) -> Address {
    let owner = hub.keyed(key).await;
    drop(owner.mailbox().await.unwrap());
    owner.close().await;
    key.id().into()
}

/// Sends `count` messages to the senders' addresses in turn, and gives how many it sent a second.
async fn fill(senders: &[Sender], count: usize) -> f64 {
    let (start, mut receipts) = (Instant::now(), VecDeque::new());
    for sender in senders.iter().cycle().take(count) {
        receipts.push_back(sender.start(PAYLOAD).await.unwrap());
        if receipts.len() == WINDOW {
            receipts.pop_front().unwrap().await.unwrap();
        }
    }
    for receipt in receipts {
        receipt.await.unwrap();
    }
    count as f64 / start.elapsed().as_secs_f64()
}

async fn backlog(sealed: bool) {
    const COUNT: usize = 1_000_000;
    let (hub, key) = (start().await, Key::generate());
    let sender = hub.keyed(&Key::generate()).await.to(&make_mailbox(&hub, &key).await).keep();
    let written = fill(&[if sealed { sender } else { sender.clear() }], COUNT).await;
    let (owner, start) = (hub.keyed(&key).await, Instant::now());
    let mut inbox = owner.mailbox().await.unwrap();
    for _ in 0..COUNT {
        inbox.recv().await.unwrap().done();
    }
    owner.flush_marks().await.unwrap();
    let read = COUNT as f64 / start.elapsed().as_secs_f64();
    assert_eq!(hub.status().await["mail"]["messages"], 0);
    let kind = if sealed { "sealed" } else { "clear" };
    println!(
        "{COUNT} {kind} messages: {written:.0} a second kept, {read:.0} a second read and marked as done"
    );
}

/// The time from one client to another, with and without a third that keeps messages as fast as it can.
async fn latency() {
    let hub = start().await;
    let to = make_mailbox(&hub, &Key::generate()).await;
    let ((sender, _), (recipient, mut inbox)) = (hub.client().await, hub.client().await);
    let sender = sender.to(&recipient.address());
    for is_loaded in [false, true, false, true] {
        let (builder, address, to) = (hub.builder(), hub.address(), to.clone());
        let load = std::thread::spawn(move || {
            tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap().block_on(async {
                if !is_loaded {
                    tokio::time::sleep(Duration::from_secs(3)).await;
                    return 0.0;
                }
                fill(&[builder.connect(&address).await.unwrap().to(&to).keep().clear()], 1_000_000).await
            })
        });
        let mut times = Vec::new();
        while !load.is_finished() {
            let start = Instant::now();
            let receipt = sender.start(PAYLOAD).await.unwrap();
            inbox.recv().await.unwrap();
            times.push(start.elapsed().as_micros());
            receipt.await.unwrap();
            tokio::time::sleep(Duration::from_millis(1)).await;
        }
        times.sort_unstable();
        let [median, high] = [50, 99].map(|percent| times[times.len() * percent / 100]);
        let rate = load.join().unwrap();
        println!(
            "live latency beside {rate:.0} kept messages a second: median {median} µs, 99th percentile {high} µs"
        );
    }
}

async fn scale() {
    const MAILBOXES: usize = 10_000;
    const MEASURED: usize = 500_000;
    let (mut hub, mut addresses, mut stored) = (start().await, Vec::new(), 0);
    for _ in 0..MAILBOXES {
        addresses.push(make_mailbox(&hub, &Key::generate()).await);
    }
    let senders = async |hub: &Daemon| {
        let client = hub.keyed(&Key::generate()).await;
        Vec::from_iter(addresses.iter().map(|to| client.to(to).keep().clear()))
    };
    for total in [500_000, 5_000_000] {
        fill(&senders(&hub).await, total - stored).await;
        let (peak, start) = (hub.process.memory("VmHWM") >> 10, Instant::now());
        hub = hub.crash_and_restart().await;
        let (ready, resident) = (start.elapsed(), hub.process.memory("VmRSS") >> 10);
        let before = processor_time(&hub);
        let rate = fill(&senders(&hub).await, MEASURED).await;
        let cost = (processor_time(&hub) - before).as_secs_f64() * 1e6 / MEASURED as f64;
        stored = total + MEASURED;
        let file = fs::metadata(hub.site.path("mail/mail.db")).unwrap().len() >> 20;
        println!(
            "{total} messages in {MAILBOXES} mailboxes: {peak} MiB at most while filling, ready {ready:.2?} after a kill with \
             {resident} MiB; then {rate:.0} a second at {cost:.1} µs of the hub's time each, and a file of {file} MiB"
        );
    }
}

/// A field of `/proc/PID/status`, in MiB.
fn processor_time(hub: &Daemon) -> Duration {
    let threads = fs::read_dir(format!("/proc/{}/task", hub.process.pid())).unwrap();
    let times =
        threads.filter_map(|thread| fs::read_to_string(thread.unwrap().path().join("schedstat")).ok());
    Duration::from_nanos(times.map(|line| line.split(' ').next().unwrap().parse::<u64>().unwrap()).sum())
}
