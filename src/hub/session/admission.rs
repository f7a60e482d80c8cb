//! Applies the access rules to a client, and registers its key.

use std::sync::atomic::Ordering::Relaxed;

use super::log;
use crate::hub::close_reason::CloseReason;
use crate::hub::config::deadline;
use crate::hub::queue::Subscriptions;
use crate::hub::state::PollContext;

#[derive(Default)]
pub(super) struct Admission {
    /// The version of the rules that the client was last checked against.
    rules_version: u64,
    /// Since when messages to its key can reach it, in microseconds since 1970.
    pub(super) key_registered_at: Option<u64>,
    /// The client has sent something. Until then it may be a health check, and is not logged.
    has_spoken: bool,
}

impl Admission {
    /// Admits the client if the rules allow it. True if it was not admitted before.
    pub(super) fn try_admit(&self, ctx: &PollContext<'_>, has_said_hello: bool) -> bool {
        let (client, rules) = (ctx.client, ctx.rules);
        let is_new = rules.access.admits(client.key())
            && !rules.has_revoked(client)
            && !client.admitted.swap(true, Relaxed);
        if is_new {
            client.outbox.set_subscriptions(Subscriptions::initial(client.peer.abilities, has_said_hello));
            ctx.directory.registry.list(client.id);
            if self.has_spoken {
                log::connected(client, &rules.access);
            }
        }
        is_new
    }

    /// Logs an admitted client's connection when its first bytes come.
    #[inline]
    pub(super) fn note_input(&mut self, ctx: &PollContext<'_>) {
        if !std::mem::replace(&mut self.has_spoken, true) && ctx.client.is_admitted() {
            log::connected(ctx.client, &ctx.rules.access);
        }
    }

    /// Checks the client against the rules if they have changed, and says whether they have.
    pub(super) fn check_new_rules(&mut self, ctx: &PollContext<'_>) -> Result<bool, CloseReason> {
        let (client, rules) = (ctx.client, ctx.rules);
        if std::mem::replace(&mut self.rules_version, rules.version) == rules.version {
            return Ok(false);
        }
        if rules.has_revoked(client) {
            return Err(CloseReason::Revoked);
        }
        let may_still_prove_a_key = !client.is_admitted() && client.key().is_none();
        if rules.access.admits(client.key()) || may_still_prove_a_key {
            Ok(true)
        } else {
            Err(CloseReason::Denied)
        }
    }

    /// Fails once the client has taken longer than `admission_timeout` to be admitted.
    pub(super) fn check_timeout(&self, ctx: &mut PollContext<'_>) -> Result<(), CloseReason> {
        let is_late = !ctx.client.is_admitted()
            && ctx.has_reached(deadline(ctx.client.connected_at, ctx.limits.admission_timeout));
        if is_late { Err(CloseReason::Denied) } else { Ok(()) }
    }

    /// Lets messages to the key of an admitted client reach it. True if they could not before.
    #[inline]
    pub(super) fn register_key(&mut self, ctx: &PollContext<'_>) -> bool {
        if self.key_registered_at.is_some() {
            return false;
        }
        let Some(key) = ctx.client.key().filter(|_| ctx.client.is_admitted()) else { return false };
        self.key_registered_at = Some(ctx.directory.keys.insert(key, ctx.client.id, None));
        true
    }

    pub(super) fn unregister_key(&mut self, ctx: &PollContext<'_>) {
        if self.key_registered_at.take().is_some() {
            ctx.directory.remove_key_holder(ctx.client, ctx.now);
        }
    }
}
