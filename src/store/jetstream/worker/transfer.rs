//! The index's part in a backup and an import.

use foldhash::HashMap;

use super::Worker;
use crate::hub::Access;
use crate::store::items::{MailboxItem, MessageItem};
use crate::store::jetstream::index::record::{Imported, Key, Mark, Name, NewMessage, Op, Roles, Source};
use crate::store::jetstream::index::state::ImportProgress;
use crate::store::jetstream::net::api::Api;
use crate::store::message::Message;

use crate::store::time::{millis, system_time};

/// The most copies in one operation.
const COPIES_PER_PART: usize = 48;

/// All that the index held at one moment.
pub(crate) struct Listing {
    pub(crate) api: Api,
    pub(crate) secret: [u8; 16],
    pub(crate) end: i64,
    pub(crate) mailboxes: Vec<MailboxItem>,
    /// In the order of their messages. Only a notice, which is in no record, is encoded yet.
    pub(crate) bodies: Vec<ListedBody>,
}

/// The records that have a body, and its messages with their slots.
pub(crate) type ListedBody = (Vec<Mark>, Vec<(u16, MessageItem)>);

/// A file that is being imported.
#[derive(Clone, Copy)]
pub(crate) struct Import {
    source: Source,
    /// It brings back mail that the cluster has had, so an id that the cluster knows is no sign of a repeat.
    is_restore: bool,
}

/// A message with the mailbox that each of its copies is for, or `None` if that holds it already.
pub(crate) type AddressedMessage = (MessageItem, Vec<Option<Name>>);

impl Worker {
    /// `None` if the hub has read nothing.
    pub(crate) fn listing(&self) -> Option<Listing> {
        let (api, state) = (self.api.clone()?, &self.index.state);
        let mailboxes = state.mailboxes.values().map(|mailbox| MailboxItem {
            owner: mailbox.name.owner.id(),
            endpoint: mailbox.name.endpoint.clone(),
            principal: mailbox.principal(),
            card: mailbox.card.as_deref().map(<[u8]>::to_vec),
            groups: state
                .owners
                .get(&mailbox.name.owner)
                .map(|owner| owner.groups.clone())
                .unwrap_or_default(),
        });
        let places: HashMap<_, _> =
            state.mailboxes.keys().enumerate().map(|(place, &id)| (id, place)).collect();
        let mut entries = Vec::from_iter(&state.entries);
        entries.sort_unstable_by_key(|&(&(mailbox, seq), _)| (seq, mailbox));
        let bodies = entries.chunk_by(|one, other| one.1.body == other.1.body).map(|entries| {
            let messages = entries.chunk_by(|one, other| one.0.1 == other.0.1).map(|copies| {
                let ((&(_, seq), held), mut encoded) = (copies[0], Vec::new());
                state.notices.get(&seq).into_iter().for_each(|notice| notice.message().encode(&mut encoded));
                let copies = copies.iter().filter_map(|&(&(id, _), held)| {
                    Some((*places.get(&id)?, self.index.attempts(id, seq, held)))
                });
                let (keep, is_shared) = (held.expires - state.clock.now, held.is_shared);
                (held.slot, MessageItem { seq, encoded, keep, is_shared, copies: copies.collect() })
            });
            let parts = state.space.bodies.get(&entries[0].1.body).map(|body| body.parts.clone());
            (parts.unwrap_or_default(), messages.collect())
        });
        Some(Listing {
            api,
            secret: state.secret?,
            end: state.last_seq + 1,
            mailboxes: mailboxes.collect(),
            bodies: bodies.collect(),
        })
    }

    /// For a file with this secret, which was last written at that time and whose numbers end there. `again`
    /// disregards earlier runs.
    pub(crate) fn begin_import(&self, secret: [u8; 16], written_at: i64, end: i64, again: bool) -> Import {
        let run = if again { crate::random::random() } else { [0; 8] };
        let id = self.index.ids.hash([&secret, &written_at.to_be_bytes(), &end.to_be_bytes(), &run]);
        Import { source: Source { id, end }, is_restore: again || self.index.state.secret == Some(secret) }
    }

    pub(crate) fn progress(&self, import: Import) -> ImportProgress {
        self.index.state.imports.get(&import.source.id).copied().unwrap_or_default()
    }

    pub(crate) fn import_mailboxes(&mut self, import: Import, mailboxes: Vec<MailboxItem>) {
        for MailboxItem { owner, endpoint, principal, card, .. } in mailboxes {
            let (name, roles) = (Name::new(owner, &endpoint), Roles::from(&principal));
            self.push_imported(import, Imported::Mailbox { name, card, roles });
        }
    }

    /// Call this once all mailboxes are in the index, since their roles there decide. It leaves out the members that
    /// `access` forbids, who would get their group's mail until a hub had expelled them.
    pub(crate) fn import_members(&mut self, import: Import, members: Vec<(Key, Box<str>)>, access: &Access) {
        for (owner, group) in members {
            if self.allows_member(access, owner, &group) {
                self.push_imported(import, Imported::Member { owner, group });
            }
        }
    }

    pub(crate) fn end_mailboxes(&mut self, import: Import) {
        self.push_imported(import, Imported::EndOfMailboxes);
    }

    fn push_imported(&mut self, Import { source, .. }: Import, item: Imported) {
        self.writer.push(Op::Import { source, item: Box::new(item) }, None);
    }

    pub(crate) fn import_messages(
        &mut self,
        Import { source, is_restore }: Import,
        messages: Vec<AddressedMessage>,
    ) -> Result<(), String> {
        let (index, bytes) = (
            &self.index,
            messages
                .iter()
                .filter(|(_, names)| names.iter().any(Option::is_some))
                .map(|(item, _)| item.encoded.len())
                .sum::<usize>(),
        );
        if index.state.bytes + bytes as i64 > self.settings.total_size {
            return Err(
                "the mail would take more than total_size in [mailbox]; raise that, and run this again"
                    .into(),
            );
        }
        self.check_stream(bytes)
            .map_err(|full| format!("{}; raise the stream's max_bytes, and run this again", full.text))?;
        for (MessageItem { seq, encoded, keep, is_shared, copies }, names) in messages {
            let message = Message::decode(&encoded).ok_or("a message in the file is damaged")?;
            let new = index.describe(&message, None, keep);
            let is_recent = !is_restore
                && system_time() - message.accepted_at < millis(index.state.settings.repeat_window);
            let copies =
                Vec::from_iter(names.into_iter().zip(copies.into_iter().map(|(_, attempts)| attempts)));
            for (part, copies) in (0..).zip(copies.chunks(COPIES_PER_PART)) {
                let copies = Vec::from_iter(
                    copies.iter().filter_map(|(name, attempts)| Some((name.clone()?, *attempts))),
                );
                if !copies.is_empty() {
                    let item = |slot| Imported::Message {
                        seq,
                        part,
                        message: NewMessage { slot, ..new.clone() },
                        is_shared,
                        is_recent,
                        copies,
                    };
                    self.writer.push_message(
                        seq as u64,
                        &message,
                        |slot| Op::Import { source, item: Box::new(item(slot)) },
                        None,
                    );
                }
            }
        }
        Ok(())
    }
}
