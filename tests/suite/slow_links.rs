//! Links on which one message takes longer than every timeout.

use std::time::Duration;

use bhub::Client;
use ciborium::cbor;

use crate::support::*;

/// With 100 KB a second, this takes twice as long as the timeouts here.
const LARGE: usize = 700_000;

async fn hub_and_slow_client() -> (Daemon, Client) {
    let hub = Daemon::start(&format!("{GENERATED}[limits]\ndead_peer_timeout = \"3s\"")).await;
    let port = slow_path(hub.addresses[0], 100_000);
    let client =
        hub.builder().timeout(Duration::from_secs(3)).connect(&format!("localhost:{port}")).await.unwrap();
    (hub, client)
}

#[tokio::test]
async fn a_large_request_and_its_large_reply_cross() {
    let (hub, slow) = hub_and_slow_client().await;
    let (worker, _) = hub.client().await;
    let mut requests = worker.serve("echo").await.unwrap();
    let echo = async {
        let request = soon(requests.recv()).await.unwrap();
        request.reply(request.payload()).await.unwrap();
    };
    let to = address(format_args!("{}/echo", worker.id()));
    assert!(tokio::join!(slow.request(&to, vec![7; LARGE]), echo).0.unwrap() == vec![7; LARGE]);
}

#[tokio::test]
async fn many_small_messages_behind_a_large_one_all_get_their_receipts() {
    let (hub, slow) = hub_and_slow_client().await;
    let (recipient, mut inbox) = hub.client().await;
    let (sender, mut receipts) = (slow.to(&recipient.address()), Vec::new());
    receipts.push(sender.start(vec![0; LARGE]).await.unwrap());
    for number in 0..500 {
        receipts.push(sender.start(numbered(number)).await.unwrap());
    }
    for receipt in receipts {
        receipt.await.unwrap();
        soon(inbox.recv()).await.unwrap();
    }
}

#[tokio::test]
async fn a_client_that_only_sends_still_hears_from_the_hub() {
    let hub = Daemon::start(&format!("{PLAIN}[limits]\ndead_peer_timeout = \"3s\"")).await;
    let mut raw = hub.raw().await;
    raw.request("hi", cbor!({})).await;
    raw.frame().await;
    eventually(async || {
        raw.request("ak", cbor!({})).await;
        tokio::time::timeout(Duration::from_millis(10), raw.frame())
            .await
            .is_ok_and(|frame| frame["PI"].is_object())
    })
    .await;
}
