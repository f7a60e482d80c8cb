//! What a connection tells a stream that has a protocol of its own, such as WebSocket.

use std::task::Context;

use crate::hub::close_reason::CloseReason;

pub(crate) struct StreamHooks<S> {
    /// Called in each poll in which the stream is left unread, because the client's messages wait for room.
    pub(crate) paused: fn(&mut S, &mut Context<'_>),
    /// Called before the stream is shut down.
    pub(crate) closing: fn(&mut S, CloseReason),
}

impl<S> Default for StreamHooks<S> {
    fn default() -> Self {
        Self { paused: |_, _| {}, closing: |_, _| {} }
    }
}
