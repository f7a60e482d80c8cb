//! Decides which of the mail that has arrived for one mailbox the application is given.
//!
//! The hub sends mail ahead, and sends it again after a reconnection or a failure. Each of those has a new
//! revision, which the mail repeats, so the copies from before can be dropped.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use foldhash::{HashMap, HashSet};
use parking_lot::Mutex;

use super::marks::Marks;
use crate::client::error::{Error, ErrorKind};
use crate::protocol::mail::{FailRequest, OpenMailboxRequest};
use crate::protocol::payload::Bytes;
use crate::protocol::send::MessageId;

/// The most finished messages that are remembered because a second copy may be on its way.
const MOST_FINISHED: usize = 1 << 16;

/// The most senders whose failures are remembered, which is one for each message that a default mailbox can hold.
const MOST_FAILED_SENDERS: usize = if cfg!(test) { 100 } else { 1 << 18 };

/// Revisions rise across all mailboxes, so that one which is opened again takes no mail of the last.
static NEXT_REVISION: AtomicU64 = AtomicU64::new(1);

/// One delivery of a message.
#[derive(Clone, Copy)]
pub(crate) struct Delivery {
    pub(crate) seq: u64,
    pub(crate) id: MessageId,
    pub(crate) sender_tag: u64,
    pub(crate) revision: u64,
}

pub(crate) struct Mailbox {
    endpoint: String,
    card: Vec<u8>,
    marks: Arc<Marks>,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    /// The newest revision, and the oldest whose mail is still good.
    revision: u64,
    oldest: u64,
    /// The revision of the last `bo`, and whether that awaits its answer after opening the mailbox again.
    opened_with: u64,
    is_unanswered: bool,
    /// The hub has asked for another `bo` meanwhile.
    is_deferred: bool,
    /// Each sender's failures: its mail from that number on is dropped, unless it has that revision or a later one.
    failures: HashMap<u64, Vec<(u64, u64)>>,
    /// The messages that the application has, and has not marked.
    taken: HashSet<(u64, MessageId)>,
    /// Those that it has finished after the hub began to send again.
    finished: HashSet<(u64, MessageId)>,
    finished_order: VecDeque<(u64, MessageId)>,
}

impl State {
    fn next_revision(&mut self) -> u64 {
        self.revision = NEXT_REVISION.fetch_add(1, Relaxed);
        self.revision
    }
}

impl Mailbox {
    pub(crate) fn new(endpoint: &str, card: Vec<u8>, marks: Arc<Marks>) -> Self {
        marks.enable();
        Self {
            endpoint: endpoint.to_owned(),
            card,
            marks,
            state: Mutex::new(State { oldest: u64::MAX, ..State::default() }),
        }
    }

    /// Drops all the mail that has been sent so far, and gives the request that has it sent again.
    pub(crate) fn restart(&self) -> OpenMailboxRequest {
        let mut state = self.state.lock();
        state.oldest = state.next_revision();
        (state.opened_with, state.is_unanswered, state.is_deferred) = (state.oldest, false, false);
        state.failures.clear();
        OpenMailboxRequest {
            endpoint: self.endpoint.clone(),
            card: Some(Bytes(self.card.clone())),
            revision: state.oldest,
        }
    }

    /// Drops all mail until the next [`Self::restart`]. It stays at the hub.
    pub(crate) fn suspend(&self) {
        let mut state = self.state.lock();
        (state.oldest, state.is_deferred) = (u64::MAX, false);
    }

    /// The last `bo` has been sent, and [`Self::record_answer`] will follow.
    pub(crate) fn set_unanswered(&self) {
        self.state.lock().is_unanswered = true;
    }

    /// If a `bo` is unanswered, drops all mail, puts off the next `bo` until the answer, and gives true.
    /// A hub therefore cannot make them pile up.
    pub(crate) fn defer_restart(&self) -> bool {
        let mut state = self.state.lock();
        if state.is_unanswered {
            (state.oldest, state.is_deferred) = (u64::MAX, true);
        }
        state.is_unanswered
    }

    /// The `bo` with this revision has its result. True if another was put off until now.
    pub(crate) fn record_answer(&self, revision: u64) -> bool {
        let mut state = self.state.lock();
        state.is_unanswered &= state.opened_with != revision;
        state.is_deferred
    }

    /// Whether the `bo` with this revision is still the last, and the mail is still wanted here.
    pub(crate) fn may_retry(&self, revision: u64) -> bool {
        let state = self.state.lock();
        state.opened_with == revision && (state.oldest == revision || state.is_deferred)
    }

    /// Whether the application is to get this copy. If so, it counts as taken.
    pub(super) fn take(&self, delivery: &Delivery) -> bool {
        let (mut state, name) = (self.state.lock(), (delivery.seq, delivery.id));
        if delivery.revision >= state.revision {
            // Mail arrives in order, so nothing of an earlier revision can follow.
            state.failures.clear();
        }
        let mut failures = state.failures.get(&delivery.sender_tag).into_iter().flatten();
        if delivery.revision < state.oldest
            || failures.any(|&(seq, revision)| delivery.seq >= seq && delivery.revision < revision)
        {
            return false;
        }
        if state.finished.contains(&name) {
            self.marks.done(&self.endpoint, delivery.seq);
            return false;
        }
        state.taken.insert(name)
    }

    pub(super) fn done(&self, delivery: &Delivery) {
        let (mut state, name) = (self.state.lock(), (delivery.seq, delivery.id));
        state.taken.remove(&name);
        if delivery.revision != state.revision && state.finished.insert(name) {
            state.finished_order.push_back(name);
            if state.finished_order.len() > MOST_FINISHED
                && let Some(oldest) = state.finished_order.pop_front()
            {
                state.finished.remove(&oldest);
            }
        }
        self.marks.done(&self.endpoint, delivery.seq);
    }

    pub(super) fn fail(&self, delivery: &Delivery) {
        let (mut state, Delivery { seq, sender_tag, .. }) = (self.state.lock(), *delivery);
        state.taken.remove(&(seq, delivery.id));
        let revision = state.next_revision();
        let failures = state.failures.entry(sender_tag).or_default();
        // Those up to this message's revision are over: no mail from before them can follow.
        failures.retain(|&(earlier, since)| earlier < seq && since > delivery.revision);
        failures.push((seq, revision));
        if state.failures.len() > MOST_FAILED_SENDERS {
            let why = "the hub keeps sending mail, and none of what has failed";
            self.marks.end_connection(Error::new(ErrorKind::Protocol, why));
        }
        let endpoint = self.endpoint.clone();
        self.marks.failed(FailRequest {
            endpoint,
            sequence: seq,
            sender_tag: Some(sender_tag),
            revision,
            for_good: false,
        });
    }

    /// Has the hub set aside a message that no further try could make good.
    pub(crate) fn reject(&self, seq: u64) {
        self.marks.failed(FailRequest {
            endpoint: self.endpoint.clone(),
            sequence: seq,
            for_good: true,
            ..FailRequest::default()
        });
    }

    /// The application has dropped the message without marking it.
    pub(super) fn release(&self, delivery: &Delivery) {
        self.state.lock().taken.remove(&(delivery.seq, delivery.id));
    }
}

#[cfg(test)]
mod tests {
    use std::task::{Context, Waker};
    use std::time::Duration;

    use tokio::time::Instant;

    use super::*;
    use crate::client::calls::Calls;
    use crate::protocol::Encoding;

    fn take_and_fail(mailbox: &Mailbox, seq: u64, sender_tag: u64, revision: u64) {
        let delivery = Delivery { seq, id: MessageId::default(), sender_tag, revision };
        assert!(mailbox.take(&delivery));
        mailbox.fail(&delivery);
    }

    #[test]
    fn a_hub_that_never_repeats_what_has_failed_loses_the_connection() {
        let (marks, calls) = (Arc::new(Marks::default()), Calls::new(Encoding::Cbor, Duration::from_secs(5)));
        let mailbox = Mailbox::new("", Vec::new(), marks.clone());
        let revision = mailbox.restart().revision;
        let held = (0..200).take_while(|&seq| {
            take_and_fail(&mailbox, seq, seq, revision);
            marks.poll(&mut Context::from_waker(Waker::noop()), &calls, Instant::now()).is_ok()
        });
        assert_eq!(held.count(), MOST_FAILED_SENDERS);
    }

    #[test]
    fn the_failures_of_senders_that_take_turns_do_not_pile_up() {
        let mailbox = Mailbox::new("", Vec::new(), Arc::default());
        let mut revisions = [mailbox.restart().revision; 2];
        for seq in 0..100 {
            take_and_fail(&mailbox, seq, seq % 2, revisions[seq as usize % 2]);
            revisions[seq as usize % 2] = mailbox.state.lock().revision;
        }
        assert_eq!(mailbox.state.lock().failures.values().flatten().count(), 2);
    }
}
