//! Shows the hub the client's token, and a newer one before that expires.

use std::convert::Infallible;
use std::time::Duration;

use tokio::time::Instant;

use crate::client::calls::Answer;
use crate::client::error::{Error, ErrorKind};
use crate::client::events::Event;
use crate::client::state::ClientState;
use crate::protocol::session::TokenRequest;
use crate::protocol::{LONGEST_TIMEOUT, Status};

/// The shortest time between two attempts to renew.
const SHORTEST_PAUSE: Duration = Duration::from_millis(250);

/// The token that the hub has accepted on this connection.
pub(crate) struct Shown {
    token: String,
    expires: Instant,
}

/// `None` for a client that has no token.
pub(crate) async fn fetch(state: &ClientState) -> Result<Option<String>, Error> {
    let (Some(source), timeout) = (&state.token, state.calls.timeout) else { return Ok(None) };
    let fetched = tokio::time::timeout(timeout, source.fetch()).await;
    fetched.map_err(|_| Error::timeout("the source of the token", timeout))?.map(Some)
}

pub(crate) async fn show(state: &ClientState, token: String) -> Result<Shown, Error> {
    let (sent_at, request) = (Instant::now(), TokenRequest { token });
    match state.calls.finish_setup(state.calls.start_setup(&request)?).await {
        Ok(Answer::Lasts(milliseconds)) => Ok(Shown {
            token: request.token,
            expires: sent_at + Duration::from_millis(milliseconds).min(LONGEST_TIMEOUT),
        }),
        Ok(_) => Err(Answer::mismatch()),
        Err(error) => Err(as_denial(error)),
    }
}

/// A refusal of the client itself, which trying again would not change.
pub(crate) fn as_denial(error: Error) -> Error {
    if error.kind() == ErrorKind::Refused(Status::DENIED) {
        Error::new(ErrorKind::Denied, error.to_string())
    } else {
        error
    }
}

/// Asks for a new token whenever half the time that is left has passed.
pub(crate) async fn keep_fresh(state: &ClientState, shown: Option<Shown>) -> Infallible {
    let Some(mut shown) = shown else { return std::future::pending().await };
    loop {
        tokio::time::sleep(SHORTEST_PAUSE.max((shown.expires - Instant::now()) / 2)).await;
        let renewed = match fetch(state).await {
            Ok(Some(token)) if token != shown.token => show(state, token).await,
            Ok(_) => continue,
            Err(error) => Err(error),
        };
        match renewed {
            Ok(newer) => shown = newer,
            Err(error) => state.emit(Event::TokenNotRenewed(error)),
        }
    }
}
