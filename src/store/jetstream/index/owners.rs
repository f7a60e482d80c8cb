//! What is done with a mailbox as a whole: open it, leave it, join groups with it, and delete it.

use super::record::{Key, Name, Roles};
use super::state::{Holder, Mailbox};
use super::{Applied, Effect, Index, Outcome};
use crate::hub::mail::Rejection;
use crate::store::log_line::LogLine;
use crate::store::message::MailboxId;
use crate::store::readers::Change;
use crate::store::rules;

impl Index {
    pub(super) fn open(
        &mut self,
        name: &Name,
        card: Option<&[u8]>,
        roles: &Roles,
        holder: Holder,
    ) -> Outcome {
        let id = self.id_of(name).or_else(|_| {
            let own = self.state.mailboxes_of(name.owner).count();
            rules::check_new_mailbox(&self.state.settings, own, self.state.mailboxes.len())
                .map(|()| self.create(name, None, roles))
        })?;
        self.set_roles(id, roles);
        self.state.mailboxes.entry(id).and_modify(|mailbox| {
            mailbox.opened = holder.opened;
            if let Some(card) = card.filter(|card| rules::is_new_card(mailbox.card.as_deref(), card)) {
                mailbox.card = Some(card.into());
            }
        });
        self.set_holder(id, holder.client, Some(holder));
        Ok(Applied::Opened(id))
    }

    pub(super) fn create(&mut self, name: &Name, card: Option<&[u8]>, roles: &Roles) -> MailboxId {
        let state = &mut self.state;
        state.last_mailbox += 1;
        let (id, last_seen) = (state.last_mailbox, state.clock.uptime);
        let own = &mut state.owners.entry(name.owner).or_default().mailboxes;
        own.reserve_exact(1);
        own.push(id);
        state.away.insert((last_seen, id));
        let mailbox = Mailbox {
            name: name.clone(),
            card: card.map(Into::into),
            roles: roles.clone(),
            role_changes: 0,
            opened: 0,
            holders: Vec::new(),
            last_seen,
            messages: 0,
            bytes: 0,
            set_aside: 0,
            next_sweep: None,
            earliest_sweep: 0,
        };
        state.mailboxes.insert(id, mailbox);
        self.note_new_roles(name.owner);
        id
    }

    pub(super) fn set_roles(&mut self, id: MailboxId, roles: &Roles) {
        if let Some(mailbox) = self.state.mailboxes.get_mut(&id).filter(|mailbox| mailbox.roles != *roles) {
            (mailbox.roles, mailbox.role_changes) = (roles.clone(), mailbox.role_changes.wrapping_add(1));
            let owner = mailbox.name.owner;
            self.note_new_roles(owner);
        }
    }

    fn note_new_roles(&mut self, key: Key) {
        let owner = self.state.owners.entry(key).or_default();
        owner.roles_changed = self.state.mark.position;
        if !owner.groups.is_empty() {
            self.effects.push(Effect::UncheckedMember(key));
        }
    }

    /// Takes the client off the mailbox's holders, and lists `holder` in its place in their order.
    pub(super) fn set_holder(&mut self, id: MailboxId, client: u64, holder: Option<Holder>) {
        let Some(mailbox) = self.state.mailboxes.get_mut(&id) else { return };
        self.state.away.remove(&(mailbox.last_seen, id));
        mailbox.last_seen = self.state.clock.uptime;
        mailbox.holders.retain(|other| other.client != client);
        if let Some(holder) = holder {
            mailbox
                .holders
                .insert(mailbox.holders.partition_point(|other| other.opened <= holder.opened), holder);
        }
        mailbox.holders.shrink_to_fit();
        if mailbox.holders.is_empty() {
            self.state.away.insert((mailbox.last_seen, id));
        }
        self.effects.push(Effect::Holders(id));
    }

    /// With `most`, the limits on memberships apply.
    pub(super) fn join(&mut self, key: Key, group: &str, most: Option<usize>) -> Result<(), Rejection> {
        let state = &mut self.state;
        let own = &mut state.owners.get_mut(&key).ok_or(rules::NO_MAILBOX_FOR_MEMBER)?.groups;
        if !own.iter().any(|joined| **joined == *group) {
            most.map_or(Ok(()), |most| {
                rules::check_new_member(&state.settings, own.len(), most, state.memberships)
            })?;
            own.push(group.into());
            state.groups.entry(group.into()).or_default().insert(key);
            state.memberships += 1;
        }
        Ok(())
    }

    pub(super) fn expel(&mut self, key: Key, group: &str) {
        if self.leave(key, group) {
            self.effects.push(Effect::Log(LogLine::expelled(key.id(), group)));
        }
    }

    /// False if the key was no member.
    pub(super) fn leave(&mut self, key: Key, group: &str) -> bool {
        let state = &mut self.state;
        let Some(members) = state.groups.get_mut(group).filter(|members| members.contains(&key)) else {
            return false;
        };
        members.remove(&key);
        if members.is_empty() {
            state.groups.remove(group);
        }
        state.owners.entry(key).and_modify(|owner| owner.groups.retain(|other| **other != *group));
        state.memberships -= 1;
        true
    }

    /// Gives how many messages it held. With an owner's last mailbox go its lasting memberships.
    pub(super) fn delete(&mut self, id: MailboxId, why: &str) -> u64 {
        let mut count = 0;
        // A notice about its mail may go to this same mailbox.
        while let removed @ 1.. = self.remove_all(id) {
            count += removed;
        }
        self.log(id, |mailbox| LogLine::deleted(mailbox, count, why));
        let Some(mailbox) = self.state.mailboxes.remove(&id) else { return count };
        self.state.away.remove(&(mailbox.last_seen, id));
        mailbox.next_sweep.map(|time| self.state.sweeps.remove(&(time, id)));
        let (key, owner) = (mailbox.name.owner, self.state.owners.entry(mailbox.name.owner).or_default());
        owner.mailboxes.retain(|&other| other != id);
        if owner.mailboxes.is_empty() {
            for group in owner.groups.clone() {
                self.leave(key, &group);
            }
            self.state.owners.remove(&key);
        }
        self.effects.push(Effect::Holders(id));
        count
    }

    pub(super) fn purge(&mut self, id: MailboxId) -> u64 {
        let count = self.remove_all(id);
        self.effects.push(Effect::Delivery(id, Change::Purged));
        count
    }
}
