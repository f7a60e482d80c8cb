//! The task behind a client. It connects, introduces the client, and does so again when it must.

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::oneshot;
use tokio::time::Instant;

use super::calls::{Answer, Call, Expected};
use super::connect::{Connection, Dialler, Presented};
use super::credit::Mode;
use super::shared::{Session, Shared};
use super::{Builder, Client, Error, ErrorKind, Event, Hold, driver};
use crate::identity::Key;
use crate::identity::proof::{Binding, Channel, statement};
use crate::protocol::bounds::LARGEST_PAYLOAD;
use crate::protocol::message::{Command, IdentifyRequest};
use crate::protocol::presence::{JoinRequest, WatchRequest};
use crate::protocol::session::{HelloRequest, HelloResponse, OpenRequest, ProofRequest, PublishRequest};
use crate::protocol::{Contact, Status};
use crate::random::random;

/// The pause before an attempt is random, up to a bound that doubles from the first to the second.
const FIRST_PAUSE: Duration = Duration::from_millis(200);
const LONGEST_PAUSE: Duration = Duration::from_secs(5);

/// Where a client's connections come from.
pub(super) enum Source {
    Once(Option<Connection>),
    Dial(Dialler),
}

/// Returns once the first connection is ready, or every hub has failed.
pub(super) async fn start(options: &Builder, key: Option<Key>, source: Source) -> Result<Client, Error> {
    let shared = Arc::new(Shared::new(options, key));
    let client = Client(Arc::new(Hold(shared.clone())));
    let (first, ready) = oneshot::channel();
    let reconnect = options.reconnect && matches!(source, Source::Dial(_));
    tokio::spawn(Supervisor { shared, source, reconnect, first: Some(first), error: Error::closed() }.run());
    match ready.await {
        Ok(()) => Ok(client),
        Err(_) => Err(client.closed().await),
    }
}

struct Supervisor {
    shared: Arc<Shared>,
    source: Source,
    reconnect: bool,
    /// Until the first connection is ready.
    first: Option<oneshot::Sender<()>>,
    error: Error,
}

/// Tells the application why the client ended, even when the runtime drops the task.
impl Drop for Supervisor {
    fn drop(&mut self) {
        self.shared.end(&self.error);
    }
}

impl Supervisor {
    async fn run(mut self) {
        let hubs = if let Source::Dial(dialler) = &self.source { dialler.hubs() } else { 1 };
        let mut bound = FIRST_PAUSE;
        for attempt in 1_usize.. {
            let start = Instant::now();
            let (error, was_up) = self.connect_and_serve().await;
            self.shared.calls.down(&error);
            if was_up && self.reconnect {
                self.shared.drop_unopened_inbox();
            }
            let goes_on = if self.first.is_some() {
                attempt < hubs
            } else {
                self.reconnect && error.kind() != ErrorKind::Denied
            };
            // A hub that takes the client only to drop it again is given more time too.
            bound = if was_up && start.elapsed() > LONGEST_PAUSE {
                FIRST_PAUSE
            } else {
                LONGEST_PAUSE.min(bound + bound / hubs as u32)
            };
            let pause = if self.first.is_some() {
                Duration::ZERO
            } else {
                bound.mul_f64(f64::from(random::<1>()[0]) / 255.0)
            };
            if !goes_on {
                return self.error = error;
            }
            tokio::select! {
                biased;
                () = self.shared.calls.closing() => return,
                () = async { self.shared.report(Event::Disconnected(error)); tokio::time::sleep(pause).await } => {}
            }
        }
    }

    /// Gives why the connection ended, and whether it ever became ready.
    async fn connect_and_serve(&mut self) -> (Error, bool) {
        let shared = self.shared.clone();
        let connected = match &mut self.source {
            Source::Once(connection) => connection.take().ok_or_else(Error::closed),
            Source::Dial(dialler) => tokio::select! {
                connected = dialler.next() => connected,
                () = shared.calls.closing() => Err(Error::closed()),
            },
        };
        let Connection { stream, dialled, channel, presented } = match connected {
            Ok(connection) => connection,
            Err(error) => return (error, false),
        };

        let mut driving = pin!(driver::run(stream, shared.clone()));
        let greeted = tokio::select! {
            biased;
            greeted = greet(&shared, &dialled, channel.as_ref(), presented) => greeted,
            error = &mut driving => Err(error),
        };
        if let Err(error) = greeted {
            return (error.while_connecting(&dialled), false);
        }
        shared.calls.up();
        match self.first.take() {
            Some(first) => drop(first.send(())),
            None => shared.report(Event::Reconnected { address: shared.session.lock().contact.address() }),
        }
        (driving.await, true)
    }
}

async fn greet(
    shared: &Shared,
    dialled: &str,
    channel: Option<&Channel>,
    presented: Presented,
) -> Result<(), Error> {
    // A core-only hub passes over the hello in silence, and answers the identify beside it.
    let hello = HelloRequest { window: Some(shared.credit.connect()), separate: true };
    let asked = shared.calls.start_greeting(Expected::Greeting, |frame| {
        frame.encoding.write_both(frame.id, (&hello, &IdentifyRequest {}), frame.out);
        Ok(())
    });
    let hello = match asked?.await? {
        Answer::Hello(hello) => hello,
        Answer::Identity(id) => {
            *shared.session.lock() = Session::core_only(id);
            return Ok(());
        }
        _ => return Err(Answer::mismatch()),
    };

    let key = match (&shared.key, hello.key) {
        (None, None) if !hello.admitted => {
            return Err(Error::new(
                ErrorKind::Denied,
                "this hub admits only clients that prove a key (--key)",
            ));
        }
        (Some(own), Some(certified)) if own.id() != certified => {
            return Err(Error::new(ErrorKind::Setup, "the key is not that of the client certificate"));
        }
        (Some(own), None) => {
            ask(shared, &proof(own, &hello, dialled, channel))?.await?;
            Some(own.id())
        }
        (Some(_), certified) => certified,
        // Otherwise a hub could have this client give out the address of a key that the hub holds.
        (None, certified) => certified.filter(|&key| presented.may_have(key)),
    };
    let silence =
        Duration::from_millis(hello.silence).clamp(Duration::from_millis(10), Duration::from_hours(24));
    let largest_payload = hello.largest_payload.min(LARGEST_PAYLOAD as u64) as usize;
    *shared.session.lock() =
        Session { contact: Contact { id: hello.id, key }, largest_payload, silence: Some(silence) };
    restore(shared, if hello.separate { Mode::Separate } else { Mode::Shared }).await
}

fn proof(key: &Key, hello: &HelloResponse, dialled: &str, channel: Option<&Channel>) -> ProofRequest {
    // The two differ when a proxy stands between, and then the name that was dialled must do.
    let channel = channel.filter(|channel| hello.channel.is_some_and(|start| channel.starts_with(&start.0)));
    let binding = channel.map_or(Binding::Dialled(dialled), Binding::Channel);
    let signature = key.sign(&statement(&hello.nonce.0, binding));
    ProofRequest {
        public_key: key.public_key().to_vec(),
        signature,
        dialled: channel.is_none().then(|| dialled.to_owned()),
    }
}

fn ask(shared: &Shared, request: &impl Command) -> Result<Call, Error> {
    shared.calls.start_greeting(Expected::Done, |frame| frame.write(request))
}

/// What to do if the hub refuses to restore something.
type GiveUp<'a> = Box<dyn FnOnce(&Error) + Send + 'a>;

async fn restore(shared: &Shared, credit: Mode) -> Result<(), Error> {
    let mut steps: Vec<(Call, GiveUp<'_>)> = Vec::new();
    {
        // Under this lock, an inbox that is being dropped is either left out or shut afterwards.
        let subscriptions = shared.subscriptions.lock();
        shared.calls.restoring();
        shared.credit.start(credit, &shared.calls);
        if let Some(opener) = &shared.opener {
            steps.push((
                ask(shared, &PublishRequest { card: opener.lock().card().bytes.clone() })?,
                Box::new(|_| {}),
            ));
        }
        for (endpoint, queue) in subscriptions.inboxes.clone() {
            // Under the queue's lock, so that no acknowledgement comes between the window and its request.
            let opened = queue.with(|unread| {
                let (serving, window) = (unread.serving?, shared.credit.open(&mut unread.window));
                Some(ask(shared, &OpenRequest { endpoint, serving, window }))
            });
            if let Some(call) = opened {
                steps.push((call?, Box::new(move |error| queue.end(error))));
            }
        }
        for group in subscriptions.groups.iter().cloned() {
            let call = ask(shared, &JoinRequest { group: group.clone() })?;
            let expel = move |_: &Error| {
                shared.subscriptions.lock().groups.remove(&group);
                shared.report(Event::Expelled { group });
            };
            steps.push((call, Box::new(expel)));
        }
        for (group, queue) in subscriptions.watches.clone() {
            steps.push((ask(shared, &WatchRequest { group })?, Box::new(move |error| queue.end(error))));
        }
    }
    for (call, give_up) in steps {
        match call.await {
            Err(error) if matches!(error.kind(), ErrorKind::Refused(status) if status != Status::NO_BUFFER) => {
                give_up(&error)
            }
            outcome => drop(outcome?),
        }
    }
    Ok(())
}
