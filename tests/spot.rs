//! Spot clients, among themselves and with bhub's own.

mod support;

use aws_lc_rs::encoding::AsDer;
use aws_lc_rs::signature::{Ed25519KeyPair, KeyPair};
use bhub::protocol::spot::{FromHub, Greeting, Message, Proof, ToHub};
use bhub::{Client, ErrorKind, KeyId, Status};
use futures_util::SinkExt;
use support::*;
use tokio_tungstenite::tungstenite;

struct Spot {
    socket: WebSocket,
    address: String,
    ready: Greeting,
}

async fn hub(extra: &str) -> (Daemon, Client) {
    let hub = Daemon::start(&format!("{WEB}spot = true\n{extra}")).await;
    let client = hub.builder().connect(&format!("ws://{}", hub.address())).await.unwrap();
    (hub, client)
}

/// The challenge, and a socket that awaits its answer.
async fn challenged(hub: &Daemon) -> (WebSocket, Vec<u8>) {
    let mut socket = hub.websocket("/_websocket", &[]).await.unwrap();
    let challenge = next_message(&mut socket).await.into_data().to_vec();
    (socket, challenge)
}

/// Signs a challenge with a new key, and gives that key's address.
async fn answer(socket: &mut WebSocket, challenge: &[u8]) -> String {
    let pair = Ed25519KeyPair::generate().unwrap();
    let (key, signature) =
        (pair.public_key().as_der().unwrap().as_ref().to_vec(), pair.sign(&challenge[1..]).as_ref().to_vec());
    let address = KeyId::of_public_key(&key).to_string();
    socket
        .send(ToHub::Handshake(Proof { card: None, key, signature }).serialise().unwrap().into())
        .await
        .unwrap();
    address
}

impl Spot {
    async fn connect(hub: &Daemon) -> Self {
        let (mut socket, challenge) = challenged(hub).await;
        let address = answer(&mut socket, &challenge).await;
        let Ok(FromHub::Handshake(ready)) = FromHub::parse(&next_message(&mut socket).await.into_data())
        else {
            panic!("not ready")
        };
        Self { socket, address, ready }
    }

    async fn send(&mut self, id: [u8; 16], flags: u64, recipient: &str, sender: &str, body: &[u8]) {
        let message =
            Message { id, flags, recipient: recipient.into(), sender: sender.into(), body: body.into() };
        self.socket.send(ToHub::Message(message).serialise().unwrap().into()).await.unwrap();
    }

    async fn recv(&mut self) -> Message {
        match FromHub::parse(&next_message(&mut self.socket).await.into_data()).unwrap() {
            FromHub::Message(message) => message,
            other => panic!("{other:?}"),
        }
    }

    /// Shows that nothing else has come.
    async fn ping(&mut self) {
        self.socket.send(tungstenite::Message::text("ignored")).await.unwrap();
        self.socket.send(b"\0ping"[..].into()).await.unwrap();
        assert_eq!(next_message(&mut self.socket).await.into_data(), b"\0ping"[..]);
    }
}

#[tokio::test]
async fn spot_clients_reach_each_other_at_every_kind_of_address() {
    let (hub, _) = hub("[[access.group]]\nname = \"team\"\nsend = [\"*\"]\nspot_members = [\"k.*\"]").await;
    let (mut alice, mut bob) = (Spot::connect(&hub).await, Spot::connect(&hub).await);
    assert_eq!(
        (bob.ready.ready, &*bob.ready.connection, &bob.ready.groups[..]),
        (true, "hub.3", &[b"team".to_vec()][..])
    );

    for to in [bob.address.clone(), bob.address.replace("k.", "k.hub."), "c.hub.3".into(), "g.team".into()] {
        alice.send([1; 16], 0, &format!("{to}/door"), "k.made-up/back", b"\xff opaque").await;
        let got = bob.recv().await;
        assert_eq!(
            (got.id, got.flags, &got.sender, &got.body[..]),
            ([1; 16], 0, &format!("{}/back", alice.address), &b"\xff opaque"[..])
        );
        assert!(got.recipient.ends_with("/door"));

        bob.send(got.id, Message::RESPONSE | Message::ERROR, &got.sender, "", b"no").await;
        let expected = Message {
            id: got.id,
            flags: 3,
            recipient: got.sender,
            sender: bob.address.clone(),
            body: b"no".into(),
        };
        assert_eq!(alice.recv().await, expected);
    }
    alice.ping().await;
}

#[tokio::test]
async fn what_cannot_be_delivered_comes_back_unless_it_is_a_response() {
    let (hub, client) = hub("").await;
    let (mut spot, _inbox) = (Spot::connect(&hub).await, client.inbox().await.unwrap());
    spot.send([9; 16], Message::RESPONSE | Message::CLEAR, "c.hub.1", "", b"nobody asked").await;
    for (flags, to, status) in [
        (4, "c.hub.99", "INVALID_ID"),
        (4, "g.empty", "NO_SERVICE"),
        (4, "what", "ENCODING_ERROR"),
        (0, "c.hub.1", "UNSUPPORTED"),
    ] {
        spot.send([2; 16], flags, to, "/back", b"x").await;
        let expected = Message {
            id: [2; 16],
            flags: 7,
            recipient: format!("{}/back", spot.address),
            sender: to.into(),
            body: status.into(),
        };
        assert_eq!(spot.recv().await, expected);
    }
    spot.ping().await;
}

#[tokio::test]
async fn clear_messages_requests_and_replies_cross_both_ways_and_sealed_ones_do_not() {
    let (hub, client) = hub("").await;
    let (mut spot, mut requests) = (Spot::connect(&hub).await, client.serve("echo").await.unwrap());
    spot.send([3; 16], Message::CLEAR, "c.hub.1/echo", "/back", b"hello").await;
    let request = soon(requests.recv()).await.unwrap();
    assert_eq!(request.from().to_string(), spot.address);
    request.reply("hello yourself").await.unwrap();
    let reply = spot.recv().await;
    assert_eq!(
        (reply.id, reply.flags, &*reply.sender, &reply.body[..]),
        ([3; 16], 5, "c.hub.1", &b"hello yourself"[..])
    );
    assert_eq!(reply.recipient, format!("{}/back", spot.address));

    let to = client.to(&address(format_args!("{}/any", spot.address)));
    assert_eq!(refusal(to.send("sealed").await), Status::UNSUPPORTED);
    let to = to.clear();
    assert_eq!(refusal(to.send(vec![0; 65_536]).await), Status::TOO_LONG);
    assert_eq!(refusal(to.clone().confirm().send("").await), Status::UNSUPPORTED);
    for (flags, expected) in
        [(5, Ok(vec![7; 65_535])), (7, Err(ErrorKind::Remote)), (1, Err(ErrorKind::Remote))]
    {
        let answering = async {
            let request = spot.recv().await;
            spot.send(request.id, flags, &request.sender, "", &request.body).await;
        };
        assert!(
            tokio::join!(to.request(vec![7; 65_535]), answering).0.map_err(|error| error.kind()) == expected
        );
    }
    assert_eq!(relay(&client, bhub::ClientId::new(2), "core").await, Status::SUCCESS);
    assert_eq!(spot.recv().await.body, b"core");
}

#[tokio::test]
async fn messages_that_nobody_answers_never_use_up_a_spot_client() {
    let (hub, client) = hub("").await;
    let (mut spot, mut inbox) = (Spot::connect(&hub).await, client.inbox().await.unwrap());
    for number in 0..5000_u128 {
        spot.send(number.to_be_bytes(), Message::CLEAR, "c.hub.1", "", b"x").await;
    }
    for _ in 0..5000 {
        soon(inbox.recv()).await.unwrap();
    }
    client.close().await;
    spot.ping().await;
}

#[tokio::test]
async fn a_replayed_signature_an_early_message_and_a_key_that_is_not_allowed_are_refused() {
    let (hub, _) = hub("[access]\nallow = []").await;
    let ((mut denied, challenge), (mut replayed, _), (mut early, _)) =
        (challenged(&hub).await, challenged(&hub).await, challenged(&hub).await);
    answer(&mut denied, &challenge).await;
    answer(&mut replayed, &challenge).await;
    early.send(ToHub::Message(Message::default()).serialise().unwrap().into()).await.unwrap();
    for (mut socket, saying) in
        [(denied, "do not admit you"), (replayed, "signature is wrong"), (early, "must come before")]
    {
        let (code, reason) = close_of(&mut socket).await;
        assert!(code == 1008 && reason.contains(saying), "{code} {reason}");
    }
}

#[tokio::test]
async fn each_bad_packet_gets_a_close_with_its_reason() {
    let (hub, client) = hub("").await;
    let id = "00".repeat(16);
    for (packet, saying) in [
        (String::new(), "is empty"),
        ("12".into(), "of version 1"),
        ("03".into(), "unknown type 3"),
        ("02 0000".into(), "truncated"),
        (format!("02 {id} 04 05 6162"), "truncated"),
        (format!("02 {id} ffffffffffffffffff02"), "varint is too long"),
        (format!("02 {id} 04 8102 {}", "61".repeat(257)), "longer than 256"),
        (format!("02 {id} 04 01ff 00"), "not UTF-8"),
        (format!("02 {id} 04 0131 00 {}", "00".repeat(65_536)), "longer than 65535"),
        ("02".repeat(100_000), "too long"),
        ("01 80".into(), "handshake is malformed"),
    ] {
        let mut spot = Spot::connect(&hub).await;
        spot.socket.send(hex(&packet).into()).await.unwrap();
        let (_, reason) = close_of(&mut spot.socket).await;
        assert!(reason.contains(saying), "{reason}");
    }
    client.ping().await.unwrap();
}
