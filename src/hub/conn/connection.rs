//! The future that serves one client. It sets up each poll, keeps the timer, and cleans up at the end.

use std::future::Future;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use tokio::io::{AsyncRead, AsyncWrite};
use tokio::sync::watch;
use tokio::time::{Instant, Sleep};

use super::close::Close;
use super::driver::{BUFFERS, Driver};
use super::hooks::StreamHooks;
use crate::hub::close_reason::CloseReason;
use crate::hub::session::{SessionState, log};
use crate::hub::state::{ClientHandle, HubState, PollContext};
use crate::protocol::ClientId;

/// Serves one client until its connection ends, and gives the reason. See [`Hub::serve`](crate::hub::Hub::serve).
#[must_use = "a connection is served only while it is polled"]
pub struct Connection<S> {
    hub: Arc<HubState>,
    client: Arc<ClientHandle>,
    driver: Driver<S>,
    timer: Option<Pin<Box<Sleep>>>,
    /// What it is charged in each of [`BUFFERS`].
    charged: [usize; BUFFERS.len()],
    /// [`Hub::shutdown`](crate::hub::Hub::shutdown) waits until this is dropped.
    alive: Option<watch::Receiver<()>>,
}

impl<S> Connection<S> {
    pub(crate) fn new(
        hub: Arc<HubState>,
        client: Arc<ClientHandle>,
        stream: S,
        alive: watch::Receiver<()>,
        start_session: impl FnOnce(&PollContext<'_>) -> SessionState,
    ) -> Self {
        let rules = hub.rules.load_full();
        let ctx = PollContext::begin(&hub, &rules, &client);
        let driver = Driver::new(stream, start_session(&ctx), ctx.now);
        ctx.end();
        Self { hub, client, driver, timer: None, charged: [0; BUFFERS.len()], alive: Some(alive) }
    }

    pub(crate) fn set_hooks(&mut self, hooks: StreamHooks<S>) {
        self.driver.hooks = hooks;
    }

    /// The client's id.
    pub fn id(&self) -> ClientId {
        self.client.id
    }

    /// Releases the connection's memory budget and logs the disconnect, the first time that it is called.
    fn finish(&mut self) -> CloseReason {
        if let Some(_alive) = self.alive.take() {
            let (hub, rules, client) = (&self.hub, self.hub.rules.load(), &self.client);
            client.outbox.close();
            hub.directory.registry.remove(client.id);
            let mut ctx = PollContext::begin(hub, &rules, client);
            self.driver.release(&mut ctx);
            ctx.end();
            client.outbox.discard();
            let undelivered = client.outbox.held();
            hub.budget.change_queued(client.id, -(undelivered.charge as isize));
            for (account, charged) in BUFFERS.into_iter().zip(&mut self.charged) {
                hub.budget.set(account, charged, 0);
            }
            let Close { reason, detail, fault } = self.driver.close();
            hub.counters.closed(*reason, undelivered.messages);
            log::disconnected(client, *reason, detail, fault.as_ref(), &rules.access);
        }
        self.driver.close().reason
    }

    /// Makes the timer fire no later than `next_poll`. One that fires early costs only an idle poll.
    fn set_timer(&mut self, cx: &mut Context<'_>, next_poll: Option<Instant>) {
        let Some(next_poll) = next_poll else {
            self.timer = None;
            return;
        };
        let timer = self.timer.get_or_insert_with(|| Box::pin(tokio::time::sleep_until(next_poll)));
        if timer.is_elapsed() || timer.deadline() > next_poll {
            timer.as_mut().reset(next_poll);
        }
        if timer.as_mut().poll(cx).is_ready() {
            cx.waker().wake_by_ref();
        }
    }
}

impl<S: AsyncRead + AsyncWrite + Unpin> Future for Connection<S> {
    type Output = CloseReason;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<CloseReason> {
        let this = self.get_mut();
        let (hub, client, rules) = (&*this.hub, &this.client, this.hub.rules.load());
        let mut ctx = PollContext::begin(hub, &rules, client);
        let polled = this.driver.poll(cx, &mut ctx);
        let next_poll = ctx.end();
        let held = this.driver.buffered();
        for ((account, charged), held) in BUFFERS.into_iter().zip(&mut this.charged).zip(held) {
            hub.budget.set_buffer(account, charged, held);
        }

        if polled.is_ready() {
            return Poll::Ready(this.finish());
        }
        this.set_timer(cx, next_poll);
        Poll::Pending
    }
}

impl<S> Drop for Connection<S> {
    fn drop(&mut self) {
        self.finish();
    }
}

impl<S> std::fmt::Debug for Connection<S> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Connection").field("id", &self.client.id).finish_non_exhaustive()
    }
}
