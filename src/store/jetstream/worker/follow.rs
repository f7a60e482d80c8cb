//! Applies the log's records as they come, and begins and ends this hub's sessions.

use tokio::task::JoinSet;
use tokio::time::Instant;

use super::delivery::Delivery;
use super::requests::answer_for;
use super::upkeep::Upkeep;
use super::writer::Writer;
use super::{MemberCheck, Then, Waiter, Worker, new_session};
use crate::hub::LAST_HUB_NUMBER;
use crate::hub::mail::Answer;
use crate::store::jetstream::index::record::{Key, Logged};
use crate::store::jetstream::index::{Applied, Effect, Index};
use crate::store::jetstream::net::api::Error;
use crate::store::jetstream::net::follower::News;

/// Acts on what the index has done, unless that `is_history`. Adds the keys whose memberships must be checked.
fn take_effects(index: &mut Index, delivery: &mut Delivery, is_history: bool, unchecked: &mut Vec<Key>) {
    for effect in std::mem::take(&mut index.effects).into_iter().filter(|_| !is_history) {
        match effect {
            Effect::Delivery(mailbox, change) => delivery.apply(mailbox, change),
            Effect::Holders(mailbox) => delivery.follow_holders(index, mailbox),
            Effect::UncheckedMember(key) => unchecked.push(key),
            Effect::Log(line) => line.write(),
        }
    }
}

impl Worker {
    pub(super) fn hear(&mut self, news: News) {
        match news {
            News::Record(logged) => self.apply(&logged),
            News::Following(publisher, info) => {
                self.writer.resend(&publisher, Instant::now());
                self.log = Some((publisher, info));
                self.trouble.take_if(|error| error.is_silence());
            }
            News::Loaded(state, api) => {
                (self.api, self.trouble, self.is_replaying) = (Some(api), None, true);
                self.end_session();
                (self.index, self.log) = (Index::new(*state), None);
                (self.tasks, self.upkeep, self.must_configure) = (JoinSet::new(), Upkeep::new(), true);
                self.delivery.suspend();
            }
            News::Trouble(error) => {
                if let Some((_, on_start)) = self.starting.take_if(|_| error.needs_operator()) {
                    return on_start(self, Err(error.text));
                }
                // A cause says more than the silence that follows from it.
                if !error.is_silence() || self.trouble.as_ref().is_none_or(Error::is_silence) {
                    self.trouble = Some(error);
                }
                self.log_trouble();
            }
        }
    }

    fn apply(&mut self, logged: &Logged) {
        let (now, was_up, settings) = (Instant::now(), self.is_up(), self.index.state.settings);
        let record = logged.record.as_ref();
        let mut own = record
            .filter(|record| self.index.is_next(record))
            .and_then(|record| self.writer.take(record, now));
        let mut waiters =
            own.as_mut().map(|own| std::mem::take(&mut own.waiters)).unwrap_or_default().into_iter();
        let (mut answers, mut callbacks, mut unchecked) = (Vec::new(), Vec::new(), Vec::new());
        let (delivery, is_history) = (&mut self.delivery, self.is_replaying && own.is_none());
        self.index.apply(logged, |index, outcome| {
            match waiters.next().flatten() {
                Some(Waiter::Client(client, ticket, then)) => {
                    if let (Ok(Applied::Opened(mailbox)), Then::Attach { revision }) = (&outcome, &then) {
                        delivery.opened(index, *mailbox, &client, *revision);
                    }
                    answers.push((client, ticket, answer_for(index, outcome, &then)));
                }
                Some(Waiter::Operator(callback)) => callbacks.push((callback, outcome)),
                None => {}
            }
            take_effects(index, delivery, is_history, &mut unchecked);
        });
        take_effects(&mut self.index, delivery, is_history, &mut unchecked);
        self.applied_at = now;
        answers.into_iter().for_each(|(client, ticket, answer)| self.answer(&client, ticket, answer));
        callbacks.into_iter().for_each(|(callback, outcome)| callback(self, Ok(outcome)));
        if was_up {
            self.expel_forbidden(unchecked);
        }
        let (position, state) = (logged.mark.position, &self.index.state);
        match (own, record) {
            (Some(own), _) => {
                if self.delivery.has_readers()
                    && state.space.bodies.get(&position).is_some_and(|body| body.parts.len() == 1)
                {
                    self.delivery.cache.insert(position, Some(own.body), now);
                }
                self.trouble = None;
                self.clients.note_applied(self.writer.applied);
                if !was_up {
                    self.begin_session();
                }
            }
            (None, Some(record))
                if was_up
                    && self.hub <= LAST_HUB_NUMBER
                    && ![settings, self.settings].contains(&state.settings) =>
            {
                tracing::warn!(
                    "hub {} has other limits in [mailbox] than this one, and they now hold for the whole cluster",
                    record.hub
                );
            }
            (None, Some(_)) => {}
            (None, None) => {
                tracing::error!("message {position} in the stream of mail is no hub's, and is ignored")
            }
        }
    }

    fn begin_session(&mut self) {
        (self.is_replaying, self.member_check) = (false, MemberCheck::BeforeRequests);
        self.delivery.reconcile(&self.index, self.hub);
        for (name, (roles, as_of)) in std::mem::take(&mut self.unrecorded_roles) {
            self.record_roles(name, roles, as_of);
        }
        self.publish_status();
        if let Some((_, on_start)) = self.starting.take() {
            on_start(self, Ok(()));
        }
        if self.logged_trouble.take().is_some() {
            tracing::info!("JetStream takes mail again");
        }
    }

    /// Reports all that is under way as in doubt. Once the next session's first record is in the log, none of it can
    /// take effect.
    pub(super) fn end_session(&mut self) {
        let known = self.index.state.sessions.get(&self.hub).map_or(0, |session| session.id);
        let next = Writer::new(self.hub, new_session(known.max(self.writer.session)));
        let ended = std::mem::replace(&mut self.writer, next);

        if ended.applied > 0 {
            self.outages += 1;
            self.log_trouble();
        }
        ended.into_waiters().for_each(|waiter| self.fail(waiter));
        for client in self.clients.take_all() {
            client
                .requests
                .into_iter()
                .for_each(|(ticket, request, _)| self.answer_while_down(&client.handle, ticket, request));
        }
    }

    fn fail(&mut self, waiter: Waiter) {
        match waiter {
            Waiter::Client(client, ticket, _) => self.answer(&client, ticket, Answer::Refused(self.outage())),
            Waiter::Operator(callback) => {
                callback(self, Err(format!("this may or may not have been done: {}", self.why_down())))
            }
        }
    }

    pub(crate) fn why_down(&self) -> &str {
        let usual = if self.is_replaying {
            "this hub is reading the snapshot and the log"
        } else {
            "JetStream does not answer"
        };
        self.trouble.as_ref().map_or(usual, |error| &error.text)
    }

    /// Logs why the store is down, once for each cause that the operator can do something about.
    pub(super) fn log_trouble(&mut self) {
        let is_new = match &self.logged_trouble {
            None => true,
            Some(logged) => {
                self.trouble.as_ref().is_some_and(|error| !error.is_silence() && error.text != *logged)
            }
        };
        if is_new && !self.is_up() && self.starting.is_none() {
            let why = self.why_down().to_owned();
            tracing::error!(
                "cannot keep mail in JetStream: {why}. Kept messages are refused, and live ones go on"
            );
            self.logged_trouble = Some(why);
        }
    }
}
