//! Hundreds of clients at once take no more than their part of the hub, and no sender or unread
//! inbox starves another.

use std::time::Duration;

use crate::support::*;
use bhub::client::Presence;
use bhub::{Client, ClientId, Status};
use ciborium::{Value, cbor};
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep, timeout};

const HOUR: Duration = Duration::from_secs(3600);

/// A client that has opened the default endpoint, joined the group `feed`, and gives no credit.
async fn paused(mut raw: Raw) -> (Raw, ClientId) {
    raw.request("hi", cbor!({ "win" => 0 })).await;
    let id = ClientId::new(raw.frame().await["HI"]["id"].as_u64().unwrap());
    for (command, body) in [("op", cbor!({ "req" => true })), ("jn", cbor!({ "grp" => "feed" }))] {
        raw.request(command, body).await;
        assert!(raw.frame().await["ER"].is_null());
    }
    (raw, id)
}

async fn assert_pair_is_served(hub: &Embedded, size: usize) {
    let ((sender, _), (recipient, mut inbox)) = (hub.client().await, hub.client().await);
    let start = Instant::now();
    for _ in 0..3 {
        sender.send(&recipient.address(), vec![0; size]).await.unwrap();
        assert_eq!(inbox.recv().await.unwrap().payload().len(), size);
    }
    assert!(start.elapsed() < Duration::from_millis(100), "{:?}", start.elapsed());
}

#[tokio::test(start_paused = true)]
async fn many_senders_that_wait_for_one_recipient_refuse_no_bystander_and_all_arrive() {
    for size in [6 << 10, 30 << 10, 256 << 10] {
        let hub = Embedded::new(|limits| {
            (limits.payload, limits.queue, limits.total_queue) = (256 << 10, 1 << 20, 16 << 20);
        });
        let (recipient, mut inbox) = hub.client().await;
        let (mut senders, each) = (JoinSet::new(), (256 << 10) / size);
        for _ in 0..200 {
            let sender = hub.client().await.0.to(&recipient.address()).wait_for_room(HOUR);
            senders.spawn(async move {
                let mut receipts = Vec::new();
                for _ in 0..each {
                    receipts.push(sender.start(vec![0; size]).await.unwrap());
                }
                for receipt in receipts {
                    receipt.await.unwrap();
                }
            });
        }
        sleep(Duration::from_secs(3)).await;
        assert!(hub.0.stats().queued_bytes < 16 << 20);
        assert_pair_is_served(&hub, 5).await;
        assert_pair_is_served(&hub, 256 << 10).await;

        for _ in 0..200 * each {
            soon(inbox.recv()).await.unwrap();
        }
        senders.join_all().await;
    }
}

/// Has 60 senders wait, each with 1 MiB, for a recipient that does not read. They go on while the result is held.
async fn crowd_waiting_elsewhere(hub: &Embedded) -> impl Sized + use<> {
    let (mut recipient, id) = paused(hub.raw().0).await;
    recipient.request("lv", cbor!({ "grp" => "feed" })).await;
    let mut senders = JoinSet::new();
    for _ in 0..60 {
        let sender = hub.client().await.0.to(&id.into()).wait_for_room(HOUR);
        senders.spawn(async move { sender.send(vec![0; 1 << 20]).await });
    }
    sleep(Duration::from_secs(1)).await;
    assert!(hub.0.stats().queued_bytes > 32 << 20);
    (recipient, senders)
}

#[tokio::test(start_paused = true)]
async fn a_crowd_that_waits_elsewhere_does_not_stop_the_hub_from_reading_another_sender() {
    let hub = Embedded::new(|_| {});
    let _crowd = crowd_waiting_elsewhere(&hub).await;
    let ((_full, id), (client, _)) = (paused(hub.raw().0).await, hub.client().await);
    fill(&client, id).await;
    let (sender, mut receipts) = (client.to(&id.into()).wait_for_room(HOUR), Vec::new());
    for _ in 0..4 {
        receipts.push(sender.start(vec![0; 100_000]).await.unwrap());
        sleep(Duration::from_millis(10)).await;
    }
    assert!(client.ping().await.unwrap() < Duration::from_millis(100));
}

#[tokio::test(start_paused = true)]
async fn senders_that_wait_for_a_stalled_member_do_not_hold_up_one_that_skips_it() {
    let hub = Embedded::new(|limits| (limits.stall_timeout, limits.dead_peer_timeout) = (HOUR, HOUR));
    let (_stalled, (reader, mut inbox)) = (paused(hub.raw().0).await, hub.client().await);
    let mut waiting = JoinSet::new();
    for _ in 0..60 {
        let sender = hub.client().await.0.to(&address("g.feed")).wait_for_room(HOUR);
        waiting.spawn(async move { sender.send(vec![0; 1 << 20]).await });
    }
    sleep(Duration::from_secs(3)).await;
    reader.join("feed").await.unwrap();
    let skipping = hub.client().await.0.to(&address("g.feed")).wait_for_room(HOUR).skip_stalled();
    assert_eq!(soon(skipping.send(vec![1; 100_000])).await.unwrap().reached(), 1);
    assert_eq!(soon(inbox.recv()).await.unwrap().payload(), [1; 100_000]);
}

#[tokio::test(start_paused = true)]
async fn an_inbox_that_is_read_takes_large_messages_beside_many_that_are_full() {
    let hub = Embedded::new(|_| {});
    let ((sender, _), (recipient, mut inbox)) = (hub.client().await, hub.client().await);
    let mut unread = Vec::new();
    for endpoint in 0..10 {
        unread.push(recipient.inbox_at(&format!("e{endpoint}")).await.unwrap());
        let to = address(format!("{}/e{endpoint}", recipient.id()));
        while sender.send(&to, vec![0; 100_000]).await.is_ok() {}
    }
    for size in [20_000, 1 << 20] {
        let waiting = sender.to(&recipient.address()).wait_for_room(Duration::from_secs(1));
        waiting.send(vec![0; size]).await.unwrap();
        assert_eq!(inbox.recv().await.unwrap().payload().len(), size);
    }
}

#[tokio::test(start_paused = true)]
async fn the_time_that_a_message_is_left_unread_counts_towards_its_wait() {
    let hub = Embedded::new(|limits| (limits.queue, limits.total_queue) = (1 << 20, 8 << 20));
    let (_recipient, id) = paused(hub.raw().0).await;
    let mut senders = JoinSet::new();
    for _ in 0..30 {
        let sender = hub.client().await.0.to(&id.into()).wait_for_room(Duration::from_secs(5));
        senders.spawn(async move { sender.send(vec![0; 1 << 20]).await });
    }
    let start = Instant::now();
    let refused = senders.join_all().await.into_iter().filter(Result::is_err).map(refusal);
    assert_eq!(Vec::from_iter(refused), [Status::NO_BUFFER; 29]);
    assert_eq!(start.elapsed().as_secs(), 5);
}

#[tokio::test(start_paused = true)]
async fn a_large_message_reaches_every_member_of_a_large_group_and_counts_once() {
    let hub = Embedded::new(|limits| limits.total_queue = 8 << 20);
    let mut members = Vec::new();
    for _ in 0..200 {
        let (member, inbox) = hub.client().await;
        member.join("all").await.unwrap();
        members.push(inbox);
    }
    let payload = Vec::from_iter((0..250_001_u32).map(|at| at as u8));
    let receipt = hub.client().await.0.send(&address("g.all"), &payload).await.unwrap();
    assert_eq!(receipt.reached(), 200);
    assert!(hub.0.stats().queued_bytes < 2 * payload.len());
    for mut inbox in members {
        assert!(inbox.recv().await.unwrap().payload() == payload);
    }
}

#[tokio::test(start_paused = true)]
async fn recipients_that_fill_the_hub_leave_room_for_large_messages_and_for_bursts() {
    let hub = Embedded::new(|limits| {
        (limits.queue, limits.total_queue, limits.stall_timeout) = (1 << 20, 16 << 20, HOUR);
        limits.dead_peer_timeout = HOUR;
    });
    let ((flooder, _), mut stalled) = (hub.client().await, Vec::new());
    for _ in 0..200 {
        let (raw, id) = paused(hub.raw().0).await;
        for size in [200_000, 8000] {
            while flooder.send(&id.into(), vec![0; size]).await.is_ok() {}
        }
        stalled.push(raw);
    }
    assert!(hub.0.stats().queued_bytes < 16 << 20);
    assert_pair_is_served(&hub, 200_000).await;

    let ((sender, _), (recipient, _inbox)) = (hub.client().await, hub.client().await);
    let mut receipts = Vec::new();
    for number in 0..500 {
        receipts.push(sender.to(&recipient.address()).start(numbered(number)).await.unwrap());
    }
    for receipt in receipts {
        receipt.await.unwrap();
    }
}

#[tokio::test(start_paused = true)]
async fn a_client_that_holds_next_to_nothing_is_not_closed_when_others_fill_the_hub() {
    let hub = Embedded::new(|limits| {
        (limits.queue, limits.total_queue, limits.dead_peer_timeout) = (1 << 20, 4 << 20, HOUR);
    });
    let ((sender, _), (mut modest, id)) = (hub.client().await, paused(hub.raw().0).await);
    sender.send(&id.into(), "for later").await.unwrap();
    let mut hoarders = Vec::new();
    for _ in 0..40 {
        let (raw, id) = paused(hub.raw().0).await;
        while sender.send(&id.into(), [0; 8000]).await.is_ok() {}
        hoarders.push(raw);
        sleep(Duration::from_secs(1)).await;
    }
    modest.request("ak", cbor!({ "n" => 1000 })).await;
    assert!(modest.frame().await["MI"].is_object());
}

#[tokio::test(start_paused = true)]
async fn groups_of_all_clients_together_are_bounded_and_a_newcomer_still_joins_some() {
    let hub = Embedded::new(|limits| limits.total_queue = 8 << 20);
    let (mut hoarders, mut refused) = (Vec::new(), None);
    while refused.is_none() {
        assert!(hoarders.len() < 400, "the groups have no bound");
        let (client, _) = hub.client().await;
        for group in 0..64 {
            refused = refused.or(client.join(&format!("{}-{group}", client.id())).await.err());
        }
        hoarders.push(client);
    }
    assert_eq!(refusal(refused.map_or(Ok(()), Err)), Status::NO_BUFFER);
    let (newcomer, _inbox) = hub.client().await;
    for group in ["a", "b", "c", "d"] {
        newcomer.join(group).await.unwrap();
    }
}

#[tokio::test(start_paused = true)]
async fn a_feed_waits_for_a_slow_member_and_passes_over_one_that_has_stopped() {
    let hub = Embedded::new(|limits| limits.queue = 64 << 10);
    let (_stopped, stopped) = paused(hub.raw().0).await;
    let (slow, mut inbox) = with_inbox(hub.connect(Client::builder().inbox_limit(400_000)).await).await;
    slow.join("feed").await.unwrap();
    let feed = hub.client().await.0.to(&address("g.feed")).wait_for_room(HOUR).skip_stalled();
    let sending = async {
        let mut missed = Vec::new();
        for number in 0..500 {
            missed.extend(feed.send(numbered(number)).await.unwrap().failures());
        }
        missed.dedup();
        missed
    };
    let reading = async {
        for number in 0..500 {
            sleep(Duration::from_millis(500)).await;
            assert_eq!(number_of(soon(inbox.recv()).await.unwrap().payload()), number);
        }
    };
    assert_eq!(tokio::join!(sending, reading).0, [(stopped, Status::NO_BUFFER)]);
}

#[tokio::test]
async fn send_feeds_a_group_past_a_member_that_has_stopped_and_names_it() {
    let hub = Daemon::start(PLAIN).await;
    let ((_stopped, stopped), (member, mut inbox)) = (paused(hub.raw().await).await, hub.client().await);
    member.join("feed").await.unwrap();
    let lines = String::from_iter((0..20_000).map(|number| format!("{number:0500}\n")));
    let reading = async {
        for number in 0..20_000 {
            assert_eq!(text(&mut inbox).await.parse(), Ok(number));
        }
    };
    let (sent, ()) = tokio::join!(Finished::run(hub.bhclient_command(&["send", "g.feed"]), lines), reading);
    sent.assert_fails(1, &format!("not sent to {stopped} in g.feed"));
    assert!(sent.stderr.lines().count() < 20 && sent.stderr.contains("20000"), "{}", sent.stderr);
}

#[tokio::test(start_paused = true)]
async fn relays_that_come_before_the_hello_take_nothing_from_other_endpoints() {
    let hub = Embedded::new(|_| {});
    let ((sender, _), (near, id, _)) = (hub.client().await, hub.stream());
    let accepted = fill(&sender, id).await;
    let worker = Client::builder().connect_over(near).await.unwrap();
    let mut jobs = worker.serve("jobs").await.unwrap();
    for _ in 0..3000 {
        sender.send(&address(format!("{id}/jobs")), numbered(0)).await.unwrap();
        soon(jobs.recv()).await.unwrap();
    }
    let mut early = worker.inbox().await.unwrap();
    for number in 0..accepted {
        assert_eq!(number_of(soon(early.recv()).await.unwrap().payload()), number);
    }
}

#[tokio::test(start_paused = true)]
async fn an_unread_inbox_holds_up_no_other_inbox_and_no_watch() {
    let hub = Embedded::new(|_| {});
    let ((recipient, mut unread), (sender, _)) = (hub.client().await, hub.client().await);
    let (mut other, mut watch) =
        (recipient.inbox_at("b").await.unwrap(), recipient.watch("g").await.unwrap());
    let accepted = fill(&sender, recipient.id()).await;
    let waiting =
        sender.to(&recipient.address()).wait_for_room(HOUR).start(numbered(accepted)).await.unwrap();

    for size in [5, 1 << 20, 1 << 20, 1 << 20, 5] {
        sender.send(&recipient.address().at("b").unwrap(), vec![0; size]).await.unwrap();
        assert_eq!(soon(other.recv()).await.unwrap().payload().len(), size);
    }
    sender.join("g").await.unwrap();
    assert_eq!([presence(&mut watch).await.0, presence(&mut watch).await.0], ["snapshot", "joined"]);
    for number in 0..=accepted {
        assert_eq!(number_of(soon(unread.recv()).await.unwrap().payload()), number);
    }
    waiting.await.unwrap();
}

#[tokio::test(start_paused = true)]
async fn an_unread_watch_holds_up_no_inbox_and_starts_again_when_it_is_read() {
    let hub = Embedded::new(|_| {});
    let mut watcher = with_inbox(hub.connect(Client::builder().inbox_limit(4000)).await).await;
    let (mut watch, (member, _)) = (watcher.0.watch("g").await.unwrap(), hub.client().await);
    for _ in 0..50 {
        member.join("g").await.unwrap();
        member.leave("g").await.unwrap();
    }
    member.join("g").await.unwrap();
    assert_relays(&mut watcher).await;
    while soon(watch.recv()).await.unwrap() != Presence::Lagged {}
    assert_eq!(presence(&mut watch).await, ("snapshot", vec![member.id()]));
}

#[tokio::test(start_paused = true)]
async fn senders_take_turns_in_an_inbox_however_much_they_have_sent() {
    let hub = Embedded::new(|_| {});
    let (worker, _) = hub.client().await;
    let (mut jobs, to) = (worker.serve("jobs").await.unwrap(), worker.address().at("jobs").unwrap());
    for _ in 0..3 {
        let (flooder, _) = hub.client().await;
        for _ in 0..10_000 {
            drop(flooder.to(&to).start("").await.unwrap());
        }
        flooder.close().await;
    }
    let (quiet, _) = hub.client().await;
    for _ in 0..3 {
        quiet.send(&to, "urgent").await.unwrap();
        let mut ahead = 0;
        while soon(jobs.recv()).await.unwrap().payload() != b"urgent" {
            sleep(Duration::from_millis(100)).await;
            ahead += 1;
        }
        assert!(ahead <= 12, "{ahead} messages came first");
    }
}

#[tokio::test(start_paused = true)]
async fn a_sender_that_waits_for_one_recipient_still_reaches_another() {
    let hub = Embedded::new(|limits| limits.queue = 64 << 10);
    let ((_stopped, stopped), (sender, _)) = (paused(hub.raw().0).await, hub.client().await);
    let stuck = sender.to(&stopped.into()).wait_for_room(HOUR);
    while timeout(Duration::from_secs(1), stuck.start(numbered(0))).await.is_ok() {}

    let (other, mut inbox) = hub.client().await;
    soon(sender.to(&other.address()).wait_for_room(HOUR).send("hello")).await.unwrap();
    assert_eq!(text(&mut inbox).await, "hello");
}

#[tokio::test]
async fn serve_answers_a_request_that_comes_behind_thousands_of_messages() {
    let hub = Daemon::start(PLAIN).await;
    let (_worker, worker) = hub.reachable(&["serve", "job", "--", "sleep", "0.1"]).await;
    let to = format!("{worker}/job");
    Finished::run(hub.bhclient_command(&["send", &to]), "\n".repeat(8000)).await.success();
    hub.client().await.0.to(&address(to)).timeout(Duration::from_secs(10)).request("").await.unwrap();
}

#[tokio::test]
async fn serve_answers_others_while_one_caller_reads_no_reply() {
    let hub = Daemon::start(PLAIN).await;
    let (_worker, worker) = hub.reachable(&["serve", "job", "--", "cat"]).await;
    let (to, mut deaf) = (format!("{worker}/job"), hub.raw().await);
    deaf.request("hi", cbor!({})).await;
    for serial in 0..40_u128 {
        let (id, payload) = (Value::Bytes(serial.to_be_bytes().into()), Value::Bytes(vec![0; 400_000]));
        let request = cbor!({ "dst" => to, "mid" => id, "flg" => 12, "wai" => 60_000, "ttl" => 600_000, "msg" => payload });
        deaf.request("ms", request).await;
    }
    eventually(async || hub.status().await["totals"]["refusals"]["NO_BUFFER"].as_u64() > Some(8)).await;
    let caller = hub.client().await.0.to(&address(to)).timeout(Duration::from_secs(10));
    assert_eq!(caller.request("hello").await.unwrap(), b"hello");
}

#[tokio::test(start_paused = true)]
async fn paging_through_all_clients_costs_in_proportion_to_their_number() {
    let hub = Embedded::new(|limits| limits.messages_per_second = 200);
    let _others = Vec::from_iter((0..1000).map(|_| hub.raw()));
    let ((mut pager, _), start) = (paused(hub.raw().0).await, Instant::now());
    for page in 0..100 {
        pager.request("mb", cbor!({ "aft" => 10 * page, "max" => 10 })).await;
        assert_eq!(pager.frame().await["MB"]["mem"][9]["id"], 10 * page + 10);
    }
    assert!(start.elapsed() < Duration::from_secs(5), "{:?}", start.elapsed());
}
