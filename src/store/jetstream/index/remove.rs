//! The ends of a message: done, failed, set aside, expired and purged.

use super::state::{Failures, State};
use super::{Effect, Index};
use crate::protocol::mail::MailIndication;
use crate::store::log_line::{ABANDONED, LogLine};
use crate::store::message::{MailboxId, SET_ASIDE};
use crate::store::readers::Change;
use crate::store::rules::{self, ENTRIES_PER_MILLISECOND};
use crate::store::time::millis;

/// After each record, about this many entries are looked at for what is due.
const WORK_PER_RECORD: i64 = 16_384;

/// The least work that one mailbox counts as.
const WORK_PER_MAILBOX: i64 = 8;

/// The fewest milliseconds between two sweeps of one mailbox.
const SWEEP_INTERVAL: i64 = 1000;

impl Index {
    pub(super) fn count_tries(&mut self, id: MailboxId, seqs: &[i64]) {
        self.state.totals.delivered += seqs.len() as u64;
        for &seq in seqs {
            self.state.entries.entry((id, seq)).and_modify(|held| held.tries = held.tries.saturating_add(1));
        }
    }

    /// A number that the mailbox does not hold is ignored: the message may have expired, or be done already.
    pub(super) fn mark_done(&mut self, id: MailboxId, seqs: &[i64]) {
        for &seq in seqs {
            self.state.totals.done += u64::from(self.remove(id, seq));
        }
    }

    /// Gives the tag of the message's sender, unless the message is gone.
    pub(super) fn mark_failed(&mut self, id: MailboxId, seq: i64, for_good: bool) -> Option<i64> {
        let sender_tag = self.state.entries.get(&(id, seq))?.sender_tag;
        let count = self.failures(id, seq) + 1;
        if count <= SET_ASIDE {
            self.state.totals.failed += 1;
            match rules::pause_after(count, for_good) {
                Ok(pause) => drop(
                    self.state
                        .failures
                        .insert((id, seq), Failures { count, retry_at: self.state.clock.now + pause }),
                ),
                Err(why) => self.set_aside(id, seq, sender_tag, why),
            }
        }
        Some(sender_tag)
    }

    fn failures(&self, id: MailboxId, seq: i64) -> i64 {
        self.state.failures.get(&(id, seq)).map_or(0, |failures| failures.count)
    }

    /// Where the body of this entry starts now.
    pub(crate) fn position_of(&self, id: MailboxId, seq: i64) -> Option<u64> {
        self.state
            .space
            .bodies
            .get(&self.state.entries.get(&(id, seq))?.body)?
            .parts
            .first()
            .map(|part| part.position)
    }

    pub(super) fn set_aside_damaged(&mut self, id: MailboxId, seq: i64, position: u64) {
        if self.position_of(id, seq) == Some(position)
            && self.failures(id, seq) < SET_ASIDE
            && let Some(held) = self.state.entries.get(&(id, seq))
        {
            self.set_aside(id, seq, held.sender_tag, "JetStream no longer has it");
        }
    }

    fn set_aside(&mut self, id: MailboxId, seq: i64, sender_tag: i64, why: &str) {
        self.state.failures.insert((id, seq), Failures { count: SET_ASIDE, retry_at: 0 });
        self.state.mailboxes.entry(id).and_modify(|mailbox| mailbox.set_aside += 1);
        self.state.totals.set_aside += 1;
        self.effects.push(Effect::Delivery(id, Change::Settled { sender_tag, seq }));
        self.log(id, |mailbox| LogLine::set_aside(mailbox, seq, why));
        self.notify_sender(id, seq, MailIndication::SET_ASIDE);
    }

    /// Has the messages that are set aside delivered again, and gives how many there were.
    pub(super) fn restore(&mut self, id: MailboxId) -> u64 {
        let set_aside = self
            .state
            .failures
            .extract_if((id, 0)..=(id, i64::MAX), |_, failures| failures.count >= SET_ASIDE);
        let seqs = Vec::from_iter(set_aside.map(|((_, seq), _)| seq));
        self.state.mailboxes.entry(id).and_modify(|mailbox| mailbox.set_aside = 0);
        let count = seqs.len() as u64;
        self.effects.push(Effect::Delivery(id, Change::Restored(seqs)));
        count
    }

    /// Purges the mail that is there now, and gives how many messages that was.
    pub(super) fn remove_all(&mut self, id: MailboxId) -> u64 {
        let seqs = Vec::from_iter(self.state.entries_of(id, 0).map(|(seq, _)| seq));
        self.state.totals.purged += seqs.len() as u64;
        self.remove_and_tell(id, &seqs, MailIndication::PURGED);
        seqs.len() as u64
    }

    /// Forgets old ids, and does some of what else is due: removes expired mail, and deletes abandoned mailboxes.
    pub(super) fn expire(&mut self) {
        let State { recent_ids, clock, settings, .. } = &mut self.state;
        if let Some((_, records)) =
            recent_ids.pop_front_if(|(end, _)| *end + millis(settings.repeat_window) < clock.uptime)
        {
            self.ids.remove(&records);
        }
        let mut work = 0;
        while work < WORK_PER_RECORD
            && let Some((id, is_abandoned)) = self.next_due()
        {
            work += WORK_PER_MAILBOX + self.state.mailboxes.get(&id).map_or(0, |mailbox| mailbox.messages);
            if is_abandoned {
                self.state.away.pop_first();
                self.delete(id, ABANDONED);
            } else {
                self.state.sweeps.pop_first();
                self.sweep(id);
            }
        }
    }

    /// A mailbox that is to be swept, or with `true` to be deleted, after the next record.
    pub(crate) fn next_due(&self) -> Option<(MailboxId, bool)> {
        let State { sweeps, away, clock, settings, .. } = &self.state;
        let abandoned =
            away.first().filter(|(last_seen, _)| clock.uptime - last_seen > millis(settings.abandoned_after));
        let expiring = sweeps.first().filter(|(time, _)| *time <= clock.now);
        expiring.map(|&(_, id)| (id, false)).or(abandoned.map(|&(_, id)| (id, true)))
    }

    fn sweep(&mut self, id: MailboxId) {
        let now = self.state.clock.now;
        self.state.mailboxes.entry(id).and_modify(|mailbox| {
            mailbox.next_sweep = None;
            mailbox.earliest_sweep = now + SWEEP_INTERVAL.max(mailbox.messages / ENTRIES_PER_MILLISECOND);
        });
        let (mut expired, mut soonest) = (Vec::new(), None);
        for (seq, held) in self.state.entries_of(id, 0) {
            if held.expires <= now {
                expired.push(seq);
            } else {
                soonest = Some(held.expires.min(soonest.unwrap_or(i64::MAX)));
            }
        }
        soonest.into_iter().for_each(|soonest| self.sweep_by(id, soonest));
        self.state.totals.expired += expired.len() as u64;
        self.remove_and_tell(id, &expired, MailIndication::EXPIRED);
    }

    /// Has the mailbox swept as soon after this time as it may be.
    pub(super) fn sweep_by(&mut self, id: MailboxId, time: i64) {
        let Some(mailbox) = self.state.mailboxes.get_mut(&id) else { return };
        let time = time.max(mailbox.earliest_sweep);
        if mailbox.next_sweep.is_none_or(|planned| time < planned) {
            mailbox.next_sweep.replace(time).map(|planned| self.state.sweeps.remove(&(planned, id)));
            self.state.sweeps.insert((time, id));
        }
    }

    fn remove_and_tell(&mut self, id: MailboxId, seqs: &[i64], reason: &'static str) {
        for &seq in seqs {
            self.notify_sender(id, seq, reason);
            self.remove(id, seq);
        }
        if !seqs.is_empty() {
            self.log(id, |mailbox| LogLine::removed(mailbox, reason, seqs.len() as u64));
        }
    }

    /// False if the mailbox does not hold it.
    fn remove(&mut self, id: MailboxId, seq: i64) -> bool {
        let state = &mut self.state;
        let Some(held) = state.entries.remove(&(id, seq)) else { return false };
        state.notify.remove(&(id, seq));
        state.notices.remove(&seq);
        if let Some(failures) = state.failures.remove(&(id, seq)) {
            state
                .mailboxes
                .entry(id)
                .and_modify(|mailbox| mailbox.set_aside -= i64::from(failures.count >= SET_ASIDE));
            self.effects.push(Effect::Delivery(id, Change::Settled { sender_tag: held.sender_tag, seq }));
        }
        let is_last = state.space.remove_copy(held.body, held.slot, held.cost, state.mark.position);
        self.count(id, &held, is_last, -1);
        true
    }

    fn notify_sender(&mut self, id: MailboxId, seq: i64, reason: &str) {
        if let Some(notify) = self.state.notify.get(&(id, seq)).cloned()
            && let Some(recipient) = self.state.mailboxes.get(&id).map(|mailbox| mailbox.name.address())
        {
            self.notify(notify, reason, &recipient);
        }
    }
}
