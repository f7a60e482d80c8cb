//! The identity cards of clients that have just left.
//!
//! Some transports' clients give the hub a card that it does not read, and look up each other's. A recipient
//! looks up its sender, which may have left by then.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;

use crate::protocol::KeyId;

const KEPT_FOR: Duration = Duration::from_mins(5);

/// Past this many bytes, the oldest cards go early.
const MOST_BYTES: usize = 8 << 20;

/// The memory for one card's entries in the tables.
const ENTRY_COST: usize = 192;

#[derive(Default)]
pub(crate) struct RecentIdCards(Mutex<Table>);

#[derive(Default)]
struct Table {
    /// Each card has a serial number, which rises.
    by_key: HashMap<KeyId, (u64, Arc<[u8]>)>,
    /// When each card's owner left.
    by_serial: BTreeMap<u64, (KeyId, Instant)>,
    bytes: usize,
}

impl RecentIdCards {
    pub(crate) fn insert(&self, key: KeyId, card: Arc<[u8]>, now: Instant) {
        let mut table = self.0.lock();
        table.remove(key);
        let serial = table.by_serial.last_key_value().map_or(0, |(last, _)| last + 1);
        table.bytes += card.len() + ENTRY_COST;
        table.by_serial.insert(serial, (key, now));
        table.by_key.insert(key, (serial, card));
        table.expire(now);
    }

    pub(crate) fn get(&self, key: KeyId, now: Instant) -> Option<Arc<[u8]>> {
        let mut table = self.0.lock();
        table.expire(now);
        table.by_key.get(&key).map(|(_, card)| card.clone())
    }
}

impl Table {
    fn remove(&mut self, key: KeyId) {
        if let Some((serial, card)) = self.by_key.remove(&key) {
            self.by_serial.remove(&serial);
            self.bytes -= card.len() + ENTRY_COST;
        }
    }

    fn expire(&mut self, now: Instant) {
        while let Some((_, &(key, left))) = self.by_serial.first_key_value()
            && (self.bytes > MOST_BYTES || now >= left + KEPT_FOR)
        {
            self.remove(key);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_card_is_kept_for_some_minutes_unless_newer_ones_need_the_room() {
        let (cards, now) = (RecentIdCards::default(), Instant::now());
        let key = |number: u32| KeyId::of_public_key(&number.to_be_bytes());
        (0..3000).for_each(|number| cards.insert(key(number), [0; 4096].into(), now));
        assert!(cards.get(key(0), now).is_none() && cards.0.lock().bytes <= MOST_BYTES);
        assert!(cards.get(key(2000), now + KEPT_FOR / 2).is_some());
        assert!(cards.get(key(2999), now + KEPT_FOR).is_none() && cards.0.lock().bytes == 0);
    }
}
