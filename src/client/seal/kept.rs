//! Seals kept messages. A mailbox's card never changes, so each owner's is fetched once.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::SystemTime;

use parking_lot::Mutex;

use super::context::seal_error;
use crate::client::error::Error;
use crate::identity::Key;
use crate::identity::mail::{LastingCard, MailSealer, Times};
use crate::protocol::KeyId;
use crate::protocol::send::MessageId;

/// Past this many, all are dropped, and made again when they are needed.
const MOST_OWNERS: usize = 16_384;

#[derive(Default)]
pub(crate) struct MailOwners(Mutex<HashMap<KeyId, Arc<MailOwner>>>);

/// A key whose card has been checked.
pub(crate) struct MailOwner {
    card: LastingCard,
    sealer: Mutex<Option<MailSealer>>,
}

impl MailOwners {
    pub(crate) fn get(&self, owner: KeyId) -> Option<Arc<MailOwner>> {
        self.0.lock().get(&owner).cloned()
    }

    /// Seals to this card from now on, if `owner` has signed it.
    pub(crate) fn accept_card(&self, card: &[u8], owner: KeyId) -> Result<Arc<MailOwner>, Error> {
        let card = LastingCard::verify(card, owner);
        let card = card.ok_or_else(|| {
            seal_error(format!("the hub gave an encryption key that {owner} has not signed"))
        })?;
        let mut owners = self.0.lock();
        if owners.len() >= MOST_OWNERS {
            owners.clear();
        }
        Ok(owners
            .entry(owner)
            .or_insert_with(|| Arc::new(MailOwner { card, sealer: Mutex::default() }))
            .clone())
    }
}

impl MailOwner {
    /// `is_proved` says that `sender` is the client's address. `keep` is in seconds.
    pub(crate) fn seal(
        &self,
        (sender, is_proved): (&Key, bool),
        id: MessageId,
        endpoint: &str,
        keep: Option<u64>,
        payload: &[u8],
    ) -> Result<Vec<u8>, Error> {
        let mut current = self.sealer.lock();
        let sent = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_millis() as u64;
        let times = Times { sent, expires: keep.map_or(0, |seconds| sent + 1000 * seconds) };
        let seal = |sealer: &mut MailSealer| sealer.seal(id, endpoint, times, payload);
        let sealed = current.as_mut().and_then(seal);
        sealed
            .or_else(|| seal(current.insert(MailSealer::new(sender, is_proved, &self.card, sent)?)))
            .ok_or_else(|| seal_error("the message cannot be sealed"))
    }
}
