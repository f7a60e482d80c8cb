//! The parts of a session, and the order in which they start, change and end.
//!
//! Only the client's own task uses this state, so a change of rules cannot race with a request.

use std::sync::Arc;
use std::time::Duration;

use super::admission::{Admission, Dismissal};
use super::keepalive::Keepalive;
use super::log;
use super::memberships::Memberships;
use super::profile::{Profile, ProfileObserver, ProfileSync};
use crate::hub::close_reason::CloseReason;
use crate::hub::delivery::{Destinations, LazyReceipts, PendingSends, receipt_writer, requests};
use crate::hub::mail::MailSession;
use crate::hub::queue::{Queues, Subscriptions};
use crate::hub::state::PollContext;
use crate::protocol::session::HelloRequest;
use crate::protocol::{Encoding, Fault};
use crate::random::random;

pub(crate) struct SessionState {
    /// `None` for a core client, which has not said hello.
    pub(crate) greeted: Option<Box<HelloState>>,
    pub(crate) pending: PendingSends,
    pub(crate) lazy: LazyReceipts,
    pub(crate) mail: MailSession,
    pub(crate) profile: ProfileSync,
    admission: Admission,
}

/// The parts that exist only after the client's hello.
pub(crate) struct HelloState {
    /// What the client signs to prove its key.
    pub(crate) nonce: [u8; 32],
    pub(crate) memberships: Memberships,
    pub(crate) keepalive: Keepalive,
    /// The client is told the name and roles of each sender.
    pub(crate) wants_senders: bool,
}

impl SessionState {
    /// Starts a session, and admits the client if the rules allow it as it is.
    pub(crate) fn start(
        ctx: &PollContext<'_>,
        destinations: Destinations,
        mail: MailSession,
        observer: Option<Arc<dyn ProfileObserver>>,
    ) -> Self {
        let mut session = Self {
            greeted: None,
            pending: PendingSends::new(destinations),
            lazy: LazyReceipts::default(),
            mail,
            profile: ProfileSync::new(observer),
            admission: Admission::default(),
        };
        let _the_first_poll_fails_in_the_same_way = session.try_admit(ctx);
        session
    }

    /// Call this before the client's input is handled.
    #[inline]
    pub(crate) fn note_input(&mut self, ctx: &PollContext<'_>) {
        self.admission.note_input(ctx);
    }

    /// Applies the client's hello.
    pub(crate) fn greet(&mut self, ctx: &PollContext<'_>, hello: &HelloRequest) -> &HelloState {
        let client = ctx.client;
        client.outbox.with_queues(|queues| queues.start_flow_control(hello.window, hello.separate, ctx.now));
        if client.is_admitted() {
            client.outbox.set_subscriptions(Subscriptions::initial(client.peer.abilities, true));
        }
        let (memberships, keepalive) = (Memberships::default(), Keepalive::new(ctx.now));
        self.greeted.insert(Box::new(HelloState {
            nonce: random(),
            memberships,
            keepalive,
            wants_senders: hello.wants_senders,
        }))
    }

    /// Admits the client if it is not admitted yet and the rules allow it. Call this whenever it has proved something.
    pub(crate) fn try_admit(&mut self, ctx: &PollContext<'_>) -> Result<(), Fault> {
        if self.admission.try_admit(ctx, self.greeted.is_some(), false)? {
            self.update_profile(ctx);
        }
        Ok(())
    }

    /// Takes the client's first token or a newer one, and gives how long it lasts.
    pub(crate) fn take_token(&mut self, ctx: &mut PollContext<'_>, jwt: &str) -> Result<Duration, Fault> {
        let is_news = ctx.client.is_admitted() && self.admission.token.get().is_none();
        let before = ctx.client.principal();
        let lasts = self.admission.token.replace(ctx, jwt)?;
        self.try_admit(ctx)?;
        if is_news {
            log::showed_token(ctx.client, &ctx.rules.access);
        }
        if ctx.client.principal() != before {
            self.mail.record_roles(ctx);
        }
        self.remove_forbidden(ctx);
        Ok(lasts)
    }

    /// Counts messages towards the rate of the client's key.
    #[inline]
    pub(crate) fn spend_quota(&mut self, ctx: &PollContext<'_>, messages: u32) {
        for quota in self.admission.quotas.iter_mut().filter(|_| messages > 0) {
            quota.spend(messages, ctx.limits.messages_per_second_per_key, ctx.now);
        }
    }

    /// Whether the client must be left unread, for the store or for its key's rate.
    #[inline]
    pub(crate) fn pauses(&self, ctx: &mut PollContext<'_>) -> bool {
        self.mail.pauses(ctx) || self.admission.is_over_rate(ctx)
    }

    /// Lets messages to the client's key reach it. Call this after a frame and not before: until its
    /// hello a client looks like a core client, and would take messages meant for another holder of the key.
    #[inline]
    pub(crate) fn register_key(&mut self, ctx: &PollContext<'_>) {
        if self.admission.register_key(ctx) {
            self.update_profile(ctx);
        }
    }

    /// Call this after any change in what the client has proved, opened or joined.
    pub(crate) fn profile_changed(&mut self, ctx: &PollContext<'_>) {
        self.recharge(ctx);
        self.update_profile(ctx);
    }

    /// Charges the budget for the client's groups, endpoints and card as they are now.
    pub(crate) fn recharge(&mut self, ctx: &PollContext<'_>) {
        self.greeted.iter_mut().for_each(|greeted| greeted.memberships.recharge(ctx));
    }

    /// Applies the access rules, which may have changed. Call this before the requests of each poll.
    pub(crate) fn enforce_rules(&mut self, ctx: &mut PollContext<'_>) -> Result<(), Dismissal> {
        if self.admission.check_new_rules(ctx)? {
            self.admission.try_admit(ctx, self.greeted.is_some(), true).map_err(Dismissal::Fault)?;
            self.remove_forbidden(ctx);
            self.profile_changed(ctx);
        }
        self.admission.check_deadlines(ctx)
    }

    fn remove_forbidden(&mut self, ctx: &mut PollContext<'_>) {
        self.greeted.iter_mut().for_each(|greeted| greeted.memberships.remove_forbidden(ctx));
        self.mail.close_forbidden(ctx);
    }

    /// Retries pending sends, expires requests and pings the client, as far as each is due.
    /// Receipts and pings are appended to `out`. An error means that the client is dead.
    pub(crate) fn poll_timers(
        &mut self,
        ctx: &mut PollContext<'_>,
        is_reading: bool,
        encoding: Encoding,
        out: &mut Vec<u8>,
    ) -> Result<(), CloseReason> {
        self.write_receipts(ctx, encoding, out);
        let Some(greeted) = &mut self.greeted else { return Ok(()) };
        requests::expire(ctx);
        greeted.keepalive.poll(ctx, is_reading, encoding, out)
    }

    /// Appends the receipts and answers that have become ready since their requests were read.
    pub(crate) fn write_receipts(
        &mut self,
        ctx: &mut PollContext<'_>,
        encoding: Encoding,
        out: &mut Vec<u8>,
    ) {
        self.pending.poll(ctx, receipt_writer(ctx.response_limit(), encoding, out, &mut self.lazy));
        self.mail.write_answers(ctx, encoding, out);
    }

    /// Whether [`Self::write_receipts`] had more than it could write.
    pub(crate) fn owes_receipts(&self) -> bool {
        self.pending.owes_receipts() || self.mail.owes_answers()
    }

    /// Whether every request has been answered.
    pub(crate) fn is_settled(&self) -> bool {
        self.pending.is_empty() && self.mail.is_settled()
    }

    /// Undoes all that the client set up, once it makes no more requests. It is safe to call twice.
    pub(crate) fn end(&mut self, ctx: &mut PollContext<'_>, encoding: Encoding, out: &mut Vec<u8>) {
        ctx.client.outbox.close();
        // What is queued for the client now goes out whether or not it has credit.
        ctx.client.outbox.with_queues(Queues::end_flow_control);
        self.mail.close(ctx, None);
        self.admission.unregister_key(ctx);
        self.pending.stop_waiting(ctx, receipt_writer(ctx.response_limit(), encoding, out, &mut self.lazy));
        self.greeted.iter_mut().for_each(|greeted| greeted.memberships.remove_all(ctx));
        requests::abandon(ctx);
        self.profile.update(ctx, || None);
    }

    fn update_profile(&mut self, ctx: &PollContext<'_>) {
        let (client, greeted) = (ctx.client, self.greeted.as_ref());
        if client.is_admitted() {
            self.profile.update(ctx, || {
                let identity = client.identity.load();
                Some(Profile {
                    name: identity.as_ref().map(|identity| identity.name.clone()).unwrap_or_default(),
                    roles: identity.as_ref().map(|identity| identity.roles.clone()).unwrap_or_default(),
                    id: client.id,
                    key: client.key(),
                    key_registered_at: self.admission.key_registered_at,
                    abilities: client.peer.abilities,
                    id_card: client.peer.id_card.clone(),
                    subscriptions: client.outbox.subscriptions(),
                    groups: greeted.map(|greeted| greeted.memberships.joined().clone()).unwrap_or_default(),
                })
            });
        }
    }
}
