//! The ids that were accepted within the repeat window, so that none is stored twice.
//!
//! An index on the disk would cost a page's write for each message. So each id is a keyed 64-bit fingerprint in
//! memory, and each transaction appends its own to the file. A new id is taken for one of `n` earlier ones with a
//! chance of `n` in 2^64, and nobody without the file's secret can improve on that.

use std::hash::Hasher;
use std::ops::ControlFlow;

use rusqlite::Result;
use siphasher::sip::{SipHasher13, SipHasher24};

use super::shares::Space;
use super::tables::Tables;
use crate::protocol::KeyId;
use crate::protocol::send::MessageId;

/// The most ids in the window. Each takes about 9 bytes of memory.
const MOST_IDS: i64 = if cfg!(test) { 1 << 14 } else { 1 << 24 };

/// The fingerprints are in this many sorted lists, chosen by their first bits.
const LIST_BITS: u32 = 15;

/// Senders are counted by the low bits of their tags.
const SENDER_COUNTS: usize = 1 << 12;

const RECORD: usize = 10;

/// The tag of the hub's own notices, and of all senders that have no key.
pub(super) const HUB_TAG: i64 = 1;
const ANONYMOUS_TAG: i64 = 2;

pub(super) struct RecentIds {
    secret: [u8; 16],
    lists: Vec<Vec<u64>>,
    count: i64,
    by_sender: Vec<i32>,
    /// The records that the present transaction adds, and those that it removes.
    added: Vec<u8>,
    removed: Vec<u8>,
}

fn parts(record: &[u8; RECORD]) -> (u64, usize) {
    let [fingerprint @ .., high, low] = *record;
    (u64::from_be_bytes(fingerprint), usize::from(u16::from_be_bytes([high, low])) % SENDER_COUNTS)
}

fn list_of(fingerprint: u64) -> usize {
    (fingerprint >> (64 - LIST_BITS)) as usize
}

/// Grows a list by an eighth. Doubling would waste a third of the memory.
fn make_room(list: &mut Vec<u64>) {
    if list.len() == list.capacity() {
        list.reserve_exact(4 + list.len() / 8);
    }
}

impl RecentIds {
    pub(super) fn load(tables: &Tables, secret: [u8; 16]) -> Result<Self> {
        let (mut lists, mut by_sender, mut lengths) =
            (Vec::new(), vec![0; SENDER_COUNTS], vec![0; 1 << LIST_BITS]);
        let each = |visit: &mut dyn FnMut(u64, usize)| {
            tables.ids(|_, _, records| {
                records
                    .as_chunks()
                    .0
                    .iter()
                    .map(parts)
                    .for_each(|(fingerprint, sender)| visit(fingerprint, sender));
                ControlFlow::Continue(())
            })
        };
        each(&mut |fingerprint, sender| {
            lengths[list_of(fingerprint)] += 1;
            by_sender[sender] += 1;
        })?;
        lists.extend(lengths.iter().map(|&len| Vec::with_capacity(len)));
        each(&mut |fingerprint, _| lists[list_of(fingerprint)].push(fingerprint))?;
        lists.iter_mut().for_each(|list| list.sort_unstable());
        let count = lengths.iter().sum::<usize>() as i64;
        Ok(Self { secret, lists, count, by_sender, added: Vec::new(), removed: Vec::new() })
    }

    /// A number for a sender that JavaScript reads exactly. It tells a recipient nothing about the sender.
    pub(super) fn sender_tag(&self, sender: Option<KeyId>) -> i64 {
        sender.map_or(ANONYMOUS_TAG, |key| {
            (SipHasher13::new_with_key(&self.secret).hash(key.hash()) >> 17 | 1 << 46) as i64
        })
    }

    pub(super) fn fingerprint(
        &self,
        sender: Option<KeyId>,
        (owner, endpoint): (KeyId, &str),
        id: MessageId,
    ) -> u64 {
        let mut hasher = SipHasher24::new_with_key(&self.secret);
        for part in
            [sender.as_ref().map_or(&[0; 32], KeyId::hash), owner.hash(), &id.0[..], endpoint.as_bytes()]
        {
            hasher.write(part);
        }
        hasher.finish()
    }

    pub(super) fn contains(&self, fingerprint: u64) -> bool {
        self.lists[list_of(fingerprint)].binary_search(&fingerprint).is_ok()
    }

    /// When the window is nearly full, only senders with few ids in it may add more.
    pub(super) fn has_room_for(&self, sender_tag: i64) -> bool {
        let space = Space { limit: MOST_IDS, used: self.count, quiet: MOST_IDS >> 11 };
        space.has_room(self.by_sender[sender_tag as usize % SENDER_COUNTS].into(), 1)
    }

    pub(super) fn insert(&mut self, fingerprint: u64, sender_tag: i64) {
        let list = &mut self.lists[list_of(fingerprint)];
        make_room(list);
        list.insert(list.partition_point(|&other| other < fingerprint), fingerprint);
        self.count += 1;
        self.by_sender[sender_tag as usize % SENDER_COUNTS] += 1;
        self.added.extend(fingerprint.to_be_bytes());
        self.added.extend((sender_tag as u16).to_be_bytes());
    }

    /// Removes some of the ids that were accepted before `uptime`. True if there are more.
    pub(super) fn expire(&mut self, tables: &Tables, uptime: i64, most_rows: usize) -> Result<bool> {
        let (mut last, mut rows, mut has_more) = (None, 0, false);
        tables.ids(|row, accepted, records| {
            has_more =
                accepted < uptime && (rows >= most_rows || self.removed.len() >= 8 * most_rows * RECORD);
            if accepted >= uptime || has_more {
                return ControlFlow::Break(());
            }
            self.removed.extend_from_slice(records);
            (last, rows) = (Some(row), rows + 1);
            ControlFlow::Continue(())
        })?;
        last.map_or(Ok(()), |row| tables.delete_ids_up_to(row)).map(|()| has_more)
    }

    pub(super) fn save(&self, tables: &Tables, uptime: i64) -> Result<()> {
        if self.added.is_empty() { Ok(()) } else { tables.add_ids(uptime, &self.added) }
    }

    /// Makes the memory match the file, after a transaction that was `committed` or rolled back.
    pub(super) fn end_transaction(&mut self, committed: bool) {
        let (added, removed) = (std::mem::take(&mut self.added), std::mem::take(&mut self.removed));
        for (fingerprint, sender) in if committed { &removed } else { &added }.as_chunks().0.iter().map(parts)
        {
            let list = &mut self.lists[list_of(fingerprint)];
            if let Ok(position) = list.binary_search(&fingerprint) {
                list.remove(position);
                self.count -= 1;
                self.by_sender[sender] -= 1;
            }
            if list.capacity() > 2 * list.len() + 4 {
                list.shrink_to_fit();
            }
        }
    }
}
