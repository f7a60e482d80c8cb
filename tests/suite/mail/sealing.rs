//! What a hub that holds sealed mail cannot do with it.

use std::time::Duration;

use bhub::client::Event;
use bhub::{ErrorKind, Key};
use rusqlite::Connection;

use super::*;

/// Stops the hub, has `change` rewrite its file, and starts it again.
async fn tampered(hub: Daemon, change: impl FnOnce(&Connection)) -> Daemon {
    let site = hub.site.clone();
    hub.stop().await;
    let file = Connection::open(site.path("mail/mail.db")).unwrap();
    change(&file);
    let rows = Vec::from_iter(
        file.prepare("SELECT seq, sender, id, payload FROM message")
            .unwrap()
            .query_map([], |row| row.try_into())
            .unwrap(),
    );
    for row in rows {
        let (seq, sender, id, payload): (i64, Vec<u8>, Vec<u8>, Vec<u8>) = row.unwrap();
        let checksum = crc32fast::hash(&[sender, id, payload].concat());
        file.execute("UPDATE message SET checksum = ? WHERE seq = ?", (checksum, seq)).unwrap();
    }
    drop(file);
    site.start().await
}

#[tokio::test]
async fn the_disk_holds_no_clear_payload_and_the_key_file_alone_opens_it() {
    let hub = hub("").await;
    let p256 = rcgen::KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256).unwrap().serialize_pem();
    for pem in [Key::generate().to_pem(), p256] {
        let key = || Key::from_pem(pem.clone()).unwrap();
        open(&hub, &key()).await.0.close().await;
        hub.client().await.0.to(&key().id().into()).keep().send("attack at dawn").await.unwrap();
        let bytes = ["mail.db", "mail.db-wal"]
            .map(|name| std::fs::read(hub.site.path("mail").join(name)).unwrap())
            .concat();
        assert!(memchr::memmem::find(&bytes, b"attack at dawn").is_none());
        next(&mut open(&hub, &key()).await.1, "attack at dawn").await;
    }
}

#[tokio::test]
async fn mail_that_is_altered_moved_or_kept_too_long_is_rejected_and_set_aside() {
    let (hub, from, key) = (hub("").await, Key::generate(), Key::generate());
    let owner = hub.keyed(&key).await;
    drop((owner.mailbox().await.unwrap(), owner.mailbox_at("other").await.unwrap()));
    let (to, client) = (address(key.id()), hub.keyed(&from).await);
    client.to(&to).keep().send("altered").await.unwrap();
    client.to(&to).keep().send("another id").await.unwrap();
    client.to(&to.at("other").unwrap()).keep().send("another endpoint").await.unwrap();
    client.to(&away(&hub).await.1).keep().send("another key").await.unwrap();
    client.to(&to).keep_for(Duration::from_secs(2)).send("too late").await.unwrap();
    client.to(&to).keep().send("another sender").await.unwrap();
    let hub = tampered(hub, |file| {
        let changes = "UPDATE message SET payload = CAST(payload || 'x' AS BLOB) WHERE seq = 1;
             UPDATE message SET id = zeroblob(16) WHERE seq = 2;
             UPDATE message SET mailbox = 1, expires = 1e12;
             UPDATE message SET sender = zeroblob(32), group_name = 'admins', notice = 'purged' WHERE seq = 6;";
        file.execute_batch(changes).unwrap();
    });
    let hub = hub.await;
    tokio::time::sleep(Duration::from_secs(2)).await;
    let owner = hub.keyed(&key).await;
    let (mut events, mut inbox) = (owner.events(), owner.mailbox().await.unwrap());
    let last = next(&mut inbox, "another sender").await;
    assert_eq!(
        (last.from().key(), last.group(), last.kept().unwrap().notice()),
        (Some(from.id()), None, None)
    );
    for _ in 0..5 {
        assert!(matches!(soon(events.recv()).await, Some(Event::Rejected { .. })));
    }
    owner.flush_marks().await.unwrap();
    assert_eq!(mail_status(&hub).await["totals"]["set_aside"], 5);
}

#[tokio::test]
async fn another_keys_card_is_not_sealed_to() {
    let hub = hub("").await;
    let ((_, to), _) = (away(&hub).await, away(&hub).await);
    let swap = "UPDATE card SET card = (SELECT card FROM card WHERE mailbox = 2)";
    let hub = tampered(hub, |file| file.execute_batch(swap).unwrap()).await;
    assert_eq!(hub.client().await.0.to(&to).keep().send("").await.unwrap_err().kind(), ErrorKind::Seal);
}
