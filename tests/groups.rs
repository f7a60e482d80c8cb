//! Groups, and watching who is in them.

mod support;

use std::collections::BTreeSet;

use bhub::client::{Presence, Watch};
use bhub::{Client, ClientId, Key, Status};
use rustix::process::Signal;
use support::*;

async fn next(watch: &mut Watch) -> (&'static str, Vec<ClientId>) {
    match soon(watch.next()).await.unwrap() {
        Presence::Snapshot(members) => ("snapshot", members.iter().map(|member| member.id).collect()),
        Presence::Joined(member) => ("joined", vec![member.id]),
        Presence::Left(member) => ("left", vec![member.id]),
        _ => ("lagged", Vec::new()),
    }
}

#[tokio::test]
async fn a_group_send_counts_those_reached_and_names_those_missed() {
    let (hub, key) = (Daemon::start(GENERATED).await, Key::generate());
    let ((sender, mut own), (member, mut inbox)) =
        (with_inbox(hub.keyed(&key).await).await, hub.client().await);
    let deaf = hub.keyed(&Key::generate()).await;
    assert_eq!(refusal(sender.send(&address("g.room"), "").await), Status::NO_SERVICE);
    for client in [&sender, &member, &member, &deaf] {
        client.join("room").await.unwrap();
    }

    let receipt = sender.send(&address("g.room"), "hello").await.unwrap();
    assert_eq!(
        (receipt.reached(), Vec::from_iter(receipt.failures())),
        (1, vec![(deaf.id(), Status::NO_SERVICE)])
    );
    let message = soon(inbox.recv()).await.unwrap();
    assert_eq!((message.from(), message.group(), message.sealed_by()), (key.id().into(), Some("room"), None));
    assert!(own.try_recv().is_none());

    member.leave("room").await.unwrap();
    assert_eq!(sender.send(&address("g.room"), "").await.unwrap().reached(), 0);
    assert_eq!(refusal(sender.to(&address("g.room")).confirm().send("").await), Status::ENCODING_ERROR);
}

#[tokio::test]
async fn any_one_member_goes_in_rotation_past_those_that_do_not_receive() {
    let hub = Embedded::new(|_| {});
    let (sender, _) = hub.client().await;
    let mut workers = [hub.client().await, hub.client().await, hub.client().await];
    let deaf = hub.connect(Client::builder()).await;
    for client in workers.iter().map(|(client, _)| client).chain([&deaf]) {
        client.join("pool").await.unwrap();
    }
    for number in 0..6 {
        sender.to(&address("g.pool")).any_member().send(number.to_string()).await.unwrap();
    }
    for (first, (_, inbox)) in workers.iter_mut().enumerate() {
        assert_eq!([text(inbox).await, text(inbox).await], [first.to_string(), (first + 3).to_string()]);
    }
}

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

    for (group, count) in [(Some("all"), 5000), (None, 5001)] {
        let mut listed = Vec::new();
        while let page @ [_, ..] = &sender.members(group, listed.last().copied()).await.unwrap()[..] {
            assert!(page.len() <= 1000);
            listed.extend(page.iter().map(|member| member.id));
        }
        assert_eq!(listed, Vec::from_iter((1..=count).map(ClientId::new)));
    }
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

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_watch_that_starts_amid_churn_has_no_gap() {
    let hub = Daemon::start(PLAIN).await;
    let mut churning = tokio::task::JoinSet::new();
    for _ in 0..4 {
        let (client, _) = hub.client().await;
        churning.spawn(async move {
            loop {
                client.join("busy").await.unwrap();
                client.leave("busy").await.unwrap();
            }
        });
    }
    for _ in 0..20 {
        let mut watch = hub.client().await.0.watch("busy").await.unwrap();
        let (kind, members) = next(&mut watch).await;
        let mut members = BTreeSet::from_iter(members);
        assert_eq!(kind, "snapshot");
        for _ in 0..50 {
            let (kind, ids) = next(&mut watch).await;
            assert!(if kind == "joined" { members.insert(ids[0]) } else { members.remove(&ids[0]) });
        }
    }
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
    assert_eq!(next(&mut watch).await.0, "snapshot");
    for expected in ["joined", "left"].into_iter().cycle() {
        match next(&mut watch).await.0 {
            "lagged" => break,
            kind => assert_eq!(kind, expected),
        }
    }
    assert_eq!(next(&mut watch).await, ("snapshot", vec![member.id()]));
}

#[tokio::test]
async fn a_member_that_quits_is_killed_or_times_out_leaves_exactly_once() {
    let hub = Daemon::start(&format!("{GENERATED}[limits]\ndead_peer_timeout = 2")).await;
    let mut watch = Running::start(hub.bhclient_command(&["watch", "g.room"]));
    watch.logged("watching room").await;

    for ending in [None, Some(Signal::KILL), Some(Signal::STOP)] {
        let (member, address) = hub.reachable(&["listen", "--join", "room", "--count", "1"]).await;
        assert_eq!(watch.line().await, format!("join {address}"));
        assert_eq!(hub.bhclient(&["members", "room"]).await.success(), format!("{address}\n"));
        match ending {
            Some(signal) => member.signal(signal),
            None => drop(hub.bhclient(&["send", "g.room", "bye"]).await.success()),
        }
        assert_eq!(watch.line().await, format!("leave {address}"));
    }
    hub.process.logged("(dead_peer)").await;
}
