//! Everything that the connections of one hub share.

use std::sync::Arc;

use arc_swap::ArcSwap;
use tokio::time::Instant;

use super::client::ClientHandle;
use super::groups::Groups;
use super::keys::Keys;
use crate::hub::quotas::Quotas;

use super::registry::Registry;
use super::rules::Rules;
use super::stats::HubCounters;
use crate::hub::config::{Access, Limits};
use crate::hub::id_cards::RecentIdCards;
use crate::hub::memory::Budget;
use crate::protocol::KeyId;

pub(crate) struct HubState {
    /// The `HUB` in an address such as `c.HUB.42`.
    pub(crate) name: Box<str>,
    pub(crate) rules: ArcSwap<Rules>,
    pub(crate) directory: Directory,
    pub(crate) budget: Arc<Budget>,
    pub(crate) counters: HubCounters,
}

/// Finds clients by number, by key and by group.
pub(crate) struct Directory {
    pub(crate) registry: Registry,
    pub(crate) keys: Keys,
    pub(crate) groups: Groups,
    pub(crate) quotas: Quotas,
    recent_id_cards: RecentIdCards,
}

impl Directory {
    /// Stops messages to its key from reaching a client that is leaving.
    pub(crate) fn remove_key_holder(&self, client: &ClientHandle, now: Instant) {
        let Some(key) = client.key() else { return };
        // The card goes in first, so that a lookup finds it in one place or the other.
        if let Some(card) = &client.peer.id_card {
            self.recent_id_cards.insert(key, card.clone(), now);
        }
        self.keys.remove(key, client.id);
    }

    pub(crate) fn id_card(&self, key: KeyId) -> Option<Arc<[u8]>> {
        let mut holders = self.keys.newest_holders(key).into_iter();
        let live = holders.find_map(|id| self.registry.with(id, |client| client.peer.id_card.clone())?);
        live.or_else(|| self.recent_id_cards.get(key, Instant::now()))
    }
}

impl HubState {
    pub(crate) fn new(name: &str, limits: Limits, access: Access) -> Self {
        let budget = Arc::<Budget>::default();
        budget.configure(&limits);
        Self {
            name: name.into(),
            rules: ArcSwap::from_pointee(Rules::new(limits, access)),
            directory: Directory {
                registry: Registry::default(),
                keys: Keys::default(),
                groups: Groups::new(budget.clone()),
                quotas: Quotas::default(),
                recent_id_cards: RecentIdCards::default(),
            },
            budget,
            counters: HubCounters::default(),
        }
    }

    /// Changes the rules, and wakes every connection so that it applies them to itself.
    pub(crate) fn change_rules(&self, change: impl Fn(&mut Rules)) {
        self.rules.rcu(|old| {
            let mut new = Rules { version: old.version + 1, ..Rules::clone(old) };
            change(&mut new);
            new
        });
        self.directory.registry.connected().iter().for_each(|client| client.outbox.wake());
    }
}
