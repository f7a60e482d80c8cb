//! The parts whose limits are too large to reach through a hub. `tests/suite/mail` has the rest.

use super::mailboxes::{MESSAGE_COST, Mailboxes};
use super::recent_ids::RecentIds;
use super::tables::{Entry, Message, Tables};
use crate::protocol::KeyId;
use crate::protocol::payload::Bytes;
use crate::protocol::send::Flags;

fn new_tables() -> (tempfile::TempDir, Tables) {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("mail.db");
    Tables::create(&path).unwrap();
    let tables = Tables::open(&path).unwrap();
    tables.begin().unwrap();
    (folder, tables)
}

#[test]
fn a_sender_that_fills_the_window_of_ids_leaves_room_for_others_until_its_own_expire() {
    let (_folder, tables) = new_tables();
    let mut ids = RecentIds::load(&tables, [0; 16]).unwrap();
    let spread = |number: u64| number.wrapping_mul(0x9e37_79b9_7f4a_7c15);
    let mut count = 0;
    while ids.has_room_for(5) {
        ids.insert(spread(count), 5);
        count += 1;
    }
    assert!(count > 10_000 && ids.has_room_for(6));
    ids.save(&tables, 100).unwrap();
    ids.end_transaction(true);
    ids.insert(1, 6);
    ids.end_transaction(false);
    assert!(!ids.contains(1) && RecentIds::load(&tables, [0; 16]).unwrap().contains(spread(7)));
    for (uptime, is_kept) in [(100, true), (101, false)] {
        ids.expire(&tables, uptime, 8).unwrap();
        ids.end_transaction(true);
        assert_eq!((ids.contains(spread(7)), ids.has_room_for(5)), (is_kept, !is_kept));
    }
}

#[test]
fn a_start_finds_every_message_however_many_entries_were_written() {
    let (_folder, tables) = new_tables();
    let (ids, mut mailboxes) = (RecentIds::load(&tables, [0; 16]).unwrap(), Mailboxes::default());
    let own = Vec::from_iter((0..40_u8).map(|number| mailboxes.create(KeyId::from_hash([number; 32]), "")));
    let (mut random, mut lags) = (fastrand::Rng::with_seed(1), Vec::new());
    for seq in 1..=2000 {
        let (mailbox, payload) = (own[random.usize(..own.len())], &[0; 100]);
        let (id, flags) = (Bytes([0; 16]), Flags::CLEAR);
        let message = Message {
            expires: seq,
            accepted_at: 0,
            sender: None,
            id,
            flags,
            group: None,
            notify: None,
            notice: None,
            payload,
        };
        tables.add_message(seq, Some(mailbox), &message).unwrap();
        let cost = 100 + MESSAGE_COST as i32;
        mailboxes.add_entry(
            mailbox,
            Entry { seq, sender_tag: 2, expires: seq, cost, is_shared: false, notifies: false },
        );
        if seq % 50 == 0 {
            mailboxes.write_entries(&tables, mailbox).unwrap();
            let indexed_seq = mailboxes.save(&tables, usize::MAX).unwrap().map_or(seq, |first| first - 1);
            let loaded = Mailboxes::load(&tables, &ids, indexed_seq).unwrap();
            let counts = |all: &Mailboxes| {
                Vec::from_iter(
                    own.iter()
                        .map(|id| &all.by_id[id].row)
                        .map(|row| (row.messages, row.bytes, row.next_expiry)),
                )
            };
            assert_eq!((counts(&loaded), loaded.messages), (counts(&mailboxes), seq));
            lags.push(seq - indexed_seq);
        }
    }
    assert!(lags.iter().max().is_some_and(|lag| (100..200).contains(lag)), "{lags:?}");
}
