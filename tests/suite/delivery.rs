//! Nothing that was answered SUCCESS is lost, and nothing is left behind.

use std::collections::HashMap;
use std::time::Duration;

use crate::support::*;
use bhub::hub::CloseReason;
use bhub::{ClientId, Status};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use tokio::io::AsyncWriteExt;
use tokio::task::JoinSet;

#[tokio::test]
async fn when_one_of_two_recipients_stops_reading_the_other_gets_everything() {
    let hub = Embedded::new(|limits| limits.queue = 256 << 10);
    let ((sender, _), (healthy, mut inbox)) = (hub.client().await, hub.client().await);
    let (_stalled, stalled, _) = hub.raw();
    let mut refused = 0;
    for number in 0..1000 {
        let receipt = sender.relay(&[stalled, healthy.id()], numbered(number)).await.unwrap();
        assert!(receipt.failures().all(|failure| failure == (stalled, Status::NO_BUFFER)));
        refused += receipt.failures().len();
        assert_eq!(number_of(inbox.recv().await.unwrap().payload()), number);
    }
    assert!(refused > 700 && hub.0.stats().queued_bytes <= 256 << 10);
}

#[tokio::test]
async fn responses_go_ahead_of_queued_messages() {
    let hub = Embedded::new(|_| {});
    let (sender, _) = hub.client().await;
    let (mut busy, id, _) = hub.raw();
    assert!(fill(&sender, id).await > 2000);
    busy.send(hex(IDENTIFY)).await;
    let mut ahead = 0;
    while busy.frame().await["IR"].is_null() {
        ahead += 1;
    }
    assert!(ahead < 100, "{ahead} messages came first");
}

#[tokio::test]
async fn a_closing_recipient_gives_connection_error_and_still_gets_what_was_accepted() {
    let hub = Embedded::new(|limits| limits.queue = 128 << 10);
    let (sender, _) = hub.client().await;
    let (mut leaving, id, served) = hub.raw();
    let accepted = fill(&sender, id).await;
    leaving.stream.shutdown().await.unwrap();
    eventually(async || relay(&sender, id, numbered(0)).await == Status::CONNECTION_ERROR).await;

    for number in 0..accepted {
        assert_eq!(number_of(&leaving.payload().await), number);
    }
    assert_eq!(served.await.unwrap(), CloseReason::ClientClosed);
    assert_eq!(relay(&sender, id, "").await, Status::INVALID_ID);
}

#[tokio::test]
async fn sigterm_delivers_what_is_queued_and_ends_tls_properly() {
    let hub = Daemon::start(&format!("{GENERATED}[limits]\nqueue = \"256 KiB\"\ndrain_timeout = 60")).await;
    let (sender, _) = hub.client().await;
    let mut slow = hub.raw().await;
    let accepted = fill(&sender, slow.identify().await).await;

    let reading = async {
        sender.closed().await;
        for number in 0..accepted {
            assert_eq!(number_of(&slow.payload().await), number);
        }
        // Without close_notify, rustls gives an error here.
        assert_eq!(slow.next().await, None);
    };
    let (log, ()) = tokio::join!(hub.stop(), reading);
    assert!(log.iter().any(|line| line.contains("(shutdown)") && line.contains(&format!("got {accepted},"))));
}

#[tokio::test(start_paused = true)]
async fn shutdown_keeps_its_deadline_and_leaves_no_task() {
    let hub = Embedded::new(|limits| limits.queue = 64 << 10);
    let (sender, _) = hub.client().await;
    let (_stalled, id, served) = hub.raw();
    fill(&sender, id).await;

    let start = tokio::time::Instant::now();
    hub.0.shutdown().await;
    assert_eq!(start.elapsed().as_secs(), 5);
    assert_eq!(served.await.unwrap(), CloseReason::Shutdown);
    assert_eq!(tokio::runtime::Handle::current().metrics().num_alive_tasks(), 0);
    let stats = hub.0.stats();
    assert!(stats.undelivered > 0 && (stats.clients, stats.queued_bytes) == (0, 0));
    assert_eq!(hub.raw().2.await.unwrap(), CloseReason::Shutdown);
}

#[tokio::test]
async fn a_dropped_connection_leaves_the_hub() {
    let hub = Embedded::new(|_| {});
    let (_stream, _, served) = hub.stream();
    served.abort();
    assert!(served.await.is_err());
    assert!(
        hub.0.clients().is_empty()
            && hub.0.stats().closes().any(|closed| closed == (CloseReason::Abandoned, 1))
    );
}

#[tokio::test]
async fn no_descriptor_is_left_however_clients_leave() {
    let hub = Daemon::start(GENERATED).await;
    let before = hub.descriptors();
    for _ in 0..20 {
        hub.client().await.0.close().await;
        drop(hub.client().await);
        hub.raw().await.send([0xff]).await;
        hub.raw().await.send([0xa3]).await;
        hub.tcp().await.write_all(b"GET / HTTP/1.1\r\n\r\n").await.unwrap();
        drop(hub.tcp().await);
    }
    eventually(async || hub.descriptors() == before).await;
    assert_eq!(hub.status().await["totals"]["clients"], 0);
}

/// A recipient pauses for `pause` ms now and then, and may leave after `leaves_after` messages.
#[derive(Clone, Debug)]
struct Reader {
    pause: u64,
    leaves_after: Option<usize>,
    /// It drops the connection, and does not read what is still queued.
    abruptly: bool,
}

/// The recipients as a bit mask, how many messages, their size, and the pause after them in ms.
type Burst = (u8, usize, usize, u64);

type Sequences = HashMap<(ClientId, ClientId), Vec<u64>>;

async fn read_as(mut raw: Raw, id: ClientId, reader: Reader) -> Sequences {
    let (mut got, mut count) = (Sequences::new(), 0);
    while let Some(mut frame) = raw.next().await {
        assert_eq!(frame["id"], count);
        let payload: Vec<u8> = serde_json::from_value(frame["RI"]["msg"].take()).unwrap();
        got.entry((ClientId::new(frame["RI"]["src"].as_u64().unwrap()), id))
            .or_default()
            .push(number_of(&payload));
        count += 1;
        match reader.leaves_after {
            Some(last) if last == count && reader.abruptly => break,
            Some(last) if last == count => raw.stream.shutdown().await.unwrap(),
            _ if count % 16 == 0 => tokio::time::sleep(Duration::from_millis(reader.pause)).await,
            _ => {}
        }
    }
    got
}

async fn send_as(client: bhub::Client, recipients: Vec<ClientId>, bursts: Vec<Burst>) -> Sequences {
    let (mut accepted, mut numbers) = (Sequences::new(), 0_u64..);
    for (mask, count, size, pause) in bursts {
        let to = Vec::from_iter(
            recipients.iter().enumerate().filter(|(bit, _)| mask >> bit & 1 == 1).map(|(_, id)| *id),
        );
        let mut under_way = Vec::new();
        for number in numbers.by_ref().take(count) {
            under_way.push((number, client.start_relay(&to, &numbered(number)[..size]).await.unwrap()));
        }
        for (number, receipt) in under_way {
            let receipt = receipt.await.unwrap();
            for &reached in to.iter().filter(|&&id| receipt.failures().all(|(missed, _)| missed != id)) {
                accepted.entry((client.id(), reached)).or_default().push(number);
            }
        }
        tokio::time::sleep(Duration::from_millis(pause)).await;
    }
    accepted
}

#[tokio::main(flavor = "current_thread", start_paused = true)]
async fn play(readers: Vec<Reader>, senders: Vec<Vec<Burst>>) {
    let hub = Embedded::new(|limits| (limits.queue, limits.total_queue) = (48 << 10, 160 << 10));
    let (mut reading, mut sending, mut ids) = (JoinSet::new(), JoinSet::new(), Vec::new());
    for reader in &readers {
        let (raw, id, _) = hub.raw();
        reading.spawn(read_as(raw, id, reader.clone()));
        ids.push(id);
    }
    for bursts in senders {
        sending.spawn(send_as(hub.client().await.0, ids.clone(), bursts));
    }
    let accepted: Sequences = sending.join_all().await.into_iter().flatten().collect();
    hub.0.shutdown().await;
    let mut delivered: Sequences = reading.join_all().await.into_iter().flatten().collect();

    let stats = hub.0.stats();
    assert_eq!(
        accepted.values().map(Vec::len).sum::<usize>() as u64,
        stats.traffic.messages_out + stats.undelivered
    );
    assert_eq!(stats.queued_bytes, 0);
    for (pair, accepted) in accepted {
        let (got, reader) =
            (delivered.remove(&pair).unwrap_or_default(), &readers[pair.1.get() as usize - 1]);
        let may_be_cut = reader.abruptly && reader.leaves_after.is_some();
        assert!(
            got == accepted || (may_be_cut && accepted.starts_with(&got)),
            "{pair:?}: {got:?} of {accepted:?}"
        );
    }
    assert!(delivered.is_empty(), "delivered, but refused: {delivered:?}");
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 24, rng_seed: RngSeed::Fixed(3030), failure_persistence: None, ..Default::default() })]

    #[test]
    fn accepted_equals_delivered_with_slow_readers_and_disconnects(
        readers in prop::collection::vec(
            (0..20_u64, prop::option::of(1..300_usize), any::<bool>())
                .prop_map(|(pause, leaves_after, abruptly)| Reader { pause, leaves_after, abruptly }),
            1..6,
        ),
        senders in prop::collection::vec(prop::collection::vec((any::<u8>(), 1..80_usize, 8..600_usize, 0..30_u64), 1..8), 1..6),
    ) {
        play(readers, senders);
    }
}

#[tokio::test(start_paused = true)]
async fn a_client_that_has_stopped_sending_and_is_then_cut_short_is_not_said_to_have_closed() {
    let hub = Embedded::new(|limits| limits.queue = 64 << 10);
    let (sender, _) = hub.client().await;
    for reason in [CloseReason::Stalled, CloseReason::Kicked] {
        let (mut raw, id, served) = hub.raw();
        fill(&sender, id).await;
        tokio::io::AsyncWriteExt::shutdown(&mut raw.stream).await.unwrap();
        crate::support::eventually(async || relay(&sender, id, "").await == Status::CONNECTION_ERROR).await;
        if reason == CloseReason::Kicked {
            assert!(hub.0.kick(id));
        }
        assert_eq!(served.await.unwrap(), reason);
    }
}
