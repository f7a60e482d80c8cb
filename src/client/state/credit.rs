//! Flow control: how much is unread, and the acknowledgements that let the hub send more.
//!
//! A hub sends no more than it has credit for, so the stream can always be read and responses always
//! get through. With a hub that knows nothing of credit, the stream is left unread instead.

use std::sync::atomic::{AtomicI64, Ordering::Relaxed};
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;

use crate::client::calls::Calls;
use crate::protocol::session::Acknowledgement;

/// What an honest hub may send beyond its credit: a whole queue at shutdown, or one large message.
const OVERDRAFT: u64 = 128 << 20;

/// What may arrive before the hub has answered the hello.
const BEFORE_HELLO: u64 = 16 << 20;

/// While over half of a window is unread, credit is given back at least this often. The hub can then let
/// another sender in, and sees that the client is still reading.
const ACK_INTERVAL: Duration = Duration::from_millis(10);

/// How the present connection's hub counts credit.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) enum CreditMode {
    #[default]
    Off,
    /// For the connection as a whole.
    Shared,
    /// For each endpoint.
    Separate,
}

/// The state of one flow-control window: an endpoint's, or the whole connection's. It counts in weight,
/// which is a message's payload plus 256.
#[derive(Default)]
pub(crate) struct CreditWindow {
    /// It can be negative for a moment, when a message is taken before the batch that it came in is
    /// counted.
    unread: i64,
    /// Taken, and not yet given back to the hub.
    unacknowledged: u64,
    acknowledged_at: Option<Instant>,
}

impl CreditWindow {
    pub(crate) fn arrived(&mut self, weight: u64) {
        self.unread += weight as i64;
    }

    /// Resets the window for a new connection or endpoint, and gives the credit that the hub starts with.
    fn restart(&mut self, limit: u64) -> u64 {
        self.unacknowledged = 0;
        limit.saturating_sub_signed(self.unread)
    }

    /// Counts weight that is no longer held, and gives what should be acknowledged now.
    fn release(&mut self, weight: u64, limit: u64) -> Option<u64> {
        self.unacknowledged += weight;
        if self.unacknowledged <= limit / 8 {
            let is_short = self.unread > (limit / 2) as i64;
            let now = is_short.then(Instant::now)?;
            self.acknowledged_at.is_none_or(|last| now >= last + ACK_INTERVAL).then_some(())?;
            self.acknowledged_at = Some(now);
        }
        Some(std::mem::take(&mut self.unacknowledged))
    }
}

pub(crate) struct Credit {
    pub(crate) limit: u64,
    /// The bytes of the senders' names and roles in unread messages. They take memory, and no credit.
    details: AtomicI64,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    mode: CreditMode,
    /// Everything in open inboxes, whatever the mode.
    connection: CreditWindow,
    /// The weight in the inbox that the application has not opened, which holds no credit.
    early: i64,
    /// What was unread when the present connection was made.
    left_over: u64,
    inboxes: u64,
    /// Set while the driver waits for room.
    driver: Option<Waker>,
}

impl State {
    fn inbox_count(&self) -> u64 {
        self.inboxes.clamp(1, 1024)
    }
}

impl Credit {
    pub(crate) fn new(limit: u64) -> Self {
        Self { limit: limit.min(1 << 48), details: AtomicI64::new(0), state: Mutex::default() }
    }

    /// A bound on the acknowledgements and confirmations that an honest hub can cause before it reads
    /// them.
    pub(crate) fn most_internal_bytes(&self) -> u64 {
        2 * self.total_credit(&self.state.lock()) + (16 << 20)
    }

    /// The memory of all unread messages.
    fn unread(&self, state: &State) -> i64 {
        state.connection.unread + state.early + self.details.load(Relaxed)
    }

    fn total_credit(&self, state: &State) -> u64 {
        self.limit * if state.mode == CreditMode::Separate { state.inbox_count() } else { 1 }
    }

    pub(crate) fn set_inboxes(&self, count: usize) {
        self.state.lock().inboxes = count as u64;
    }

    /// The credit that a new connection starts with.
    pub(crate) fn connect(&self) -> u64 {
        let mut state = self.state.lock();
        (state.mode, state.left_over) = (CreditMode::Off, (self.unread(&state)).max(0) as u64);
        state.connection.restart(self.limit)
    }

    /// Turns flow control on, once the hub's hello has shown that it supports it.
    pub(crate) fn start(&self, mode: CreditMode, calls: &Calls) {
        let mut state = self.state.lock();
        state.mode = mode;
        // With a window for each endpoint, the connection's is for presence alone. So the credit that was
        // held back for unread messages is returned.
        let held = if mode == CreditMode::Separate {
            self.limit.min(state.connection.unread.max(0) as u64)
        } else {
            0
        };
        let weight = std::mem::take(&mut state.connection.unacknowledged) + held;
        if weight > 0 {
            calls.send_internal(|frame| frame.write(&Acknowledgement { weight, endpoint: None }));
        }
    }

    /// The credit with which an endpoint is to be opened, if it has its own.
    pub(crate) fn open(&self, window: &mut CreditWindow) -> Option<u64> {
        (self.state.lock().mode == CreditMode::Separate).then(|| window.restart(self.limit))
    }

    /// Counts the weight that was put in open inboxes, and in the default inbox before it was opened.
    pub(crate) fn arrived(&self, open: u64, early: u64) {
        let mut state = self.state.lock();
        state.connection.arrived(open);
        state.early += early as i64;
    }

    /// Counts a sender's name and roles that have been put in an inbox, or with a negative number taken out.
    #[inline]
    pub(crate) fn count_details(&self, bytes: i64) {
        if bytes != 0 {
            self.details.fetch_add(bytes, Relaxed);
        }
    }

    /// A message has left the inbox for `endpoint`, which has this window.
    pub(crate) fn taken(&self, (endpoint, window): (&str, &mut CreditWindow), weight: u64, calls: &Calls) {
        let mut state = self.state.lock();
        window.unread -= weight as i64;
        state.connection.unread -= weight as i64;
        let (window, endpoint) = match state.mode {
            CreditMode::Separate => (window, Some(endpoint)),
            _ => (&mut state.connection, None),
        };
        if let Some(weight) = window.release(weight, self.limit) {
            match state.mode {
                CreditMode::Off => state.connection.unacknowledged = weight,
                _ => calls.send_internal(|frame| {
                    frame.write(&Acknowledgement { weight, endpoint: endpoint.map(str::to_owned) })
                }),
            }
        }
        state.driver.take().into_iter().for_each(Waker::wake);
    }

    /// A message that came before its inbox was opened has left it.
    pub(super) fn taken_early(&self, weight: u64) {
        let mut state = self.state.lock();
        state.early -= weight as i64;
        state.driver.take().into_iter().for_each(Waker::wake);
    }

    /// Whether all endpoints share one window at the hub.
    pub(super) fn is_shared(&self) -> bool {
        self.state.lock().mode == CreditMode::Shared
    }

    /// Gives back the connection's credit for something that is not kept in an open inbox.
    pub(crate) fn give_back(&self, weight: u64, calls: &Calls) {
        let mut state = self.state.lock();
        if state.mode == CreditMode::Off {
            state.connection.unacknowledged += weight;
        } else if let Some(weight) = state.connection.release(weight, self.limit) {
            calls.send_internal(|frame| frame.write(&Acknowledgement { weight, endpoint: None }));
        }
    }

    /// Ready while little enough is unread that the stream may be read. `greeting` is true until the hub
    /// has answered the hello.
    pub(crate) fn poll_may_read(&self, cx: &mut Context<'_>, greeting: bool) -> Poll<()> {
        let mut state = self.state.lock();
        let unread = self.unread(&state);
        let most = match state.mode {
            // What is left from an earlier connection must not keep this one from starting.
            CreditMode::Off if greeting => {
                (state.left_over + BEFORE_HELLO).min(self.limit * state.inbox_count() + OVERDRAFT)
            }
            CreditMode::Off => self.limit,
            _ => self.total_credit(&state) + OVERDRAFT,
        };
        if unread < most as i64 {
            return Poll::Ready(());
        }
        state.driver = Some(cx.waker().clone());
        Poll::Pending
    }
}
