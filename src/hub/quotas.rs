//! The limits that all connections with one key share. An entry outlasts them until its rate has recovered, so that
//! reconnecting gains nothing.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;

use crate::hub::sharded::Sharded;
use crate::protocol::KeyId;

/// A key may send this long's worth of messages at once.
const BURST: Duration = Duration::from_secs(1);

/// When the messages so far would all have been sent at exactly the allowed rate.
type Schedule = Arc<Mutex<Instant>>;

#[derive(Default)]
pub(crate) struct Quotas(Sharded<Mutex<Shard>>);

#[derive(Default)]
struct Shard {
    /// Each connection holds a clone.
    by_key: HashMap<KeyId, Schedule>,
    /// Unused entries are removed when there are this many in all.
    sweep_at: usize,
}

/// One connection's part in its key's limits.
pub(crate) struct Quota {
    pub(crate) key: KeyId,
    schedule: Schedule,
    /// The connection is not read before this. Each waits for its own turn, so none can starve another.
    pub(crate) paused_until: Instant,
}

impl Quotas {
    /// `None` if the key has `most` connections already, and that is not 0.
    pub(crate) fn claim(&self, key: KeyId, most: usize, per_second: u64, now: Instant) -> Option<Quota> {
        let mut shard = self.0.by_hash(&key).lock();
        if shard.by_key.len() >= shard.sweep_at {
            shard.by_key.retain(|_, schedule| Arc::strong_count(schedule) > 1 || *schedule.lock() > now);
            shard.sweep_at = 2 * shard.by_key.len() + 8;
        }
        let schedule = shard.by_key.entry(key).or_insert_with(|| Arc::new(Mutex::new(now)));
        let has_room = most == 0 || Arc::strong_count(schedule) <= most;
        let mut quota = has_room.then(|| Quota { key, schedule: schedule.clone(), paused_until: now })?;
        quota.spend(0, per_second, now);
        Some(quota)
    }
}

impl Quota {
    /// Counts messages that the connection has sent. A rate of 0 is no limit.
    pub(crate) fn spend(&mut self, messages: u32, per_second: u64, now: Instant) {
        let Some(interval) = 1_000_000_000_u64.checked_div(per_second).map(Duration::from_nanos) else {
            return;
        };
        let mut schedule = self.schedule.lock();
        *schedule = now.max(*schedule) + interval * messages;
        self.paused_until = now + (*schedule + interval).saturating_duration_since(now + BURST);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_key_has_one_rate_however_it_connects_and_is_forgotten_once_that_has_recovered() {
        let (quotas, now) = (Quotas::default(), Instant::now());
        let key = |number: u32| KeyId::of_public_key(&number.to_be_bytes());
        let claim = |number, now| quotas.claim(key(number), 2, 10, now);
        let (mut one, mut other) = (claim(0, now).unwrap(), claim(0, now).unwrap());
        assert!(claim(0, now).is_none());
        one.spend(9, 10, now);
        other.spend(3, 10, now);
        assert_eq!((one.paused_until, other.paused_until), (now, now + Duration::from_millis(300)));
        drop((one, other));
        assert_eq!(claim(0, now).unwrap().paused_until, now + Duration::from_millis(300));
        (1..20_000).for_each(|number| drop(claim(number, now + 2 * BURST)));
        assert!(quotas.0.iter().all(|shard| shard.lock().by_key.len() <= 8));
    }
}
