//! No client can hurt another, by flooding, stalling or hoarding. Time here is virtual.

use std::time::Duration;

use crate::support::*;
use bhub::Status;
use bhub::hub::{Access, CloseReason, Limits};
use ciborium::cbor;
use tokio::io::AsyncWriteExt;
use tokio::time::{Instant, sleep, timeout};

#[tokio::test(start_paused = true)]
async fn a_quiet_sender_is_accepted_and_not_stuck_behind_two_floods() {
    let hub = Embedded::new(|_| {});
    let (mut recipient, id, _) = hub.raw();
    let [one, two, quiet] = [hub.client().await.0, hub.client().await.0, hub.client().await.0];
    assert!(fill(&one, id).await > 2500, "a lone sender may use most of the queue");
    assert!(fill(&two, id).await > 0);

    assert_eq!(relay(&quiet, id, "urgent").await, Status::SUCCESS);
    let mut ahead = 0;
    while recipient.payload().await != b"urgent" {
        ahead += 1;
    }
    assert!(ahead < 60, "{ahead} messages came first");
}

#[tokio::test(start_paused = true)]
async fn stalled_recipients_stay_within_the_budget_and_a_healthy_pair_keeps_talking() {
    let hub = Embedded::new(|limits| (limits.queue, limits.total_queue) = (128 << 10, 4 << 20));
    let (flooder, _) = hub.client().await;
    let stalled: Vec<_> = (0..200).map(|_| hub.raw()).collect();
    for (_, id, _) in &stalled {
        fill(&flooder, *id).await;
    }
    assert!((2 << 20..4 << 20).contains(&hub.0.stats().queued_bytes));

    let mut healthy = hub.client().await;
    for _ in 0..100 {
        assert_relays(&mut healthy).await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_recipient_that_takes_nothing_is_closed_and_one_that_trickles_is_not() {
    let hub = Embedded::new(|limits| limits.queue = 512 << 10);
    let (sender, _) = hub.client().await;
    let ((_stalled, stalled, closed), (mut slow, slow_id, _)) = (hub.raw(), hub.raw());
    let start = Instant::now();
    fill(&sender, stalled).await;
    let accepted = fill(&sender, slow_id).await;

    let closing = async { (closed.await.unwrap(), start.elapsed().as_secs()) };
    let trickling = async {
        for number in 0..accepted {
            sleep(Duration::from_secs(2)).await;
            assert_eq!(number_of(&slow.payload().await), number);
        }
    };
    assert_eq!(tokio::join!(closing, trickling).0, (CloseReason::Stalled, 30));
}

/// How many whole seconds it takes to have `count` copies of a request answered.
async fn seconds_for(hub: &Embedded, request: Vec<u8>, count: usize) -> u64 {
    let (reading, mut writing) = tokio::io::split(hub.stream().0);
    let start = Instant::now();
    tokio::spawn(async move { writing.write_all(&request.repeat(count)).await.unwrap() });
    let mut raw = Raw::new(tokio::io::join(reading, tokio::io::sink()));
    for _ in 0..count {
        assert!(raw.frame().await["ER"].is_null());
    }
    start.elapsed().as_secs_f64().round() as u64
}

#[tokio::test(start_paused = true)]
async fn a_fast_sender_is_read_more_slowly_and_wide_requests_count_for_more() {
    let hub = Embedded::new(|limits| limits.messages_per_second = 100);
    assert_eq!(seconds_for(&hub, relay_frame(1, &[999], b"x"), 500).await, 4);
    assert_eq!(seconds_for(&hub, relay_frame(1, &[999; 10], b"x"), 110).await, 10);

    let _others: Vec<_> = (0..72).map(|_| hub.raw()).collect();
    assert_eq!(seconds_for(&hub, hex("a3 67626875627665 72 01 626964 07 626c72 a0"), 110).await, 10);
}

#[tokio::test(start_paused = true)]
async fn bytes_can_be_limited_too() {
    let request = relay_frame(1, &[999], &[0; 1000]);
    let hub = Embedded::new(|limits| limits.bytes_per_second = 10 * request.len() as u64);
    assert_eq!(seconds_for(&hub, request, 100).await, 9);
}

#[tokio::test(start_paused = true)]
async fn new_limits_apply_to_clients_already_connected() {
    let hub = Embedded::new(|limits| limits.messages_per_second = 1);
    let (client, _) = hub.client().await;
    let slowed = client.start_relay(&[bhub::ClientId::new(9); 200], "").await.unwrap();
    assert!(!slowed.await.unwrap().is_success());

    let start = Instant::now();
    hub.0.reconfigure(Limits::default(), Access::default());
    client.list().await.unwrap();
    assert!(start.elapsed() < Duration::from_secs(1));
}

#[tokio::test(start_paused = true)]
async fn a_client_that_never_reads_its_answers_is_no_longer_read() {
    let hub = Embedded::new(|limits| limits.messages_per_second = 0);
    let (mut stream, _, served) = hub.stream();
    assert!(stream.write_all(&hex(IDENTIFY).repeat(100_000)).await.is_err());
    assert_eq!(served.await.unwrap(), CloseReason::Stalled);
    assert!(hub.0.stats().traffic.bytes_in < 200 << 10);
}

#[tokio::test(start_paused = true)]
async fn unfinished_frames_share_a_bounded_pool_and_give_way() {
    let hub = Embedded::new(|limits| limits.total_queue = 16 << 20);
    let frame = relay_frame(1, &[1], &[0; 1 << 20]);
    let mut hoarders = Vec::new();
    for _ in 0..20 {
        let ((mut stream, _, served), most) = (hub.stream(), frame[..frame.len() - 1].to_vec());
        hoarders.push(tokio::spawn(async move {
            stream.write_all(&most).await.unwrap();
            served.await.unwrap()
        }));
    }
    sleep(Duration::from_millis(500)).await;
    assert!(hub.0.stats().traffic.bytes_in < (4 << 20) + 20 * (80 << 10));
    timeout(Duration::from_millis(1), async { assert_relays(&mut hub.client().await).await }).await.unwrap();

    let (mut honest, ..) = hub.raw();
    timeout(Duration::from_secs(10), honest.send(&frame)).await.unwrap();
    assert_eq!(honest.frame().await["RR"]["sta"], 6);
    for hoarder in hoarders {
        assert_eq!(hoarder.await.unwrap(), CloseReason::FrameTooSlow);
    }
}

#[tokio::test(start_paused = true)]
async fn many_large_frames_at_once_wait_their_turn_and_all_arrive() {
    let hub = Embedded::new(|limits| limits.total_queue = 16 << 20);
    let mut senders = tokio::task::JoinSet::new();
    for _ in 0..20 {
        let (mut raw, ..) = hub.raw();
        senders.spawn(async move {
            raw.send(relay_frame(1, &[1], &[0; 1 << 20])).await;
            raw.frame().await["RR"]["sta"].take()
        });
    }
    assert_eq!(senders.join_all().await, [6; 20]);
}

#[tokio::test(start_paused = true)]
async fn large_messages_to_many_that_take_nothing_stop_nobody_and_they_are_closed_in_time() {
    let hub = Embedded::new(|limits| limits.total_queue = 16 << 20);
    let (mut healthy, mut hoarders) = (hub.client().await, Vec::new());
    for _ in 0..40 {
        let (mut raw, id, _) = hub.raw();
        for (command, body) in [("hi", cbor!({ "win" => 0 })), ("op", cbor!({}))] {
            raw.request(command, body).await;
            raw.frame().await;
        }
        hoarders.push((raw, healthy.0.send(&id.into(), vec![0; 1 << 20]).await.is_ok()));
    }
    assert!((8..16).contains(&hoarders.iter().filter(|(_, accepted)| *accepted).count()));
    assert_relays(&mut healthy).await;
    sleep(Duration::from_secs(35)).await;
    assert!(hub.0.stats().queued_bytes <= 8 << 20);
}

#[tokio::test]
async fn a_json_client_is_told_of_a_largest_payload_that_fits_in_a_frame() {
    let hub = Embedded::new(|_| {});
    let builder =
        bhub::Client::builder().encoding(bhub::protocol::Encoding::Json).key(&bhub::Key::generate());
    let (client, mut inbox) = with_inbox(hub.connect(builder).await).await;
    let largest = client.largest_payload();
    assert_eq!(refusal(client.send(&client.address(), vec![0; largest + 1]).await), Status::TOO_LONG);
    client.send(&client.address(), vec![0; largest]).await.unwrap();
    assert!(largest > 800 << 10 && inbox.recv().await.unwrap().payload().len() == largest);
}

fn post(body: Result<ciborium::Value, ciborium::value::Error>) -> Vec<u8> {
    encoded(cbor!({ "bhubver" => 1, "id" => 1, "ms" => body.unwrap() }))
}

/// A client that has said hello, is in the group `all`, and takes requests.
async fn greeted(hub: &Embedded) -> (Raw, bhub::ClientId) {
    let (mut raw, id, _) = hub.raw();
    for (command, body) in
        [("hi", cbor!({})), ("op", cbor!({ "req" => true })), ("jn", cbor!({ "grp" => "all" }))]
    {
        raw.request(command, body).await;
        assert!(raw.frame().await["ER"].is_null());
    }
    (raw, id)
}

#[tokio::test(start_paused = true)]
async fn receipts_that_a_sender_does_not_read_stay_charged_and_all_come_in_the_end() {
    for leaving in [false, true] {
        let hub = Embedded::new(|limits| (limits.messages_per_second, limits.queue) = (0, 16 << 10));
        let mut members = Vec::new();
        for _ in 0..100 {
            members.push(greeted(&hub).await);
        }
        let (mut sender, _) = greeted(&hub).await;
        let message = post(cbor!({ "dst" => "g.all", "flg" => 4, "wai" => 1000 }));
        sender.send(message.repeat(4000)).await;
        sleep(Duration::from_secs(2)).await;
        let owing = hub.0.stats().queued_bytes;
        if leaving {
            sender.stream.shutdown().await.unwrap();
        }
        let start = Instant::now();
        for _ in 0..4000 {
            let receipt = sender.frame().await["MS"].take();
            let missed = receipt["csm"].as_object().map_or(0, |missed| missed.len() as u64);
            assert_eq!(receipt["cnt"].as_u64().unwrap() + missed, 100);
        }
        assert_eq!(start.elapsed(), Duration::ZERO);
        assert!(hub.0.stats().queued_bytes < owing);
    }
}

#[tokio::test(start_paused = true)]
async fn looking_for_awaited_messages_to_forget_counts_towards_the_rate() {
    let hub = Embedded::new(|limits| limits.messages_per_second = 5000);
    let ((mut sender, _), (_silent, to)) = (greeted(&hub).await, greeted(&hub).await);
    let ask = |serial: u128, flags: u8| {
        let id = ciborium::Value::Bytes(serial.to_be_bytes().into());
        post(cbor!({ "dst" => to.to_string(), "mid" => id, "flg" => flags, "ttl" => 3_600_000 }))
    };
    let mut status = async |frame| {
        sender.send(frame).await;
        sender.frame().await["MS"]["sta"].take()
    };
    for serial in 0..4096 {
        assert_eq!(status(ask(serial, 12)).await, 0);
    }
    let start = Instant::now();
    for _ in 0..200 {
        assert_eq!(status(ask(4096, 4)).await, 2);
    }
    assert!(start.elapsed() > Duration::from_secs(4));
}
