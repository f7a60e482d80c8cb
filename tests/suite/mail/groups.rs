//! Kept messages to groups, and lasting members.

use bhub::{Key, Status};

use super::*;

#[tokio::test]
async fn a_message_is_stored_once_for_the_lasting_members_and_the_receipt_names_the_rest() {
    let (mut hub, from) = (hub("size = \"64 KiB\"").await, Key::generate());
    let keys = [(); 3].map(|()| Key::generate());
    for key in &keys {
        let (member, _inbox) = open(&hub, key).await;
        member.join_lasting("doors").await.unwrap();
    }
    hub = hub.crash_and_restart().await;
    let (live, anonymous) = (hub.keyed(&Key::generate()).await, hub.client().await.0);
    for member in [&live, &anonymous] {
        member.join("doors").await.unwrap();
    }
    assert_eq!(refusal(live.join_lasting("doors").await), Status::NO_SERVICE);
    let (client, text) = (hub.keyed(&from).await, "x".repeat(30_000));
    client.to(&keys[2].id().into()).keep().clear().send(&text).await.unwrap();
    assert_eq!(refusal(client.to(&address("g.nobody")).keep().send("").await), Status::NO_SERVICE);

    let sender = client.to(&address("g.doors"));
    let receipt = sender.send_with_id([1; 16], &text).await.unwrap();
    let mut missed = [(keys[2].id(), Status::NO_BUFFER), (live.address().key().unwrap(), Status::NO_SERVICE)];
    missed.sort_by_key(|(key, _)| *key);
    assert_eq!((receipt.reached(), Vec::from_iter(receipt.missed_keys())), (2, missed.to_vec()));
    assert_eq!(Vec::from_iter(receipt.failures()), [(anonymous.id(), Status::NO_SERVICE)]);
    assert!(mail_status(&hub).await["bytes"].as_u64().unwrap() < 62_000);

    let (last, mut inbox) = open(&hub, &keys[2]).await;
    next(&mut inbox, &text).await.done();
    last.close().await;
    for is_repeat in [false, true] {
        let receipt = sender.send_with_id([1; 16], &text).await.unwrap();
        assert_eq!((receipt.reached(), receipt.is_repeat()), (3, is_repeat));
    }
    for key in &keys {
        let (member, mut inbox) = open(&hub, key).await;
        let message = next(&mut inbox, &text).await;
        assert_eq!((message.group(), message.from().key()), (Some("doors"), Some(from.id())));
        message.done();
        member.close().await;
    }
    let status = mail_status(&hub).await;
    assert!(status["messages"] == 0 && status["bytes"] == 0, "{status}");
}

#[tokio::test]
async fn a_member_that_had_no_room_for_one_message_still_gets_the_next_in_order() {
    let (hub, key) = (hub("size = \"16 KiB\"").await, Key::generate());
    let (member, mut inbox) = open(&hub, &key).await;
    member.join_lasting("doors").await.unwrap();
    let (sender, mut receipts) = (hub.client().await.0.to(&address("g.doors")).keep(), Vec::new());
    for text in ["first", &"x".repeat(20_000), "second", "third"] {
        receipts.push(sender.start(text).await.unwrap());
    }
    let receipts = futures_util::future::try_join_all(receipts).await.unwrap();
    assert_eq!(
        Vec::from_iter(receipts.iter().map(|receipt| receipt.is_success())),
        [true, false, true, true]
    );
    for text in ["first", "second", "third"] {
        next(&mut inbox, text).await;
    }
}

#[tokio::test]
async fn a_member_stays_until_it_leaves_or_the_rules_expel_it() {
    let (hub, key) = (hub("").await, Key::generate());
    let (member, _inbox) = open(&hub, &key).await;
    for group in ["left", "expelled", "stays"] {
        member.join_lasting(group).await.unwrap();
    }
    member.leave_lasting("left").await.unwrap();
    member.drain().await.unwrap();
    let rules =
        "[[access.group]]\nname = \"stays\"\njoin = [\"*\"]\n[[access.group]]\nname = \"*\"\nsend = [\"*\"]";
    hub.reload(&config(rules)).await.success();
    hub.process.logged("be a lasting member of expelled").await;
    let list: serde_json::Value =
        serde_json::from_str(&hub.site.bhd(&["mailbox", "list", "--json"]).await.success()).unwrap();
    assert_eq!(list[0]["groups"], serde_json::json!(["stays"]));
    let (member, _inbox) = open(&hub, &key).await;
    assert_eq!(refusal(member.join_lasting("expelled").await), Status::DENIED);
    assert_eq!(refusal(hub.client().await.0.to(&address("g.stays")).keep().send("").await), Status::DENIED);
}
