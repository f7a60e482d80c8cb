//! The token that a client has shown, and when it expires.

use std::time::{Duration, UNIX_EPOCH};

use tokio::time::Instant;

use super::log;
use crate::hub::config::{Access, deadline};
use crate::hub::state::PollContext;
use crate::identity::token::{self, Token};
use crate::protocol::{Fault, FaultKind, KeyId, Status};

/// A connection may have this many tokens checked at once, and this many more for each second that it has lasted.
const TOKENS_AT_ONCE: u64 = 16;
const TOKENS_PER_SECOND: u64 = 5;

/// Checking a signature takes about as long as relaying this many messages.
const WORK: u64 = 64;

/// In seconds since 1970.
fn system_time() -> f64 {
    UNIX_EPOCH.elapsed().unwrap_or_default().as_secs_f64()
}

#[derive(Default)]
pub(super) struct HeldToken {
    held: Option<Box<(Token, Instant)>>,
    checked: u64,
}

impl HeldToken {
    pub(super) fn get(&self) -> Option<&Token> {
        self.held.as_ref().map(|held| &held.0)
    }

    /// Takes a token in place of any earlier one, and gives how long it lasts. A bad one changes nothing.
    pub(super) fn replace(&mut self, ctx: &mut PollContext<'_>, jwt: &str) -> Result<Duration, Fault> {
        (self.checked, ctx.work) = (self.checked + 1, ctx.work + WORK);
        if self.checked > TOKENS_AT_ONCE + TOKENS_PER_SECOND * (ctx.now - ctx.client.connected_at).as_secs() {
            return Err(Fault::new(FaultKind::Denied, "you have sent too many tokens"));
        }
        let now = system_time();
        let token = self.check(ctx, jwt.trim(), now).map_err(|why| {
            log::bad_token(ctx.client, &why, &ctx.rules.access);
            Fault::new(FaultKind::Refused(Status::DENIED), format!("the token is refused: {why}"))
        })?;
        let lasts = Duration::try_from_secs_f64(token.expires - now).unwrap_or_default();
        ctx.wake_at(deadline(ctx.now, lasts));
        self.held = Some(Box::new((token, deadline(ctx.now, lasts))));
        Ok(lasts)
    }

    fn check(&self, ctx: &PollContext<'_>, jwt: &str, now: f64) -> Result<Token, String> {
        if !ctx.rules.access.takes_tokens() {
            return Err("this hub has no issuer ([[access.issuer]], or `bhd token issue`)".into());
        }
        let token = token::check(&ctx.rules.access.issuers, jwt, now)?;
        match token.key {
            Some(key) if ctx.client.key() != Some(key) => {
                Err(format!("it is for {key}; prove that key first"))
            }
            _ if self.get().is_some_and(|held| held.name != token.name) => {
                Err("its sub is not that of the one before".into())
            }
            _ => Ok(token),
        }
    }

    /// The same for all bearers of tokens with one issuer and name.
    pub(super) fn bearer(&self, access: &Access) -> Option<KeyId> {
        let token = self.get()?;
        access.issuer_of(token)?.bearer_id(&token.name)
    }

    pub(super) fn check_issuer(&self, access: &Access) -> Result<(), Fault> {
        let is_good = self.get().is_none_or(|token| access.issuer_of(token).is_some());
        is_good
            .then_some(())
            .ok_or_else(|| Fault::new(FaultKind::Denied, "this hub no longer accepts your token"))
    }

    #[inline]
    pub(super) fn check_expiry(
        &self,
        ctx: &mut PollContext<'_>,
        is_over_rate: impl FnOnce(&mut PollContext<'_>) -> bool,
    ) -> Result<(), Fault> {
        match &self.held {
            // The timer does not notice that the clock has been set, or that the machine has been suspended.
            Some(held) if ctx.has_reached(held.1) || system_time() >= held.0.expires => {
                let text = if is_over_rate(ctx) {
                    "your token has expired while your messages waited for messages_per_second_per_key, and a newer one is not read before them"
                } else {
                    "your token has expired"
                };
                Err(Fault::new(FaultKind::TokenExpired, text))
            }
            _ => Ok(()),
        }
    }
}
