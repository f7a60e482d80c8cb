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
    change(&Connection::open(site.path("mail/mail.db")).unwrap());
    site.start().await
}

/// Changes a message that is alone in its row, moves it to the first mailbox for good, and mends its checksum.
/// `schema.sql` has the offsets.
fn rewrite(file: &Connection, seq: i64, change: impl FnOnce(&mut Vec<u8>)) {
    let mut record: Vec<u8> =
        file.query_row("SELECT records FROM message WHERE last_seq = ?", [seq], |row| row.get(0)).unwrap();
    change(&mut record);
    record[16..32].copy_from_slice([1, 1 << 40].map(i64::to_be_bytes).as_flattened());
    let head = [record.len() as u32, crc32fast::hash(&record[8..])];
    record[..8].copy_from_slice(head.map(u32::to_be_bytes).as_flattened());
    file.execute("UPDATE message SET records = ? WHERE last_seq = ?", (record, seq)).unwrap();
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
    client.to(&to).keep().send("a notice").await.unwrap();
    let hub = tampered(hub, |file| {
        rewrite(file, 1, |record| record.push(0));
        rewrite(file, 2, |record| record[40] ^= 1);
        (3..=5).for_each(|seq| rewrite(file, seq, |_| {}));
        rewrite(file, 6, |record| record[58] ^= 1);
        rewrite(file, 7, |record| drop(record.splice(90..93, *b"\x07admins\0\x07purged")));
    });
    let hub = hub.await;
    tokio::time::sleep(Duration::from_secs(2)).await;
    let owner = hub.keyed(&key).await;
    let (mut events, mut inbox) = (owner.events(), owner.mailbox().await.unwrap());
    let last = next(&mut inbox, "a notice").await;
    assert!(last.kept().unwrap().sealed_at().unwrap().elapsed().unwrap() < PATIENCE);
    assert_eq!(
        (last.from().key(), last.group(), last.kept().unwrap().notice()),
        (Some(from.id()), None, None)
    );
    for _ in 0..6 {
        assert!(matches!(soon(events.recv()).await, Some(Event::Rejected { .. })));
    }
    owner.flush_marks().await.unwrap();
    assert_eq!(mail_status(&hub).await["totals"]["set_aside"], 6);
}

#[tokio::test]
async fn another_keys_card_is_not_sealed_to() {
    let hub = hub("").await;
    let ((_, to), _) = (away(&hub).await, away(&hub).await);
    let swap = "UPDATE card SET card = (SELECT card FROM card WHERE mailbox = 2)";
    let hub = tampered(hub, |file| file.execute_batch(swap).unwrap()).await;
    assert_eq!(hub.client().await.0.to(&to).keep().send("").await.unwrap_err().kind(), ErrorKind::Seal);
}
