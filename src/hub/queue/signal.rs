//! How other tasks wake a connection's task, and tell it to close.

use std::task::Waker;

use crate::hub::close_reason::CloseReason;

#[derive(Default)]
pub(super) struct TaskSignal {
    waker: Option<Waker>,
    /// The task found its queues empty, and relies on the next sender to wake it.
    awaits_messages: bool,
    close_request: Option<CloseReason>,
}

impl TaskSignal {
    /// Stores the task's waker, and takes any request to close.
    pub(super) fn register(&mut self, waker: &Waker) -> Option<CloseReason> {
        if !self.waker.as_ref().is_some_and(|known| known.will_wake(waker)) {
            self.waker = Some(waker.clone());
        }
        self.close_request.take()
    }

    pub(super) fn set_awaits_messages(&mut self, awaits: bool) {
        self.awaits_messages = awaits;
    }

    /// The waker to use after queuing a message. Only the first sender since the task went idle gets it.
    pub(super) fn waker_for_new_message(&mut self) -> Option<Waker> {
        std::mem::take(&mut self.awaits_messages).then(|| self.waker()).flatten()
    }

    pub(super) fn waker(&self) -> Option<Waker> {
        self.waker.clone()
    }

    /// If there are several requests, the first one counts.
    pub(super) fn request_close(&mut self, reason: CloseReason) {
        self.close_request.get_or_insert(reason);
    }
}
