//! What a connection does in one turn. The tests take its turns for it, so the order is certain.

mod support;

use bhub::hub::{Access, CloseReason, Connection, Limits, Peer};
use ciborium::cbor;
use support::*;
use tokio::io::DuplexStream;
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
        assert!(self.connection.poll().is_pending());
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
    assert_eq!(hub.0.stats().traffic.messages_in, 1 + 64);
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
