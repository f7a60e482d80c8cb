//! The requests that find other clients: lists, groups and watches.

use std::collections::BTreeSet;

use super::Router;
use crate::hub::access::Right;
use crate::hub::budget::Account;
use crate::hub::reception::Refusal;
use crate::protocol::bounds::MOST_PER_PAGE;
use crate::protocol::message::{ListRequest, ListResponse};
use crate::protocol::presence::{
    JoinRequest, LeaveRequest, MembersRequest, MembersResponse, UnwatchRequest, WatchRequest,
};
use crate::protocol::session::Done;
use crate::protocol::{ClientId, Fault, FaultKind, Status, check_group};

/// Looking at this many clients costs as much as one message.
const IDS_PER_MESSAGE: u64 = 8;

/// The second applies while the room for responses is short.
const LARGEST_PAGE: u64 = MOST_PER_PAGE as u64;
const SHORT_PAGE: u64 = 100;

impl Router<'_, '_> {
    pub(super) fn list(&mut self, id: u32, _: ListRequest) -> Result<(), Fault> {
        self.check_listing()?;
        self.check_room_to_list(self.turn.hub.registry.count_listed())?;
        let others = self.turn.hub.registry.others(self.turn.member.id);
        self.turn.work += others.len() as u64 / IDS_PER_MESSAGE;
        self.respond(id, &ListResponse { others })
    }

    pub(super) fn members(&mut self, id: u32, request: MembersRequest) -> Result<(), Fault> {
        let after = request.after.unwrap_or(ClientId::new(0));
        let is_short = self.turn.hub.budget.is_half_full(Account::Responses, &self.turn.rules.limits);
        let largest = if is_short { SHORT_PAGE } else { LARGEST_PAGE };
        let most = request.most.unwrap_or(largest).clamp(1, largest) as usize;
        let mut members = match &request.group {
            Some(group) => {
                self.check(Right::Watch, group)?;
                self.turn.hub.groups.page(group, after, most + 1)
            }
            None => {
                self.check_listing()?;
                self.turn.hub.registry.page(after, most + 1)
            }
        };
        let more = members.len() > most;
        members.truncate(most);
        self.turn.work += members.len() as u64 / 2;
        self.respond(id, &MembersResponse { members, more })
    }

    pub(super) fn join(&mut self, id: u32, JoinRequest { group }: JoinRequest) -> Result<(), Fault> {
        self.check(Right::Join, &group)?;
        if let Some(greeted) = &mut self.standing.greeted {
            let room = greeted.check_room_to_subscribe(self.turn);
            note(&mut greeted.joined, &group, "joins", self.turn.rules.limits.groups, room)?;
            self.turn.hub.groups.join(self.turn, &group, self.turn.member.contact());
        }
        self.respond(id, &Done {})
    }

    pub(super) fn leave(&mut self, id: u32, LeaveRequest { group }: LeaveRequest) -> Result<(), Fault> {
        if self.standing.greeted.as_mut().is_some_and(|greeted| greeted.joined.remove(&*group)) {
            self.turn.hub.groups.leave(self.turn, &group, self.turn.member.id);
        }
        self.respond(id, &Done {})
    }

    pub(super) fn watch(&mut self, id: u32, WatchRequest { group }: WatchRequest) -> Result<(), Fault> {
        self.check(Right::Watch, &group)?;
        if let Some(greeted) = &mut self.standing.greeted {
            let room = greeted.check_room_to_subscribe(self.turn);
            let is_new = note(&mut greeted.watched, &group, "watches", self.turn.rules.limits.groups, room)?;
            self.turn.hub.groups.watch(self.turn, &group).inspect_err(|_| {
                greeted.watched.retain(|watched| !is_new || **watched != *group);
            })?;
        }
        self.respond(id, &Done {})
    }

    pub(super) fn unwatch(&mut self, id: u32, UnwatchRequest { group }: UnwatchRequest) -> Result<(), Fault> {
        if self.standing.greeted.as_mut().is_some_and(|greeted| greeted.watched.remove(&*group)) {
            self.turn.hub.groups.unwatch(&group, self.turn.member.id);
        }
        self.respond(id, &Done {})
    }

    fn check_listing(&self) -> Result<(), Refusal> {
        let allowed = self.turn.rules.access.may_list(self.turn.member.key());
        allowed.then_some(()).ok_or(Refusal(Status::DENIED, "you may not list the hub's clients"))
    }

    fn check(&self, right: Right, group: &str) -> Result<(), Fault> {
        check_group(group)?;
        Ok(self.check_right(right, group)?)
    }

    pub(super) fn check_right(&self, right: Right, group: &str) -> Result<(), Refusal> {
        let text = match right {
            _ if self.turn.rules.access.may(right, group, self.turn.member.key()) => return Ok(()),
            Right::Join => "you may not join that group",
            Right::Watch => "you may not see who is in that group",
            Right::Send => "you may not send to that group",
        };
        Err(Refusal(Status::DENIED, text))
    }
}

/// Adds a group to a client's set, and says whether it is new there. A new one needs `room` in the hub.
fn note(
    groups: &mut BTreeSet<Box<str>>,
    group: &str,
    verb: &str,
    most: usize,
    room: Result<(), Refusal>,
) -> Result<bool, Fault> {
    if groups.contains(group) {
        return Ok(false);
    }
    if groups.len() >= most {
        return Err(Fault::new(
            FaultKind::Refused(Status::TOO_LONG),
            format!("a connection {verb} {most} groups at most"),
        ));
    }
    room?;
    Ok(groups.insert(group.into()))
}
