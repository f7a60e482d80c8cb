//! Groups at their limits.

use crate::support::*;
use bhub::{Client, ClientId, Status};
use ciborium::cbor;

#[tokio::test]
async fn one_send_reaches_a_group_of_five_thousand_whose_members_come_in_pages() {
    let hub = Embedded::new(|limits| limits.messages_per_second = 0);
    let mut members = Vec::new();
    for _ in 0..5000 {
        members.push(hub.client().await);
        members.last().unwrap().0.join("all").await.unwrap();
    }
    let (sender, _) = hub.client().await;
    assert_eq!(sender.send(&address("g.all"), "everyone").await.unwrap().reached(), 5000);
    for (_, inbox) in &mut members {
        assert_eq!(text(inbox).await, "everyone");
    }

    for (listed, count) in [(sender.members("all").await, 5000), (sender.clients().await, 5001)] {
        let listed = Vec::from_iter(listed.unwrap().iter().map(|member| member.id));
        assert_eq!(listed, Vec::from_iter((1..=count).map(ClientId::new)));
    }
    let (mut raw, ..) = hub.raw();
    raw.request("hi", cbor!({})).await;
    raw.frame().await;
    raw.request("mb", cbor!({ "max" => 5000 })).await;
    let page = &raw.frame().await["MB"];
    assert_eq!((page["mem"].as_array().unwrap().len(), page["mor"].as_bool()), (1000, Some(true)));
}

#[tokio::test]
async fn names_groups_and_endpoints_have_limits() {
    let hub = Embedded::new(|limits| (limits.groups, limits.endpoints) = (1, 1));
    let (client, _inbox) = hub.client().await;
    assert_eq!(refusal(client.join(&"x".repeat(65)).await), Status::ENCODING_ERROR);
    assert_eq!(refusal(client.join("no spaces").await), Status::ENCODING_ERROR);
    let (_, _watch) = (client.join("one").await.unwrap(), client.watch("one").await.unwrap());
    assert_eq!(refusal(client.join("two").await), Status::TOO_LONG);
    assert_eq!(refusal(client.watch("two").await), Status::TOO_LONG);
    assert_eq!(refusal(client.serve("second").await), Status::TOO_LONG);
}

#[tokio::test(start_paused = true)]
async fn a_watcher_that_falls_behind_is_told_so_and_gets_a_new_snapshot() {
    let hub = Embedded::new(|limits| limits.queue = 16 << 10);
    let (member, _) = hub.client().await;
    let mut watch = hub.connect(Client::builder().inbox_limit(1024)).await.watch("busy").await.unwrap();
    for _ in 0..200 {
        member.leave("busy").await.unwrap();
        member.join("busy").await.unwrap();
    }
    assert_eq!(presence(&mut watch).await.0, "snapshot");
    for expected in ["joined", "left"].into_iter().cycle() {
        match presence(&mut watch).await.0 {
            "lagged" => break,
            kind => assert_eq!(kind, expected),
        }
    }
    assert_eq!(presence(&mut watch).await, ("snapshot", vec![member.id()]));
}
