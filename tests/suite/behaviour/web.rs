//! WebSocket and Spot clients, among themselves and with the others.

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
    assert_eq!(relay(&client, client.list().await.unwrap()[0], "core").await, Status::SUCCESS);
    assert_eq!(spot.recv().await.body, b"core");
}
