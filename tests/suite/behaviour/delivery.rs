//! Relays, lists and addresses.

use std::collections::BTreeSet;

use bhub::{Key, Status};
use tokio::task::JoinSet;

use super::Start;
use crate::support::*;

pub(crate) async fn a_hundred_clients_at_once_all_reach_each_other(start: impl Start) {
    let fleet = start("").await;
    let mut connecting = JoinSet::new();
    for _ in 0..100 {
        let hub = fleet.hub();
        let (builder, address) = (hub.builder(), hub.address());
        connecting.spawn(async move { with_inbox(builder.connect(&address).await.unwrap()).await });
    }
    let mut clients = connecting.join_all().await;
    for (client, _) in &clients {
        let others = client.list().await.unwrap();
        assert_eq!(others.len(), 99);
        assert!(client.relay(&others, client.id().to_string()).await.unwrap().is_success());
    }
    for (_, inbox) in &mut clients {
        let mut senders = BTreeSet::new();
        for _ in 0..99 {
            let message = soon(inbox.recv()).await.unwrap();
            assert_eq!(message.payload(), message.sender().id.to_string().as_bytes());
            assert!(senders.insert(message.sender().id));
        }
    }
}

pub(crate) async fn a_slow_reader_is_refused_and_then_recovers(start: impl Start) {
    let fleet = start("[limits]\nqueue = \"64 KiB\"").await;
    let (sender, _) = fleet.client().await;
    let mut slow = fleet.hub().raw().await;
    let id = slow.identify().await;

    let accepted = fill(&sender, id).await;
    for number in 0..accepted {
        assert_eq!(number_of(&slow.payload().await), number);
    }
    assert_eq!(relay(&sender, id, "again").await, Status::SUCCESS);
    assert_eq!(slow.payload().await, b"again");
}

pub(crate) async fn a_sender_that_leaves_at_once_still_has_its_messages_delivered(start: impl Start) {
    let fleet = start("").await;
    let (recipient, mut inbox) = fleet.client().await;
    let mut sender = fleet.hub().raw().await;
    sender
        .send(Vec::from_iter((0..20).flat_map(|n| relay_frame(0, &[recipient.id().get()], &numbered(n)))))
        .await;
    drop(sender);
    for number in 0..20 {
        assert_eq!(number_of(soon(inbox.recv()).await.unwrap().payload()), number);
    }
}

pub(crate) async fn a_message_goes_to_the_newest_holder_of_a_key_that_receives_there(start: impl Start) {
    let (fleet, key) = (start("").await, Key::generate());
    let (sender, _) = fleet.client().await;
    let to = sender.to(&key.id().into()).clear();
    assert_eq!(refusal(to.send("early").await), Status::INVALID_ID);

    let (old, mut old_inbox) = with_inbox(fleet.keyed(&key).await).await;
    let (new, mut new_inbox) = with_inbox(fleet.keyed(&key).await).await;
    let (mut elsewhere, _only_sends) = (old.inbox_at("elsewhere").await.unwrap(), fleet.keyed(&key).await);
    to.send("first").await.unwrap();
    assert_eq!(text(&mut new_inbox).await, "first");
    sender.send(&old.address().at("elsewhere").unwrap(), "second").await.unwrap();
    assert_eq!(text(&mut elsewhere).await, "second");

    new.close().await;
    to.send("third").await.unwrap();
    assert_eq!(text(&mut old_inbox).await, "third");
    assert_eq!(refusal(sender.send(&old.address().at("absent").unwrap(), "").await), Status::NO_SERVICE);
    sender
        .send(&address(fleet.hubs[1 % fleet.hubs.len()].address_of(old.id()).await), "fourth")
        .await
        .unwrap();
    assert_eq!(
        refusal(sender.send(&address(format_args!("c.other.{}", old.id())), "").await),
        Status::INVALID_ID
    );
}
