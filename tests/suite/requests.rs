//! Requests and replies, confirmation, and waiting for room.

use std::time::Duration;

use crate::support::*;
use bhub::{Client, ErrorKind, Key, Status};
use tokio::time::{Instant, sleep};

#[tokio::test(start_paused = true)]
async fn nobody_serving_is_an_immediate_error_and_silence_is_a_timeout() {
    let hub = Embedded::new(|_| {});
    let ((asker, _), (listener, _inbox)) =
        (hub.client().await, with_inbox(hub.connect(Client::builder().key(&Key::generate())).await).await);
    let (_core, core, _) = hub.raw();
    let start = Instant::now();
    for (to, status) in [
        (address(999), Status::INVALID_ID),
        (Key::generate().id().into(), Status::INVALID_ID),
        (listener.address(), Status::NO_SERVICE),
        (listener.address().at("other").unwrap(), Status::NO_SERVICE),
        (core.into(), Status::NO_SERVICE),
        (address("g.empty"), Status::NO_SERVICE),
    ] {
        assert_eq!(refusal(asker.request(&to, "").await), status, "{to}");
    }
    assert_eq!(start.elapsed(), Duration::ZERO);

    let mut requests = listener.serve("slow").await.unwrap();
    let slow = asker.to(&listener.address().at("slow").unwrap()).timeout(Duration::from_secs(7));
    let error = slow.request("").await.unwrap_err();
    assert_eq!(
        (error.kind(), error.may_have_arrived(), start.elapsed().as_secs()),
        (ErrorKind::Timeout, true, 7)
    );
    assert_eq!(refusal(requests.recv().await.unwrap().reply("late").await), Status::DENIED);

    let (outcome, ()) = tokio::join!(slow.request(""), async {
        requests.recv().await.unwrap();
        listener.close().await;
    });
    assert_eq!((refusal(outcome), start.elapsed().as_secs()), (Status::CONNECTION_ERROR, 7));
}

#[tokio::test(start_paused = true)]
async fn a_confirmation_comes_when_the_program_takes_the_message_and_otherwise_a_failure() {
    let hub = Embedded::new(|_| {});
    let (sender, _) = hub.client().await;
    let (recipient, mut inbox) = with_inbox(hub.connect(Client::builder().key(&Key::generate())).await).await;
    let (to, start) = (sender.to(&recipient.address()).confirm(), Instant::now());

    let taking = async {
        sleep(Duration::from_secs(9)).await;
        assert_eq!(text(&mut inbox).await, "one");
    };
    assert_eq!(
        tokio::join!(async { to.send("one").await.map(|_| start.elapsed().as_secs()) }, taking).0.unwrap(),
        9
    );

    let unread = to.start("two").await.unwrap();
    sleep(Duration::from_secs(1)).await;
    drop(inbox);
    assert!(unread.await.unwrap_err().to_string().contains("no longer receives"));

    let _inbox = recipient.inbox().await.unwrap();
    let unread = to.start("three").await.unwrap();
    sleep(Duration::from_secs(1)).await;
    assert!(hub.0.kick(recipient.id()));
    assert_eq!(refusal(unread.await), Status::CONNECTION_ERROR);
}

#[tokio::test(start_paused = true)]
async fn a_message_waits_for_room_in_order_while_others_go_on() {
    let hub = Embedded::new(|_| {});
    let mut sender = hub.client().await;
    let (recipient, mut inbox) = hub.client().await;
    let to = sender.0.to(&recipient.address()).wait_for_room(Duration::from_secs(300));
    let sending = tokio::spawn(async move {
        let mut receipts = Vec::new();
        for number in 0..8000 {
            receipts.push(to.start(numbered(number)).await.unwrap());
        }
        for receipt in receipts {
            receipt.await.unwrap();
        }
    });

    // Longer than a recipient may stall, or a sender be silent.
    sleep(Duration::from_secs(200)).await;
    assert!(!sending.is_finished() && hub.0.stats().queued_bytes < 4 << 20);
    assert_relays(&mut sender).await;
    assert_eq!(relay(&sender.0, recipient.id(), "jumping the queue").await, Status::NO_BUFFER);
    for number in 0..8000 {
        assert_eq!(number_of(inbox.recv().await.unwrap().payload()), number);
    }
    sending.await.unwrap();
    sleep(Duration::from_secs(1)).await;
    assert_eq!(hub.0.stats().queued_bytes, 0);
}

#[tokio::test(start_paused = true)]
async fn waiting_ends_at_its_deadline_and_a_full_member_holds_up_no_other() {
    let hub = Embedded::new(|limits| limits.queue = 64 << 10);
    let (sender, _) = hub.client().await;
    let ((full, _unread), (free, mut inbox)) = (hub.client().await, hub.client().await);
    for member in [&full, &free] {
        member.join("both").await.unwrap();
    }
    fill(&sender, full.id()).await;

    let start = Instant::now();
    let receipt =
        sender.to(&address("g.both")).wait_for_room(Duration::from_secs(3)).start(numbered(0)).await.unwrap();
    inbox.recv().await.unwrap();
    assert_eq!(start.elapsed(), Duration::ZERO);
    let receipt = receipt.await.unwrap();
    assert_eq!(
        (receipt.reached(), Vec::from_iter(receipt.failures())),
        (1, vec![(full.id(), Status::NO_BUFFER)])
    );
    assert_eq!(start.elapsed().as_secs(), 3);
}

#[tokio::test(start_paused = true)]
async fn an_application_that_stops_reading_messages_still_gets_its_replies() {
    let hub = Embedded::new(|limits| limits.queue = 64 << 10);
    let ((server, _), (busy, _unread)) = (hub.client().await, hub.client().await);
    let mut requests = server.serve("echo").await.unwrap();
    fill(&server, busy.id()).await;
    let echo = server.address().at("echo").unwrap();
    let serving = async { requests.recv().await.unwrap().reply(vec![1; 100_000]).await.unwrap() };
    assert_eq!(tokio::join!(busy.request(&echo, ""), serving).0.unwrap().len(), 100_000);
}

#[tokio::test(start_paused = true)]
async fn a_client_can_await_only_so_many_responses() {
    let hub = Embedded::new(|_| {});
    let ((sender, _), (recipient, _unread)) = (hub.client().await, hub.client().await);
    let to = sender.to(&recipient.address()).confirm();
    let mut first = to.start("").await.unwrap();
    for _ in 0..4200 {
        drop(to.start("").await.unwrap());
    }
    assert_eq!(refusal(to.send("").await), Status::NO_BUFFER);
    assert_eq!((&mut first).await.unwrap_err().kind(), ErrorKind::Timeout);
    sleep(Duration::from_secs(1)).await;
    assert_eq!(
        to.send("").await.unwrap_err().kind(),
        ErrorKind::Timeout,
        "those that expired have made room"
    );
}

#[tokio::test]
async fn a_core_client_gets_a_short_clear_message_as_a_relay_and_nothing_else() {
    let hub = Embedded::new(|_| {});
    let (sender, _) = hub.client().await;
    let (mut core, id, _) = hub.raw();
    let to = sender.to(&id.into());
    assert!(to.send([0; 1025]).await.unwrap_err().to_string().contains("takes 1024 bytes at most"));
    assert_eq!(refusal(to.clone().confirm().send("").await), Status::UNSUPPORTED);
    assert_eq!(refusal(sender.send(&address(format_args!("{id}/endpoint")), "").await), Status::NO_SERVICE);
    to.send("hi").await.unwrap();
    core.expect(hex("a3 67626875627665 72 01 626964 00 625249 a2 63737263 01 636d7367 426869")).await;
}

#[tokio::test(start_paused = true)]
async fn a_message_that_waits_does_not_reach_a_member_that_has_left() {
    let hub = Embedded::new(|limits| limits.queue = 64 << 10);
    let ((sender, _), (member, _unread)) = (hub.client().await, hub.client().await);
    member.join("room").await.unwrap();
    fill(&sender, member.id()).await;
    let receipt =
        sender.to(&address("g.room")).wait_for_room(Duration::from_secs(9)).start(numbered(0)).await.unwrap();
    sleep(Duration::from_secs(1)).await;
    member.leave("room").await.unwrap();
    assert_eq!(Vec::from_iter(receipt.await.unwrap().failures()), [(member.id(), Status::NO_SERVICE)]);
}

#[tokio::test(start_paused = true)]
async fn a_lazy_receipt_waits_for_the_next_write_or_its_time_and_a_refusal_never_does() {
    use ciborium::cbor;
    use tokio::time::Instant;
    let hub = Embedded::new(|_| {});
    let ((mut raw, id, _), (other, _inbox)) = (hub.raw(), hub.client().await);
    let hold =
        std::time::Duration::from_millis(raw.ask("hi", cbor!({})).await["HI"]["laz"].as_u64().unwrap());
    raw.ask("op", cbor!({})).await;
    let lazy = |to: String| cbor!({ "dst" => to, "flg" => 4, "laz" => true, "msg" => ciborium::Value::Bytes(vec![]) });

    let start = Instant::now();
    assert_eq!(raw.ask("ms", lazy(other.id().to_string())).await["MS"]["sta"], 0);
    assert!((hold * 3 / 4..2 * hold).contains(&start.elapsed()));

    let start = Instant::now();
    raw.request("ms", lazy(other.id().to_string())).await;
    tokio::time::sleep(hold / 4).await;
    other.send(&id.into(), "").await.unwrap();
    assert!(raw.frame().await["MS"]["sta"] == 0 && raw.frame().await["MI"].is_object());
    raw.request("ms", lazy(other.id().to_string())).await;
    assert!(raw.ask("ms", lazy("99".into())).await["MS"]["sta"] == 0 && raw.frame().await["MS"]["sta"] == 1);
    raw.request("ms", lazy(other.id().to_string())).await;
    tokio::io::AsyncWriteExt::shutdown(&mut raw.stream).await.unwrap();
    assert!(raw.frame().await["MS"]["sta"] == 0 && start.elapsed() < hold / 2);
}
