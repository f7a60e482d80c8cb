//! Keeps a real `bhd` under mixed and faulty load on loopback, and checks every receipt against what arrived:
//! `cargo bench --bench soak -- [--clients N] [--duration TIME] [--cluster]`. It needs Linux.

mod faulty_clients;
mod fixture;
mod mail;
mod operator;
#[path = "../../tests/support/mod.rs"]
#[allow(dead_code, unused_imports, reason = "the soak uses a part of it")]
mod support;
mod talkers;
mod tally;
mod usage;

use std::rc::Rc;
use std::time::Duration;

use clap::Parser;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::task::{JoinSet, LocalSet};
use tokio::time::{Instant, sleep, timeout_at};

use fixture::Fixture;
use usage::Usage;

/// Clients arrive this far apart at the start.
const STAGGER: Duration = Duration::from_millis(4);
/// How long the hub has, once the last client has left, to give back what it took.
const RECOVERY: Duration = Duration::from_secs(30);

#[derive(Parser)]
struct Args {
    /// How many clients there are at a time
    #[arg(long, default_value_t = 5000, value_parser = clap::value_parser!(u32).range(100..=20_000))]
    clients: u32,
    /// How long they come and go
    #[arg(long, default_value = "20m")]
    duration: humantime::Duration,
    /// Keep the mail on three hubs in JetStream. This needs nats-server 2.11 or later
    #[arg(long)]
    cluster: bool,
    /// cargo passes this to every benchmark.
    #[arg(long, hide = true)]
    bench: bool,
}

#[tokio::main(flavor = "current_thread")]
async fn main() {
    let Args { clients, duration, cluster, .. } = Args::parse();
    let hard = getrlimit(Resource::Nofile).maximum;
    assert!(
        hard.is_none_or(|hard| hard > u64::from(clients) * 11 / 10 + 200),
        "raise `ulimit -Hn`, or lower --clients"
    );
    setrlimit(Resource::Nofile, Rlimit { current: hard, maximum: hard }).unwrap();

    let fixture = Rc::new(Fixture::start(*duration).await);
    let before = Usage::of(&fixture.hub).await;
    println!("before: {before}");
    let peak = LocalSet::new().run_until(play(&fixture, clients, cluster)).await;

    let mut after = Usage::of(&fixture.hub).await;
    let deadline = Instant::now() + RECOVERY;
    while !after.is_back_to(&before) && Instant::now() < deadline {
        sleep(Duration::from_secs(1)).await;
        after = Usage::of(&fixture.hub).await;
    }
    println!("peak:   {peak}\nafter:  {after}");
    let Fixture { hub, tally, .. } = Rc::into_inner(fixture).unwrap();
    println!("closes: {}\n{tally}", hub.status().await["totals"]["closes"]);
    let log = hub.stop().await;

    tally.assert_balanced();
    assert!(after.is_back_to(&before), "the hub has not given back what it took");
    assert_eq!(log.iter().find(|line| line.contains("panicked")), None);
    println!("The soak is clean.");
}

/// Gives the hub's usage at its largest.
async fn play(fixture: &Rc<Fixture>, clients: u32, cluster: bool) -> Usage {
    let mut players = JoinSet::new();
    players.spawn_local(operator::reload(fixture.clone()));
    players.spawn_local(operator::rotate(fixture.clone()));
    players.spawn_local(mail::run(fixture.clone(), clients as usize / 25, cluster));
    for seat in 0..clients {
        let fixture = fixture.clone();
        players.spawn_local(async move {
            sleep(STAGGER * seat).await;
            while fixture.goes_on() {
                match seat % 100 {
                    0 if seat % 500 == 0 => talkers::flood(&fixture).await,
                    1 | 2 => faulty_clients::stall(&fixture).await,
                    3..=5 => faulty_clients::stop_halfway(&fixture).await,
                    6 | 7 => talkers::spot(&fixture).await,
                    8 => talkers::watch(&fixture).await,
                    9 => faulty_clients::idle_in_group(&fixture).await,
                    10..=15 => talkers::upload(&fixture).await,
                    16 if seat % 500 == 16 => talkers::collect(&fixture).await,
                    _ => talkers::talk(&fixture).await,
                }
            }
        });
    }

    let (start, mut peak) = (Instant::now(), Usage::default());
    for look in 1.. {
        while let Ok(ended) = timeout_at(start + look * Duration::from_secs(5), players.join_next()).await {
            let Some(ended) = ended else { return peak };
            ended.expect("a client saw something wrong");
        }
        let now = Usage::of(&fixture.hub).await;
        if look % 12 == 0 {
            println!("{:>2} min: {now}", look / 12);
        }
        peak = peak.max(&now);
        usage::assert_within_bounds(&fixture.hub).await;
    }
    peak
}
