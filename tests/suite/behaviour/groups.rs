//! Groups, and watching who is in them.

use std::collections::BTreeSet;

use bhub::{Key, Status};
use rustix::process::Signal;

use super::Start;
use crate::support::*;

pub(crate) async fn a_group_send_counts_those_reached_and_names_those_missed(start: impl Start) {
    let (fleet, key) = (start("").await, Key::generate());
    let ((sender, mut own), (member, mut inbox)) =
        (with_inbox(fleet.keyed(&key).await).await, fleet.client().await);
    let deaf = fleet.keyed(&Key::generate()).await;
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

pub(crate) async fn any_one_member_goes_in_rotation_past_those_that_do_not_receive(start: impl Start) {
    let fleet = start("").await;
    let (sender, _) = fleet.client().await;
    let mut workers = [fleet.client().await, fleet.client().await, fleet.client().await];
    let deaf = fleet.keyed(&Key::generate()).await;
    for client in workers.iter().map(|(client, _)| client).chain([&deaf]) {
        client.join("pool").await.unwrap();
    }
    for number in 0..6 {
        sender.to(&address("g.pool")).any_member().send(number.to_string()).await.unwrap();
    }
    for (_, inbox) in &mut workers {
        let first: usize = text(inbox).await.parse().unwrap();
        assert_eq!(text(inbox).await, (first + 3).to_string());
    }
}

pub(crate) async fn a_watch_that_starts_amid_churn_has_no_gap(start: impl Start) {
    let fleet = start("").await;
    let mut churning = tokio::task::JoinSet::new();
    for _ in 0..4 {
        let (client, _) = fleet.client().await;
        churning.spawn(async move {
            loop {
                client.join("busy").await.unwrap();
                client.leave("busy").await.unwrap();
            }
        });
    }
    for _ in 0..20 {
        let mut watch = fleet.client().await.0.watch("busy").await.unwrap();
        let (kind, members) = presence(&mut watch).await;
        let mut members = BTreeSet::from_iter(members);
        assert_eq!(kind, "snapshot");
        for _ in 0..50 {
            let (kind, ids) = presence(&mut watch).await;
            assert!(if kind == "joined" { members.insert(ids[0]) } else { members.remove(&ids[0]) });
        }
    }
}

pub(crate) async fn a_member_that_quits_is_killed_or_times_out_leaves_exactly_once(start: impl Start) {
    let fleet = start("[limits]\ndead_peer_timeout = 2").await;
    let mut watch = Running::start(fleet.hub().bhclient_command(&["watch", "g.room"]));
    watch.logged("watching room").await;

    for ending in [None, Some(Signal::KILL), Some(Signal::STOP)] {
        let (member, address) =
            fleet.hubs.last().unwrap().reachable(&["listen", "--join", "room", "--count", "1"]).await;
        assert_eq!(watch.line().await, format!("join {address}"));
        assert_eq!(fleet.hub().bhclient(&["members", "room"]).await.success(), format!("{address}\n"));
        match ending {
            Some(signal) => member.signal(signal),
            None => drop(fleet.hub().bhclient(&["send", "g.room", "bye"]).await.success()),
        }
        assert_eq!(watch.line().await, format!("leave {address}"));
    }
    fleet.hubs.last().unwrap().process.logged("(dead_peer)").await;
}

pub(crate) async fn any_one_member_passes_over_one_that_is_behind_until_it_catches_up(start: impl Start) {
    let fleet = start("").await;
    let ((sender, _), (stalled, mut unread), (free, mut inbox)) =
        (fleet.client().await, fleet.client().await, fleet.client().await);
    stalled.join("pool").await.unwrap();
    let accepted = fill(&sender, stalled.id()).await;
    let pool = sender.to(&address("g.pool")).any_member();
    assert_eq!(refusal(pool.send(numbered(0)).await), Status::NO_BUFFER);

    free.join("pool").await.unwrap();
    for _ in 0..10 {
        pool.send("job").await.unwrap();
        assert_eq!(text(&mut inbox).await, "job");
    }
    for _ in 0..accepted {
        soon(unread.recv()).await.unwrap();
    }
    eventually(async || pool.send("job").await.is_ok() && unread.try_recv().is_some()).await;
}
