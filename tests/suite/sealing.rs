//! End-to-end encryption against a hub that does its worst.

use std::sync::{Arc, Mutex};

use crate::support::*;
use bhub::client::{Builder, Event, Events};
use bhub::{Client, ErrorKind, Inbox, Key, Status};
use ciborium::cbor;
use serde_json::{Value, json};
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};

/// Turns each frame from the hub into the frames that the client gets.
type Trick = Box<dyn FnMut(Value) -> Vec<Value> + Send>;

/// One client's view of the hub, which the test can bend.
#[derive(Clone)]
struct Tamperer {
    trick: Arc<Mutex<Trick>>,
    seen: Arc<Mutex<Vec<Value>>>,
}

impl Tamperer {
    async fn connect(hub: &Embedded, builder: Builder) -> (Client, Self) {
        let tamperer =
            Self { trick: Arc::new(Mutex::new(Box::new(|frame| vec![frame]))), seen: Arc::default() };
        let (client_end, middle) = tokio::io::duplex(1 << 16);
        let ((mut from_client, mut to_client), (from_hub, mut to_hub)) =
            (tokio::io::split(middle), tokio::io::split(hub.stream().0));
        tokio::spawn(async move { tokio::io::copy(&mut from_client, &mut to_hub).await });
        let Self { trick, seen } = tamperer.clone();
        tokio::spawn(async move {
            let mut lines = BufReader::new(from_hub).lines();
            while let Ok(Some(line)) = lines.next_line().await {
                let frame: Value = serde_json::from_str(&line).unwrap();
                seen.lock().unwrap().push(frame.clone());
                let frames = trick.lock().unwrap()(frame);
                for frame in frames {
                    to_client.write_all(format!("{frame}\n").as_bytes()).await.unwrap();
                }
            }
        });
        (builder.encoding(bhub::protocol::Encoding::Json).connect_over(client_end).await.unwrap(), tamperer)
    }

    /// From now on, changes the body of every frame with this command.
    fn change(&self, command: &'static str, change: impl Fn(&mut Value) + Send + 'static) {
        *self.trick.lock().unwrap() = Box::new(move |mut frame| {
            frame.get_mut(command).into_iter().for_each(&change);
            vec![frame]
        });
    }

    /// From now on, puts this command in place of every `replaced` one, under the same id.
    fn replace(&self, replaced: &'static str, command: &'static str, body: Value) {
        *self.trick.lock().unwrap() = Box::new(move |frame| match frame.get(replaced) {
            Some(_) => vec![json!({ "bhubver": 1, "id": frame["id"], command: body })],
            None => vec![frame],
        });
    }

    fn last(&self, command: &str) -> Value {
        self.seen.lock().unwrap().iter().rev().find_map(|frame| frame.get(command).cloned()).unwrap()
    }
}

struct Party {
    client: Client,
    inbox: Inbox,
    events: Events,
    hub: Tamperer,
}

impl Party {
    async fn new(hub: &Embedded, key: &Key) -> Self {
        let (client, hub) = Tamperer::connect(hub, Client::builder().key(key)).await;
        Self { inbox: client.serve("").await.unwrap(), events: client.events(), client, hub }
    }

    async fn assert_rejects(&mut self, saying: &str) {
        let event = soon(self.events.recv()).await;
        assert!(
            matches!(&event, Some(Event::Rejected { error, .. }) if error.to_string().contains(saying)),
            "{event:?}"
        );
        assert!(self.inbox.try_recv().is_none());
    }
}

async fn scene() -> (Embedded, Party, Party, Key) {
    let (hub, key) = (Embedded::new(|_| {}), Key::generate());
    let (alice, bob) = (Party::new(&hub, &Key::generate()).await, Party::new(&hub, &key).await);
    (hub, alice, bob, key)
}

fn bytes(field: &Value) -> Vec<u8> {
    base64::Engine::decode(&base64::prelude::BASE64_STANDARD, field.as_str().unwrap()).unwrap()
}

fn flip_last_bit(body: &mut Value) {
    let mut payload = bytes(&body["msg"]);
    *payload.last_mut().unwrap() ^= 1;
    body["msg"] = base64::Engine::encode(&base64::prelude::BASE64_STANDARD, payload).into();
}

#[tokio::test]
async fn the_hub_reads_neither_request_nor_reply_and_the_recipient_knows_who_sealed() {
    let (hub, alice, mut bob, _) = scene().await;
    let (to, secret) = (bob.client.address(), b"attack at dawn");
    let serving = async {
        let request = bob.inbox.recv().await.unwrap();
        assert_eq!(
            (request.sealed_by(), request.from()),
            (alice.client.address().key(), alice.client.address())
        );
        request.reply(request.payload()).await.unwrap();
    };
    assert_eq!(tokio::join!(alice.client.request(&to, secret), serving).0.unwrap(), secret);
    for seen in [bob.hub.last("MI"), alice.hub.last("MI")] {
        assert!(!bytes(&seen["msg"]).windows(6).any(|part| part == b"attack"));
    }

    let (keyless, _) = hub.client().await;
    keyless.send(&to, secret).await.unwrap();
    let message = bob.inbox.recv().await.unwrap();
    assert!(message.sealed_by().is_some() && message.from() == keyless.address());
    keyless.to(&to).clear().send(secret).await.unwrap();
    assert_eq!(
        (bob.inbox.recv().await.unwrap().sealed_by(), bytes(&bob.hub.last("MI")["msg"])),
        (None, secret.to_vec())
    );
}

#[tokio::test]
async fn a_card_that_the_address_has_not_signed_is_caught() {
    let (hub, alice, bob, _) = scene().await;
    let mallory = Party::new(&hub, &Key::generate()).await;
    alice.client.send(&mallory.client.address(), "").await.unwrap();
    let mallorys = alice.hub.last("GC");
    alice.hub.change("GC", move |card| *card = mallorys.clone());
    assert_eq!(alice.client.send(&bob.client.address(), "secret").await.unwrap_err().kind(), ErrorKind::Seal);
    assert_eq!(hub.0.stats().traffic.messages_in, 1);
}

#[tokio::test]
async fn an_altered_message_is_caught_and_a_confirming_sender_learns_of_it() {
    let (_hub, alice, mut bob, _) = scene().await;
    let changes: [fn(&mut Value); 3] = [
        flip_last_bit,
        |body| body["flg"] = 8.into(),
        |body| body["mid"] = "AQAAAAAAAAAAAAAAAAAAAA==".into(),
    ];
    for change in changes {
        bob.hub.change("MI", change);
        alice.client.send(&bob.client.address(), "pay 10").await.unwrap();
        bob.assert_rejects("altered or forged").await;
    }
    bob.hub.change("MI", flip_last_bit);
    assert_eq!(
        alice.client.to(&bob.client.address()).confirm().send("pay 10").await.unwrap_err().kind(),
        ErrorKind::Seal
    );
}

#[tokio::test]
async fn a_forged_sender_is_not_believed() {
    let (hub, alice, mut bob, _) = scene().await;
    let (mallory, claimed) = (Party::new(&hub, &Key::generate()).await, alice.client.address().to_string());
    bob.hub.change("MI", move |body| body["key"] = claimed.as_str().into());
    mallory.client.send(&bob.client.address(), "it is I, Alice").await.unwrap();
    let message = bob.inbox.recv().await.unwrap();
    assert_eq!((message.sealed_by(), message.sender().key), (mallory.client.address().key(), None));
}

#[tokio::test]
async fn a_message_redirected_to_another_endpoint_or_recipient_is_caught() {
    let (hub, alice, mut bob, _) = scene().await;
    let mut other = bob.client.serve("delete").await.unwrap();
    bob.hub.change("MI", |body| body["ept"] = "delete".into());
    alice.client.send(&bob.client.address(), "report.pdf").await.unwrap();
    bob.assert_rejects("altered or forged").await;
    assert!(other.try_recv().is_none());

    let (mut carol, for_bob) = (Party::new(&hub, &Key::generate()).await, bob.hub.last("MI"));
    carol.hub.change("MI", move |body| *body = for_bob.clone());
    alice.client.send(&carol.client.address(), "").await.unwrap();
    carol.assert_rejects("another recipient").await;
}

#[tokio::test]
async fn a_replay_is_caught_also_by_another_run_of_the_recipient() {
    let (hub, alice, mut bob, key) = scene().await;
    *bob.hub.trick.lock().unwrap() = Box::new(|frame| vec![frame.clone(), frame]);
    alice.client.send(&bob.client.address(), "pay 10").await.unwrap();
    assert_eq!(text(&mut bob.inbox).await, "pay 10");
    bob.assert_rejects("delivered before").await;

    let (mut restarted, recorded) = (Party::new(&hub, &key).await, bob.hub.last("MI"));
    restarted.hub.change("MI", move |body| *body = recorded.clone());
    alice.client.to(&key.id().into()).clear().send("").await.unwrap();
    restarted.assert_rejects("an earlier run").await;
}

#[tokio::test]
async fn a_forged_replayed_or_unsealed_reply_is_caught() {
    let (_hub, alice, Party { client: bob, mut inbox, .. }, _) = scene().await;
    tokio::spawn(async move {
        while let Ok(request) = inbox.recv().await {
            request.reply("no").await.unwrap();
        }
    });
    alice.client.request(&bob.address(), "").await.unwrap();
    let earlier = alice.hub.last("MI")["msg"].take();
    type Change = Box<dyn Fn(&mut Value) + Send>;
    let changes: [Change; 4] = [
        Box::new(flip_last_bit),
        Box::new(move |body| body["msg"] = earlier.clone()),
        Box::new(|body| body["flg"] = 3.into()),
        Box::new(|body| (body["flg"], body["msg"]) = (5.into(), "eWVz".into())),
    ];
    for change in changes {
        alice.hub.change("MI", change);
        assert_eq!(alice.client.request(&bob.address(), "").await.unwrap_err().kind(), ErrorKind::Seal);
    }
}

#[tokio::test]
async fn there_is_no_quiet_downgrade() {
    let (hub, alice, mut bob, _) = scene().await;
    let no_card = |frame: Value| json!({ "bhubver": 1, "id": frame["id"], "ER": { "sta": 9, "err": "refused", "txt": "no card" } });
    *alice.hub.trick.lock().unwrap() =
        Box::new(move |frame| vec![if frame["GC"].is_null() { frame } else { no_card(frame) }]);
    assert_eq!(refusal(alice.client.send(&bob.client.address(), "secret").await), Status::UNSUPPORTED);
    assert_eq!(hub.0.stats().traffic.messages_in, 0);

    let (sender, _) = hub.client().await;
    bob.hub.change("MI", |body| (body["flg"], body["msg"]) = (4.into(), "aGk=".into()));
    sender.send(&bob.client.address(), "secret").await.unwrap();
    assert_eq!(bob.inbox.recv().await.unwrap().sealed_by(), None);

    let (strict, mut inbox) =
        with_inbox(hub.connect(Client::builder().key(&Key::generate()).sealed_only()).await).await;
    let error = sender.to(&strict.address()).clear().confirm().send("").await.unwrap_err();
    assert!(error.to_string().contains("only sealed messages") && inbox.try_recv().is_none(), "{error}");
}

#[tokio::test(start_paused = true)]
async fn a_restarted_recipient_is_followed_and_nothing_is_lost_to_its_old_card() {
    let (hub, alice, _bob, key) = scene().await;
    let to = alice.client.to(&key.id().into());
    to.send("one").await.unwrap();

    let _at_once = Party::new(&hub, &key).await;
    let error = to.send("two").await.unwrap_err();
    assert_eq!((error.kind(), error.may_have_arrived()), (ErrorKind::Refused(Status::STALE_CARD), false));
    to.send("two").await.unwrap();

    let mut later = Party::new(&hub, &key).await;
    tokio::time::sleep(std::time::Duration::from_secs(1)).await;
    to.send("three").await.unwrap();
    assert_eq!(text(&mut later.inbox).await, "three");
}

#[tokio::test]
async fn a_response_of_the_wrong_kind_completes_no_call() {
    let (_hub, alice, bob, _) = scene().await;
    let to = alice.client.to(&bob.client.address());
    let wrong = |error: bhub::Error| assert_eq!(error.kind(), ErrorKind::Protocol, "{error}");
    for (command, body) in [("RR", json!({ "sta": 0 })), ("OK", json!({})), ("LR", json!({ "o": [] }))] {
        alice.hub.replace("MS", command, body);
        wrong(to.clone().confirm().send("pay 10").await.unwrap_err());
        wrong(to.send("pay 10").await.unwrap_err());
        wrong(to.request("pay 10").await.unwrap_err());
    }
    alice.hub.replace("RR", "MS", json!({ "sta": 0, "cnt": 7 }));
    wrong(alice.client.relay(&[bob.client.id()], "").await.unwrap_err());
    alice.hub.replace("OK", "RR", json!({ "sta": 0 }));
    wrong(alice.client.join("team").await.unwrap_err());
    wrong(alice.client.ping().await.unwrap_err());
    wrong(alice.client.serve("other").await.unwrap_err());
}

#[tokio::test(start_paused = true)]
async fn a_card_of_an_earlier_run_does_not_let_the_hub_reorder() {
    for earlier_runs in [1, 20] {
        let (hub, key) = (Embedded::new(|_| {}), Key::generate());
        let alice = Party::new(&hub, &Key::generate()).await;
        let send = async |payload: &str| {
            tokio::time::sleep(std::time::Duration::from_secs(1)).await;
            alice.client.send(&key.id().into(), payload).await
        };
        let mut old_cards = Vec::new();
        for _ in 0..earlier_runs {
            let _run = Party::new(&hub, &key).await;
            send("").await.unwrap();
            old_cards.push(alice.hub.last("GC"));
        }
        let mut bob = Party::new(&hub, &key).await;
        *bob.hub.trick.lock().unwrap() =
            Box::new(|frame| Vec::from_iter(frame["MI"].is_null().then_some(frame)));
        send("one").await.unwrap();
        for card in old_cards {
            alice.hub.replace("GC", "GC", card);
            assert_eq!(refusal(send("two").await), Status::STALE_CARD);
        }
        let first = json!({ "bhubver": 1, "id": 0, "MI": bob.hub.last("MI") });
        *bob.hub.trick.lock().unwrap() = Box::new(move |frame| match frame.get("MI") {
            Some(_) => vec![frame, first.clone()],
            None => vec![frame],
        });
        alice.hub.change("GC", |_| {});
        send("three").await.unwrap();
        assert_eq!(text(&mut bob.inbox).await, "three");
        bob.assert_rejects("out of order").await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_message_and_a_request_cannot_change_places() {
    let (_hub, alice, mut bob, _) = scene().await;
    let mut held = None;
    *bob.hub.trick.lock().unwrap() = Box::new(move |frame| match held.take() {
        Some(first) => vec![frame, first],
        None => Vec::from_iter(held.replace(frame)),
    });
    let to = bob.client.address();
    alice.client.send(&to, "first").await.unwrap();
    alice.client.request(&to, "second").await.unwrap_err();
    assert_eq!(text(&mut bob.inbox).await, "second");
    bob.assert_rejects("out of order").await;
}

#[tokio::test(start_paused = true)]
async fn no_field_outside_the_seal_changes_what_the_recipient_sees() {
    let (_hub, alice, mut bob, _) = scene().await;
    let to = alice.client.to(&bob.client.address()).timeout(std::time::Duration::from_secs(4));
    let changes: [fn(&mut Value); 4] = [
        |body| body["ttl"] = 300.into(),
        |body| body["ttl"] = Value::Null,
        |body| body["key"] = Value::Null,
        |body| body["grp"] = "staff".into(),
    ];
    for change in changes {
        bob.hub.change("MI", change);
        to.send("one way").await.unwrap();
        let message = bob.inbox.recv().await.unwrap();
        assert_eq!((message.time_to_reply(), message.from()), (None, alice.client.address()));
        assert_eq!(message.group(), None);

        let serving = async {
            let request = bob.inbox.recv().await.unwrap();
            assert_eq!(request.time_to_reply().map(|left| left.as_secs()), Some(4));
            request.reply("done").await.unwrap();
        };
        tokio::join!(to.request("job"), serving).0.unwrap();
        let confirming = to.clone().confirm();
        tokio::join!(confirming.send("job"), bob.inbox.recv()).0.unwrap();
    }
}

#[tokio::test(start_paused = true)]
async fn a_hub_that_gives_sealed_messages_different_sources_does_not_change_their_order() {
    let (_hub, alice, mut bob, _) = scene().await;
    let count = std::sync::atomic::AtomicU64::new(0);
    bob.hub.change("MI", move |body| {
        body["src"] = (100 + count.fetch_add(1, std::sync::atomic::Ordering::Relaxed) / 50).into();
    });
    for number in 0..100 {
        alice.client.send(&bob.client.address(), number.to_string()).await.unwrap();
    }
    for number in 0..100 {
        assert_eq!(text(&mut bob.inbox).await, number.to_string());
    }
}

/// A hub on loopback that answers its one client's hello with these bytes.
async fn hub_that_says(bytes: Vec<u8>) -> String {
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = format!("tcp://{}", listener.local_addr().unwrap());
    tokio::spawn(async move {
        let mut client = Raw::new(listener.accept().await.unwrap().0);
        client.frame().await;
        client.send(bytes).await;
        std::future::pending::<()>().await;
    });
    url
}

fn hello(key: Option<&str>) -> Vec<u8> {
    encoded(cbor!({ "bhubver" => 1, "id" => 0, "HI" => {
        "hub" => "hub", "id" => 1, "adm" => true, "key" => key, "rnd" => ciborium::Value::Bytes(vec![0; 32]),
        "max" => 1 << 20, "idl" => 600_000, "cmd" => ["hi"],
    } }))
}

#[tokio::test]
async fn a_frame_larger_than_its_kind_can_be_is_an_error_before_it_has_come() {
    // Each declares a list or a string of 90 million.
    let start = |command: &str, field: &str, head: &str| {
        let key = |name: &str| encoded(cbor!(name));
        let opening = hex("a3 67626875627665 72 01 626964 00");
        [opening, key(command), hex("a1"), key(field), hex(head), hex("055d4a80")].concat()
    };
    let builder = Client::builder().timeout(PATIENCE).reconnect(false);
    let error = builder.connect(&hub_that_says(start("HI", "cmd", "9a")).await).await.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Protocol, "{error}");

    for frame in [
        start("HI", "cmd", "9a"),
        start("MB", "mem", "9a"),
        start("LR", "o", "9a"),
        start("GC", "crd", "5a"),
        start("ER", "txt", "7a"),
        start("RI", "msg", "5a"),
        start("MI", "msg", "5a"),
    ] {
        let ended = match builder.connect(&hub_that_says([hello(None), frame].concat()).await).await {
            Ok(client) => soon(client.closed()).await,
            Err(error) => error,
        };
        assert_eq!(ended.kind(), ErrorKind::Protocol, "{ended}");
    }
}

#[tokio::test]
async fn a_hub_cannot_give_a_client_the_address_of_a_key_that_it_does_not_hold() {
    let hubs_own = Key::generate().id().to_string();
    let client = Client::builder().connect(&hub_that_says(hello(Some(&hubs_own))).await).await.unwrap();
    assert_eq!(client.address().as_str(), "1");
}
