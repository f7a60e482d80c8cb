//! Seals kept messages. A mailbox's card never changes, so each owner's is fetched once.

use std::collections::HashMap;
use std::sync::Arc;

use parking_lot::Mutex;

use super::context::seal_error;
use crate::client::error::Error;
use crate::identity::Key;
use crate::identity::mail::{LastingCard, MailSealer};
use crate::protocol::KeyId;

/// Past this many, all are dropped, and made again when they are needed.
const MOST_SEALERS: usize = 4096;

#[derive(Default)]
pub(crate) struct MailSealers(Mutex<HashMap<KeyId, Arc<Mutex<MailSealer>>>>);

impl MailSealers {
    pub(crate) fn get(&self, owner: KeyId) -> Option<Arc<Mutex<MailSealer>>> {
        self.0.lock().get(&owner).filter(|sealer| !sealer.lock().is_exhausted()).cloned()
    }

    /// Seals to this card from now on, as `sender`, if `owner` has signed it.
    pub(crate) fn accept_card(
        &self,
        card: &[u8],
        owner: KeyId,
        sender: &Key,
    ) -> Result<Arc<Mutex<MailSealer>>, Error> {
        let card = LastingCard::verify(card, owner);
        let card = card.ok_or_else(|| {
            seal_error(format!("the hub gave an encryption key that {owner} has not signed"))
        })?;
        let sealer = Arc::new(Mutex::new(
            MailSealer::new(sender, &card).ok_or_else(|| seal_error("the message cannot be sealed"))?,
        ));
        let mut sealers = self.0.lock();
        if sealers.len() >= MOST_SEALERS {
            sealers.clear();
        }
        sealers.insert(owner, sealer.clone());
        Ok(sealer)
    }
}
