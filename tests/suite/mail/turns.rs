//! How owners take turns for memory, counted in messages. A cluster's time to fetch one would blur that count.

use std::time::Duration;

use bhub::Key;
use ciborium::cbor;

use super::*;

#[tokio::test]
async fn readers_of_long_backlogs_of_smaller_mail_do_not_keep_large_mail_from_another() {
    let hub = hub("[limits]\nqueue = \"2 MiB\"\ntotal_queue = \"4 MiB\"\nstall_timeout = 300").await;
    let (sender, mut slow) = (hub.client().await.0, Vec::new());
    for _ in 0..150 {
        let mut raw = raw(&hub, &Key::generate(), cbor!({})).await;
        for command in [("bo", cbor!({})), ("bj", cbor!({ "grp" => "all" }))] {
            raw.ask(command.0, command.1).await;
        }
        slow.push(raw);
    }
    for _ in 0..300 {
        sender.to(&address("g.all")).keep().send(vec![0; 20_000]).await.unwrap();
    }
    let (owner, mut inbox) = open(&hub, &Key::generate()).await;
    let large = async {
        eventually(async || mail_status(&hub).await["totals"]["delivered"].as_u64() > Some(150 * 40)).await;
        for _ in 0..5 {
            sender.to(&owner.address()).keep().send(vec![0; 1_000_000]).await.unwrap();
            inbox.recv().await.unwrap().done();
        }
    };
    let reading = futures_util::future::join_all(slow.iter_mut().zip(50..).map(async |(raw, pause)| {
        for _ in 0..300 {
            raw.take(20_000).await;
            tokio::time::sleep(Duration::from_millis(pause)).await;
        }
    }));
    tokio::select! {
        _ = reading => panic!("the others had all their mail first"),
        () = large => {}
    }
    let to_each = mail_status(&hub).await["totals"]["delivered"].as_u64().unwrap() / 150;
    assert!(to_each < 70, "the others had {to_each} messages each first");
}
