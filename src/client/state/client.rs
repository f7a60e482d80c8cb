//! The state of one client, shared by its handles and its task.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::broadcast;
use tokio::time::Instant;

use super::credit::Credit;
use super::inbox_buffer::InboxBuffer;
use super::receive_queue::ReceiveQueue;
use super::reply_locks::ReplyLocks;
use super::watch_buffer::WatchBuffer;
use crate::client::calls::{Answer, Calls};
use crate::client::error::{Error, ErrorKind};
use crate::client::events::Event;
use crate::client::mail::{Marks, Outgoing};
use crate::client::options::ClientOptions;
use crate::client::seal::{MailOwners, SealContext, SealContexts};
use crate::client::token::TokenSource;
use crate::client::trace::TraceCallback;
use crate::identity::Key;
use crate::identity::mail::MailOpener;
use crate::identity::seal::Opener;
use crate::protocol::command::Command;
use crate::protocol::send::CardRequest;
use crate::protocol::session::{Acknowledgement, PingRequest, ShutRequest};
use crate::protocol::{Address, ClientId, Contact, KeyId, MAX_RELAY_BYTES, Status};

/// Locks are taken in this order: `registrations`, `opener` or a [`ReceiveQueue`], `credit` or a mailbox and then
/// `marks`, `calls`, a [`SealContext`].
pub(crate) struct ClientState {
    pub(crate) calls: Arc<Calls>,
    pub(crate) credit: Credit,
    pub(crate) hub_info: Mutex<HubInfo>,
    /// When the client last got its connection back.
    pub(crate) reconnected_at: Mutex<Option<Instant>>,
    pub(crate) registrations: Mutex<Registrations>,
    pub(crate) events: broadcast::Sender<Event>,
    pub(crate) key: Option<Key>,
    /// What a client with no key seals kept messages with. It lasts across connections, so that `sealed_by` tells a repeat.
    temporary_key: OnceLock<Key>,
    pub(crate) opener: Option<Mutex<Opener>>,
    pub(super) seal_contexts: SealContexts,
    /// Made when the first mailbox is opened.
    pub(crate) mail_opener: OnceLock<Option<Mutex<MailOpener>>>,
    pub(crate) mail_owners: MailOwners,
    pub(crate) marks: Arc<Marks>,
    pub(crate) outgoing: Arc<Outgoing>,
    pub(crate) reply_locks: ReplyLocks,
    /// Every message that awaits a response or a mark holds a receiver, so this is closed while there is none.
    pub(crate) unanswered: tokio::sync::watch::Sender<()>,
    pub(crate) sealed_only: bool,
    only_from: Option<Arc<HashSet<KeyId>>>,
    pub(crate) token: Option<TokenSource>,
    pub(crate) trace: Option<TraceCallback>,
}

/// What the hub said in the greeting of the present connection.
#[derive(Clone, Copy)]
pub(crate) struct HubInfo {
    pub(crate) contact: Contact,
    pub(crate) largest_payload: usize,
    /// How long either end may be silent. `None` for a hub that knows only the core commands.
    pub(crate) silence: Option<Duration>,
    /// For how long an accepted id is not stored again. `None` for a hub with no mailboxes.
    pub(crate) repeat_window: Option<Duration>,
    /// For how long the hub may hold back the receipt of a lazy message. `None` if it never does.
    pub(crate) longest_hold: Option<Duration>,
}

impl HubInfo {
    pub(crate) fn core_only(id: ClientId) -> Self {
        Self {
            contact: Contact { id, key: None },
            largest_payload: MAX_RELAY_BYTES,
            silence: None,
            repeat_window: None,
            longest_hold: None,
        }
    }

    /// Whether a call with this timeout can do with a late receipt. That must still come well before the timeout,
    /// which is otherwise blamed on the hub.
    pub(crate) fn may_be_lazy(&self, timeout: Duration) -> bool {
        self.longest_hold.is_some_and(|hold| hold <= timeout / 4)
    }
}

/// All that is set up again after a reconnection.
#[derive(Default)]
pub(crate) struct Registrations {
    pub(crate) inboxes: HashMap<String, Arc<ReceiveQueue<InboxBuffer>>>,
    pub(crate) watches: HashMap<String, Arc<ReceiveQueue<WatchBuffer>>>,
    pub(crate) groups: BTreeSet<String>,
}

impl ClientState {
    pub(crate) fn new(options: &ClientOptions, key: Option<Key>) -> Self {
        // Relays can come before the application has its inbox: always from a core-only hub, and
        // from any hub before the hello.
        let early = (String::new(), Arc::default());
        Self {
            calls: Arc::new(Calls::new(options.encoding, options.timeout)),
            marks: Arc::default(),
            outgoing: Arc::default(),
            mail_opener: OnceLock::new(),
            mail_owners: MailOwners::default(),
            credit: Credit::new(options.inbox_limit as u64),
            hub_info: Mutex::new(HubInfo::core_only(ClientId::new(0))),
            reconnected_at: Mutex::default(),
            registrations: Mutex::new(Registrations { inboxes: [early].into(), ..Registrations::default() }),
            events: broadcast::Sender::new(32),
            opener: key.clone().map(|key| Mutex::new(Opener::new(key).only_from(options.only_from.clone()))),
            key,
            temporary_key: OnceLock::new(),
            seal_contexts: SealContexts::default(),
            reply_locks: ReplyLocks::default(),
            unanswered: Default::default(),
            sealed_only: options.sealed_only,
            only_from: options.only_from.clone(),
            token: options.token.clone(),
            trace: options.trace.clone(),
        }
    }

    /// A context that is ready to seal messages for this address, whose key is `key`.
    /// It asks the hub for the recipient's card, unless the last one is known to be current.
    pub(crate) async fn seal_context(
        &self,
        to: &Address,
        key: KeyId,
        serving: bool,
    ) -> Result<Arc<SealContext>, Error> {
        let context = self.seal_contexts.get(to, serving);
        if !context.is_fresh() {
            Box::pin(self.fetch_card(&context, CardRequest { to: to.to_string(), serving }, key)).await?;
        }
        Ok(context)
    }

    async fn fetch_card(&self, context: &SealContext, request: CardRequest, key: KeyId) -> Result<(), Error> {
        let _only_one_caller = context.refreshing.lock().await;
        if context.is_fresh() {
            return Ok(());
        }
        let explain = |error: Error| match error.kind() {
            ErrorKind::Refused(Status::UNSUPPORTED) if !self.is_core_only() => {
                let text = "the recipient cannot open sealed messages; send in the clear (Sender::clear)";
                Error::refused(Status::UNSUPPORTED, text)
            }
            _ => error.in_doubt(false),
        };
        match self.call_extended(&request).await.map_err(explain)? {
            Answer::Card(card) => context.accept_card(&card, key, self.key.as_ref()),
            _ => Err(Answer::mismatch()),
        }
    }

    /// Whether the application takes mail that this key has sealed.
    pub(crate) fn check_sealer(&self, key: KeyId) -> Result<(), &'static str> {
        let is_taken = self.only_from.as_ref().is_none_or(|keys| keys.contains(&key));
        is_taken.then_some(()).ok_or("it is not sealed by a key that is allowed here")
    }

    /// Has live messages start a new sealed sequence, with a new throwaway key, run and set-ups.
    pub(crate) fn renew_sealing(&self) {
        self.seal_contexts.renew();
        self.calls.start_new_run();
    }

    pub(crate) fn mail_sealing_key(&self) -> &Key {
        self.key.as_ref().unwrap_or_else(|| self.temporary_key.get_or_init(Key::generate))
    }

    /// The hub's repeat window, or an error if it has no mailboxes.
    pub(crate) fn check_mailboxes(&self) -> Result<Duration, Error> {
        let window = self.hub_info.lock().repeat_window;
        window.ok_or_else(|| {
            Error::refused(
                Status::UNSUPPORTED,
                "this hub has no mailboxes; its config needs dir in [mailbox], or jetstream in a cluster",
            )
        })
    }

    pub(crate) fn is_core_only(&self) -> bool {
        self.hub_info.lock().silence.is_none()
    }

    /// Makes a call that a core-only hub does not know. With such a hub it fails at once, since the hub
    /// would never answer.
    pub(crate) async fn call_extended(&self, request: &impl Command) -> Result<Answer, Error> {
        if self.is_core_only() { Err(core_only_error()) } else { self.calls.call(request).await }
    }

    /// Drops the messages that came for the default inbox, if the application has not opened it during a
    /// whole connection.
    pub(crate) fn drop_unopened_inbox(&self) {
        let is_unopened = |queue: &ReceiveQueue<InboxBuffer>| queue.with(|unread| unread.serving.is_none());
        for (endpoint, queue) in self.registrations.lock().inboxes.extract_if(|_, queue| is_unopened(queue)) {
            while queue.with(|unread| unread.pop(&endpoint, &self.credit, &self.calls)).is_some() {}
        }
    }

    /// Shuts an endpoint, and ends its inbox once all that the hub had queued for it has arrived.
    pub(crate) async fn drain_inbox(
        &self,
        endpoint: &str,
        queue: &ReceiveQueue<InboxBuffer>,
    ) -> Result<(), Error> {
        queue.with(|buffer| {
            buffer.is_draining = true;
            // Mail that has been sent ahead is safe at the hub.
            buffer.mailbox.iter().for_each(|mailbox| mailbox.suspend());
        });
        let shut = async {
            // A response overtakes the queued messages, so ask until it says that there are no more.
            while !self.is_core_only()
                && let Answer::MoreToCome =
                    self.calls.call(&ShutRequest { endpoint: endpoint.into() }).await?
            {}
            if self.credit.is_shared() { self.flush_shared_queue(queue).await } else { Ok(()) }
        };
        let shut = shut.await;
        queue.end(&Error::drained());
        shut
    }

    /// A hub with shared credit holds the messages of a shut endpoint until it has credit for them, and
    /// does not say when it has sent the last. So give it extra credit until two round trips bring none.
    async fn flush_shared_queue(&self, queue: &ReceiveQueue<InboxBuffer>) -> Result<(), Error> {
        let mut weight = self.credit.limit;
        while weight > 0 {
            let before = queue.with(|buffer| buffer.total_weight);
            self.calls.send_internal(|frame| frame.write(&Acknowledgement { weight, endpoint: None }));
            for _ in 0..2 {
                self.calls.call(&PingRequest {}).await?;
            }
            weight = queue.with(|buffer| buffer.total_weight) - before;
        }
        Ok(())
    }

    /// Nothing more can come for these inboxes once the connection is lost.
    pub(crate) fn end_draining_inboxes(&self) {
        let inboxes = &self.registrations.lock().inboxes;
        let draining = inboxes.values().filter(|queue| queue.with(|buffer| buffer.is_draining));
        draining.for_each(|queue| queue.end(&Error::drained()));
    }

    pub(crate) fn emit(&self, event: Event) {
        let _nobody_need_be_listening = self.events.send(event);
    }

    /// Ends the client for good: its inboxes, watches and calls all get this error.
    pub(crate) fn end(&self, error: &Error) {
        let registrations = self.registrations.lock();
        registrations.inboxes.values().for_each(|queue| queue.end(error));
        registrations.watches.values().for_each(|queue| queue.end(error));
        self.calls.end(error);
        self.emit(Event::Closed(error.clone()));
    }
}

pub(crate) fn core_only_error() -> Error {
    Error::refused(
        Status::UNSUPPORTED,
        "this hub knows only the core commands: list, and short messages to numbers",
    )
}
