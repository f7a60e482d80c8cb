//! What a client's handles and its task have in common.

use std::collections::{BTreeSet, HashMap};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::broadcast;

use super::calls::{Answer, Calls};
use super::credit::Credit;
use super::inbox::Unread;
use super::message::ReplyTurns;
use super::queue::Queue;
use super::sealing::Routes;
use super::watch::News;
use super::{Builder, Error, Event};
use crate::identity::Key;
use crate::identity::seal::Opener;
use crate::protocol::message::Command;
use crate::protocol::{ClientId, Contact, MAX_RELAY_BYTES, Status};

/// Locks are taken in the order subscriptions, queue, credit, calls, route.
pub(super) struct Shared {
    pub(super) calls: Calls,
    pub(super) credit: Credit,
    pub(super) session: Mutex<Session>,
    pub(super) subscriptions: Mutex<Subscriptions>,
    pub(super) events: broadcast::Sender<Event>,
    pub(super) key: Option<Key>,
    throwaway: OnceLock<Key>,
    pub(super) opener: Option<Mutex<Opener>>,
    pub(super) routes: Routes,
    pub(super) reply_turns: ReplyTurns,
    pub(super) sealed_only: bool,
    pub(super) observer: Option<super::trace::Observer>,
}

/// What the hub said of the present connection.
#[derive(Clone, Copy)]
pub(super) struct Session {
    pub(super) contact: Contact,
    pub(super) largest_payload: usize,
    /// How long either end may be silent. `None` for a hub that knows only the core commands.
    pub(super) silence: Option<Duration>,
}

impl Session {
    pub(super) fn core_only(id: ClientId) -> Self {
        Self { contact: Contact { id, key: None }, largest_payload: MAX_RELAY_BYTES, silence: None }
    }
}

/// All that is set up again after a reconnection.
#[derive(Default)]
pub(super) struct Subscriptions {
    pub(super) inboxes: HashMap<String, Arc<Queue<Unread>>>,
    pub(super) watches: HashMap<String, Arc<Queue<News>>>,
    pub(super) groups: BTreeSet<String>,
}

impl Shared {
    pub(super) fn new(options: &Builder, key: Option<Key>) -> Self {
        // Relays can come before the application has its inbox: always from a core-only hub, and
        // from any hub before the hello.
        let early = (String::new(), Arc::default());
        Self {
            calls: Calls::new(options.encoding, options.timeout),
            credit: Credit::new(options.inbox_limit as u64),
            session: Mutex::new(Session::core_only(ClientId::new(0))),
            subscriptions: Mutex::new(Subscriptions { inboxes: [early].into(), ..Subscriptions::default() }),
            events: broadcast::Sender::new(32),
            opener: key.clone().map(|key| Mutex::new(Opener::new(key))),
            key,
            throwaway: OnceLock::new(),
            routes: Routes::default(),
            reply_turns: ReplyTurns::default(),
            sealed_only: options.sealed_only,
            observer: options.observer.clone(),
        }
    }

    pub(super) fn sealing_key(&self) -> &Key {
        self.key.as_ref().unwrap_or_else(|| self.throwaway.get_or_init(Key::generate))
    }

    pub(super) fn is_core_only(&self) -> bool {
        self.session.lock().silence.is_none()
    }

    /// Such a hub would leave the request unanswered.
    pub(super) async fn ask_beyond_core(&self, request: &impl Command) -> Result<Answer, Error> {
        if self.is_core_only() { Err(core_only()) } else { self.calls.ask(request).await }
    }

    /// An application that has not opened the default inbox in a whole connection wants none.
    pub(super) fn drop_unopened_inbox(&self) {
        let is_unopened = |queue: &Queue<Unread>| queue.with(|unread| unread.serving.is_none());
        for (endpoint, queue) in self.subscriptions.lock().inboxes.extract_if(|_, queue| is_unopened(queue)) {
            while queue.with(|unread| unread.pop(&endpoint, self)).is_some() {}
        }
    }

    pub(super) fn report(&self, event: Event) {
        let _nobody_need_be_listening = self.events.send(event);
    }

    /// The client is over.
    pub(super) fn end(&self, error: &Error) {
        let subscriptions = self.subscriptions.lock();
        subscriptions.inboxes.values().for_each(|queue| queue.end(error));
        subscriptions.watches.values().for_each(|queue| queue.end(error));
        self.calls.end(error);
        self.report(Event::Closed(error.clone()));
    }
}

pub(super) fn core_only() -> Error {
    Error::refused(
        Status::UNSUPPORTED,
        "this hub knows only the core commands: list, and short messages to numbers",
    )
}
