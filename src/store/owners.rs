//! What an owner does with its mailbox as a whole: open it, leave it, and join groups with it.

use std::sync::Arc;

use rusqlite::Result;

use super::clock::millis;
use super::engine::{Engine, LogLine, Outcome, or_reject};
use super::readers::{Attachment, Change};
use super::rows::MailboxId;
use super::shares::Space;
use crate::hub::mail::{Answer, MailClient, Permit, Rejection};
use crate::protocol::mail::OpenMailboxRequest;
use crate::protocol::{KeyId, Status};

/// The most mailboxes that one key has.
const MOST_PER_KEY: usize = 64;

/// The lasting memberships that the store holds, for each mailbox that it may hold.
const MEMBERSHIPS_PER_MAILBOX: usize = 8;

/// How much of a lasting card names its encryption key. The rest is a signature, which may differ each time.
const CARD_KEY: usize = 33;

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
            && self.tables.card(id)?.is_none_or(|known| {
                known.len().min(card.len()) <= CARD_KEY || known[..CARD_KEY] != card[..CARD_KEY]
            })
        {
            self.tables.save_card(id, card)?;
            self.mailboxes.by_id.entry(id).and_modify(|mailbox| mailbox.has_card = true);
        }
        self.record_roles(client, owner, id)?;
        self.note_seen(id);
        self.mailboxes.write_entries(&self.tables, id)?;
        let attachment = Attachment { client: client.clone(), revision: request.revision };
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
        let space = Space {
            limit: self.settings.mailboxes as i64,
            used: self.mailboxes.by_id.len() as i64,
            quiet: 1,
        };
        if own >= MOST_PER_KEY {
            Err(Rejection::new(Status::TOO_LONG, format!("a key has {MOST_PER_KEY} mailboxes at most")))
        } else if !space.has_room(own as i64, 1) {
            Err(Rejection::new(
                Status::TOO_LONG,
                "the hub has no room for another mailbox (mailboxes in [mailbox])",
            ))
        } else {
            self.check_disk(0)
        }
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
        Ok(card
            .map(Answer::Card)
            .ok_or_else(|| Rejection::new(Status::UNSUPPORTED, "the mailbox has no card; send in the clear")))
    }

    pub(super) fn join(&mut self, key: KeyId, group: &str, most: usize) -> Outcome<Answer> {
        let Some(own) = self.mailboxes.owners.get(&key).map(|owner| &owner.groups) else {
            return Ok(Err(Rejection::new(
                Status::NO_SERVICE,
                "a lasting member needs a mailbox; open one first",
            )));
        };
        if own.iter().any(|joined| **joined == *group) {
            return Ok(Ok(Answer::Done));
        }
        let limit = (self.settings.mailboxes * MEMBERSHIPS_PER_MAILBOX) as i64;
        if own.len() >= most {
            return Ok(Err(Rejection::new(
                Status::TOO_LONG,
                format!("a key is a lasting member of {most} groups at most"),
            )));
        } else if !(Space { limit, used: self.mailboxes.memberships as i64, quiet: 2 })
            .has_room(own.len() as i64, 1)
        {
            return Ok(Err(Rejection::new(
                Status::TOO_LONG,
                "the hub has no room for more lasting members (mailboxes in [mailbox])",
            )));
        }
        or_reject!(self.check_disk(0));
        self.mailboxes.add_member(key, group.into());
        self.tables.add_member(key, group).map(|()| Ok(Answer::Done))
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
        let may_stay = |group, key| {
            self.mailboxes.of(key).any(|mailbox| self.access.may_stay_in(group, &mailbox.principal()))
        };
        let forbidden = keys.into_iter().flat_map(groups_of).filter(|&(group, key)| !may_stay(group, key));
        for (group, key) in Vec::from_iter(forbidden.map(|(group, key)| (group.clone(), key))) {
            self.mailboxes.leave(&self.tables, key, &group)?;
            let text = format!("the access rules no longer let {key} be a lasting member of {group}");
            self.pending.log.push(LogLine {
                mailbox: key.to_string(),
                reason: "expelled",
                messages: 0,
                text,
            });
        }
        Ok(())
    }
}
