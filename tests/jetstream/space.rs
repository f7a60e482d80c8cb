//! The room that mail takes in JetStream, and hubs that start from a snapshot.

use bhub::client::Sender;
use bhub::{Key, Status};
use futures_util::future::try_join_all;
use serde_json::json;

use super::*;

/// JetStream has less room than passes through it.
async fn small_hub() -> Daemon {
    Daemon::cluster(&config(""), Nats::with_jetstream("max_file_store: 16MB").await).await
}

async fn snapshots(jetstream: &JetStream) -> serde_json::Value {
    jetstream.info("bhub_mail_index").await["state"]["subjects"]["bhub.mail.snapshot.head"].take()
}

async fn send_all(messages: impl Iterator<Item = (&Sender, Vec<u8>)>) {
    let mut receipts = Vec::new();
    for (sender, payload) in messages {
        receipts.push(sender.start(payload).await.unwrap());
    }
    try_join_all(receipts).await.unwrap();
}

#[tokio::test]
async fn a_few_messages_that_stay_do_not_keep_the_room_of_those_written_with_them() {
    let (hub, reader) = (small_hub().await, Key::generate());
    let ((absent, to), (owner, mut inbox)) = (away(&hub).await, open(&hub, &reader).await);
    let client = hub.client().await.0;
    let [staying, passing] =
        [to, owner.address()].map(|to| client.to(&to).keep().clear().wait_for_room(PATIENCE));
    for round in 0..30 {
        for number in 20 * round..20 * (round + 1) {
            // These go in one record.
            let (stays, passes) = (staying.start(numbered(number)), passing.start(vec![0; 12_000]));
            let (stays, passes) = tokio::try_join!(stays, passes).unwrap();
            let large = passing.start(vec![0; 30_000]).await.unwrap();
            tokio::try_join!(stays, passes, large).unwrap();
        }
        for _ in 0..40 {
            soon(inbox.recv()).await.unwrap().done();
        }
    }
    owner.close().await;
    let jetstream = JetStream::connect(&hub.nats).await;
    eventually(async || jetstream.bytes(STREAM).await < 3 << 20).await;
    // A new snapshot is stored before the last is deleted, so there can be two for a moment.
    eventually(async || snapshots(&jetstream).await == 1).await;

    let hub = hub.crash_and_restart().await;
    let (_owner, mut inbox) = open(&hub, &absent).await;
    for number in 0..600 {
        assert_eq!(soon(inbox.recv()).await.unwrap().payload(), numbered(number));
    }
}

#[tokio::test]
async fn a_stream_that_is_full_refuses_new_mail_and_takes_it_again_once_some_is_done() {
    let hub = small_hub().await;
    let (key, to) = away(&hub).await;
    let (sender, payload, mut count) = (hub.client().await.0.to(&to).keep().clear(), vec![7; 1 << 19], 0);
    let error = loop {
        match sender.send(&payload).await {
            Ok(_) => count += 1,
            Err(error) => break error,
        }
    };
    assert!(
        count > 10 && error.to_string().contains("room for mail in JetStream is full"),
        "{count}: {error}"
    );
    assert_eq!(refusal::<()>(Err(error)), Status::NO_BUFFER);
    let (_owner, mut inbox) = open(&hub, &key).await;
    let sender = sender.wait_for_room(PATIENCE);
    let sending = send_all(std::iter::repeat_n((&sender, payload.clone()), count));
    let taking = async {
        for _ in 0..2 * count {
            let message = soon(inbox.recv()).await.unwrap();
            assert!(message.payload() == payload);
            message.done();
        }
    };
    tokio::join!(sending, taking);
}

#[tokio::test]
async fn a_hub_that_was_cut_off_while_the_log_moved_on_catches_up_from_the_snapshot() {
    let mut hub = small_hub().await;
    let (behind, key) = (hub.others.remove(1), Key::generate());
    let (_owner, mut waiting) = open(&behind, &key).await;
    behind.process.freeze().await;
    let (owner, mut inbox) = open(&hub, &Key::generate()).await;
    let (sender, jetstream) =
        (owner.to(&owner.address()).keep().clear(), JetStream::connect(&hub.nats).await);
    // That is more than a consumer is sent at once. The others keep the log for a silent hub for ten seconds.
    let mut count = 0;
    eventually(async || {
        sender.send(vec![0; 5000]).await.unwrap();
        soon(inbox.recv()).await.unwrap().done();
        count += 1;
        jetstream.info(STREAM).await["state"]["first_seq"].as_u64() > Some(600)
    })
    .await;
    owner.to(&key.id().into()).keep().send("meanwhile").await.unwrap();
    behind.process.signal(rustix::process::Signal::CONT);
    next(&mut waiting, "meanwhile").await;
    assert_eq!(behind.status().await["mail"]["totals"]["accepted"], count + 1);
    behind.process.logged("reading the snapshot").await;
}

#[tokio::test]
async fn a_message_that_jetstream_has_lost_is_set_aside_and_the_rest_is_delivered() {
    let hub = hub("").await;
    let ((key, to), jetstream) = (away(&hub).await, JetStream::connect(&hub.nats).await);
    let sender = hub.client().await.0.to(&to).keep();
    sender.send("lost").await.unwrap();
    let found =
        jetstream.call("STREAM.MSG.GET.bhub_mail", json!({ "last_by_subj": "bhub.mail.log.body" })).await;
    sender.send("kept").await.unwrap();
    mail_status(&hub).await;
    jetstream.call("STREAM.MSG.DELETE.bhub_mail", json!({ "seq": found["message"]["seq"] })).await;
    next(&mut open(&hub, &key).await.1, "kept").await;
    hub.process.logged("is set aside, because JetStream no longer has it").await;

    let (other, to) = away(&hub).await;
    hub.client().await.0.to(&to).keep().send("later").await.unwrap();

    // A hub that starts now cannot know what that record did.
    let late = Site::new(&(config("") + &member_of(&hub.nats, 4)));
    late.bhd(&[]).await.assert_fails(1, "lacks message");
    late.bhd(&["mailbox", "backup", "early.db"]).await.assert_fails(1, "nothing that came after this fault");

    hub.site.bhd(&["reload"]).await.success();
    eventually(async || snapshots(&jetstream).await == 1).await;
    assert!(
        late.bhd(&["mailbox", "backup", "rest.db"]).await.success().contains("has lost some of the mail")
    );
    let late = late.start().await;
    next(&mut open(&late, &other).await.1, "later").await;
}

#[tokio::test]
async fn a_hub_that_is_stopped_straight_after_a_reload_first_stores_its_snapshot() {
    let nats = [Nats::start("jetstream { store_dir: store }").await];
    let hub = Daemon::start(&(config("replicas = 1") + &member_of(&nats, 1))).await;
    let jetstream = JetStream::connect(&nats).await;
    away(&hub).await;
    hub.site.bhd(&["reload"]).await.success();
    hub.stop().await;
    assert_eq!(snapshots(&jetstream).await, 1);
}

#[tokio::test]
async fn a_backup_saves_what_is_left_of_a_log_that_is_older_than_its_snapshot() {
    let mut nats = [Nats::start("jetstream { store_dir: store }").await];
    let site = Site::new(&(config("replicas = 1") + &member_of(&nats, 1)));
    let (log, copy) = ("store/jetstream/$G/streams/bhub_mail", "older");
    let run_in = async |nats: &Nats, args: &[&str]| {
        assert!(nats.site.command(args[0]).args(&args[1..]).status().await.unwrap().success());
    };
    let hub = site.start().await;
    let (_, to) = away(&hub).await;
    hub.client().await.0.to(&to).keep().send("early").await.unwrap();
    hub.stop().await;
    nats[0].kill().await;
    run_in(&nats[0], &["cp", "-r", log, copy]).await;
    nats[0].revive().await;

    let hub = site.start().await;
    hub.client().await.0.to(&to).keep().send("late").await.unwrap();
    site.bhd(&["reload"]).await.success();
    let jetstream = JetStream::connect(&nats).await;
    eventually(async || snapshots(&jetstream).await == 1).await;
    hub.stop().await;
    let end = jetstream.info(STREAM).await["state"]["last_seq"].as_u64().unwrap();
    nats[0].kill().await;
    run_in(&nats[0], &["rm", "-r", log]).await;
    run_in(&nats[0], &["mv", copy, log]).await;
    nats[0].revive().await;

    // Hubs that were running would write their records where the lost ones were.
    let jetstream = JetStream::connect(&nats).await;
    for _ in 0..end {
        jetstream.0.request("bhub.mail.log.bare", "".into()).await.unwrap();
    }
    site.bhd(&["mailbox", "backup", "rest.db"]).await.assert_fails(1, "wrote rest.db, with 1 message");
}

#[tokio::test]
async fn mail_that_is_done_is_still_deleted_after_every_nats_server_has_restarted() {
    let mut hub = hub("").await;
    let (owner, mut inbox) = open(&hub, &Key::generate()).await;
    let sender = owner.to(&owner.address()).keep().clear();
    for nats in &mut hub.nats {
        nats.kill().await;
    }
    for nats in &mut hub.nats {
        nats.revive().await;
    }
    let jetstream = JetStream::connect(&hub.nats).await;
    for _ in 0..12 {
        soon(sender.send(vec![0; 500_000])).await.unwrap();
        soon(inbox.recv()).await.unwrap().done();
    }
    eventually(async || jetstream.bytes(STREAM).await < 3 << 20).await;
    assert!(!hub.process.log().join("\n").contains("has been replaced"));
}

#[tokio::test]
async fn hubs_that_start_together_share_a_stream_that_takes_all_the_room() {
    let nats = [Nats::start("jetstream { store_dir: store, max_file_store: 48MB }").await];
    let sites = [1, 2, 3, 4].map(|number| Site::new(&(config("replicas = 1") + &member_of(&nats, number))));
    for hub in futures_util::future::join_all(sites.iter().map(Site::start)).await {
        let (_, to) = away(&hub).await;
        hub.client().await.0.to(&to).keep().send("kept").await.unwrap();
    }
}

#[tokio::test]
async fn when_another_stream_fills_jetstream_the_cause_is_named_and_a_backup_still_works() {
    let nats = [Nats::start("jetstream { store_dir: store, max_file_store: 20MB }").await];
    let hub = Daemon::start(&(config("replicas = 1") + &member_of(&nats, 1))).await;
    let (jetstream, (_, to)) = (JetStream::connect(&nats).await, away(&hub).await);
    let sender = hub.client().await.0.to(&to).keep();
    sender.send("before").await.unwrap();
    jetstream.call("STREAM.CREATE.other", json!({ "name": "other", "subjects": ["other"] })).await;
    for _ in 0..25 {
        let _the_last_are_refused = jetstream.0.request("other", vec![0; 1_000_000].into()).await;
    }
    hub.process.logged("raise the server's max_file_store").await;
    hub.site.bhd(&["mailbox", "list"]).await.assert_fails(1, "max_file_store");
    assert!(hub.site.bhd(&["mailbox", "backup", "copy.db"]).await.success().contains("with 1 message"));
    jetstream.call("STREAM.DELETE.other", json!(null)).await;
    soon(sender.send("after")).await.unwrap();
}

#[tokio::test]
async fn small_messages_leave_room_for_their_snapshots_so_a_full_jetstream_can_be_emptied() {
    let nats = [Nats::start("jetstream { store_dir: store, max_file_store: 10MB }").await];
    let hub = Daemon::start(&(config("replicas = 1") + &member_of(&nats, 1))).await;
    let (_, to) = away(&hub).await;
    let (sender, mut receipts) =
        (hub.client().await.0.to(&to).keep().clear(), std::collections::VecDeque::new());
    let error = soon(async {
        loop {
            receipts.push_back(sender.start("").await.unwrap());
            if receipts.len() > 1000
                && let Err(error) = receipts.pop_front().unwrap().await
            {
                break error;
            }
        }
    })
    .await;
    assert_eq!(refusal::<()>(Err(error)), Status::NO_BUFFER);
    hub.site.bhd(&["mailbox", "purge", to.as_str()]).await.success();
    soon(sender.wait_for_room(PATIENCE).send("again")).await.unwrap();
    assert_eq!(mail_status(&hub).await["totals"]["store_errors"], 0);
}
