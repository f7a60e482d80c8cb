//! Connects, runs the connection until it ends, and reconnects with backoff.

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::oneshot;
use tokio::time::Instant;

use super::dial::{Dialler, OpenStream};
use super::driver::drive;
use super::setup::{greet, token};

use crate::client::error::{Error, ErrorKind};
use crate::client::events::Event;
use crate::client::options::ClientOptions;
use crate::client::state::ClientState;
use crate::random::random;

/// The pause before an attempt is random. Its upper bound doubles from the first of these to the second.
const FIRST_PAUSE: Duration = Duration::from_millis(200);
const LONGEST_PAUSE: Duration = Duration::from_secs(5);

/// Where a client's connections come from.
pub(crate) enum StreamSource {
    Once(Option<OpenStream>),
    Dial(Box<Dialler>),
}

/// Spawns the client's task. Returns once the first connection is ready, or every hub has failed.
pub(crate) async fn start_supervisor(
    state: Arc<ClientState>,
    source: StreamSource,
    options: &ClientOptions,
) -> Result<(), Error> {
    let (first, ready) = oneshot::channel();
    let can_dial = matches!(source, StreamSource::Dial(_));
    let supervisor = Supervisor {
        state: state.clone(),
        source,
        reconnect: options.reconnect && can_dial,
        wait_for_hub: options.wait_for_hub && can_dial,
        first: Some(first),
        error: Error::closed(),
    };
    tokio::spawn(supervisor.run());
    match ready.await {
        Ok(()) => Ok(()),
        Err(_) => Err(state.calls.ended().await),
    }
}

struct Supervisor {
    state: Arc<ClientState>,
    source: StreamSource,
    reconnect: bool,
    wait_for_hub: bool,
    /// Signals that the first connection is ready. `None` after that.
    first: Option<oneshot::Sender<()>>,
    error: Error,
}

/// Tells the application why the client ended, even when the runtime drops the task.
impl Drop for Supervisor {
    fn drop(&mut self) {
        self.state.end(&self.error);
    }
}

impl Supervisor {
    async fn run(mut self) {
        let hubs = if let StreamSource::Dial(dialler) = &self.source { dialler.hubs() } else { 1 };
        let (mut bound, mut was_denied) = (FIRST_PAUSE, false);
        for attempt in 1_usize.. {
            let start = Instant::now();
            let (error, was_up) = self.connect_and_serve().await;
            self.state.calls.set_disconnected(&error);
            if was_up && self.reconnect {
                self.state.drop_unopened_inbox();
            }
            self.state.end_draining_inboxes();
            // A hub also denies a client that was suspended before it could prove its key. So a denial
            // during the greeting of a client with a key or token is final only if the next attempt gets one too.
            let is_denied = error.kind() == ErrorKind::Denied;
            let may_have_been_late = !std::mem::replace(&mut was_denied, is_denied)
                && !was_up
                && (self.state.key.is_some() || self.state.token.is_some());
            let is_first_round = self.first.is_some() && attempt < hubs;
            let goes_on = match self.first {
                Some(_) => {
                    is_first_round || (self.wait_for_hub && !is_denied && error.kind() != ErrorKind::Setup)
                }
                None => self.reconnect && (!is_denied || may_have_been_late),
            };
            // The backoff is reset only by a connection that lasted, so a hub that drops clients at once
            // gets longer pauses too.
            bound = if was_up && start.elapsed() > LONGEST_PAUSE {
                FIRST_PAUSE
            } else {
                LONGEST_PAUSE.min(bound + bound / hubs as u32)
            };
            let pause = if is_first_round {
                Duration::ZERO
            } else {
                bound.mul_f64(f64::from(random::<1>()[0]) / 255.0)
            };
            if !goes_on {
                return self.error = error;
            }
            tokio::select! {
                biased;
                () = self.state.calls.closing() => return,
                () = async { self.state.emit(Event::Disconnected(error)); tokio::time::sleep(pause).await } => {}
            }
        }
    }

    /// Gives why the connection ended, and whether it ever became ready.
    async fn connect_and_serve(&mut self) -> (Error, bool) {
        let state = self.state.clone();
        let token = tokio::select! {
            token = token::fetch(&state) => token,
            () = state.calls.closing() => Err(Error::closed()),
        };
        let token = match token {
            Ok(token) => token,
            Err(error) => return (error, false),
        };
        let connected = match &mut self.source {
            StreamSource::Once(connection) => connection.take().ok_or_else(Error::closed),
            StreamSource::Dial(dialler) => tokio::select! {
                connected = dialler.next() => connected,
                () = state.calls.closing() => Err(Error::closed()),
            },
        };
        let OpenStream { stream, dialled, channel, certificate } = match connected {
            Ok(connection) => connection,
            Err(error) => return (error, false),
        };

        let mut driving = pin!(drive(stream, state.clone()));
        let greeted = tokio::select! {
            biased;
            greeted = greet(&state, &dialled, channel.as_ref(), certificate, token) => greeted,
            error = &mut driving => Err(error),
        };
        let shown = match greeted {
            Ok(shown) => shown,
            Err(error) => return (error.while_connecting(&dialled), false),
        };
        *state.reconnected_at.lock() = self.first.is_none().then(Instant::now);
        state.calls.set_connected();
        match self.first.take() {
            Some(first) => drop(first.send(())),
            None => state.emit(Event::Reconnected { address: state.hub_info.lock().contact.address() }),
        }
        tokio::select! {
         biased;
         error = driving => (error, true),
         never = token::keep_fresh(&state, shown) => match never {},
        }
    }
}
