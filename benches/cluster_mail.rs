//! Measures mailboxes on three hubs and three NATS servers: `cargo bench --bench cluster_mail [--
//! rate|synced|1000|10000|100000]`. It needs Linux, nats-server 2.11 or later on `PATH`, and 4 GiB free in the folder
//! for temporary files.

#[path = "../tests/support/mod.rs"]
#[allow(dead_code, unused_imports, reason = "this uses a part of it")]
mod support;

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use bhub::client::Sender;
use bhub::{Address, Key};
use ciborium::cbor;
use futures_util::StreamExt;
use futures_util::future::join_all;
use serde_json::json;
use support::{Daemon, JetStream, Nats, PLAIN, Running, STREAM, mail};

const SETTINGS: &str = "[limits]\nmessages_per_second = 0\n\
    [mailbox]\njetstream = true\nsize = \"1 GiB\"\ntotal_size = \"2 GiB\"\nmailboxes = 200000";
const PAYLOAD: [u8; 128] = [7; 128];

/// The length of the card of an Ed25519 key.
const CARD: usize = 143;

const ROUNDS: usize = 9;
const ROUND: Duration = Duration::from_secs(1);

#[tokio::main(flavor = "current_thread")]
async fn main() {
    let chosen = Vec::from_iter(std::env::args().skip(1).filter(|word| word != "--bench"));
    let is_chosen = |name: &str| chosen.is_empty() || chosen.iter().any(|word| word == name);
    if is_chosen("rate") {
        rate("").await;
    }
    if is_chosen("synced") {
        rate("sync_interval: always").await;
    }
    for mailboxes in [1_000, 10_000, 100_000] {
        if is_chosen(&mailboxes.to_string()) {
            scale(mailboxes).await;
        }
    }
}

async fn start(jetstream: &str) -> Daemon {
    Daemon::cluster(&format!("{PLAIN}{SETTINGS}"), Nats::with_jetstream(jetstream).await).await
}

/// Sends to the senders' addresses in turn while `goes_on` holds for the count, with up to `window` receipts
/// outstanding.
async fn keep(senders: &[Sender], window: usize, goes_on: impl Fn(usize) -> bool) -> usize {
    let (mut count, mut receipts) = (0, VecDeque::new());
    while goes_on(count) {
        receipts.push_back(senders[count % senders.len()].start(PAYLOAD).await.unwrap());
        count += 1;
        if receipts.len() == window {
            receipts.pop_front().unwrap().await.unwrap();
        }
    }
    for receipt in receipts {
        receipt.await.unwrap();
    }
    count
}

/// The same straight to JetStream, with no id and no header.
async fn publish(nats: &async_nats::Client, subject: &str, window: usize, until: Instant) -> usize {
    let (subject, inbox) = (async_nats::Subject::from(subject), async_nats::Subject::from(nats.new_inbox()));
    let (mut acknowledgements, mut sent, mut stored) = (nats.subscribe(inbox.clone()).await.unwrap(), 0, 0);
    loop {
        if sent - stored < window && Instant::now() < until {
            nats.publish_with_reply(subject.clone(), inbox.clone(), bytes::Bytes::from_static(&PAYLOAD))
                .await
                .unwrap();
            sent += 1;
        } else if sent == stored {
            return stored;
        } else {
            assert!(support::soon(acknowledgements.next()).await.unwrap().payload.starts_with(b"{\"stream"));
            stored += 1;
        }
    }
}

fn median(mut values: Vec<f64>) -> f64 {
    values.sort_by(f64::total_cmp);
    values[values.len() / 2]
}

/// Kept messages beside publishing straight to a stream with the same replicas on the same servers, in alternate
/// rounds.
async fn rate(jetstream: &str) {
    let hub = start(jetstream).await;
    let api = JetStream::connect(&hub.nats).await;
    api.call(
        "STREAM.CREATE.straight",
        json!({ "name": "straight", "subjects": ["straight.*"], "num_replicas": 3 }),
    )
    .await;
    api.info("straight").await;
    for (flows, window) in [(1, 1024), (64, 1), (1, 1)] {
        let (mut kept, mut straight) = (Vec::new(), Vec::new());
        // Each round of one sender is through another hub and server, since those beside the stream's leader are
        // faster.
        let (mut all_senders, mut all_publishers) = (Vec::new(), Vec::new());
        for flow in 0..flows.max(3) {
            let (client, to) = (hub.keyed(&Key::generate()).await, mail::away(&hub).await.1);
            all_senders.push([client.to(&to).keep().clear()]);
            all_publishers.push((
                async_nats::connect(hub.nats[flow % 3].url()).await.unwrap(),
                format!("straight.{flow}"),
            ));
        }
        for round in 0..ROUNDS {
            let chosen = if flows == 1 { round % 3..round % 3 + 1 } else { 0..flows };
            let (senders, publishers) = (&all_senders[chosen.clone()], &all_publishers[chosen]);
            let start = Instant::now();
            let counts =
                join_all(senders.iter().map(|sender| keep(sender, window, |_| start.elapsed() < ROUND)))
                    .await;
            kept.push(counts.iter().sum::<usize>() as f64 / start.elapsed().as_secs_f64());
            let start = Instant::now();
            let counts = join_all(
                publishers.iter().map(|(nats, subject)| publish(nats, subject, window, start + ROUND)),
            )
            .await;
            straight.push(counts.iter().sum::<usize>() as f64 / start.elapsed().as_secs_f64());
        }
        let (kept, straight) = (median(kept), median(straight));
        println!(
            "{jetstream:?}, {flows} senders with {window} under way: {kept:.0} a second kept, {straight:.0} straight to JetStream, {:.0}%",
            100.0 * kept / straight
        );
    }
}

/// What this many mailboxes cost while their owners are away: empty, and with a million messages between them.
async fn scale(mailboxes: usize) {
    const MESSAGES: usize = 1_000_000;
    let mut hub = start("").await;
    let api = JetStream::connect(&hub.nats).await;
    let idle = memory(&hub.others[0].process);
    let (made, first) = (Instant::now(), Key::generate());
    let keys = std::iter::once(first.clone()).chain(std::iter::repeat_with(Key::generate)).take(mailboxes);
    let opens = futures_util::stream::iter(keys).map(async |key| {
        // The library takes longer over a new key than the cluster does over a mailbox.
        let card = ciborium::Value::Bytes(vec![2; CARD]);
        assert!(
            mail::raw(&hub, &key, cbor!({})).await.ask("bo", cbor!({ "crd" => card })).await["OK"]
                .is_object()
        );
        Address::from(key.id())
    });
    let addresses: Vec<Address> = opens.buffer_unordered(64).collect().await;
    println!(
        "{mailboxes} mailboxes, made at {:.0} a second; a hub with none has {idle:.1} MiB",
        mailboxes as f64 / made.elapsed().as_secs_f64()
    );
    report("empty", &mut hub, &api).await;

    let client = hub.keyed(&Key::generate()).await;
    let (senders, start) =
        (Vec::from_iter(addresses.iter().map(|to| client.to(to).keep().clear())), Instant::now());
    keep(&senders, 4096, |count| count < MESSAGES).await;
    println!("  {:.0} a second kept, to each in turn", MESSAGES as f64 / start.elapsed().as_secs_f64());
    client.close().await;
    report("with a million messages", &mut hub, &api).await;

    let (owner, start) = (hub.keyed(&first).await, Instant::now());
    let mut inbox = owner.mailbox().await.unwrap();
    for _ in 0..MESSAGES / mailboxes {
        inbox.recv().await.unwrap().done();
    }
    println!("  one owner reads its {} in {:.1?}", MESSAGES / mailboxes, start.elapsed());
}

async fn report(state: &str, hub: &mut Daemon, api: &JetStream) {
    // The last snapshot and deletions take a moment.
    tokio::time::sleep(Duration::from_secs(3)).await;
    let [log, snapshot] = [api.bytes(STREAM).await, api.bytes("bhub_mail_index").await]
        .map(|bytes| bytes as f64 / f64::from(1 << 20));
    let nats = hub.nats.iter().map(|server| memory(server.process())).fold(0.0, f64::max);
    let (other, start) = (&mut hub.others[0], Instant::now());
    let running = memory(&other.process);
    other.process.child.kill().await.unwrap();
    other.revive().await;
    println!(
        "  {state}: a hub has {running:.1} MiB, and is ready {:.1?} after a kill with {:.1} MiB; a NATS server has {nats:.0} MiB at most, \
         and stores {log:.1} MiB of log and {snapshot:.1} MiB of snapshot",
        start.elapsed(),
        memory(&other.process),
    );
    hub.until_whole().await;
}

/// The memory that is the process's own, in MiB.
fn memory(process: &Running) -> f64 {
    process.memory("RssAnon") as f64 / 1024.0
}
