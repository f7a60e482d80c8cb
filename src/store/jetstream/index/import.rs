//! Takes in the mailboxes and mail of a file, each once however often it is sent. No limit refuses them.

use super::record::{Imported, Source};
use super::state::Failures;
use super::{Effect, Index};
use crate::store::message::SET_ASIDE;

impl Index {
    pub(super) fn import(&mut self, source: Source, item: &Imported) {
        let mut progress = self.state.imports.get(&source.id).copied().unwrap_or_default();
        // An owner's late `kd` for the hub that had this file must not match a new message.
        self.state.last_seq = self.state.last_seq.max(source.end - 1);
        match item {
            Imported::Message { seq, part, .. } if (*seq, *part) <= progress.last_message => {}
            Imported::Message { seq, part, message, is_shared, is_recent, copies } => {
                progress.last_message = (*seq, *part);
                self.state.last_seq += 1;
                let seq = self.state.last_seq;
                for (name, attempts) in copies {
                    let Ok(id) = self.id_of(name) else {
                        progress.left_out += 1;
                        continue;
                    };
                    let fingerprint = self.fingerprint(name, message.id);
                    if *is_recent && self.ids.contains(fingerprint) {
                        // Its sender was in doubt, and has sent it to the cluster meanwhile.
                        continue;
                    } else if *is_recent {
                        self.remember(fingerprint, message.sender_tag);
                    }
                    self.add_copy(id, message, *is_shared);
                    progress.messages += 1;
                    let (state, count) = (&mut self.state, attempts.failures.min(SET_ASIDE));
                    state
                        .entries
                        .entry((id, seq))
                        .and_modify(|held| held.tries = attempts.tries.try_into().unwrap_or(u32::MAX));
                    state
                        .failures
                        .extend((count > 0).then_some(((id, seq), Failures { count, retry_at: 0 })));
                    state
                        .mailboxes
                        .entry(id)
                        .and_modify(|mailbox| mailbox.set_aside += i64::from(count == SET_ASIDE));
                }
            }
            _ if progress.has_all_mailboxes => {}
            Imported::Mailbox { name, card, roles } => {
                if self.id_of(name).is_err() {
                    self.create(name, card.as_deref(), roles);
                    progress.mailboxes += 1;
                }
            }
            Imported::Member { owner, group } => {
                if self.join(*owner, group, None).is_ok() {
                    self.effects.push(Effect::UncheckedMember(*owner));
                }
            }
            Imported::EndOfMailboxes => progress.has_all_mailboxes = true,
        }
        self.state.imports.insert(source.id, progress);
    }
}
