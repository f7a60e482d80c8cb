//! What an owner does with its mailbox as a whole: open it, leave it, and join groups with it.

use std::sync::Arc;

use rusqlite::Result;

use super::engine::{Engine, Outcome, or_reject};
use super::mailboxes::Mailbox;
use crate::hub::mail::{Answer, MailClient, Permit, Rejection};
use crate::protocol::KeyId;
use crate::protocol::mail::OpenMailboxRequest;
use crate::store::log_line::LogLine;
use crate::store::message::MailboxId;
use crate::store::readers::{Attachment, Change};
use crate::store::rules;
use crate::store::time::millis;

impl Engine {
    pub(super) fn open(
        &mut self,
        client: &Arc<MailClient>,
        owner: KeyId,
        request: &OpenMailboxRequest,
    ) -> Outcome<Answer> {
        let id = match self.mailboxes.find(owner, &request.endpoint) {
            Some(mailbox) if mailbox.is_closing => {
                return Ok(Err(Rejection::busy("the mailbox is being deleted; try again")));
            }
            Some(mailbox) => mailbox.row.id,
            None => {
                or_reject!(self.check_room_for_mailbox(owner));
                self.mailboxes.create(owner, &request.endpoint)
            }
        };
        if let Some(card) = request.card.as_ref().map(|card| &card.0[..])
            && rules::is_new_card(self.tables.card(id)?.as_deref(), card)
        {
            self.tables.save_card(id, card)?;
            self.mailboxes.by_id.entry(id).and_modify(|mailbox| mailbox.has_card = true);
        }
        self.record_roles(client, owner, id)?;
        self.note_seen(id);
        self.mailboxes.write_entries(&self.tables, id)?;
        let backlog = self.mailboxes.by_id.get(&id).map_or(0, |mailbox| mailbox.row.bytes);
        let attachment = Attachment { client: client.clone(), revision: request.revision, backlog };
        self.pending.changes.push((id, Change::Opened(request.endpoint.as_str().into(), attachment)));
        self.pending.opened.insert(id);
        Ok(Ok(Answer::Done))
    }

    /// Notes the roles by which the rules judge the mailbox from now on.
    pub(super) fn record_roles(&mut self, client: &MailClient, owner: KeyId, id: MailboxId) -> Result<()> {
        let principal = client.principal();
        if self.mailboxes.by_id.get(&id).is_some_and(|mailbox| mailbox.principal() != principal) {
            self.mailboxes.change(id).into_iter().for_each(|mailbox| {
                (mailbox.row.roles, mailbox.row.has_token) =
                    (principal.brought_roles.clone(), principal.has_token);
            });
            self.expel_forbidden([owner])?;
        }
        Ok(())
    }

    fn check_room_for_mailbox(&self, owner: KeyId) -> std::result::Result<(), Rejection> {
        let own = self.mailboxes.owners.get(&owner).map_or(0, |owner| owner.mailboxes.len());
        rules::check_new_mailbox(&self.settings, own, self.mailboxes.by_id.len())?;
        self.check_disk(0)
    }

    /// Records that the owner is here. The file is told only once that has moved on by a hundredth of
    /// `abandoned_after`, so that most connections write nothing.
    pub(super) fn note_seen(&mut self, id: MailboxId) {
        let (uptime, step) = (self.clock.uptime(), millis(self.settings.abandoned_after / 100).max(1));
        let before = self
            .mailboxes
            .by_id
            .get_mut(&id)
            .map(|mailbox| std::mem::replace(&mut mailbox.row.last_seen, uptime));
        if before.is_some_and(|before| before / step != uptime / step) {
            self.mailboxes.change(id);
        }
    }

    /// Passes a change in a connection on to the mailbox's reader. This cannot fail.
    pub(super) fn tell_reader(&mut self, owner: KeyId, endpoint: &str, change: Change) {
        if let Some(id) = self.mailboxes.find(owner, endpoint).map(|mailbox| mailbox.row.id) {
            self.note_seen(id);
            self.pending.changes.push((id, change));
        }
    }

    pub(super) fn card(&self, owner: KeyId, endpoint: &str, permit: Option<&Permit>) -> Outcome<Answer> {
        or_reject!(self.check_permit(permit, owner, endpoint));
        let card = self.tables.card(or_reject!(self.find(owner, endpoint)).row.id)?;
        Ok(card.map(Answer::Card).ok_or(rules::NO_CARD))
    }

    pub(super) fn join(&mut self, key: KeyId, group: &str, most: usize) -> Outcome<Answer> {
        let Some(own) = self.mailboxes.owners.get(&key).map(|owner| &owner.groups) else {
            return Ok(Err(rules::NO_MAILBOX_FOR_MEMBER));
        };
        if own.iter().any(|joined| **joined == *group) {
            return Ok(Ok(Answer::Done));
        }
        if !self.may_be_member(key, group) {
            return Ok(Err(rules::MAILBOX_FORBIDDEN_IN_GROUP));
        }
        or_reject!(rules::check_new_member(&self.settings, own.len(), most, self.mailboxes.memberships));
        or_reject!(self.check_disk(0));
        self.mailboxes.add_member(key, group.into());
        self.tables.add_member(key, group).map(|()| Ok(Answer::Done))
    }

    fn may_be_member(&self, key: KeyId, group: &str) -> bool {
        rules::may_be_member(&self.access, group, self.mailboxes.of(key).map(Mailbox::principal))
    }

    /// Ends the lasting memberships of these keys that the access rules forbid.
    pub(super) fn expel_forbidden(&mut self, keys: impl IntoIterator<Item = KeyId>) -> Result<()> {
        let groups_of = |key| {
            self.mailboxes
                .owners
                .get(&key)
                .into_iter()
                .flat_map(|owner| &owner.groups)
                .map(move |group| (group, key))
        };
        let forbidden =
            keys.into_iter().flat_map(groups_of).filter(|&(group, key)| !self.may_be_member(key, group));
        for (group, key) in Vec::from_iter(forbidden.map(|(group, key)| (group.clone(), key))) {
            self.mailboxes.leave(&self.tables, key, &group)?;
            self.pending.log.push(LogLine::expelled(key, &group));
        }
        Ok(())
    }
}
