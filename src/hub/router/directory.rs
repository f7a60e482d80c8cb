//! The commands that find other clients: lists, groups and watches.

use super::dispatch::Router;
use crate::hub::config::Right;
use crate::hub::memory::Account;
use crate::hub::refusal::Refusal;
use crate::protocol::core_commands::{ListRequest, ListResponse};
use crate::protocol::lists::MOST_PER_PAGE;
use crate::protocol::presence::{
    JoinRequest, LeaveRequest, MembersRequest, MembersResponse, UnwatchRequest, WatchRequest,
};
use crate::protocol::session::Done;
use crate::protocol::{ClientId, Fault, Status, check_group};

/// Listing this many clients counts as one message towards the rate limit.
const IDS_PER_MESSAGE: u64 = 8;

/// The most members in one page: normally, and while memory for responses is short.
const LARGEST_PAGE: u64 = MOST_PER_PAGE as u64;
const SHORT_PAGE: u64 = 100;

impl Router<'_, '_> {
    pub(super) fn list(&mut self, id: u32, _: ListRequest) -> Result<(), Fault> {
        self.check_listing()?;
        self.ctx.budget.check_room_to_list(self.ctx.limits, self.ctx.directory.registry.count_listed())?;
        let others = self.ctx.directory.registry.others(self.ctx.client.id);
        self.ctx.work += others.len() as u64 / IDS_PER_MESSAGE;
        self.respond(id, &ListResponse { others })
    }

    pub(super) fn members(&mut self, id: u32, request: MembersRequest) -> Result<(), Fault> {
        let after = request.after.unwrap_or(ClientId::new(0));
        let is_short = self.ctx.budget.is_half_full(Account::Responses, self.ctx.limits);
        let largest = if is_short { SHORT_PAGE } else { LARGEST_PAGE };
        let most = request.most.unwrap_or(largest).clamp(1, largest) as usize;
        let mut members = match &request.group {
            Some(group) => {
                self.check(Right::Watch, group)?;
                self.ctx.directory.groups.page(group, after, most + 1)
            }
            None => {
                self.check_listing()?;
                self.ctx.directory.registry.page(after, most + 1)
            }
        };
        let more = members.len() > most;
        members.truncate(most);
        self.ctx.work += members.len() as u64 / 2;
        self.respond(id, &MembersResponse { members, more })
    }

    pub(super) fn join(&mut self, id: u32, JoinRequest { group }: JoinRequest) -> Result<(), Fault> {
        self.check(Right::Join, &group)?;
        if let Some(greeted) = &mut self.session.greeted {
            greeted.memberships.join(self.ctx, &group)?;
        }
        self.respond(id, &Done {})
    }

    pub(super) fn leave(&mut self, id: u32, LeaveRequest { group }: LeaveRequest) -> Result<(), Fault> {
        if let Some(greeted) = &mut self.session.greeted {
            greeted.memberships.leave(self.ctx, &group);
        }
        self.respond(id, &Done {})
    }

    pub(super) fn watch(&mut self, id: u32, WatchRequest { group }: WatchRequest) -> Result<(), Fault> {
        self.check(Right::Watch, &group)?;
        if let Some(greeted) = &mut self.session.greeted {
            greeted.memberships.watch(self.ctx, &group)?;
        }
        self.respond(id, &Done {})
    }

    pub(super) fn unwatch(&mut self, id: u32, UnwatchRequest { group }: UnwatchRequest) -> Result<(), Fault> {
        if let Some(greeted) = &mut self.session.greeted {
            greeted.memberships.unwatch(self.ctx, &group);
        }
        self.respond(id, &Done {})
    }

    fn check_listing(&self) -> Result<(), Refusal> {
        let allowed = self.ctx.rules.access.may_list(&self.ctx.client.principal());
        allowed.then_some(()).ok_or(Refusal(Status::DENIED, "you may not list the hub's clients"))
    }

    fn check(&self, right: Right, group: &str) -> Result<(), Fault> {
        check_group(group)?;
        Ok(self.ctx.rules.access.check(right, group, &self.ctx.client.principal())?)
    }
}
