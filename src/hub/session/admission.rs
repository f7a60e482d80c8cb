//! Works out who a client is, applies the access rules to it, and registers its key.

use std::sync::atomic::Ordering::Relaxed;

use super::log;
use super::token::HeldToken;
use crate::hub::close_reason::CloseReason;
use crate::hub::config::{Identity, deadline};
use crate::hub::queue::Subscriptions;
use crate::hub::quotas::Quota;
use crate::hub::state::PollContext;
use crate::protocol::roles::is_client_name;
use crate::protocol::{Fault, FaultKind};

#[derive(Default)]
pub(super) struct Admission {
    /// The version of the rules that the client was last checked against.
    rules_version: u64,
    /// Since when messages to its key can reach it, in microseconds since 1970.
    pub(super) key_registered_at: Option<u64>,
    /// The client has sent something. Until then it may be a health check, and is not logged.
    has_spoken: bool,
    pub(super) token: HeldToken,
    /// One for its key and one for its token. Empty without limits for each key.
    pub(super) quotas: Vec<Quota>,
}

/// Why a connection must end: by the hub's usual words for a reason, or by these.
pub(crate) enum Dismissal {
    Reason(CloseReason),
    Fault(Fault),
}

impl Admission {
    /// Brings the client's identity up to date, and admits it if the rules allow. True if it was not admitted before.
    ///
    /// `is_reload` says that only the rules have changed. An admitted client then stays, even if its key has more
    /// connections than the new limit.
    pub(super) fn try_admit(
        &mut self,
        ctx: &PollContext<'_>,
        has_said_hello: bool,
        is_reload: bool,
    ) -> Result<bool, Fault> {
        let (client, rules) = (ctx.client, ctx.rules);
        self.update_identity(ctx);
        if !is_welcome(ctx) || rules.has_revoked(client) {
            return Ok(false);
        }
        self.claim_quotas(ctx, is_reload && client.is_admitted())?;
        let is_new = !client.admitted.swap(true, Relaxed);
        if is_new {
            client.outbox.set_subscriptions(Subscriptions::initial(client.peer.abilities, has_said_hello));
            ctx.directory.registry.list(client.id);
            if self.has_spoken {
                log::connected(client, &rules.access);
            }
        }
        Ok(is_new)
    }

    fn update_identity(&self, ctx: &PollContext<'_>) {
        let (client, access, token) = (ctx.client, &ctx.rules.access, self.token.get());
        let from_token = token.iter().flat_map(|token| &token.roles).map(String::as_str);
        let brought = Vec::from_iter(client.peer.roles.as_deref().into_iter().chain(from_token));
        let mut principal = client.principal();
        principal.brought_roles = (!brought.is_empty()).then(|| brought.join(" ").into());
        let listed = access.listing(client.key()).and_then(|listing| listing.name.as_ref());
        let name = listed.or(client.peer.name.as_ref()).or(token.map(|token| &token.name));
        client.set_identity(Identity {
            name: name.filter(|name| is_client_name(name)).cloned().unwrap_or_default(),
            roles: access.roles_of(&principal),
            brought_roles: principal.brought_roles,
            bearer: self.token.bearer(access),
        });
    }

    /// A token that names no key has limits of its own, since its bearer could prove a new key each time.
    fn claim_quotas(&mut self, ctx: &PollContext<'_>, may_exceed: bool) -> Result<(), Fault> {
        let (most, rate) = (ctx.limits.connections_per_key, ctx.limits.messages_per_second_per_key);
        let names_no_key = self.token.get().is_some_and(|token| token.key.is_none());
        let bearer = self.token.bearer(&ctx.rules.access).filter(|_| names_no_key);
        let keys = if most > 0 || rate > 0 { [ctx.client.key(), bearer] } else { [None; 2] };
        self.quotas.retain(|quota| keys.contains(&Some(quota.key)));
        for key in keys.into_iter().flatten() {
            if self.quotas.iter().all(|quota| quota.key != key) {
                let quota = ctx.directory.quotas.claim(key, if may_exceed { 0 } else { most }, rate, ctx.now);
                let text = || {
                    format!(
                        "one key or token has {most} connections at most (connections_per_key in [limits])"
                    )
                };
                self.quotas.reserve_exact(1);
                self.quotas.push(quota.ok_or_else(|| Fault::new(FaultKind::TooManyConnections, text()))?);
            }
        }
        Ok(())
    }

    /// Whether the client must be left unread for the rate of its key or token.
    #[inline]
    pub(super) fn is_over_rate(&self, ctx: &mut PollContext<'_>) -> bool {
        self.quotas.iter().any(|quota| !ctx.has_reached(quota.paused_until))
    }

    /// Logs an admitted client's connection when its first bytes come.
    #[inline]
    pub(super) fn note_input(&mut self, ctx: &PollContext<'_>) {
        if !std::mem::replace(&mut self.has_spoken, true) && ctx.client.is_admitted() {
            log::connected(ctx.client, &ctx.rules.access);
        }
    }

    /// Checks the client against the rules if they have changed, and says whether they have.
    pub(super) fn check_new_rules(&mut self, ctx: &PollContext<'_>) -> Result<bool, Dismissal> {
        let (client, rules) = (ctx.client, ctx.rules);
        if std::mem::replace(&mut self.rules_version, rules.version) == rules.version {
            return Ok(false);
        }
        if rules.has_revoked(client) {
            return Err(Dismissal::Reason(CloseReason::Revoked));
        }
        self.token.check_issuer(&rules.access).map_err(Dismissal::Fault)?;
        if is_welcome(ctx) || may_yet_be_admitted(ctx) {
            Ok(true)
        } else {
            Err(Dismissal::Reason(CloseReason::Denied))
        }
    }

    /// Fails once the client has taken longer than `admission_timeout` to be admitted, or its token has expired.
    #[inline]
    pub(super) fn check_deadlines(&self, ctx: &mut PollContext<'_>) -> Result<(), Dismissal> {
        let is_late = !ctx.client.is_admitted()
            && ctx.has_reached(deadline(ctx.client.connected_at, ctx.limits.admission_timeout));
        if is_late {
            let text = "no key or token that this hub's access rules admit came in time (handshake_timeout in [limits])";
            Err(Dismissal::Fault(Fault::new(FaultKind::Denied, text)))
        } else {
            self.token.check_expiry(ctx, |ctx| self.is_over_rate(ctx)).map_err(Dismissal::Fault)
        }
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
        self.quotas.clear();
        if self.key_registered_at.take().is_some() {
            ctx.directory.remove_key_holder(ctx.client, ctx.now);
        }
    }
}

/// Whether the rules admit the polled client as it is.
pub(crate) fn is_welcome(ctx: &PollContext<'_>) -> bool {
    let (client, access) = (ctx.client.principal(), &ctx.rules.access);
    access.admits(&client)
        && (client.has_token || !(ctx.client.peer.lacks_certificate && access.requires_certificates))
}

/// Whether a proof or a token could still admit the polled client.
fn may_yet_be_admitted(ctx: &PollContext<'_>) -> bool {
    let (client, access) = (ctx.client, &ctx.rules.access);
    let may_prove_a_key =
        client.key().is_none() && !(client.peer.lacks_certificate && access.requires_certificates);
    !client.is_admitted() && !access.denies(client.key()) && (may_prove_a_key || access.takes_tokens())
}
