//! The library's drains, streams and typed messages.

use std::time::Duration;

use bhub::client::{ConnectionState, Event, Presence};
use bhub::{Client, ClientId, ErrorKind, Status};
use futures_util::StreamExt;

use crate::support::*;

#[tokio::test(start_paused = true)]
async fn a_drained_inbox_gets_all_that_the_hub_had_queued_and_then_ends() {
    let hub = Embedded::new(|_| {});
    let (recipient, mut inbox) = with_inbox(hub.connect(Client::builder().inbox_limit(4 << 10)).await).await;
    let (sender, _) = hub.client().await;
    let accepted = fill(&sender, recipient.id()).await;
    inbox.drain().await.unwrap();
    assert_eq!(refusal(sender.send(&recipient.address(), "late").await), Status::NO_SERVICE);
    let numbers: Vec<_> =
        inbox.into_stream().map(|message| number_of(message.unwrap().payload())).collect().await;
    assert!(accepted > 1000 && numbers == Vec::from_iter(0..accepted));
    assert_relays(&mut with_inbox(recipient).await).await;
}

#[tokio::test(start_paused = true)]
async fn a_draining_client_closes_once_its_last_request_is_answered() {
    let hub = Embedded::new(|_| {});
    let ((worker, _), (caller, _)) = (hub.client().await, hub.client().await);
    let mut requests = worker.serve("add").await.unwrap();
    worker.join("pool").await.unwrap();
    let pool = caller.try_to("g.pool/add").unwrap();
    let sum = tokio::spawn(async move { pool.request_value::<_, u32>(&(20, 22)).await });
    let request = requests.recv().await.unwrap();

    let draining = tokio::spawn({
        let worker = worker.clone();
        async move { worker.drain().await }
    });
    assert_eq!(requests.recv().await.unwrap_err().kind(), ErrorKind::Drained);
    tokio::time::sleep(Duration::from_secs(10)).await;
    assert_eq!(
        (caller.members("pool").await.unwrap(), worker.connection_state()),
        (vec![], ConnectionState::Connected)
    );

    let (a, b): (u32, u32) = request.decode().unwrap();
    request.reply_value(&(a + b)).await.unwrap();
    soon(draining).await.unwrap().unwrap();
    assert_eq!((sum.await.unwrap().unwrap(), worker.connection_state()), (42, ConnectionState::Closed));
}

#[tokio::test(start_paused = true)]
async fn each_stream_ends_after_the_reason_that_the_client_ended() {
    let hub = Embedded::new(|_| {});
    let (client, inbox) = hub.client().await;
    let (events, mut watch) = (client.events().into_stream(), client.watch("g").await.unwrap().into_stream());
    assert_eq!(watch.next().await.unwrap().unwrap(), Presence::Snapshot(vec![]));
    client.to(&client.address()).send_value("last").await.unwrap();
    client.close().await;

    let messages: Vec<_> = inbox.into_stream().collect().await;
    assert!(matches!(&messages[..], [Ok(last), Err(_)] if last.decode::<String>().unwrap() == "last"));
    assert!(matches!(watch.collect::<Vec<_>>().await[..], [Err(_)]));
    assert!(matches!(events.collect::<Vec<_>>().await[..], [Event::Closed(_)]));
}

#[tokio::test(start_paused = true)]
async fn a_relay_that_names_an_absent_client_twice_reaches_nobody_there() {
    let ((client, _inbox), absent) = (Embedded::new(|_| {}).client().await, ClientId::new(99));
    assert_eq!(client.relay(&[absent, absent], "").await.unwrap().reached(), 0);
    assert_eq!(client.relay(&[absent, client.id(), absent], "").await.unwrap().reached(), 1);
}

#[tokio::test(start_paused = true)]
async fn try_recv_keeps_the_waker_of_an_earlier_poll() {
    let (client, mut inbox) = Embedded::new(|_| {}).client().await;
    let mut task = tokio_test::task::spawn(());
    assert!(task.enter(|cx, _| inbox.poll_recv(cx)).is_pending() && inbox.try_recv().is_none());
    client.send(&client.address(), "").await.and(client.ping().await).unwrap();
    assert!(task.is_woken());
}
