//! What a Spot client may not do.

use crate::support::spot::{Spot, answer, challenged};
use crate::support::*;
use bhub::Client;
use bhub::protocol::spot::{Message, ToHub};
use futures_util::{SinkExt, StreamExt};

async fn hub(extra: &str) -> (Daemon, Client) {
    let hub = Daemon::start(&format!("{WEB}spot = true\n{extra}")).await;
    let client = hub.builder().connect(&format!("ws://{}", hub.address())).await.unwrap();
    (hub, client)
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

#[tokio::test]
async fn a_key_that_would_need_a_token_is_told_nothing() {
    let (hub, _) = hub("[access]\nallow = []\n[[access.group]]\nname = 'inner'\nspot_members = ['*']").await;
    hub.site.bhd(&["token", "issue", "somebody"]).await.success();
    let (mut socket, challenge) = challenged(&hub).await;
    answer(&mut socket, &challenge).await;
    let query = ToHub::Message(Message { recipient: "@/time".into(), ..Message::default() });
    let _it_may_be_closed_already = socket.send(query.serialise().unwrap().into()).await;
    let first = soon(socket.next()).await.unwrap().unwrap();
    assert!(first.is_close(), "{first:?}");
}
