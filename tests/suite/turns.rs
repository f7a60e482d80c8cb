//! What a connection does in one turn. The tests take its turns for it, so the order is certain.

use std::io::ErrorKind;
use std::pin::pin;
use std::time::Duration;

use crate::support::*;
use bhub::hub::{Access, CloseReason, Connection, Limits, Peer};
use ciborium::cbor;
use fastrand::Rng;
use tokio::io::DuplexStream;
use tokio::task::unconstrained;
use tokio_test::task::{self, Spawn};

struct Stepped {
    client: Raw,
    connection: Spawn<Connection<DuplexStream>>,
}

impl Stepped {
    /// A connection that has read `request`, and is to answer it in its next turn.
    async fn owing_an_answer_to(hub: &Embedded, request: Vec<u8>) -> Self {
        let (near, far) = tokio::io::duplex(1 << 20);
        let connection = task::spawn(hub.0.serve(far, Peer::default()));
        let mut stepped = Self { client: Raw::new(near), connection };
        stepped.client.send(request).await;
        assert!(stepped.turn());
        stepped
    }

    /// Whether it asks for another.
    fn turn(&mut self) -> bool {
        // Outside a task of its own, it would share the test's budget for work, and run out.
        let polled = self.connection.enter(|cx, connection| pin!(unconstrained(connection)).poll(cx));
        assert!(polled.is_pending());
        self.connection.is_woken()
    }
}

#[tokio::test]
async fn a_request_that_comes_while_a_receipt_waits_is_answered_along_with_it() {
    let hub = Embedded::new(|_| {});
    let mut sender = Stepped::owing_an_answer_to(&hub, relay_frame(1, &[9], b"")).await;
    sender.client.send(relay_frame(2, &[9], b"")).await;
    assert!(!sender.turn());
    for id in [1, 2] {
        assert_eq!(sender.client.frame().await["id"], id);
    }
    sender.client.send(hex(IDENTIFY)).await;
    assert!(sender.connection.is_woken());
}

#[tokio::test]
async fn a_turn_reads_one_share_and_asks_for_another_turn_if_more_waits() {
    let (hub, relay) = (Embedded::new(|_| {}), relay_frame(1, &[9], &[0; 993]));
    assert_eq!(relay.len(), 1 << 10, "so that a share ends between frames");
    let mut sender = Stepped::owing_an_answer_to(&hub, relay.clone()).await;
    sender.client.send(relay.repeat(200)).await;
    assert!(sender.turn());
    assert_eq!(hub.0.stats().traffic.messages_in, 1 + 128);
    while sender.turn() {}
    assert_eq!(hub.0.stats().traffic.messages_in, 201);
}

#[tokio::test]
async fn new_rules_come_before_a_request_that_is_read_early() {
    let hub = Embedded::new(|_| {});
    let mut sender = Stepped::owing_an_answer_to(&hub, relay_frame(1, &[9], b"")).await;
    hub.0.reconfigure(Limits::default(), Access::default().anonymous(false));
    sender.client.send(relay_frame(2, &[9], b"")).await;
    assert_eq!(soon(sender.connection.into_inner()).await, CloseReason::Denied);
    assert_eq!(hub.0.stats().traffic.messages_in, 1);
}

#[tokio::test(start_paused = true)]
async fn a_request_that_is_read_early_starts_its_clocks() {
    let hub = Embedded::new(|_| {});
    let Stepped { mut client, connection } = Stepped::owing_an_answer_to(&hub, hex(IDENTIFY)).await;
    client.request("hi", cbor!({})).await;
    tokio::spawn(connection.into_inner());
    for key in ["IR", "HI", "PI"] {
        assert!(client.frame().await[key].is_object(), "{key}");
    }
}

#[tokio::test]
async fn a_request_that_comes_behind_unfinished_work_is_not_forgotten() {
    let hub = Embedded::new(|_| {});
    let more_than_a_turn = relay_frame(1, &[9; 255], b"").repeat(100);
    let mut sender = Stepped::owing_an_answer_to(&hub, more_than_a_turn).await;
    assert!(hub.0.stats().traffic.messages_in < 100);
    sender.client.send(relay_frame(2, &[9], b"")).await;
    while sender.turn() {}
    assert_eq!(hub.0.stats().traffic.messages_in, 101);
}

#[tokio::test(start_paused = true)]
async fn a_dead_path_is_named_even_if_the_read_learns_of_it_before_the_write() {
    let (hub, pause) = (Embedded::new(|_| {}), Duration::from_secs(1));
    let stream = tokio_test::io::Builder::new()
        .read(&hex(IDENTIFY))
        .wait(pause)
        .read_error(ErrorKind::TimedOut.into())
        .write_error(ErrorKind::BrokenPipe.into())
        .build();
    let mut connection = task::spawn(hub.0.serve(stream, Peer::default()));
    assert!(connection.poll().is_pending());
    tokio::time::sleep(2 * pause).await;
    assert_eq!(soon(connection.into_inner()).await, CloseReason::DeadPeer);
}

#[tokio::test]
async fn however_bytes_and_turns_interleave_a_connection_rests_only_when_all_is_answered() {
    let frames = [(1, 0), (1, 990), (255, 0)].map(|(to, size)| relay_frame(1, &vec![9; to], &vec![0; size]));
    for seed in 0..200 {
        let (hub, mut random) =
            (Embedded::new(|limits| limits.messages_per_second = 0), Rng::with_seed(seed));
        let mut sender = Stepped::owing_an_answer_to(&hub, frames[0].clone()).await;
        let mut sent = 1;
        for _ in 0..3 {
            let count = [1, 2, 70][random.usize(..3)];
            let burst = frames[random.usize(..3)].repeat(count);
            for part in <[_; 2]>::from(burst.split_at(random.usize(..=burst.len()))) {
                sender.client.send(part).await;
                if random.bool() && sender.connection.is_woken() {
                    sender.turn();
                }
            }
            sent += count as u64;
        }
        while sender.connection.is_woken() {
            sender.turn();
        }
        assert_eq!(hub.0.stats().traffic.messages_in, sent, "seed {seed}");
        for _ in 0..sent {
            assert!(sender.client.frame().await["RR"].is_object());
        }
    }
}
