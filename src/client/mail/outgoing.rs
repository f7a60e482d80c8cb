//! Sends kept messages until the hub has accepted them, in order for each address.
//!
//! Each address with messages under way has a task. A message names the one before it in `aft` while that is
//! unanswered, so the hub refuses it if that one did not get in. The task then sends them all again.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use foldhash::HashMap;
use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc, oneshot, watch};
use tokio::time::Instant;

use crate::client::calls::{Answer, Call, CallOptions, CallResult, Calls, Expected};
use crate::client::error::{Error, ErrorKind};
use crate::protocol::mail::KeepRequestRef;
use crate::protocol::payload::Bytes;
use crate::protocol::send::{Flags, MessageId};
use crate::protocol::{Address, Status, borrowed};

/// The bytes that may be under way to one address, each message counting [`OVERHEAD`] more than its payload.
const WINDOW: usize = 2 << 20;
const OVERHEAD: usize = 256;

/// The pause before a message is sent again doubles from the first of these to the second.
const FIRST_PAUSE: Duration = Duration::from_millis(5);
const LONGEST_PAUSE: Duration = Duration::from_secs(1);

/// A message waits this long for room even if its sender has not asked to, since the hub's disk may only be behind.
const LEAST_WAIT_FOR_ROOM: Duration = Duration::from_secs(1);

/// The shortest pause after the hub has said that its disk has failed, or that its store is away.
pub(crate) const FAULT_PAUSE: Duration = Duration::from_millis(500);

pub(crate) struct KeptMessage {
    pub(crate) id: MessageId,
    pub(crate) flags: Flags,
    /// In seconds.
    pub(crate) keep: Option<u64>,
    pub(crate) notify: Option<Arc<str>>,
    pub(crate) payload: Vec<u8>,
    pub(crate) patience: Patience,
    /// Keeps the client open until the message has its result.
    pub(crate) _client: Box<dyn Send + Sync>,
}

#[derive(Clone, Copy)]
pub(crate) struct Patience {
    /// For the connection, the hub's answer and its store. It is no longer than the hub's repeat window.
    for_hub: Duration,
    /// If not, `for_hub` is only for the answer.
    waits_out_outages: bool,
    /// For room in a mailbox whose owner is reading.
    for_room: Duration,
}

impl Patience {
    /// A sender that will not wait for the hub at all still waits for the answer, for the hub's repeat `window` at most.
    pub(crate) fn new(for_hub: Duration, for_room: Duration, window: Duration) -> Self {
        let waits_out_outages = !for_hub.is_zero();
        Self { for_hub: if waits_out_outages { for_hub } else { window }, waits_out_outages, for_room }
    }
}

#[derive(Default)]
pub(crate) struct Outgoing {
    streams: Mutex<HashMap<Address, Stream>>,
    /// Every task holds a receiver, so this is closed while there is none.
    running: watch::Sender<()>,
}

#[derive(Clone)]
struct Stream {
    entries: mpsc::UnboundedSender<Entry>,
    room: Arc<Semaphore>,
}

struct Entry {
    message: KeptMessage,
    started: Instant,
    /// When it was first sent without a clear answer since.
    in_doubt_since: Option<Instant>,
    /// When the hub first said that its disk has failed.
    first_fault: Option<Instant>,
    /// It has been sent again for the members of a group that missed it.
    is_for_the_rest: bool,
    caller: oneshot::Sender<CallResult>,
    _room: OwnedSemaphorePermit,
}

impl Outgoing {
    /// Waits until the address has room for another message, and gives the call for its receipt.
    pub(crate) async fn start(
        self: &Arc<Self>,
        calls: &Arc<Calls>,
        to: &Address,
        message: KeptMessage,
    ) -> Result<Call, Error> {
        let known = self.streams.lock().get(to).map(|stream| stream.room.clone());
        let room = known.unwrap_or_else(|| Arc::new(Semaphore::new(WINDOW)));
        let cost = (message.payload.len() + OVERHEAD).min(WINDOW) as u32;
        let permit = room.clone().acquire_many_owned(cost).await.map_err(|_| Error::closed())?;
        let (caller, call) = Call::pending();
        let entry = Entry {
            message,
            started: Instant::now(),
            in_doubt_since: None,
            first_fault: None,
            is_for_the_rest: false,
            caller,
            _room: permit,
        };
        let mut streams = self.streams.lock();
        if !streams.contains_key(to) {
            let (entries, new) = mpsc::unbounded_channel();
            streams.insert(to.clone(), Stream { entries, room });
            let task = Task {
                calls: calls.clone(),
                to: to.clone(),
                new,
                queue: VecDeque::new(),
                sent: VecDeque::new(),
                most_sent: usize::MAX,
                pause: FIRST_PAUSE,
                store_away_since: None,
            };
            tokio::spawn(task.run(self.clone(), self.running.subscribe()));
        }
        if let Some(stream) = streams.get(to) {
            let _the_call_fails_if_the_runtime_has_ended = stream.entries.send(entry);
        }
        Ok(call)
    }

    /// Returns once every message has its result.
    pub(crate) async fn finished(&self) {
        self.running.closed().await;
    }
}

struct Task {
    calls: Arc<Calls>,
    to: Address,
    new: mpsc::UnboundedReceiver<Entry>,
    /// The messages with no result, oldest first.
    queue: VecDeque<Entry>,
    /// The calls of the first of those, and when each was sent.
    sent: VecDeque<(Call, Instant)>,
    /// After a refusal this starts again from 1, so that a full mailbox is not sent the whole queue for each message.
    most_sent: usize,
    pause: Duration,
    /// Since when every answer has said that the hub's store is away.
    store_away_since: Option<Instant>,
}

impl Entry {
    fn deadline(&self) -> Instant {
        self.in_doubt_since.unwrap_or(self.started) + self.message.patience.for_hub
    }
}

impl Task {
    async fn run(mut self, outgoing: Arc<Outgoing>, _running: watch::Receiver<()>) {
        loop {
            self.queue.extend(std::iter::from_fn(|| self.new.try_recv().ok()));
            if self.queue.is_empty() {
                // Under this lock, nothing can be added for a task that is ending.
                let mut streams = outgoing.streams.lock();
                if self.new.is_empty() {
                    streams.remove(&self.to);
                    return;
                }
                continue;
            }
            let unsent = self.send_more().await.err();
            let Some((call, sent_at)) = self.sent.front_mut() else {
                self.handle(Err(unsent.unwrap_or_else(Error::closed)), Instant::now()).await;
                continue;
            };
            let sent_at = *sent_at;
            tokio::select! {
                biased;
                result = call => {
                    self.sent.pop_front();
                    self.handle(result, sent_at).await;
                }
                Some(entry) = self.new.recv(), if unsent.is_none() => self.queue.push_back(entry),
            }
        }
    }

    async fn send_more(&mut self) -> Result<(), Error> {
        while self.sent.len() < self.most_sent
            && let Some(entry) = self.queue.get(self.sent.len())
        {
            let (KeptMessage { id, flags, keep, notify, payload, patience, .. }, now) =
                (&entry.message, Instant::now());
            let left = entry.in_doubt_since.map_or(patience.for_hub, |_| entry.deadline() - now);
            if left.is_zero() {
                return Err(Error::timeout("the hub", patience.for_hub));
            }
            let after = self
                .sent
                .len()
                .checked_sub(1)
                .map(|before| self.queue[before].message.id)
                .filter(|before| before != id);
            let request = KeepRequestRef {
                to: self.to.as_str(),
                id: *id,
                flags: *flags,
                keep: *keep,
                after,
                notify: notify.as_deref(),
                payload: Bytes(payload),
            };
            let call = self.calls.start(CallOptions::new(Expected::Sent, left), |frame| {
                borrowed::write_keep(frame.encoding, frame.id, &request, frame.out);
                Ok(())
            });
            self.sent.push_back((call.await?, now));
        }
        Ok(())
    }

    /// Takes the result of the oldest message's attempt. It gives the caller the result, or prepares another attempt.
    async fn handle(&mut self, result: CallResult, sent_at: Instant) {
        let (Some(entry), now) = (self.queue.front_mut(), Instant::now()) else { return };
        let store_away_since = self.store_away_since.take();
        let error = match result {
            // Some members have missed it because they missed the message before. Sent first, it follows nothing.
            Ok(Answer::Kept(receipt))
                if !entry.is_for_the_rest
                    && receipt
                        .missed_keys
                        .values()
                        .chain(receipt.failures.values())
                        .any(|&status| status == Status::OUT_OF_ORDER) =>
            {
                (entry.is_for_the_rest, entry.in_doubt_since) =
                    (true, entry.in_doubt_since.or(Some(sent_at)));
                return self.start_again().await;
            }
            Ok(mut answer) => {
                // To the caller, the library's own second attempt is no repeat.
                if let Answer::Kept(receipt) = &mut answer {
                    receipt.repeat &= entry.in_doubt_since.is_none();
                }
                (self.most_sent, self.pause) = (self.most_sent.saturating_add(1), FIRST_PAUSE);
                return self.finish(Ok(answer));
            }
            Err(error) => error,
        };
        if error.may_have_arrived() {
            entry.in_doubt_since.get_or_insert(sent_at);
        }
        let (deadline, patience) = (entry.deadline(), entry.message.patience);
        let until = match error.kind() {
            ErrorKind::Refused(Status::OUT_OF_ORDER) => {
                entry.started + patience.for_hub.max(patience.for_room)
            }
            ErrorKind::Refused(Status::NO_BUFFER) if error.is_busy() => {
                entry.started + patience.for_room.max(LEAST_WAIT_FOR_ROOM)
            }
            ErrorKind::Disconnected | ErrorKind::Refused(Status::CONNECTION_ERROR)
                if !patience.waits_out_outages =>
            {
                now
            }
            // The time also runs for the messages behind this one, or each would wait that long in turn.
            ErrorKind::Refused(Status::CONNECTION_ERROR) if error.is_busy() => {
                let since = *self.store_away_since.insert(store_away_since.unwrap_or(now));
                since.max(entry.started) + patience.for_hub
            }
            ErrorKind::Refused(Status::CONNECTION_ERROR) => {
                *entry.first_fault.get_or_insert(now) + self.calls.timeout
            }
            ErrorKind::Refused(_) => now,
            _ => deadline,
        };
        let until = if entry.in_doubt_since.is_some() { until.min(deadline) } else { until };
        if error.kind() == ErrorKind::Refused(Status::CONNECTION_ERROR) {
            self.pause = self.pause.max(FAULT_PAUSE);
        }
        self.start_again().await;
        let (calls, is_at_once) = (
            self.calls.clone(),
            error.kind() == ErrorKind::Refused(Status::OUT_OF_ORDER) && self.pause == FIRST_PAUSE,
        );
        let pause = self.pause;
        let again = async {
            if !is_at_once {
                tokio::time::sleep(pause).await;
            }
            calls.reconnected().await
        };
        if now < until
            && calls.why_ended().is_none()
            && matches!(tokio::time::timeout_at(until, again).await, Ok(Ok(())))
        {
            self.pause = LONGEST_PAUSE.min(2 * self.pause);
        } else {
            self.finish(Err(error));
        }
    }

    /// Has the next attempt start from the oldest message. The attempts for later ones are awaited first, so that
    /// only those whose result is really unknown count as in doubt.
    async fn start_again(&mut self) {
        for (entry, (call, sent_at)) in self.queue.iter_mut().skip(1).zip(std::mem::take(&mut self.sent)) {
            let may_have_arrived = match call.await {
                Ok(Answer::Kept(receipt)) => receipt.reached > 0 && !receipt.repeat,
                Ok(_) => true,
                Err(error) => error.may_have_arrived(),
            };
            entry.in_doubt_since = entry.in_doubt_since.or(may_have_arrived.then_some(sent_at));
        }
        self.most_sent = 1;
    }

    fn finish(&mut self, result: CallResult) {
        if let Some(entry) = self.queue.pop_front() {
            let _the_caller_may_be_gone =
                entry.caller.send(result.map_err(|error| error.in_doubt(entry.in_doubt_since.is_some())));
        }
    }
}
