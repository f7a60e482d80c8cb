//! Hubs and NATS servers that are killed or hang, under traffic.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use bhub::{Address, Client, Key, Status};
use ciborium::{Value, cbor};
use futures_util::future::join_all;
use rustix::process::Signal;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};

use super::*;

const SENDERS: usize = 4;
const OWNERS: usize = 3;

/// It moves to another hub when its own is gone.
async fn roaming(hubs: &[String], first: usize, key: &Key) -> Client {
    let list = Vec::from_iter(hubs.iter().cycle().skip(first).take(hubs.len()).cloned()).join(",");
    Client::builder().no_tls().timeout(PATIENCE).wait_for_hub(true).key(key).connect(&list).await.unwrap()
}

/// Sends numbered messages until `stop`, each with a receipt.
async fn send(client: Client, to: &Address, sender: usize, accepted: &Cell<u64>, stop: &Cell<bool>) {
    let (to, mut receipts) = (client.to(to).keep().clear(), VecDeque::new());
    for number in 0_u64.. {
        if !stop.get() {
            let payload =
                [&number.to_be_bytes()[..], &[sender as u8], &vec![0; number as usize % 7 * 100]].concat();
            receipts.push_back(to.start(payload).await.unwrap());
            tokio::time::sleep(Duration::from_millis(2)).await;
        }
        if receipts.len() > 20 || stop.get() {
            let Some(receipt) = receipts.pop_front() else { return };
            assert!(receipt.await.unwrap().is_success());
            accepted.set(accepted.get() + 1);
        }
    }
}

/// Takes mail at one hub after another. `got` has, for each sender, the hub's `seq` of each of its numbers.
async fn take(hubs: &[String], key: &Key, got: &RefCell<[Vec<u64>; SENDERS]>) {
    for hub in hubs.iter().cycle() {
        tokio::time::sleep(Duration::from_millis(20)).await;
        let Some(mut raw) = try_raw(hub, key, cbor!({})).await else { continue };
        let mut frames = encoded(cbor!({ "bhubver" => 1, "id" => 1, "bo" => {} }));
        for _ in 0..300 {
            let _the_hub_may_be_gone = raw.stream.write_all(&std::mem::take(&mut frames)).await;
            let Ok(Some(frame)) = tokio::time::timeout(Duration::from_millis(500), raw.try_next()).await
            else {
                break;
            };
            let Ok(payload) = serde_json::from_value::<Vec<u8>>(frame["KI"]["msg"].clone()) else { continue };
            let (seq, number) = (frame["KI"]["seq"].as_u64().unwrap(), number_of(&payload) as usize);
            let got = &mut got.borrow_mut()[usize::from(payload[8])];
            assert!(number <= got.len(), "{number} came before {}", got.len());
            got.extend((number == got.len()).then_some(seq));
            assert_eq!(got[number], seq, "{number} is stored twice");
            frames = encoded(cbor!({ "bhubver" => 1, "id" => 1, "kd" => { "seq" => [seq] } }));
        }
    }
}

#[tokio::test]
async fn killing_each_hub_the_leader_and_all_of_nats_loses_nothing_stores_nothing_twice_and_keeps_the_order()
{
    // The stream is small, so that snapshots are taken and records deleted meanwhile.
    let mut hub = Daemon::cluster(&config(""), Nats::with_jetstream("max_file_store: 48MB").await).await;
    let hubs = Vec::from_iter(hub.all().map(|hub| format!("localhost:{}", hub.port)));
    let (keys, mut addresses) = ([(); OWNERS].map(|()| Key::generate()), Vec::new());
    for key in &keys {
        open(&hub, key).await.0.join_lasting("all").await.unwrap();
        addresses.push(key.id().into());
    }
    addresses.push(address("g.all"));
    let (accepted, stop) = (<[Cell<u64>; SENDERS]>::default(), Cell::new(false));
    let got = <[RefCell<[Vec<u64>; SENDERS]>; OWNERS]>::default();
    let sending = join_all((0..SENDERS).map(async |sender| {
        send(
            roaming(&hubs, sender, &Key::generate()).await,
            &addresses[sender],
            sender,
            &accepted[sender],
            &stop,
        )
        .await;
    }));
    let taking = join_all(keys.iter().zip(&got).map(|(key, got)| take(&hubs, key, got)));
    let goes_on = async || {
        let before = accepted.each_ref().map(Cell::get);
        eventually(async || accepted.iter().zip(before).all(|(now, before)| now.get() > before + 200)).await;
    };
    let killing = async {
        let (mut nats, mut others) = (std::mem::take(&mut hub.nats), std::mem::take(&mut hub.others));
        for one in others.iter_mut().chain([&mut hub]) {
            goes_on().await;
            one.process.child.kill().await.unwrap();
            goes_on().await;
            one.revive().await;
        }
        let leader = JetStream::connect(&nats).await.leader(&nats).await;
        nats[leader].kill().await;
        goes_on().await;
        nats[leader].revive().await;
        goes_on().await;
        join_all(nats.iter_mut().map(Nats::kill)).await;
        eventually(async || hub.status().await["mail"]["fault"].is_string()).await;
        join_all(nats.iter_mut().map(Nats::revive)).await;
        goes_on().await;
        stop.set(true);
        (hub.nats, hub.others) = (nats, others);
    };
    let all_arrives = async {
        tokio::join!(sending, killing);
        let wanted = |owner, sender: usize| {
            if sender == owner || sender >= OWNERS { accepted[sender].get() } else { 0 }
        };
        let has_all = |owner: usize| {
            (0..SENDERS).all(|sender| got[owner].borrow()[sender].len() as u64 == wanted(owner, sender))
        };
        eventually(async || (0..OWNERS).all(has_all)).await;
    };
    tokio::select! {
        _ = taking => unreachable!(),
        () = all_arrives => {}
    }
    // Hubs that have started from different snapshots agree.
    let copies = accepted.iter().map(Cell::get).sum::<u64>() + (OWNERS as u64 - 1) * accepted[OWNERS].get();
    for hub in hub.all() {
        eventually(async || hub.own_status().await["mail"]["totals"]["accepted"] == copies).await;
    }
    assert!(JetStream::connect(&hub.nats).await.info(STREAM).await["state"]["first_seq"].as_u64() > Some(1));
}

#[tokio::test]
async fn while_jetstream_has_no_majority_live_messages_go_on_and_kept_ones_are_stored_once_afterwards() {
    let mut hub = hub("").await;
    let ((key, to), mut live) = (away(&hub).await, hub.client().await);
    let (mut raw, sender) = (hub.raw().await, hub.keyed(&Key::generate()).await.to(&to).keep());
    raw.ask("hi", cbor!({})).await;
    // The leader stays, so it may still store what it has been sent once the others are back.
    let leader = JetStream::connect(&hub.nats).await.leader(&hub.nats).await;
    hub.nats.swap(0, leader);
    join_all(hub.nats[1..].iter().map(|server| server.process().freeze())).await;

    let mut receipts = Vec::new();
    for text in ["one", "two"] {
        receipts.push(sender.start(text).await.unwrap());
    }
    let body = || cbor!({ "dst" => to.as_str(), "mid" => Value::Bytes(vec![1; 16]), "flg" => 4, "msg" => Value::Bytes(b"raw".into()) });
    for _ in 0..2 {
        let receipt = raw.ask("ks", body()).await["MS"].take();
        assert!(receipt["sta"] == Status::CONNECTION_ERROR.code() && receipt["bsy"] == true, "{receipt}");
        assert_relays(&mut live).await;
    }
    hub.process.logged("cannot keep mail in JetStream").await;
    hub.site.bhd(&["mailbox", "list"]).await.assert_fails(1, "JetStream");

    hub.nats[1..].iter().for_each(|server| server.process().signal(Signal::CONT));
    for receipt in receipts {
        soon(receipt).await.unwrap();
    }
    hub.until_whole().await;
    assert_eq!(raw.ask("ks", body()).await["MS"]["sta"], 0);
    let ((_owner, mut inbox), mut texts) = (open(&hub, &key).await, Vec::new());
    assert_eq!(mail_status(&hub).await["messages"], 3);
    for _ in 0..3 {
        texts.push(text(&mut inbox).await);
    }
    texts.retain(|text| text != "raw");
    assert_eq!(texts, ["one", "two"]);
    hub.process.logged("JetStream takes mail again").await;
}

#[tokio::test]
async fn the_mail_goes_back_to_the_older_connection_while_the_newer_ones_hub_hangs() {
    let (hub, key) = (hub("").await, Key::generate());
    let connect = async |hub: &Daemon| {
        let client = hub.builder().key(&key).connect(&format!("localhost:{}", hub.port)).await.unwrap();
        let inbox = client.mailbox().await.unwrap();
        (client, inbox)
    };
    let ((older, mut older_inbox), (_newer, mut newer_inbox)) =
        (connect(&hub).await, connect(&hub.others[0]).await);
    let sender = older.to(&older.address()).keep();
    hub.others[0].process.freeze().await;
    sender.send("while it hangs").await.unwrap();
    next(&mut older_inbox, "while it hangs").await.done();
    older.close().await;
    hub.others[0].process.signal(Signal::CONT);
    hub.until_whole().await;
    hub.client().await.0.to(&key.id().into()).keep().send("afterwards").await.unwrap();
    // Its hub may deliver the first before it has read that this is done.
    while text(&mut newer_inbox).await != "afterwards" {}
}

#[tokio::test]
async fn a_hub_that_starts_while_nats_is_down_serves_live_messages_and_then_mail() {
    let mut hub = hub("").await;
    let (_, to) = away(&hub).await;
    join_all(hub.nats.iter_mut().map(Nats::kill)).await;
    let mut late = hub.others.remove(0);
    late.process.child.kill().await.unwrap();
    late.revive().await;
    late.process.logged("cannot keep mail in JetStream: NATS cannot be reached").await;
    let mut client = late.client().await;
    assert_relays(&mut client).await;
    let sender = client.0.to(&to).keep();
    tokio::join!(
        async { soon(sender.send("sealed")).await.unwrap() },
        join_all(hub.nats.iter_mut().map(Nats::revive))
    );
    assert_eq!(late.status().await["mail"]["messages"], 1);
}

#[tokio::test]
async fn a_large_message_crosses_a_slow_path_to_nats_both_ways() {
    let nats = [Nats::start("jetstream { store_dir: store }").await];
    let slow = slow_path(([127, 0, 0, 1], nats[0].port).into(), 120_000);
    let member = member_of(&nats, 1).replace(&nats[0].port.to_string(), &slow.to_string());
    let hub = Daemon::start(&(config("replicas = 1") + &member)).await;
    let ((key, to), large) = (away(&hub).await, "x".repeat(800_000));
    soon(hub.client().await.0.to(&to).keep().send(&large)).await.unwrap();
    next(&mut open(&hub, &key).await.1, &large).await;
    assert_eq!(mail_status(&hub).await["totals"]["store_errors"], 0);
}

#[tokio::test]
async fn a_leader_that_was_replaced_while_it_hung_does_not_make_mail_count_as_lost() {
    let hub = hub("").await;
    let (jetstream, mut owners) = (JetStream::connect(&hub.nats).await, Vec::new());
    for _ in 0..12 {
        owners.push(away(&hub).await);
    }
    let (leader, client) = (&hub.nats[jetstream.leader(&hub.nats).await], hub.client().await.0);
    leader.process().freeze().await;
    for (_, to) in &owners {
        soon(client.to(to).keep().clear().send(vec![0; 20_000])).await.unwrap();
    }
    hub.until_whole().await;
    // Requests for the messages wait for it, and it answers them before it has caught up.
    let opened = join_all(owners.iter().map(|(key, _)| open(&hub, key))).await;
    leader.process().signal(Signal::CONT);
    for (_owner, mut inbox) in opened {
        soon(inbox.recv()).await.unwrap();
    }
    assert_eq!(mail_status(&hub).await["totals"]["set_aside"], 0);
}

/// A way to NATS on which all that a hub sends takes `delay`, and passes through `alter`.
async fn path_to_nats(to: u16, delay: Duration, alter: impl Fn(&mut [u8]) + Clone + Send + 'static) -> u16 {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let port = listener.local_addr().unwrap().port();
    tokio::spawn(async move {
        while let Ok((hub, _)) = listener.accept().await {
            let (mut from_hub, mut to_hub) = hub.into_split();
            let (mut from_nats, mut to_nats) =
                TcpStream::connect(("127.0.0.1", to)).await.unwrap().into_split();
            let (alter, mut buffer) = (alter.clone(), vec![0; 1 << 20]);
            tokio::spawn(async move { tokio::io::copy(&mut from_nats, &mut to_hub).await });
            tokio::spawn(async move {
                while let Ok(len @ 1..) = from_hub.read(&mut buffer).await {
                    tokio::time::sleep(delay).await;
                    alter(&mut buffer[..len]);
                    to_nats.write_all(&buffer[..len]).await.unwrap();
                }
            });
        }
    });
    port
}

#[tokio::test]
async fn a_hub_that_has_not_yet_seen_its_log_replaced_gives_nobody_the_mail_of_another() {
    let nats = [Nats::start("jetstream { store_dir: store }").await];
    let (is_hidden, fetches) = (Arc::new(AtomicBool::new(false)), Arc::new(AtomicUsize::new(0)));
    let shared = (is_hidden.clone(), fetches.clone());
    let hide_the_streams = move |bytes: &mut [u8]| {
        shared.1.fetch_add(memchr::memmem::find_iter(bytes, b"DIRECT.GET").count(), Relaxed);
        let questions = Vec::from_iter(memchr::memmem::find_iter(bytes, b"STREAM.INFO"));
        questions.into_iter().filter(|_| shared.0.load(Relaxed)).for_each(|place| bytes[place] = b'X');
    };
    let port = path_to_nats(nats[0].port, Duration::ZERO, hide_the_streams).await;
    let member = member_of(&nats, 2).replace(&nats[0].port.to_string(), &port.to_string());
    let fill = async |hub: &Daemon, byte: u8| {
        let (key, to) = away(hub).await;
        let sender = hub.client().await.0.to(&to).keep().clear();
        for _ in 0..200 {
            sender.send(vec![byte; 50_000]).await.unwrap();
        }
        key
    };
    let stale = Daemon::start(&(config("replicas = 1") + &member)).await;
    let (_owner, mut inbox) = open(&stale, &fill(&stale, b'a').await).await;
    let first = soon(inbox.recv()).await.unwrap();

    is_hidden.store(true, Relaxed);
    let jetstream = JetStream::connect(&nats).await;
    for stream in [STREAM, "bhub_mail_index"] {
        jetstream.call(&format!("STREAM.DELETE.{stream}"), serde_json::Value::Null).await;
    }
    let fresh = Daemon::start(&(config("replicas = 1") + &member_of(&nats, 1))).await;
    fill(&fresh, b'b').await;
    fetches.store(0, Relaxed);
    first.done();
    let reading = async {
        while let Ok(message) = soon(inbox.recv()).await {
            assert_eq!(message.payload()[0], b'a');
            message.done();
        }
    };
    let showing = async {
        eventually(async || fetches.load(Relaxed) > 20).await;
        is_hidden.store(false, Relaxed);
    };
    tokio::join!(reading, showing);
    stale.process.logged("has been replaced").await;
}

/// A way to NATS on which, while `is_behind` is set, every request for a message asks for one that no replica has yet.
async fn path_to_lagging_replicas(to: u16, is_behind: Arc<AtomicBool>, asked: Arc<AtomicUsize>) -> u16 {
    let alter = move |bytes: &mut [u8]| {
        let places = Vec::from_iter(memchr::memmem::find_iter(bytes, b"\"seq\":"));
        for place in places.into_iter().filter(|_| is_behind.load(Relaxed)) {
            bytes[place + 6..]
                .iter_mut()
                .take_while(|byte| byte.is_ascii_digit())
                .for_each(|digit| *digit = b'9');
            asked.fetch_add(1, Relaxed);
        }
    };
    path_to_nats(to, Duration::ZERO, alter).await
}

#[tokio::test]
async fn a_message_that_the_replicas_do_not_have_yet_is_waited_for() {
    let (nats, is_behind, asked) =
        ([Nats::start("jetstream { store_dir: store }").await], Arc::default(), Arc::default());
    let port = path_to_lagging_replicas(nats[0].port, Arc::clone(&is_behind), Arc::clone(&asked)).await;
    let member = member_of(&nats, 1).replace(&nats[0].port.to_string(), &port.to_string());
    let hub = Daemon::start(&(config("replicas = 1") + &member)).await;
    let (owner, _inbox) = open(&hub, &Key::generate()).await;
    // The message's position then has three digits, and 999 is far ahead.
    for _ in 0..100 {
        owner.join_lasting("group").await.unwrap();
    }
    owner.close().await;
    let (key, to) = away(&hub).await;
    hub.client().await.0.to(&to).keep().send("on its way").await.unwrap();
    let hub = hub.crash_and_restart().await;
    is_behind.store(true, Relaxed);
    let (_owner, mut inbox) = open(&hub, &key).await;
    eventually(async || asked.load(Relaxed) > 4).await;
    is_behind.store(false, Relaxed);
    next(&mut inbox, "on its way").await;
}

#[tokio::test]
async fn roles_that_an_owner_loses_during_an_outage_are_recorded_after_it_although_it_has_left() {
    let mut nats = [Nats::start("jetstream { store_dir: store }").await];
    let (hub, key) = (
        Daemon::start(&(config(&format!("replicas = 1\n{DOORS}")) + &member_of(&nats, 1))).await,
        Key::generate(),
    );
    let operator = bearer(&hub, "ann --role operator").await;
    let mut owner = raw(&hub, &key, cbor!({})).await;
    let bring = async |owner: &mut Raw, args| {
        let token = issue(&hub.site, args).await;
        let answer = owner.ask("tk", cbor!({ "jwt" => token })).await;
        assert!(answer["OK"].is_object(), "{answer}");
    };
    bring(&mut owner, "d --role door").await;
    owner.ask("bo", cbor!({})).await;
    let sender = operator.to(&key.id().into()).keep().clear();
    sender.send("").await.unwrap();
    assert!(owner.frame().await["KI"].is_object());
    nats[0].kill().await;
    bring(&mut owner, "d").await;
    drop(owner);
    hub.process.logged("cannot keep mail in JetStream").await;
    nats[0].revive().await;
    hub.process.logged("JetStream takes mail again").await;
    assert_eq!(refusal(sender.send("").await), Status::DENIED);
}

#[tokio::test]
async fn a_replica_that_drops_out_is_named_in_the_log() {
    let mut hub = hub("").await;
    let follower = (JetStream::connect(&hub.nats).await.leader(&hub.nats).await + 1) % 3;
    hub.nats[follower].kill().await;
    hub.process.logged("no longer keeps its copy of bhub_mail").await;
    hub.nats[follower].revive().await;
    hub.process.logged("keeps its copy of bhub_mail again").await;
}

/// Two hubs at which only readers may be in `news`. All that the second sends to NATS takes `delay`.
async fn near_and_far(nats: &[Nats], delay: Duration) -> (Daemon, Daemon) {
    let settings =
        config("replicas = 1\n[[access.group]]\nname = \"news\"\njoin = [\"role:reader\"]\nsend = [\"*\"]");
    let near = Daemon::start(&(settings.clone() + &member_of(nats, 1))).await;
    let path = path_to_nats(nats[0].port, delay, |_| {}).await;
    let late = member_of(nats, 2).replace(&nats[0].port.to_string(), &path.to_string());
    (near, Daemon::start(&(settings + &late)).await)
}

async fn with_token(hub: &Daemon, key: &Key, args: &str) -> bhub::Client {
    hub.builder().key(key).token(issue(&hub.site, args).await).connect(&hub.address()).await.unwrap()
}

#[tokio::test]
async fn a_key_has_left_a_group_by_the_time_that_its_mailbox_is_open_without_the_role() {
    let (nats, key) = ([Nats::start("jetstream { store_dir: store }").await], Key::generate());
    let (near, far) = near_and_far(&nats, Duration::from_millis(100)).await;
    let (reader, sender) = (
        with_token(&near, &key, "r --role reader").await,
        near.client().await.0.to(&address("g.news")).keep(),
    );
    drop(reader.mailbox().await.unwrap());
    reader.join_lasting("news").await.unwrap();
    sender.send("").await.unwrap();

    eventually(async || far.site.bhd(&["mailbox", "list"]).await.stdout.contains("news")).await;
    let demoted = with_token(&far, &key, "r").await;
    let _inbox = demoted.mailbox().await.unwrap();
    assert_eq!(refusal(sender.send("").await), Status::NO_SERVICE);
}

#[tokio::test]
async fn a_join_that_is_stored_after_the_key_has_lost_its_role_does_not_last() {
    let (nats, key) = ([Nats::start("jetstream { store_dir: store }").await], Key::generate());
    let (near, far) = near_and_far(&nats, Duration::from_millis(300)).await;
    let (reader, demoted) =
        (with_token(&far, &key, "r --role reader").await, with_token(&near, &key, "r").await);
    let _before = reader.mailbox().await.unwrap();
    let demotion = async {
        tokio::time::sleep(Duration::from_millis(100)).await;
        demoted.mailbox().await.unwrap()
    };
    let (_joined_or_denied, _after) = tokio::join!(reader.join_lasting("news"), demotion);
    let sender = near.client().await.0.to(&address("g.news")).keep();
    eventually(async || !near.site.bhd(&["mailbox", "list"]).await.success().contains("news")).await;
    assert_eq!(refusal(sender.send("").await), Status::NO_SERVICE);
}

#[tokio::test]
async fn a_key_that_a_reload_demotes_gets_none_of_the_mail_that_its_group_is_sent_afterwards() {
    let (nats, key) = ([Nats::start("jetstream { store_dir: store }").await], Key::generate());
    let path = path_to_nats(nats[0].port, Duration::from_millis(300), |_| {}).await;
    let settings = |role: &str| {
        config(&format!(
            "replicas = 1\n[[access.group]]\nname = \"news\"\njoin = [\"role:{role}\"]\nsend = [\"*\"]"
        )) + &member_of(&nats, 1).replace(&nats[0].port.to_string(), &path.to_string())
    };
    let hub = Daemon::start(&settings("reader")).await;
    let reader = with_token(&hub, &key, "r --role reader").await;
    let sender = hub.client().await.0.to(&address("g.news")).keep();
    eventually(async || reader.mailbox().await.is_ok()).await;
    reader.join_lasting("news").await.unwrap();
    reader.close().await;
    sender.send("before").await.unwrap();

    hub.reload(&settings("editor")).await.success();
    assert_eq!(refusal(sender.send("after").await), Status::NO_SERVICE);
}
