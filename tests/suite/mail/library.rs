//! Keeping and taking mail through the library.

use std::time::{Duration, Instant};

use bhub::client::Notice;
use bhub::protocol::Encoding;
use bhub::{ErrorKind, Key, Status};
use ciborium::cbor;

use super::*;

#[tokio::test]
async fn mail_waits_for_its_owner_until_it_is_done() {
    for encoding in [Encoding::Cbor, Encoding::Json] {
        let (hub, from, key) = (hub("").await, Key::generate(), Key::generate());
        let connect =
            async |key| hub.builder().encoding(encoding).key(key).connect(&hub.address()).await.unwrap();
        let (sender, large) = (connect(&from).await.to(&key.id().into()).keep(), "x".repeat(700_000));
        assert_eq!(refusal(sender.send("typo").await), Status::INVALID_ID);
        connect(&key).await.mailbox().await.unwrap();
        for (sender, text) in [(&sender, "one"), (&sender.clone().clear(), "two"), (&sender, &large)] {
            assert_eq!(sender.send(text).await.unwrap().reached(), 1);
        }

        let owner = connect(&key).await;
        let mut inbox = owner.mailbox().await.unwrap();
        let (one, two) = (next(&mut inbox, "one").await, next(&mut inbox, "two").await);
        assert_eq!(
            (one.sealed_by(), two.sealed_by(), two.from().key()),
            (Some(from.id()), None, Some(from.id()))
        );
        assert!(
            one.kept().unwrap().tries() == 1
                && one.kept().unwrap().accepted_at().elapsed().unwrap() < PATIENCE
        );
        one.done();
        next(&mut inbox, &large).await.done();
        owner.close().await;

        let (owner, mut inbox) = open(&hub, &key).await;
        let again = next(&mut inbox, "two").await;
        assert_eq!(
            (again.kept().unwrap().tries(), again.kept().unwrap().id()),
            (2, two.kept().unwrap().id())
        );
        again.done();
        owner.flush_marks().await.unwrap();
        owner.send(&owner.address(), "live").await.unwrap();
        assert!(next(&mut inbox, "live").await.kept().is_none());
        let status = mail_status(&hub).await;
        assert!(status["messages"] == 0 && status["bytes"] == 0 && status["totals"]["done"] == 3, "{status}");
    }
}

#[tokio::test]
async fn an_id_is_stored_once_for_a_sender_and_a_mailbox_across_a_crash_and_within_the_window() {
    let (mut hub, from) = (hub("").await, Key::generate());
    let ((key, to), (_, other)) = (away(&hub).await, away(&hub).await);
    let is_repeat = async |hub: &Daemon, from, to| {
        hub.keyed(from).await.to(to).send_with_id([1; 16], "once").await.unwrap().is_repeat()
    };
    assert!(!is_repeat(&hub, &from, &to).await && is_repeat(&hub, &from, &to).await);
    let (owner, mut inbox) = open(&hub, &key).await;
    next(&mut inbox, "once").await.done();
    owner.close().await;
    hub = hub.crash_and_restart().await;
    assert!(is_repeat(&hub, &from, &to).await && mail_status(&hub).await["messages"] == 0);
    assert!(!is_repeat(&hub, &key, &to).await && !is_repeat(&hub, &from, &other).await);
    hub.reload(&config("repeat_window = 1")).await.success();
    eventually(async || !is_repeat(&hub, &from, &to).await).await;
}

#[tokio::test]
async fn a_failed_message_comes_again_later_and_later_and_holds_back_only_its_senders_mail() {
    let hub = hub("").await;
    let (key, to) = away(&hub).await;
    let (alice, bob) =
        (hub.keyed(&Key::generate()).await.to(&to).keep(), hub.keyed(&Key::generate()).await.to(&to).keep());
    for (sender, text) in [(&alice, "a1"), (&alice, "a2"), (&bob, "b1"), (&alice, "a3")] {
        sender.send(text).await.unwrap();
    }
    let (_owner, mut inbox) = open(&hub, &key).await;
    let mut failing = next(&mut inbox, "a1").await;
    for (tries, pause) in [(2, 1), (3, 2)] {
        let start = Instant::now();
        failing.fail();
        if tries == 2 {
            alice.send("a4").await.unwrap();
            next(&mut inbox, "b1").await.done();
        }
        failing = next(&mut inbox, "a1").await;
        assert!(start.elapsed() + Duration::from_millis(5) >= Duration::from_secs(pause));
        assert_eq!(failing.kept().unwrap().tries(), tries);
    }
    failing.done();
    for text in ["a2", "a3", "a4"] {
        next(&mut inbox, text).await.done();
    }
}

#[tokio::test]
async fn later_mail_follows_when_a_message_that_fails_has_expired_meanwhile() {
    let hub = hub("").await;
    let (key, to) = away(&hub).await;
    let (sender, (_owner, mut inbox)) = (hub.keyed(&Key::generate()).await.to(&to), open(&hub, &key).await);
    sender.clone().keep_for(Duration::from_secs(2)).clear().send("brief").await.unwrap();
    sender.keep().send("lasting").await.unwrap();
    let brief = next(&mut inbox, "brief").await;
    hub.process.logged("removed 1 expired message").await;
    brief.fail();
    next(&mut inbox, "lasting").await;
}

#[tokio::test]
async fn the_newest_connection_gets_the_mail_and_the_one_before_has_it_back_afterwards() {
    let hub = hub("").await;
    let (key, to) = away(&hub).await;
    let (sender, (older, mut older_inbox)) = (hub.client().await.0.to(&to).keep(), open(&hub, &key).await);
    for text in ["one", "two"] {
        sender.send(text).await.unwrap();
    }
    drop(next(&mut older_inbox, "one").await);
    let (newer, mut newer_inbox) = open(&hub, &key).await;
    next(&mut newer_inbox, "one").await.done();
    // Its hub knows of the newer connection once it has answered a request about mail.
    older.leave_lasting("any").await.unwrap();
    older.ping().await.unwrap();
    assert!(older_inbox.try_recv().is_none());
    newer.close().await;
    assert!(next(&mut older_inbox, "two").await.sealed_by().is_some());
}

#[tokio::test]
async fn restarts_cost_a_sender_and_an_owner_nothing_but_a_pause() {
    let (mut hub, key) = (hub("").await, Key::generate());
    let connect =
        async |key: &Key| hub.builder().reconnect(true).key(key).connect(&hub.address()).await.unwrap();
    let (sender, owner) = (connect(&Key::generate()).await.to(&key.id().into()).keep(), connect(&key).await);
    let (mut inbox, mut receipts) = (owner.mailbox().await.unwrap(), Vec::new());
    for round in 0..3 {
        for number in 0..1000 {
            receipts.push(sender.start(numbered(1000 * round + number)).await.unwrap());
        }
        for number in 0..1000 {
            let message = soon(inbox.recv()).await.unwrap();
            assert_eq!(number_of(message.payload()), 1000 * round + number);
            if number == 20 {
                hub = hub.crash_and_restart().await;
            }
            message.done();
        }
    }
    for receipt in receipts {
        assert!(!soon(receipt).await.unwrap().is_repeat());
    }
    soon(owner.flush_marks()).await.unwrap();
    assert!(mail_status(&hub).await["messages"] == 0 && inbox.try_recv().is_none());
}

#[tokio::test]
async fn a_sender_is_told_of_mail_that_expires_or_is_purged() {
    let (hub, from) = (hub("keep = \"1h\"").await, Key::generate());
    let ((_, to), client) = (away(&hub).await, hub.keyed(&from).await);
    let sender = client.to(&to).notify("");
    assert_eq!(refusal(sender.send("").await), Status::NO_SERVICE);
    let mut notices = client.mailbox().await.unwrap();
    assert_eq!(refusal(sender.clone().keep_for(Duration::from_hours(2)).send("").await), Status::TOO_LONG);
    sender.clone().keep_for(Duration::from_secs(1)).send_with_id([1; 16], "").await.unwrap();
    sender.send_with_id([2; 16], "").await.unwrap();
    for (id, notice) in [([1; 16], Notice::Expired), ([2; 16], Notice::Purged)] {
        if notice == Notice::Purged {
            assert!(
                hub.site.bhd(&["mailbox", "purge", to.as_str()]).await.success().contains("purged 1 message")
            );
        }
        let message = next(&mut notices, to.as_str()).await;
        assert_eq!((message.kept().unwrap().id(), message.kept().unwrap().notice()), (id, Some(notice)));
    }
    let totals = mail_status(&hub).await["totals"].take();
    assert!(totals["expired"] == 1 && totals["purged"] == 1, "{totals}");
    hub.process.logged(&format!("removed 1 purged message for {to}")).await;
}

/// Sends until that is refused, and gives how many were accepted.
async fn fill_mailbox(sender: &bhub::client::Sender) -> u64 {
    for number in 0.. {
        if let Err(error) = sender.send(numbered(number)).await {
            assert_eq!(
                (error.kind(), error.may_have_arrived()),
                (ErrorKind::Refused(Status::NO_BUFFER), false)
            );
            return number;
        }
    }
    unreachable!()
}

#[tokio::test]
async fn a_flood_is_refused_and_leaves_room_for_quiet_senders_and_other_owners() {
    let hub = hub("size = \"128 KiB\"\ntotal_size = \"256 KiB\"").await;
    let (flooder, quiet) = (hub.keyed(&Key::generate()).await, hub.keyed(&Key::generate()).await);
    let mut owners = Vec::new();
    for _ in 0..3 {
        let (key, to) = away(&hub).await;
        owners.push((key, fill_mailbox(&flooder.to(&to).keep().clear()).await, to));
    }
    assert!(owners[0].1 > 80 && owners[2].1 < 10);
    quiet.to(&away(&hub).await.1).keep().send("another owner").await.unwrap();
    quiet.to(&owners[1].2).keep().send("a flooded owner").await.unwrap();
    let (key, accepted, to) = &owners[0];
    let (owner, mut inbox) = open(&hub, &owners[1].0).await;
    for _ in 0..40 {
        soon(inbox.recv()).await.unwrap().done();
    }
    owner.close().await;
    quiet.to(to).keep().send("another sender").await.unwrap();
    let (_owner, mut inbox) = open(&hub, key).await;
    for number in 0..*accepted {
        assert_eq!(number_of(soon(inbox.recv()).await.unwrap().payload()), number);
    }
    next(&mut inbox, "another sender").await;
}

#[tokio::test]
async fn an_owner_with_many_mailboxes_leaves_room_for_other_owners_and_quiet_senders() {
    let hub = hub("size = \"64 KiB\"\ntotal_size = \"512 KiB\"").await;
    let (greedy, sender) = (hub.keyed(&Key::generate()).await, hub.keyed(&Key::generate()).await);
    for number in 0..10 {
        drop(greedy.mailbox_at(&number.to_string()).await.unwrap());
        let to = format!("{}/{number}", greedy.address()).parse().unwrap();
        fill_mailbox(&sender.to(&to).keep().clear()).await;
    }
    assert!(fill_mailbox(&sender.to(&away(&hub).await.1).keep().clear()).await > 40);
    let quiet = hub.keyed(&Key::generate()).await;
    for number in [0, 9] {
        quiet.to(&address(format!("{}/{number}", greedy.address()))).keep().send("little").await.unwrap();
    }
}

#[tokio::test]
async fn the_id_of_one_message_does_not_tell_the_next() {
    let hub = hub("").await;
    let ((key, to), (sender, _)) = (away(&hub).await, hub.client().await);
    let (_owner, mut inbox) = open(&hub, &key).await;
    let mut ids = Vec::new();
    for _ in 0..2 {
        sender.to(&to).keep().send("").await.unwrap();
        ids.push(next(&mut inbox, "").await.kept().unwrap().id());
    }
    assert!(ids[0][..8] != ids[1][..8] && ids[0][8..] != ids[1][8..]);
}

#[tokio::test]
async fn messages_wait_in_order_for_room_while_the_owner_is_reading() {
    let (hub, key) = (hub("size = \"16 KiB\"").await, Key::generate());
    let (_owner, mut inbox) = open(&hub, &key).await;
    let sender = hub.client().await.0.to(&key.id().into()).keep().wait_for_room(PATIENCE);
    let mut receipts = Vec::new();
    for number in 0..200 {
        receipts.push(sender.start(numbered(number)).await.unwrap());
    }
    for (number, receipt) in (0..).zip(receipts) {
        let message = soon(inbox.recv()).await.unwrap();
        assert_eq!(number_of(message.payload()), number);
        message.done();
        receipt.await.unwrap();
    }
}

#[tokio::test]
async fn mailboxes_are_bounded_and_go_when_deleted_or_abandoned() {
    let hub = hub("mailboxes = 2").await;
    let ((_, abandoned), (owner, mut inbox)) = (away(&hub).await, open(&hub, &Key::generate()).await);
    assert_eq!(refusal(hub.keyed(&Key::generate()).await.mailbox().await), Status::TOO_LONG);
    owner.to(&abandoned).keep().send("").await.unwrap();
    hub.reload(&config("abandoned_after = 1")).await.success();
    hub.process.logged(&format!("deleted the mailbox {abandoned}, because its owner has stayed away")).await;
    owner.to(&owner.address()).keep().send("still here").await.unwrap();
    next(&mut inbox, "still here").await;
    owner.delete_mailbox("").await.unwrap();
    assert_eq!(refusal(soon(inbox.recv()).await), Status::NO_SERVICE);
    assert_eq!(refusal(owner.to(&owner.address()).keep().send("").await), Status::INVALID_ID);
    let status = mail_status(&hub).await;
    assert!(status["mailboxes"] == 0 && status["bytes"] == 0 && status["totals"]["purged"] == 2, "{status}");
}

#[tokio::test]
async fn only_the_keys_that_the_rules_name_own_a_mailbox_and_a_reload_applies_at_once() {
    let (hub, key) = (hub("").await, Key::generate());
    let (owner, mut inbox) = open(&hub, &key).await;
    assert_eq!(hub.client().await.0.mailbox_at("x").await.unwrap_err().kind(), ErrorKind::Setup);
    hub.reload(&config("[access]\nmailbox = []")).await.success();
    assert_eq!(refusal(soon(inbox.recv()).await), Status::DENIED);
    assert_eq!(refusal(owner.mailbox_at("other").await), Status::DENIED);
    assert_eq!(refusal(owner.to(&owner.address()).keep().send("").await), Status::DENIED);
}

#[tokio::test]
async fn what_cannot_be_kept_is_an_error_and_a_hub_without_mailboxes_says_so() {
    let (with, without) = (hub("").await, Daemon::start(PLAIN).await);
    let (client, _inbox) = open(&with, &Key::generate()).await;
    let sender = client.to(&client.address()).keep();
    let wrong = [sender.clone().confirm().send("").await.map(drop), sender.request("").await.map(drop)];
    for result in wrong.into_iter().chain([client.to(&client.id().into()).keep().send("").await.map(drop)]) {
        assert_eq!(result.unwrap_err().kind(), ErrorKind::Setup);
    }
    let client = without.keyed(&Key::generate()).await;
    for error in
        [client.mailbox().await.unwrap_err(), client.to(&client.address()).keep().send("").await.unwrap_err()]
    {
        assert!(error.to_string().contains("this hub has no mailboxes"), "{error}");
    }
}

#[tokio::test]
async fn a_sender_goes_on_waiting_for_room_while_the_owner_reconnects_after_a_restart() {
    let hub = hub("size = \"4 KiB\"").await;
    let (key, to) = away(&hub).await;
    let client = hub.builder().reconnect(true).connect(&hub.address()).await.unwrap();
    let (sender, mut receipts) = (client.to(&to).keep().clear().wait_for_room(PATIENCE), Vec::new());
    for number in 0..10 {
        receipts.push(sender.start(numbered(number)).await.unwrap());
    }
    let hub = hub.crash_and_restart().await;
    eventually(async || hub.status().await["totals"]["refusals"]["NO_BUFFER"].as_u64() > Some(2)).await;
    let (_owner, mut inbox) = open(&hub, &key).await;
    for (number, receipt) in (0..).zip(receipts) {
        let message = soon(inbox.recv()).await.unwrap();
        assert_eq!(number_of(message.payload()), number);
        message.done();
        receipt.await.unwrap();
    }
}

#[tokio::test]
async fn mail_that_was_read_ahead_is_dropped_when_it_is_purged() {
    let (hub, key) = (hub("").await, Key::generate());
    let (owner, mut inbox) = open(&hub, &key).await;
    let sender = owner.to(&owner.address()).keep();
    sender.send("purged").await.unwrap();
    hub.site.bhd(&["mailbox", "purge", owner.address().as_str()]).await.success();
    sender.send("later").await.unwrap();
    next(&mut inbox, "later").await;
}

#[tokio::test]
async fn readers_that_always_want_more_do_not_keep_large_mail_from_another() {
    let hub = hub("[limits]\nqueue = \"2 MiB\"\ntotal_queue = \"4 MiB\"").await;
    let (sender, mut slow) = (hub.client().await.0, Vec::new());
    for _ in 0..24 {
        let key = Key::generate();
        let mut raw = raw(&hub, &key, cbor!({})).await;
        for command in [("bo", cbor!({})), ("bj", cbor!({ "grp" => "all" }))] {
            raw.ask(command.0, command.1).await;
        }
        slow.push(raw);
    }
    for _ in 0..40 {
        sender.to(&address("g.all")).keep().send(vec![0; 1 << 20]).await.unwrap();
    }
    let (owner, mut inbox) = open(&hub, &Key::generate()).await;
    sender.to(&owner.address()).keep().send(vec![0; 1 << 20]).await.unwrap();
    let reading = futures_util::future::join_all(slow.iter_mut().map(async |raw| {
        for _ in 0..40 {
            raw.take(1 << 20).await;
        }
    }));
    tokio::select! {
        _ = reading => panic!("the others had all their mail first"),
        message = inbox.recv() => assert!(message.is_ok()),
    }
    assert!(mail_status(&hub).await["totals"]["delivered"].as_u64() < Some(24 * 10));
}

#[tokio::test]
async fn owners_that_read_nothing_of_their_large_mail_do_not_hold_up_the_smaller_mail_of_another() {
    let hub = hub("[limits]\nqueue = \"2 MiB\"\ntotal_queue = \"16 MiB\"\nstall_timeout = 300").await;
    let (sender, mut stalled) = (hub.client().await.0, Vec::new());
    for _ in 0..24 {
        let mut raw = raw(&hub, &Key::generate(), cbor!({})).await;
        for command in [("bo", cbor!({})), ("bj", cbor!({ "grp" => "all" }))] {
            raw.ask(command.0, command.1).await;
        }
        stalled.push(raw);
    }
    for _ in 0..8 {
        sender.to(&address("g.all")).keep().send(vec![0; 1_000_000]).await.unwrap();
    }
    let (key, to) = away(&hub).await;
    for _ in 0..5 {
        sender.to(&to).keep().send(vec![0; 20_000]).await.unwrap();
    }
    let (_owner, mut inbox) = open(&hub, &key).await;
    for _ in 0..5 {
        soon(inbox.recv()).await.unwrap().done();
    }
    let (other, _inbox) = open(&hub, &Key::generate()).await;
    let (smaller, larger) = (sender.to(&to).keep(), sender.to(&other.address()).keep());
    for _ in 0..3 {
        tokio::try_join!(smaller.send(vec![0; 200_000]), larger.send(vec![0; 1 << 20])).unwrap();
        soon(inbox.recv()).await.unwrap().done();
    }
}
