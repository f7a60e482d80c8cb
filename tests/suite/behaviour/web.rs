//! WebSocket and Spot clients, among themselves and with the others.

use aws_lc_rs::signature::Ed25519KeyPair;
use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use bhub::protocol::spot::Message;
use bhub::{ErrorKind, Key, Status};

use super::Start;
use crate::support::spot::Spot;
use crate::support::*;

pub(crate) async fn a_websocket_client_in_json_and_a_tls_client_exchange_sealed_messages(start: impl Start) {
    let fleet = start("").await;
    let (native, mut native_inbox) = with_inbox(fleet.keyed(&Key::generate()).await).await;
    let hub = fleet.hub();
    let web = hub.builder().no_tls().encoding(bhub::protocol::Encoding::Json).key(&Key::generate());
    let (web, mut web_inbox) =
        with_inbox(web.connect(&format!("ws://{}", hub.web_address())).await.unwrap()).await;
    for (from, to, inbox) in [(&native, &web, &mut web_inbox), (&web, &native, &mut native_inbox)] {
        from.send(&to.address(), "psst").await.unwrap();
        let message = soon(inbox.recv()).await.unwrap();
        assert_eq!((message.sealed_by(), message.payload()), (from.address().key(), &b"psst"[..]));
    }
}

pub(crate) async fn spot_clients_reach_each_other_at_every_kind_of_address(start: impl Start) {
    let fleet = start("[[access.group]]\nname = \"team\"\nsend = [\"*\"]\nspot_members = [\"k.*\"]").await;
    let (mut alice, mut bob) = (Spot::connect(fleet.hub()).await, Spot::connect(fleet.hub()).await);
    assert_eq!((bob.ready.ready, &bob.ready.groups[..]), (true, &[b"team".to_vec()][..]));
    let (bobs_hub, _) = bob.ready.connection.split_once('.').unwrap();

    for to in [
        bob.address.clone(),
        bob.address.replace("k.", &format!("k.{bobs_hub}.")),
        format!("c.{}", bob.ready.connection),
        "g.team".into(),
    ] {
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

pub(crate) async fn clear_messages_requests_and_replies_cross_both_ways_and_sealed_ones_do_not(
    start: impl Start,
) {
    let fleet = start("").await;
    let (client, _) = fleet.client().await;
    let client_address = fleet.hubs[0].address_of(client.id()).await;
    let (mut spot, mut requests) = (Spot::connect(fleet.hub()).await, client.serve("echo").await.unwrap());
    spot.send([3; 16], Message::CLEAR, &format!("{client_address}/echo"), "/back", b"hello").await;
    let request = soon(requests.recv()).await.unwrap();
    assert_eq!(request.from().to_string(), spot.address);
    request.reply("hello yourself").await.unwrap();
    let reply = spot.recv().await;
    assert_eq!(
        (reply.id, reply.flags, &*reply.sender, &reply.body[..]),
        ([3; 16], 5, &*client_address, &b"hello yourself"[..])
    );
    assert_eq!(reply.recipient, format!("{}/back", spot.address));

    let to = client.to(&address(format_args!("{}/any", spot.address)));
    assert_eq!(refusal(to.send("sealed").await), Status::UNSUPPORTED);
    let to = to.clear();
    assert_eq!(refusal(to.send(vec![0; 65_536]).await), Status::TOO_LONG);
    assert_eq!(refusal(to.clone().confirm().send("").await), Status::UNSUPPORTED);
    for (flags, expected) in [
        (5, Ok(vec![7; 65_535])),
        (7, Err(ErrorKind::Remote)),
        (1, Ok(vec![7; 65_535])),
        (3, Err(ErrorKind::Remote)),
    ] {
        let answering = async {
            let request = spot.recv().await;
            spot.send(request.id, flags, &request.sender, "", &request.body).await;
        };
        assert!(
            tokio::join!(to.request(vec![7; 65_535]), answering).0.map_err(|error| error.kind()) == expected
        );
    }
    assert_eq!(relay(&client, client.list().await.unwrap()[0], "core").await, Status::SUCCESS);
    assert_eq!(spot.recv().await.body, b"core");
}

pub(crate) async fn spot_clients_find_each_others_cards_even_after_they_leave(start: impl Start) {
    let fleet = start("").await;
    let (mut alice, bob) = (Spot::connect(fleet.hub()).await, Spot::connect(fleet.hub()).await);
    let (hash, card) =
        (BASE64_URL_SAFE_NO_PAD.decode(&bob.address[2..]).unwrap(), bob.address.clone().into_bytes());
    assert_eq!(alice.query("@/idcard_find", &hash).await, (5, card.clone()));
    let (watcher, _) = fleet.hubs[0].client().await;
    drop(bob);
    eventually(async || watcher.list().await.unwrap().len() == 1).await;
    assert_eq!(alice.query("@/idcard_find", &hash).await, (5, card));

    let (flags, time) = alice.query("@/time", b"").await;
    let (seconds, now) = (number_of(&time), std::time::UNIX_EPOCH.elapsed().unwrap().as_secs());
    assert!(flags == 5 && time.len() == 12 && seconds.abs_diff(now) < 60);
    for (name, message, saying) in [
        ("@/idcard_find", &[0; 32][..], "has no identity card"),
        ("@/idcard_find", b"short", "takes the 32 bytes"),
        ("@/store_blob", b"", "@/store_blob is not supported"),
        ("@/store_blob", &[0; 20_000], "@/store_blob is not supported"),
    ] {
        let (flags, text) = alice.query(name, message).await;
        assert!(flags == 7 && String::from_utf8(text).unwrap().contains(saying), "{saying}");
    }
}

pub(crate) async fn any_spot_connection_with_the_recipients_key_may_answer_once(start: impl Start) {
    let fleet = start("").await;
    let key = Ed25519KeyPair::generate().unwrap();
    let (mut asked, mut other) =
        (Spot::connect_as(fleet.hub(), &key).await, Spot::connect_as(fleet.hub(), &key).await);
    let to = format!("c.{}/api:json", asked.ready.connection);
    let (hub, key) = (fleet.hub(), Ed25519KeyPair::generate().unwrap());
    let (mut asker, mut newer) = (Spot::connect_as(hub, &key).await, Spot::connect_as(hub, &key).await);

    asker.send([1; 16], 0, &to, "/back", b"secret").await;
    let request = asked.recv().await;
    assert!(request.recipient.ends_with("/api:json"));
    newer.send(request.id, 1, &request.sender, "", b"forged").await;
    newer.ping().await;
    for body in [b"first", b"again"] {
        other.send(request.id, 1, &request.sender, "", body).await;
    }
    other.send([2; 16], 0, &format!("c.{}", asker.ready.connection), "", b"last").await;
    let reply = asker.recv().await;
    assert_eq!(
        (reply.flags, &reply.body[..], &asker.recv().await.body[..]),
        (1, &b"first"[..], &b"last"[..])
    );

    let (client, _) = hub.client().await;
    let answering = async {
        let request = asked.recv().await;
        other.send(request.id, 1, &request.sender, "", b"clear").await;
    };
    assert_eq!(
        tokio::join!(async { client.request(&address(&to), "hello").await }, answering).0.unwrap(),
        b"clear"
    );
}
