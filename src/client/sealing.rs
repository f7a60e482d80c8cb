//! The sender's side of sealing: each recipient's card, and the set-up that goes with it.
//!
//! A message that the hub says was sealed to an old card is not sent again by itself. A dishonest
//! hub could say so of one that it had delivered, and have it delivered twice.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;

use super::calls::Answer;
use super::shared::Shared;
use super::{Error, ErrorKind};
use crate::identity::card::Card;
use crate::identity::seal::{Label, ReplyKey, Sealer};
use crate::printable::Printable;
use crate::protocol::send::{CardId, CardRequest, Flags, MessageId};
use crate::protocol::{Address, KeyId};

/// After a pause this long the card is asked for again, since the recipient may have restarted.
const FRESH: Duration = Duration::from_millis(10);

/// Past this many, the routes not in use are forgotten.
const MOST_ROUTES: usize = 4096;

/// How many set-ups for earlier cards a route keeps. If the hub shows such a card again, its
/// messages go on in the same sequence, which even a recipient that knows no stamps keeps in order.
const MOST_EARLIER: usize = 8;

#[derive(Default)]
pub(super) struct Routes(Mutex<Table>);

#[derive(Default)]
struct Table {
    /// By address, and by whether the messages are requests: each may lead to another connection.
    routes: HashMap<(Address, bool), Arc<Route>>,
    /// How many were in use when the others were last forgotten.
    kept: usize,
}

#[derive(Default)]
pub(super) struct Route {
    state: Mutex<State>,
    /// Held by the one caller that asks for the card.
    asking: tokio::sync::Mutex<()>,
}

#[derive(Default)]
struct State {
    sealer: Option<Sealer>,
    /// The oldest first.
    earlier: Vec<Sealer>,
    /// When the hub last showed the card to be the right one.
    good_at: Option<Instant>,
    /// Messages that have no receipt yet.
    under_way: usize,
}

impl Routes {
    /// A route that is ready to seal to the holder of `key`.
    pub(super) async fn to(
        &self,
        shared: &Shared,
        to: &Address,
        key: KeyId,
        serving: bool,
    ) -> Result<Arc<Route>, Error> {
        let route = self.get(to, serving);
        if !route.is_fresh() {
            Box::pin(route.refresh(shared, CardRequest { to: to.to_string(), serving }, key)).await?;
        }
        Ok(route)
    }

    fn get(&self, to: &Address, serving: bool) -> Arc<Route> {
        let Table { routes, kept } = &mut *self.0.lock();
        // Not again until the table has doubled, or with many in use every send would look at them all.
        if routes.len() >= MOST_ROUTES.max(2 * *kept) {
            routes.retain(|_, route| Arc::strong_count(route) > 1);
            *kept = routes.len();
        }
        routes.entry((to.clone(), serving)).or_default().clone()
    }
}

impl Route {
    fn is_fresh(&self) -> bool {
        let state = self.state.lock();
        state.good_at.is_some_and(|good_at| state.under_way > 0 || good_at.elapsed() < FRESH)
            && state.sealer.as_ref().is_some_and(|sealer| !sealer.is_worn_out())
    }

    async fn refresh(&self, shared: &Shared, request: CardRequest, key: KeyId) -> Result<(), Error> {
        let _alone = self.asking.lock().await;
        if self.is_fresh() {
            return Ok(());
        }
        let asked = shared.ask_beyond_core(&request).await.map_err(|error| error.in_doubt(false));
        let Answer::Card(card) = asked? else { return Err(Answer::mismatch()) };
        let id = crate::protocol::send::card_id(&card);
        let mut state = self.state.lock();
        if state.sealer.as_ref().is_none_or(|sealer| sealer.card != id || sealer.is_worn_out()) {
            let card = Card::verify(&card, key)
                .ok_or_else(|| broken(format!("the hub gave an encryption key that {key} has not signed")))?;
            let known = state.earlier.extract_if(.., |sealer| sealer.card == id).next();
            let sealer = known.or_else(|| Sealer::new(shared.sealing_key(), &card));
            let before = state.sealer.replace(sealer.ok_or_else(|| broken("the message cannot be sealed"))?);
            state.earlier.extend(before.filter(|sealer| !sealer.is_worn_out()));
            if state.earlier.len() > MOST_EARLIER {
                state.earlier.remove(0);
            }
        }
        state.good_at = Some(Instant::now());
        Ok(())
    }

    /// The sealed payload, the card that it is sealed to, and what its call must keep.
    pub(super) fn seal(
        self: &Arc<Self>,
        label: Label<'_>,
        payload: &[u8],
    ) -> Result<(Vec<u8>, CardId, Sealed), Error> {
        let mut state = self.state.lock();
        let sealed = state
            .sealer
            .as_mut()
            .and_then(|sealer| Some((sealer.seal(label, payload)?, sealer.card, sealer.replies.clone())));
        let (payload, card, replies) = sealed.ok_or_else(|| broken("the message cannot be sealed"))?;
        state.under_way += 1;
        Ok((payload, card, Sealed { route: Some(self.clone()), replies }))
    }
}

/// What the call of a sealed message keeps.
pub(super) struct Sealed {
    /// Until the receipt.
    route: Option<Arc<Route>>,
    replies: ReplyKey,
}

impl Sealed {
    pub(super) fn settle(&mut self, queued: bool) {
        if let Some(route) = self.route.take() {
            let mut state = route.state.lock();
            (state.under_way, state.good_at) = (state.under_way - 1, queued.then(Instant::now));
        }
    }
}

impl Drop for Sealed {
    fn drop(&mut self) {
        self.settle(false);
    }
}

/// The payload of a response. That to a sealed message counts only if it is sealed too.
pub(super) fn read_reply(
    sealed: Option<&Sealed>,
    id: MessageId,
    flags: Flags,
    payload: &[u8],
) -> Result<Vec<u8>, Error> {
    let text = |payload: &[u8]| Printable(&payload[..payload.len().min(4096)]).to_string();
    let payload = match (sealed, flags.has(Flags::CLEAR)) {
        (None, true) => payload.to_vec(),
        (Some(sealed), false) => {
            let opened = sealed.replies.open(Label { id, flags, endpoint: "" }, payload);
            opened.ok_or_else(|| broken("the seal of the response is broken: it was altered or forged"))?
        }
        (Some(_), true) if flags.has(Flags::ERROR) => {
            return Err(broken(format!("an error came back unsealed: {}", text(payload))));
        }
        _ => return Err(broken("the response is not sealed as its message was")),
    };
    if flags.has(Flags::ERROR) { Err(Error::remote(text(&payload))) } else { Ok(payload) }
}

fn broken(text: impl Into<Arc<str>>) -> Error {
    Error::new(ErrorKind::Seal, text)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::protocol::ClientId;

    #[test]
    fn routes_in_use_are_looked_through_only_when_their_number_has_doubled() {
        let (routes, mut sweeps) = (Routes::default(), Vec::new());
        let busy = Vec::from_iter((0..5 * MOST_ROUTES as u64).map(|id| {
            let route = routes.get(&ClientId::new(id).into(), false);
            sweeps.push(routes.0.lock().kept / MOST_ROUTES);
            route
        }));
        sweeps.dedup();
        assert_eq!((sweeps, routes.0.lock().routes.len()), (vec![0, 1, 2, 4], busy.len()));
    }
}
