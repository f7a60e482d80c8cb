//! Clients that keep to the protocol, however hard they push it. Each function is one connection.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::time::Duration;

use bhub::client::Presence;
use bhub::protocol::spot::Message as Packet;
use bhub::{Address, Client, ClientId, Error, ErrorKind, Inbox, Status};
use tokio::time::{Instant, timeout_at};

use crate::fixture::Fixture;
use crate::support::spot::Spot;

const GROUPS: u32 = 100;
const FLOOD: usize = 8000;
const FEED_SIZE: usize = 300_000;

fn any_group() -> String {
    format!("room{}", fastrand::u32(..GROUPS))
}

/// Sends every kind of message and takes what comes, until it leaves in good order.
pub async fn talk(fixture: &Fixture) {
    let client = fixture.connect().await;
    let inbox = client.serve("").await.unwrap();
    let room = any_group();
    client.join(&room).await.unwrap();
    // The tally cannot count what members with no credit are sent, so these messages have their own inbox.
    let feed = if fastrand::u8(..10) == 0 { Some(join_feed(&client).await) } else { None };
    fixture.rooms.borrow_mut().entry(room.clone()).or_default().insert(client.id());
    fixture.staying.borrow_mut().insert(client.address());
    fixture.talkers.add(&client.address());
    let speaking = async {
        let leave = fixture.within(5..120);
        while Instant::now() < leave {
            say(fixture, &client).await;
            fixture.pause(0..10).await;
        }
        fixture.rooms.borrow_mut().get_mut(&room).unwrap().remove(&client.id());
        fixture.staying.borrow_mut().remove(&client.address());
        // Still listed, so that some messages race with the close.
        client.close().await;
    };
    tokio::join!(speaking, listen(fixture, inbox, HashMap::new()), follow_feed(fixture, feed));
    fixture.talkers.remove(&client.address());
}

async fn join_feed(client: &Client) -> Inbox {
    let inbox = client.inbox_at("feed").await.unwrap();
    client.join("feed").await.unwrap();
    inbox
}

async fn follow_feed(fixture: &Fixture, feed: Option<Inbox>) {
    let Some(mut feed) = feed else { return };
    while let Ok(message) = feed.recv().await {
        assert!(message.payload().len() == FEED_SIZE && message.payload().iter().all(|&byte| byte == 7));
        fixture.tally.count("copies of large group messages");
    }
}

async fn say(fixture: &Fixture, client: &Client) {
    let to = fixture.talkers.any().unwrap();
    let size =
        if fastrand::u8(..200) == 0 { fastrand::usize(10_000..1 << 20) } else { fastrand::usize(8..=1024) };
    let (serial, payload) = fixture.tally.write(client.id(), size);
    let reached = |receipt: bhub::client::Receipt| receipt.reached();
    let (outcome, confirmed) = match (fastrand::u8(..20), to.client()) {
        (0..2, _) => return tell_group(fixture, client, serial, payload).await,
        (2..6, _) => {
            let reply = client.request(&to, &payload).await;
            (reply.inspect(|reply| assert_eq!(reply[..], payload[..8])).map(|_| 1), true)
        }
        (6..12, _) => {
            let sender = client.to(&to).wait_for_room(Duration::from_secs(10)).confirm();
            (sender.send(payload).await.map(reached), true)
        }
        (12..16, Some(id)) => (client.relay(&[id], payload).await.map(reached), false),
        _ => (client.send(&to, payload).await.map(reached), false),
    };
    settle(fixture, &to, serial, outcome, confirmed);
}

/// Somebody who stays can only be too far behind, or be sent too much.
fn settle(fixture: &Fixture, to: &Address, serial: u64, outcome: Result<u64, Error>, confirmed: bool) {
    if let (Err(error), true) = (&outcome, fixture.staying.borrow().contains(to)) {
        assert!(
            matches!(error.kind(), ErrorKind::Refused(Status::NO_BUFFER | Status::TOO_LONG)),
            "{to}: {error}"
        );
    }
    fixture.tally.settle(serial, outcome, confirmed);
}

/// The receipt must account for each member that stays throughout.
async fn tell_group(fixture: &Fixture, client: &Client, serial: u64, payload: Vec<u8>) {
    let room = any_group();
    let members = || fixture.rooms.borrow().get(&room).cloned().unwrap_or_default();
    let (before, sender, to_any) =
        (members(), client.to(&format!("g.{room}").parse().unwrap()), fastrand::bool());
    let outcome = if to_any { sender.any_member().confirm() } else { sender }.send(payload).await;
    if let (Ok(receipt), false) = (&outcome, to_any) {
        let mut owed = &(&before & &members()) - &HashSet::from([client.id()]);
        for (member, status) in receipt.failures() {
            assert!(!owed.remove(&member) || status == Status::NO_BUFFER, "{member} in {room}: {status}");
        }
        assert!(receipt.reached() >= owed.len() as u64, "a member of {room} was passed over");
    }
    fixture.tally.settle(serial, outcome.map(|receipt| receipt.reached()), to_any);
}

/// Now and then it stops for a while, so that its queue at the hub can fill.
async fn listen(fixture: &Fixture, mut inbox: Inbox, mut latest: HashMap<ClientId, u64>) {
    inbox.hold_confirmations();
    while let Ok(message) = inbox.recv().await {
        fixture.tally.arrived(&message, &mut latest);
        inbox.confirm_taken();
        if message.time_to_reply().is_some() {
            let _either_end_may_be_leaving = message.reply(&message.payload()[..8]).await;
        }
        if fastrand::u16(..5000) == 0 {
            fixture.pause(1..4).await;
        }
    }
}

/// Sends as fast as it can, in turn to somebody who reads and to some who do not.
pub async fn flood(fixture: &Fixture) {
    let client = fixture.connect().await;
    fixture.pause(1..10).await;
    if let Some(to) = fixture.talkers.any() {
        let (sender, mut started) = (client.to(&to), Vec::new());
        for _ in 0..FLOOD {
            let (serial, payload) = fixture.tally.write(client.id(), 1000);
            started.push((serial, sender.start(payload).await));
        }
        for (serial, receipt) in started {
            let outcome = async { receipt?.await }.await;
            settle(fixture, &to, serial, outcome.map(|receipt| receipt.reached()), false);
        }
    }
    for to in std::iter::from_fn(|| fixture.stallers.any()?.client()).take(3) {
        for _ in 0..FLOOD / 2 {
            drop(client.start_relay(&[to], [0; 1000]).await.unwrap());
        }
    }
    fixture.tally.count("floods");
    client.close().await;
}

/// Stops reading for a while now and then, and feeds a large group that has members with no credit.
pub async fn collect(fixture: &Fixture) {
    let client = fixture.connect().await;
    let (mut inbox, mut latest) = (client.inbox().await.unwrap(), HashMap::new());
    fixture.collectors.add(&client.address());
    let leave = fixture.within(60..120);
    while Instant::now() < leave {
        let feed =
            client.to(&"g.feed/feed".parse().unwrap()).wait_for_room(Duration::from_secs(20)).skip_stalled();
        let start = Instant::now();
        match feed.send(vec![7; FEED_SIZE]).await {
            Ok(_) => fixture.tally.count("large group messages"),
            Err(error) => assert_eq!(error.kind(), ErrorKind::Refused(Status::NO_SERVICE), "{error}"),
        }
        assert!(
            start.elapsed() < Duration::from_secs(15),
            "a member that gives no credit has held up the feed"
        );
        fixture.pause(5..15).await;
        let reading = fixture.within(5..15);
        while let Ok(message) = timeout_at(reading, inbox.recv()).await {
            fixture.tally.arrived(&message.unwrap(), &mut latest);
        }
    }
    fixture.collectors.remove(&client.address());
    tokio::join!(client.close(), listen(fixture, inbox, latest));
}

/// Sends large messages that wait for a collector.
pub async fn upload(fixture: &Fixture) {
    let client = fixture.connect().await;
    for _ in 0..3 {
        fixture.pause(5..40).await;
        let Some(to) = fixture.collectors.any() else { continue };
        let (serial, payload) = fixture.tally.write(client.id(), client.largest_payload());
        let outcome = client.to(&to).wait_for_room(Duration::from_secs(40)).send(payload).await;
        fixture.tally.count("large messages that could wait");
        fixture.tally.settle(serial, outcome.map(|receipt| receipt.reached()), false);
    }
    client.close().await;
}

/// Nobody may join twice, or leave without having joined.
pub async fn watch(fixture: &Fixture) {
    let client = fixture.connect().await;
    let (mut watch, mut members) = (client.watch(&any_group()).await.unwrap(), BTreeSet::new());
    let leave = fixture.within(5..120);
    while let Ok(news) = timeout_at(leave, watch.recv()).await {
        match news.unwrap() {
            Presence::Snapshot(all) => members = BTreeSet::from_iter(all),
            Presence::Joined(member) => assert!(members.insert(member)),
            Presence::Left(member) => assert!(members.remove(&member)),
            other => panic!("{other:?}, to a watcher that keeps up"),
        }
        fixture.tally.count("presence events");
    }
    client.close().await;
}

/// A Spot client that writes to itself, and vanishes.
pub async fn spot(fixture: &Fixture) {
    let mut spot = Spot::connect(&fixture.hub).await;
    let (own, leave) = (spot.address.clone(), fixture.within(5..120));
    while Instant::now() < leave {
        let id = fastrand::u128(..).to_be_bytes();
        spot.send(id, Packet::CLEAR, &own, "", &id).await;
        assert_eq!(spot.recv().await.body, id);
        fixture.tally.count("Spot messages");
        fixture.pause(0..5).await;
    }
}
