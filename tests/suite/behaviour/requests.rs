//! Requests and replies, confirmation, and waiting for room.

use bhub::{ErrorKind, Key, Status};
use ciborium::{Value, cbor};

use super::Start;
use crate::support::*;

pub(crate) async fn a_reply_or_an_error_returns_to_the_connection_that_asked(start: impl Start) {
    let (fleet, key) = (start("").await, Key::generate());
    let server = fleet.keyed(&Key::generate()).await;
    let mut requests = server.serve("shout").await.unwrap();
    server.join("shouters").await.unwrap();
    tokio::spawn(async move {
        while let Ok(request) = requests.recv().await {
            match request.payload() {
                b"" => request.reply_error("say\nsomething").await.unwrap(),
                words => request.reply(words.to_ascii_uppercase()).await.unwrap(),
            }
        }
    });

    let (asker, _newer_with_the_same_key) =
        (fleet.keyed(&key).await, with_inbox(fleet.keyed(&key).await).await);
    for to in [server.address(), server.id().into(), address("g.shouters")].map(|to| to.at("shout").unwrap())
    {
        assert_eq!(asker.request(&to, "hi").await.unwrap(), b"HI");
        assert!(asker.request(&to, vec![b'x'; 1 << 20]).await.unwrap() == vec![b'X'; 1 << 20]);
        assert_eq!(refusal(asker.request(&to, vec![0; (1 << 20) + 1]).await), Status::TOO_LONG);
        let error = asker.request(&to, "").await.unwrap_err();
        assert_eq!(
            (error.kind(), &*error.to_string()),
            (ErrorKind::Remote, "the recipient says: say\\nsomething")
        );
    }
}

pub(crate) async fn only_the_client_asked_can_answer_once_and_a_response_causes_no_other(start: impl Start) {
    let fleet = start("").await;
    let (mut clients, mut ids) =
        ([fleet.hub().raw().await, fleet.hub().raw().await, fleet.hub().raw().await], Vec::new());
    for raw in &mut clients {
        raw.request("ir", cbor!({})).await;
        ids.push(raw.frame().await["IR"]["id"].take());
        raw.request("hi", cbor!({})).await;
        raw.request("op", cbor!({ "req" => true })).await;
        assert!(raw.frame().await["HI"].is_object() && raw.frame().await["OK"].is_object());
    }
    let send = async |raw: &mut Raw, to: usize, flags: u8, ttl: u32| {
        raw.request(
            "ms",
            cbor!({ "dst" => ids[to].to_string(), "mid" => Value::Bytes(vec![7; 16]), "flg" => flags, "ttl" => ttl }),
        )
        .await;
        raw.frame().await["MS"]["sta"].as_u64().map(Status::from_code).unwrap()
    };
    let [asker, asked, stranger] = &mut clients;
    assert_eq!(send(asker, 1, 8 | 4, 60_000).await, Status::SUCCESS);
    assert_eq!(asked.frame().await["MI"]["src"], ids[0]);

    assert_eq!(send(stranger, 0, 1 | 4, 0).await, Status::DENIED);
    assert_eq!(send(asked, 2, 1 | 4, 0).await, Status::DENIED);
    assert_eq!(send(asked, 0, 1 | 4 | 8, 60_000).await, Status::ENCODING_ERROR);
    assert_eq!(send(asked, 0, 1 | 4, 0).await, Status::SUCCESS);
    assert_eq!(send(asked, 0, 1 | 4, 0).await, Status::DENIED);
    assert_eq!(asker.frame().await["MI"]["src"], ids[1]);
    assert_eq!(send(asker, 1, 1 | 4, 0).await, Status::DENIED);
}

pub(crate) async fn a_confirmation_or_a_request_fails_when_the_recipient_leaves_it_unread(start: impl Start) {
    let fleet = start("").await;
    let ((sender, _), recipient) = (fleet.client().await, fleet.keyed(&Key::generate()).await);
    let (to, mut inbox) = (sender.to(&recipient.address()), recipient.serve("").await.unwrap());
    let confirming = to.clone().confirm();
    assert_eq!(tokio::try_join!(confirming.send("read"), inbox.recv()).unwrap().1.payload(), b"read");

    let (unanswered, unread) = tokio::join!(to.request("unanswered"), async {
        inbox.recv().await.unwrap();
        let unread = confirming.start("unread").await.unwrap();
        to.send("behind it").await.unwrap();
        recipient.close().await;
        unread.await
    });
    assert_eq!([refusal(unanswered), refusal(unread)], [Status::CONNECTION_ERROR; 2]);
}

pub(crate) async fn messages_wait_for_room_in_order_while_their_sender_reaches_others(start: impl Start) {
    let fleet = start("[limits]\nqueue = \"64 KiB\"").await;
    let (mut sender, (recipient, mut inbox)) = (fleet.client().await, fleet.client().await);
    let (accepted, to) =
        (fill(&sender.0, recipient.id()).await, sender.0.to(&recipient.address()).wait_for_room(PATIENCE));
    let mut receipts = vec![to.start(numbered(accepted)).await.unwrap()];
    assert_relays(&mut sender).await;

    let sending = async {
        for number in accepted + 1..8000 {
            receipts.push(to.start(numbered(number)).await.unwrap());
        }
        for receipt in receipts {
            receipt.await.unwrap();
        }
    };
    tokio::join!(sending, async {
        for number in 0..8000 {
            assert_eq!(number_of(soon(inbox.recv()).await.unwrap().payload()), number);
        }
    });
}
