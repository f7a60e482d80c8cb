//! The calls that await an answer from the hub, or a response from their recipient.

use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Duration;

use foldhash::HashMap;
use tokio::sync::oneshot;
use tokio::time::Instant;

use super::answer::{Answer, CallResult, Expected};
use super::progress::{LONGEST_DELAY, Progress};
use super::send_window::{SendWindow, WaitingSend};
use super::write_buffer::{BufferedRequest, WriteBuffer};
use crate::client::error::Error;
use crate::client::seal::read_reply;
use crate::protocol::send::{Flags, MessageId};

/// The shortest time between two searches for overdue calls.
const SWEEP_INTERVAL: Duration = Duration::from_millis(10);

/// The answer to one request.
#[derive(Debug)]
pub(crate) struct Call(oneshot::Receiver<CallResult>);

impl Call {
    /// A call whose result comes from within the library.
    pub(crate) fn pending() -> (oneshot::Sender<CallResult>, Self) {
        let (caller, answer) = oneshot::channel();
        (caller, Self(answer))
    }

    /// A call that has its result already.
    pub(crate) fn finished(result: CallResult) -> Self {
        let (caller, call) = Self::pending();
        let _the_receiver_is_here = caller.send(result);
        call
    }
}

impl Future for Call {
    type Output = CallResult;

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<CallResult> {
        Pin::new(&mut self.0).poll(cx).map(|result| result.unwrap_or_else(|_| Err(Error::closed())))
    }
}

#[derive(Clone, Copy)]
pub(crate) struct CallOptions {
    pub(crate) expected: Expected,
    pub(crate) timeout: Duration,
    /// For a message that may wait for room at the hub. It is cleared when the receipt comes.
    pub(crate) waiting: Option<WaitingSend>,
    /// The call ends with the recipient's response, and not with the hub's receipt.
    pub(crate) awaits_reply: bool,
}

impl CallOptions {
    pub(crate) fn new(expected: Expected, timeout: Duration) -> Self {
        Self { expected, timeout, waiting: None, awaits_reply: false }
    }
}

struct PendingCall {
    request: BufferedRequest,
    options: CallOptions,
    due: Instant,
    /// When it was due at first. `due` is later if a slow link has delayed it.
    first_due: Instant,
    /// The hub has queued the message, and the recipient's response is still to come.
    has_receipt: bool,
    caller: oneshot::Sender<CallResult>,
}

#[derive(Default)]
pub(super) struct PendingCalls {
    /// By frame id.
    calls: HashMap<u32, PendingCall>,
    pub(super) window: SendWindow,
    pub(super) progress: Progress,
    /// No call times out before this. `None` if there is no call.
    pub(super) next_due: Option<Instant>,
}

impl PendingCalls {
    pub(super) fn insert(&mut self, request: BufferedRequest, options: CallOptions) -> Call {
        let ((caller, answer), due) = (oneshot::channel(), Instant::now() + options.timeout);
        self.next_due = Some(self.next_due.map_or(due, |next| next.min(due)));
        options.waiting.into_iter().for_each(|waiting| self.window.add(waiting));
        self.calls.insert(
            request.serial as u32,
            PendingCall { request, options, due, first_due: due, has_receipt: false, caller },
        );
        Call(answer)
    }

    /// Gives the hub's answer to the call with this frame id. An answer that comes too late is ignored.
    pub(super) fn answer(&mut self, id: u32, result: CallResult) {
        let Some(mut call) = self.calls.remove(&id) else { return };
        self.progress.note_answer(call.request.serial);
        let result = match result {
            Ok(answer) if !call.options.expected.admits(&answer) => Err(Answer::mismatch().in_doubt(true)),
            // The hub has said that it queued the message, so a later refusal does not prove that it is lost.
            Err(error) if call.has_receipt => Err(error.in_doubt(true)),
            result => result,
        };
        call.request.sealed.iter_mut().for_each(|sealed| sealed.record_receipt(result.is_ok()));
        if call.options.awaits_reply && result.is_ok() {
            self.leave_window(&mut call);
            if call.due > call.first_due {
                // The recipient's time starts only now.
                call.due = Instant::now() + call.options.timeout;
            }
            self.calls.insert(id, PendingCall { has_receipt: true, ..call });
        } else {
            self.finish(call, result);
        }
    }

    /// Gives a recipient's response, or the reason that none will come, to the call that awaits it.
    pub(super) fn reply(&mut self, id: MessageId, response: Result<(Flags, &[u8]), Error>) {
        let frame_id = u128::from_be_bytes(id.0) as u32;
        let is_awaited = self
            .calls
            .get(&frame_id)
            .is_some_and(|call| call.options.awaits_reply && call.request.message_id == id);
        let Some(call) = is_awaited.then(|| self.calls.remove(&frame_id)).flatten() else { return };
        let reply = response
            .and_then(|(flags, payload)| read_reply(call.request.sealed.as_deref(), id, flags, payload));
        self.finish(call, reply.map(Answer::Reply).map_err(|error| error.in_doubt(true)));
    }

    /// Fails the calls that are overdue. True if it was time to look for any.
    pub(super) fn expire(&mut self, now: Instant) -> bool {
        self.progress.update(now);
        self.next_due.take_if(|_| self.calls.is_empty());
        if self.next_due.is_none_or(|due| due > now) {
            return false;
        }
        for call in self.calls.values_mut().filter(|call| call.due <= now) {
            if let Some(moved) = self.progress.last_for(call.request.serial) {
                call.due = call.due.max(moved + call.options.timeout).min(call.first_due + LONGEST_DELAY);
            }
        }
        for (_, call) in Vec::from_iter(self.calls.extract_if(|_, call| call.due <= now)) {
            let who = if call.has_receipt { "the recipient" } else { "the hub" };
            let error = Error::timeout(who, call.options.timeout);
            self.finish(call, Err(error.in_doubt(true)));
        }
        self.next_due = self.calls.values().map(|call| call.due.max(now + SWEEP_INTERVAL)).min();
        true
    }

    /// Fails every call. Those that were taken from `buffer` may have arrived, and their errors say so.
    pub(super) fn fail_all(&mut self, error: &Error, buffer: &WriteBuffer) {
        for (_, call) in std::mem::take(&mut self.calls) {
            let error = error.clone().in_doubt(buffer.was_taken(call.request.serial));
            self.finish(call, Err(error));
        }
    }

    fn finish(&mut self, mut call: PendingCall, result: CallResult) {
        self.leave_window(&mut call);
        let _the_caller_may_be_gone = call.caller.send(result);
    }

    fn leave_window(&mut self, call: &mut PendingCall) {
        call.options.waiting.take().into_iter().for_each(|waiting| self.window.remove(waiting));
    }
}
