//! The client library, against the hub and against scripted servers.

use std::time::Duration;

use crate::support::*;
use bhub::protocol::Encoding;
use bhub::{Client, ClientId, ErrorKind, Inbox, Status};
use ciborium::cbor;
use tokio::time::{Instant, timeout};

const HEAD: &str = "a3 67626875627665 72 01 626964";
const PEER: [ClientId; 1] = [ClientId::new(2)];

/// A client with id 5, and the other end of its stream, where the test plays a core-only hub.
async fn scripted() -> (Client, Inbox, Raw) {
    let (near, far) = tokio::io::duplex(4096);
    let mut server = Raw::new(far);
    let greeting = async {
        assert_eq!(server.frame().await["id"], 0);
        server.send(hex(&format!("{HEAD} 00 624952 a1 626964 05"))).await;
    };
    let builder = Client::builder();
    let (client, inbox) = with_inbox(tokio::join!(builder.connect_over(near), greeting).0.unwrap()).await;
    (client, inbox, server)
}

#[tokio::test]
async fn clones_share_a_connection_and_each_gets_its_own_answers() {
    for encoding in [Encoding::Cbor, Encoding::Json] {
        let hub = Daemon::start(GENERATED).await;
        let (client, mut inbox) =
            with_inbox(hub.builder().encoding(encoding).connect(&hub.address()).await.unwrap()).await;
        let mut tasks = tokio::task::JoinSet::new();
        for absent in (100..300).map(ClientId::new) {
            let client = client.clone();
            tasks.spawn(async move {
                let receipt = client.relay(&[client.id(), absent], "x").await.unwrap();
                assert_eq!(Vec::from_iter(receipt.failures()), [(absent, Status::INVALID_ID)]);
            });
        }
        tasks.join_all().await;
        for _ in 0..200 {
            assert_eq!(soon(inbox.recv()).await.unwrap().sender().id, client.id());
        }
    }
}

#[tokio::test]
async fn answers_are_matched_by_key_and_id_in_any_order() {
    let (client, mut inbox, mut server) = scripted().await;
    let (first, second) =
        (client.start_relay(&PEER, "a").await.unwrap(), client.start_relay(&PEER, "b").await.unwrap());
    server.expect([relay_frame(1, &[2], b"a"), relay_frame(2, &[2], b"b")].concat()).await;

    // A message with a pending request's id, a command from the future, an unknown status, and nulls.
    server.send(hex(&format!("{HEAD} 01 625249 a2 63737263 09 636d7367 f6  {HEAD} 01 625a5a a0"))).await;
    server.send(hex(&format!("{HEAD} 02 625252 a2 63737461 00 6363736d a1 02 1863"))).await;
    server.send(hex(&format!("{HEAD} 01 625252 a2 63737461 00 6363736d f6"))).await;
    assert!(first.await.unwrap().is_success());
    assert_eq!(Vec::from_iter(second.await.unwrap().failures()), [(PEER[0], Status::from_code(99))]);
    assert_eq!(inbox.recv().await.unwrap().payload(), b"");
}

#[tokio::test(start_paused = true)]
async fn a_request_times_out_after_five_seconds_and_its_late_answer_is_passed_over() {
    let (client, _, mut server) = scripted().await;
    tokio::time::sleep(Duration::from_secs(2)).await;
    let start = Instant::now();
    let error = client.list().await.unwrap_err();
    assert_eq!((error.kind(), start.elapsed().as_secs()), (ErrorKind::Timeout, 5));

    let answers = hex(&format!("{HEAD} 01 624c52 a1 616f 8101  {HEAD} 02 624c52 a1 616f 820302"));
    assert_eq!(tokio::join!(client.list(), server.send(answers)).0.unwrap(), [2, 3].map(ClientId::new));
}

#[tokio::test(start_paused = true)]
async fn a_cancelled_call_leaves_only_whole_frames() {
    let (client, _, mut server) = scripted().await;
    for number in 0..400 {
        assert!(timeout(Duration::from_millis(1), client.relay(&PEER, numbered(number))).await.is_err());
    }
    drop(client);
    let mut count = 0;
    while let Some(frame) = server.next().await {
        count += 1;
        assert_eq!((&frame["id"], frame["rr"]["msg"].as_array().unwrap().len()), (&count.into(), 1000));
    }
    assert!((100..400).contains(&count), "{count} were buffered");
}

#[tokio::test(start_paused = true)]
async fn a_dead_connection_fails_every_call_at_once_and_keeps_the_messages() {
    let (client, mut inbox, mut server) = scripted().await;
    let start = Instant::now();
    let pending =
        [client.start_relay(&PEER, "a").await.unwrap(), client.start_relay(&PEER, "b").await.unwrap()];
    server.send(hex(&format!("{HEAD} 00 625249 a2 63737263 09 636d7367 4178"))).await;
    drop(server);

    for receipt in pending {
        assert_eq!(receipt.await.unwrap_err().kind(), ErrorKind::Disconnected);
    }
    assert_eq!(client.list().await.unwrap_err().kind(), ErrorKind::Disconnected);
    assert_eq!(inbox.recv().await.unwrap().payload(), b"x");
    assert_eq!(inbox.recv().await.unwrap_err().kind(), ErrorKind::Disconnected);
    assert_eq!(start.elapsed(), Duration::ZERO);
}

#[tokio::test]
async fn rubbish_from_the_server_is_a_protocol_error() {
    let (client, _, mut server) = scripted().await;
    server.send("HTTP/1.1 400 Bad Request\r\n\r\n").await;
    assert_eq!(soon(client.closed()).await.kind(), ErrorKind::Protocol);
}

#[tokio::test(start_paused = true)]
async fn an_unread_inbox_pushes_back_and_drops_nothing() {
    let hub = Embedded::new(|limits| limits.queue = 64 << 10);
    let (sender, _) = hub.client().await;
    let (recipient, mut inbox) = with_inbox(hub.connect(Client::builder().inbox_limit(32 << 10)).await).await;
    let accepted = fill(&sender, recipient.id()).await;
    assert!(accepted < 200);
    assert_eq!(recipient.list().await.unwrap(), [sender.id()], "its own calls are still answered");
    for number in 0..accepted {
        assert_eq!(number_of(inbox.recv().await.unwrap().payload()), number);
    }
}

#[tokio::test]
async fn a_relay_that_is_too_long_is_refused_and_the_client_goes_on() {
    let hub = Embedded::new(|_| {});
    let mut pair = hub.client().await;
    for (to, size) in [(&PEER[..], 1025), (&[PEER[0]; 256], 1)] {
        assert_eq!(
            pair.0.relay(to, vec![0; size]).await.unwrap_err().kind(),
            ErrorKind::Refused(Status::TOO_LONG)
        );
    }
    assert_relays(&mut pair).await;
}

#[tokio::test]
async fn dropping_a_client_sends_what_was_started_and_ends_its_task() {
    let hub = Embedded::new(|_| {});
    let (mut recipient, id, _) = hub.raw();
    let (sender, _) = hub.client().await;
    drop((sender.start_relay(&[id], "last words").await.unwrap(), sender));
    assert_eq!(recipient.payload().await, b"last words");
    eventually(async || tokio::runtime::Handle::current().metrics().num_alive_tasks() == 1).await;
}

#[tokio::test]
async fn events_asked_for_after_the_end_say_so() {
    let (client, _) = Embedded::new(|_| {}).client().await;
    client.close().await;
    let mut events = client.events();
    assert!(matches!(soon(events.recv()).await, Some(bhub::client::Event::Closed(_))));
    assert!(events.recv().await.is_none());
}

#[tokio::test]
async fn keys_addresses_and_errors_convert_as_applications_need() {
    let key = bhub::Key::from_pem(bhub::Key::generate().to_pem()).unwrap();
    assert_eq!(bhub::Key::from_pem("no key").unwrap_err().kind(), ErrorKind::Setup);
    let client = Embedded::new(|_| {}).connect(bhub::Client::builder().key(&key)).await;
    let (mut requests, own) = (client.serve("").await.unwrap(), client.address());
    let serving = async {
        let request = requests.recv().await.unwrap();
        assert_eq!(request.decode::<bhub::Address>().unwrap(), key.id().into());
        assert_eq!(bhub::Error::from(request.decode::<u8>().unwrap_err()).kind(), ErrorKind::Payload);
        request.reply_error("not today").await.unwrap();
    };
    let (reply, ()) = tokio::join!(client.request(&own, bhub::cbor::Item::encode(&own).unwrap()), serving);
    assert_eq!(reply.unwrap_err().remote_text(), Some("not today"));
}

/// A request at an endpoint that is not open, whose answer goes to a name of this length.
fn unwanted_request(name: usize) -> Vec<u8> {
    encoded(cbor!({ "bhubver" => 1, "id" => 0, "MI" => {
        "src" => 2, "ret" => "a".repeat(name), "ept" => "shut", "ttl" => 1, "flg" => 12,
        "msg" => ciborium::Value::Bytes(Vec::new()),
    } }))
}

#[tokio::test]
async fn a_hub_cannot_fill_a_client_with_long_names_or_with_answers_that_it_never_reads() {
    for (name, why) in [(257, "too long"), (250, "reads no answer")] {
        let (_client, mut inbox, mut server) = scripted().await;
        let requests = unwanted_request(name).repeat(1000);
        for _ in 0..200 {
            if tokio::io::AsyncWriteExt::write_all(&mut server.stream, &requests).await.is_err() {
                break;
            }
        }
        let error = soon(inbox.recv()).await.unwrap_err();
        assert!(error.kind() == ErrorKind::Protocol && error.to_string().contains(why), "{error}");
    }
}

#[tokio::test]
async fn a_list_of_clients_that_repeats_one_or_stands_still_is_a_protocol_error() {
    use ciborium::{Value, cbor};
    for (second_page, more) in [(vec![2, 3], false), (vec![4, 3], false), (vec![], true)] {
        let (near, far) = tokio::io::duplex(4096);
        let mut server = Raw::new(far);
        let serving = async {
            let mut pages = [(vec![1, 2], true), (second_page, more)].into_iter();
            while let Some(request) = server.next().await {
                let (key, body) = if request["hi"].is_object() {
                    let nonce = Value::Bytes(vec![0; 32]);
                    (
                        "HI",
                        cbor!({ "hub" => "hub", "id" => 1, "adm" => true, "rnd" => nonce,
                        "max" => 1024, "idl" => 60_000, "cmd" => ["hi", "mb"] }),
                    )
                } else {
                    let (ids, more) = pages.next().unwrap();
                    let members = Vec::from_iter(ids.iter().map(|id| cbor!({ "id" => id }).unwrap()));
                    ("MB", cbor!({ "mem" => members, "mor" => more }))
                };
                let id = request["id"].as_u64();
                server.send(encoded(cbor!({ "bhubver" => 1, "id" => id, key => body.unwrap() }))).await;
            }
        };
        let listing = async { Client::builder().connect_over(near).await.unwrap().clients().await };
        let error = tokio::join!(listing, serving).0.unwrap_err();
        assert!(error.kind() == ErrorKind::Protocol && error.to_string().contains("out of order"), "{error}");
    }
}
