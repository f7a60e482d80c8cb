//! What the daemon and the operator ask of the store, and what they are told of it.

use super::{MemberCheck, Waiter, Worker};
use crate::store::command::{Action, Command, no_such_mailbox};
use crate::store::jetstream::index::record::{Name, Op};
use crate::store::jetstream::index::{Applied, Outcome};
use crate::store::report::{MailStatus, MailboxStatus, Totals};

impl Worker {
    pub(super) fn command(&mut self, command: Command) {
        match command {
            Command::Configure(settings) => {
                (self.settings, self.must_configure) = (settings, true);
                self.upkeep.wanted_at = Some(self.index.state.mark.position);
            }
            Command::SetAccess(access) => {
                let is_same = self.access.as_ref() == Some(&access);
                let check = if is_same { MemberCheck::Due } else { MemberCheck::BeforeRequests };
                (self.access, self.member_check) = (Some(access), self.member_check.max(check));
            }
            Command::List(reply) => self.write_and_then(Op::Nothing, |worker, outcome| {
                drop(reply.send(outcome.map(|_| worker.list())))
            }),
            Command::Act(action, address, reply) => {
                let Some(name) = address.key().map(|owner| Name::new(owner, address.endpoint())) else {
                    return drop(reply.send(Err(no_such_mailbox(&address))));
                };
                let op = match action {
                    Action::Purge => Op::Purge(name),
                    Action::Retry => Op::Retry(name),
                    Action::Delete => Op::Delete { name, by_owner: false },
                };
                self.write_and_then(op, move |_, outcome| {
                    let _the_operator_may_be_gone = reply.send(outcome.and_then(|outcome| match outcome {
                        Ok(Applied::Done(count)) => Ok(count),
                        _ => Err(no_such_mailbox(&address)),
                    }));
                });
            }
        }
    }

    /// Calls `then` once the operation has been applied, or with the reason why that is not known.
    pub(crate) fn write_and_then(
        &mut self,
        op: Op,
        then: impl FnOnce(&mut Self, Result<Outcome, String>) + 'static,
    ) {
        if self.is_up() {
            self.writer.push(op, Some(Waiter::Operator(Box::new(then))));
        } else {
            then(self, Err(format!("the hub cannot reach its mail: {}", self.why_down())));
        }
    }

    fn list(&self) -> Vec<MailboxStatus> {
        let state = &self.index.state;
        let list = state.mailboxes.values().map(|mailbox| {
            let roles =
                self.access.as_ref().map(|access| access.roles_of(&mailbox.principal())).unwrap_or_default();
            let groups = state.owners.get(&mailbox.name.owner).into_iter().flat_map(|owner| &owner.groups);
            let client = mailbox.holders.last().map(|holder| holder.client);
            MailboxStatus {
                address: mailbox.name.address(),
                messages: mailbox.messages as u64,
                bytes: mailbox.bytes as u64,
                set_aside: mailbox.set_aside as u64,
                client,
                away_seconds: client.map_or((state.clock.uptime - mailbox.last_seen) as u64 / 1000, |_| 0),
                roles: roles.split_ascii_whitespace().map(str::to_owned).collect(),
                groups: groups.map(ToString::to_string).collect(),
            }
        });
        list.collect()
    }

    pub(super) fn publish_status(&self) {
        let state = &self.index.state;
        let is_full = self
            .check_stream(0)
            .err()
            .map(|_| "the stream in JetStream is nearly full; raise its max_bytes".to_owned());
        let mut terms = self.settings.terms();
        terms.repeat_window = terms.repeat_window.min(if self.is_up() {
            state.settings.repeat_window
        } else {
            terms.repeat_window
        });
        *self.shared.terms.lock() = terms;
        *self.shared.status.lock() = MailStatus {
            mailboxes: state.mailboxes.len() as u64,
            mailbox_limit: state.settings.mailboxes as u64,
            messages: state.entries.len() as u64,
            bytes: state.bytes as u64,
            limit_bytes: state.settings.total_size as u64,
            fault: (!self.is_up()).then(|| self.why_down().to_owned()).or(is_full),
            totals: Totals { repeats: self.repeats, store_errors: self.outages, ..state.totals },
        };
    }
}
