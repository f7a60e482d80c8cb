//! The limits that all connections with one key or token share.

use std::time::{Duration, Instant};

use bhub::{ErrorKind, Key};

use super::*;

#[tokio::test]
async fn a_key_or_a_bearer_has_only_so_many_connections() {
    let (hub, key) =
        (Daemon::start(&format!("{PLAIN}[limits]\nconnections_per_key = 2")).await, Key::generate());
    let token = issue(&hub.site, "ann").await;
    for builder in [hub.builder().key(&key), hub.builder().token(token)] {
        let (first, _second) =
            (builder.connect(&hub.address()).await.unwrap(), builder.connect(&hub.address()).await.unwrap());
        let error = builder.connect(&hub.address()).await.unwrap_err();
        assert!(
            error.kind() == ErrorKind::Disconnected && error.to_string().contains("connections_per_key"),
            "{error}"
        );
        drop((bearer(&hub, "bob").await, hub.keyed(&Key::generate()).await));
        first.close().await;
        eventually(async || builder.connect(&hub.address()).await.is_ok()).await;
    }
    let (token, mut held) = (issue(&hub.site, "eve").await, Vec::new());
    for is_admitted in [true, true, false] {
        held.push(hub.builder().key(&Key::generate()).token(&token).connect(&hub.address()).await);
        assert_eq!(held.last().unwrap().is_ok(), is_admitted, "a new key does not lift a token's limit");
    }
    assert!(hub.status().await["totals"]["closes"]["too_many_connections"].as_u64() >= Some(2));
}

#[tokio::test]
async fn a_keys_rate_is_shared_by_its_connections_and_reconnecting_does_not_refill_it() {
    let (hub, key) =
        (Daemon::start(&format!("{PLAIN}[limits]\nmessages_per_second_per_key = 50")).await, Key::generate());
    let ((recipient, _inbox), start) = (hub.client().await, Instant::now());
    for _ in 0..4 {
        let send = async |_| {
            let (sender, mut receipts) = (hub.keyed(&key).await.to(&recipient.address()), Vec::new());
            for _ in 0..10 {
                receipts.push(sender.start("").await.unwrap());
            }
            futures_util::future::try_join_all(receipts).await.unwrap();
        };
        futures_util::future::join_all((0..3).map(send)).await;
    }
    // 50 go at once, and each connection may be one ahead.
    assert!(start.elapsed() >= Duration::from_millis((120 - 50 - 3) * 20));
}
