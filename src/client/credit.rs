//! Flow control: how much is unread, and the acknowledgements that let the hub send more.
//!
//! A hub sends no more than it has credit for, so the stream can always be read and responses always
//! get through. With a hub that knows nothing of credit, the stream is left unread instead.

use std::task::{Context, Poll, Waker};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;

use super::calls::Calls;
use crate::protocol::session::Acknowledgement;

/// What an honest hub may send beyond its credit: a whole queue at shutdown, or one large message.
const OVERDRAFT: u64 = 128 << 20;

/// What may arrive before the hub has answered the hello.
const BEFORE_HELLO: u64 = 16 << 20;

/// While the hub may be short of credit, it gets some back this often. It can then let another
/// sender in, and sees that the client is still reading.
const PROMPTLY: Duration = Duration::from_millis(10);

/// How the present connection's hub counts credit.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) enum Mode {
    #[default]
    Off,
    /// For the connection as a whole.
    Shared,
    /// For each endpoint.
    Separate,
}

/// The weight that has arrived under one credit at the hub.
#[derive(Default)]
pub(super) struct Window {
    /// Below zero for a moment when a message is taken before its batch is counted.
    unread: i64,
    /// Taken, and not yet given back to the hub.
    unacknowledged: u64,
    acknowledged_at: Option<Instant>,
}

impl Window {
    pub(super) fn arrived(&mut self, weight: u64) {
        self.unread += weight as i64;
    }

    /// The credit with which the hub is to start afresh.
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
            self.acknowledged_at.is_none_or(|last| now >= last + PROMPTLY).then_some(())?;
            self.acknowledged_at = Some(now);
        }
        Some(std::mem::take(&mut self.unacknowledged))
    }
}

pub(super) struct Credit {
    pub(super) limit: u64,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    mode: Mode,
    /// Everything in open inboxes, whatever the mode.
    connection: Window,
    /// The weight in the inbox that the application has not opened, which holds no credit.
    early: i64,
    /// What was unread when the present connection was made.
    left_over: u64,
    inboxes: u64,
    /// Set while the driver waits for room.
    driver: Option<Waker>,
}

impl State {
    fn most_windows(&self) -> u64 {
        self.inboxes.clamp(1, 1024)
    }
}

impl Credit {
    pub(super) fn new(limit: u64) -> Self {
        Self { limit: limit.min(1 << 48), state: Mutex::default() }
    }

    /// More bytes than it takes to answer all that a hub may send before it reads again.
    pub(super) fn most_answers(&self) -> u64 {
        2 * self.windows(&self.state.lock()) + (16 << 20)
    }

    fn windows(&self, state: &State) -> u64 {
        self.limit * if state.mode == Mode::Separate { state.most_windows() } else { 1 }
    }

    pub(super) fn set_inboxes(&self, count: usize) {
        self.state.lock().inboxes = count as u64;
    }

    /// The credit that a new connection starts with.
    pub(super) fn connect(&self) -> u64 {
        let mut state = self.state.lock();
        (state.mode, state.left_over) = (Mode::Off, (state.connection.unread + state.early).max(0) as u64);
        state.connection.restart(self.limit)
    }

    /// The hub has turned out to know about credit.
    pub(super) fn start(&self, mode: Mode, calls: &Calls) {
        let mut state = self.state.lock();
        state.mode = mode;
        // The connection's own credit is then for presence alone, and unread messages hold none of it.
        let held =
            if mode == Mode::Separate { self.limit.min(state.connection.unread.max(0) as u64) } else { 0 };
        let weight = std::mem::take(&mut state.connection.unacknowledged) + held;
        if weight > 0 {
            calls.tell(|frame| frame.write(&Acknowledgement { weight, endpoint: None }));
        }
    }

    /// The credit with which an endpoint is to be opened, if it has its own.
    pub(super) fn open(&self, window: &mut Window) -> Option<u64> {
        (self.state.lock().mode == Mode::Separate).then(|| window.restart(self.limit))
    }

    /// Counts what has been put in inboxes that are open, and in the one that is not yet.
    pub(super) fn arrived(&self, open: u64, early: u64) {
        let mut state = self.state.lock();
        state.connection.arrived(open);
        state.early += early as i64;
    }

    /// A message has left the inbox for `endpoint`, which has this window.
    pub(super) fn taken(&self, (endpoint, window): (&str, &mut Window), weight: u64, calls: &Calls) {
        let mut state = self.state.lock();
        window.unread -= weight as i64;
        state.connection.unread -= weight as i64;
        let (window, endpoint) = match state.mode {
            Mode::Separate => (window, Some(endpoint)),
            _ => (&mut state.connection, None),
        };
        if let Some(weight) = window.release(weight, self.limit) {
            match state.mode {
                Mode::Off => state.connection.unacknowledged = weight,
                _ => calls.tell(|frame| {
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

    /// Gives back the connection's credit for something that is not kept in an open inbox.
    pub(super) fn give_back(&self, weight: u64, calls: &Calls) {
        let mut state = self.state.lock();
        if state.mode == Mode::Off {
            state.connection.unacknowledged += weight;
        } else if let Some(weight) = state.connection.release(weight, self.limit) {
            calls.tell(|frame| frame.write(&Acknowledgement { weight, endpoint: None }));
        }
    }

    /// Ready while the stream may be read. `greeting` is true until the hub has said what it knows.
    pub(super) fn poll_room(&self, cx: &mut Context<'_>, greeting: bool) -> Poll<()> {
        let mut state = self.state.lock();
        let unread = state.connection.unread + state.early;
        let most = match state.mode {
            // What is left from an earlier connection must not keep this one from starting.
            Mode::Off if greeting => {
                (state.left_over + BEFORE_HELLO).min(self.limit * state.most_windows() + OVERDRAFT)
            }
            Mode::Off => self.limit,
            _ => self.windows(&state) + OVERDRAFT,
        };
        if unread < most as i64 {
            return Poll::Ready(());
        }
        state.driver = Some(cx.waker().clone());
        Poll::Pending
    }
}
