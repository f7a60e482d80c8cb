//! The index under seeded logs. `tests/jetstream` has it in running hubs.

use std::time::Duration;

use super::record::{
    self, Cleaned, Imported, Logged, Mark, Name, NewMessage, Notify, Op, Record, Roles, Source,
};
use super::state::State;
use super::{Applied, Effect, Index};
use crate::protocol::KeyId;
use crate::store::message::{Attempts, COPY_COST};
use crate::store::settings::Settings;

/// SplitMix64. The seeded log must be the same with every release of every crate.
struct Random(u64);

impl Random {
    fn below(&mut self, end: u64) -> u64 {
        self.0 = self.0.wrapping_add(0x9e37_79b9_7f4a_7c15);
        let mixed = (self.0 ^ self.0 >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
        let mixed = (mixed ^ mixed >> 27).wrapping_mul(0x94d0_49bb_1331_11eb);
        (mixed ^ mixed >> 31) % end
    }

    fn is_one_in(&mut self, count: u64) -> bool {
        self.below(count) == 0
    }

    fn name(&mut self) -> Name {
        Name::new(KeyId::from_hash([self.below(8) as u8; 32]), if self.is_one_in(4) { "other" } else { "" })
    }

    fn message(&mut self, slot: u16) -> NewMessage {
        NewMessage {
            slot,
            sender_tag: 2 + self.below(3) as i64,
            id: self.below(200).to_be_bytes(),
            after: self.is_one_in(8).then(|| self.below(200).to_be_bytes()),
            cost: 256 + self.below(2000) as i32,
            keep: 1000 << self.below(8),
            notify: self.is_one_in(4).then(|| Box::new(Notify { mailbox: self.name(), id: [7; 16] })),
        }
    }

    fn op(&mut self, state: &State, slot: u16) -> Op {
        let mailbox = state.last_mailbox - self.below(14) as i64;
        let seqs =
            Vec::from_iter(state.entries_of(mailbox, 0).map(|(seq, _)| seq).filter(|_| self.is_one_in(3)));
        let (name, client, seq) = (self.name(), self.below(5), seqs.first().copied().unwrap_or(0));
        let (owner, group) = (name.owner, ["a", "b"][self.below(2) as usize].into());
        match self.below(64) {
            0..20 => Op::Keep {
                mailbox,
                role_changes: state.mailboxes.get(&mailbox).map_or(0, |found| found.role_changes),
                is_sealed: self.is_one_in(2),
                message: self.message(slot),
            },
            20..24 => Op::KeepForGroup {
                group,
                endpoint: name.endpoint,
                sender: Some(owner),
                message: self.message(slot),
            },
            24..28 => Op::Open {
                name,
                card: self.is_one_in(2).then(|| vec![client as u8; 40]),
                roles: Roles::default(),
                forbidden: Vec::new(),
                client,
            },
            28..36 => Op::Close { mailbox, client },
            36 => Op::Attach { mailbox, client, opened: self.below(1000) },
            37 => Op::SetRoles {
                name,
                as_of: self.below(2000),
                forbidden: Vec::new(),
                roles: Roles { brought: Some("door".into()), has_token: true },
            },
            38..40 => Op::Tried { mailbox, seqs },
            40..44 => Op::Done { mailbox, seqs },
            44..50 => {
                Op::Fail { mailbox, seq, client, revision: 1, sender_tag: None, for_good: self.is_one_in(4) }
            }
            50..53 => Op::Join { owner, group, most: 2, as_of: 0 },
            53 => Op::Leave { owner, group, is_expelled: false },
            54 => Op::Purge(name),
            55 => Op::Retry(name),
            56 => Op::Delete { name, by_owner: true },
            57 => {
                Op::Damaged { mailbox, seq, position: state.space.used.keys().next().copied().unwrap_or(0) }
            }
            58 => {
                let others = state.space.unused.keys().copied().filter(|_| self.is_one_in(2)).collect();
                Op::Cleaned(Cleaned { snapshot: Default::default(), bare_below: 0, all_below: 0, others })
            }
            59..62 => {
                let copies =
                    vec![(name.clone(), Attempts { tries: 1, failures: self.below(11) as i64, retry_at: 0 })];
                let item = match self.below(4) {
                    0 => Imported::Mailbox { name, card: None, roles: Roles::default() },
                    1 => Imported::Member { owner, group },
                    _ => {
                        let (seq, message) = (self.below(state.mark.position + 1) as i64, self.message(slot));
                        Imported::Message {
                            seq,
                            part: 0,
                            message,
                            is_shared: self.is_one_in(2),
                            is_recent: true,
                            copies,
                        }
                    }
                };
                Op::Import { source: Source { id: 1, end: 500 }, item: Box::new(item) }
            }
            62 if self.is_one_in(8) => Op::Stop,
            _ => Op::Nothing,
        }
    }

    /// The next record of one of three hubs. Now and then it is out of turn, or begins a session.
    fn record(&mut self, state: &State) -> Logged {
        let hub = 1 + self.below(9).isqrt() as u16;
        let known = state.sessions.get(&hub).map(|session| (session.id, session.applied));
        let (session, number, mut ops) = match known {
            Some((session, applied)) if self.is_one_in(20) => {
                (session, applied + self.below(2) * 2, Vec::new())
            }
            Some((session, applied)) if !self.is_one_in(50) => (session, applied + 1, Vec::new()),
            _ => (
                state.mark.position + 1,
                1,
                vec![Op::Start { secret: [hub as u8; 16] }, Op::Configure(settings())],
            ),
        };
        let is_continued = self.is_one_in(10);
        match state.space.bodies.keys().nth(self.below(100) as usize) {
            _ if is_continued => {}
            Some(&body) if self.is_one_in(4) => ops.push(Op::Moved { body }),
            _ => ops.extend((0..self.below(8) as u16).map(|slot| self.op(state, slot))),
        }
        let step = if self.is_one_in(100) { 30_000 } else { self.below(1500) };
        let mark = Mark {
            position: state.mark.position + 1,
            nanoseconds: state.mark.nanoseconds + step * 1_000_000,
        };
        let record = Record { hub, session, number, needs: 0, is_continued, ops };
        Logged { mark, size: 100 + self.below(5000), has_body: true, record: Some(record) }
    }
}

fn settings() -> Settings {
    let [keep, repeat_window, abandoned_after] = [60, 30, 40].map(Duration::from_secs);
    Settings { size: 12_000, total_size: 50_000, mailboxes: 12, keep, repeat_window, abandoned_after }
}

/// Every count and list is what the entries add up to.
fn check(state: &State) {
    let mut messages = std::collections::BTreeMap::<i64, (i64, u32)>::new();
    for (&(_, seq), held) in &state.entries {
        let (bytes, copies) = messages.entry(seq).or_insert((held.cost.into(), 0));
        (*bytes, *copies) = (*bytes + i64::from(held.is_shared) * COPY_COST, *copies + 1);
    }
    assert_eq!(state.bytes, messages.values().map(|(bytes, _)| bytes).sum::<i64>());
    for (&(id, seq), held) in &state.entries {
        assert!(state.mailboxes[&id].next_sweep.is_some_and(|time| state.sweeps.contains(&(time, id))));
        let body = state.space.bodies.get(&held.body);
        assert!(body.map_or(state.notices.contains_key(&seq), |body| {
            body.slots.contains(&(held.slot, messages[&seq].1))
        }));
    }
    let slots: usize = state.space.bodies.values().map(|body| body.slots.len()).sum();
    assert_eq!(slots + state.notices.len(), messages.len());
    let parts = state.space.bodies.values().flat_map(|body| &body.parts);
    let parts = parts.chain(state.sessions.values().flat_map(|session| &session.parts));
    let mut parts = Vec::from_iter(parts.map(|part| &part.position));
    parts.sort();
    assert_eq!(parts, Vec::from_iter(state.space.used.keys()));
    for (&id, mailbox) in &state.mailboxes {
        let costs = Vec::from_iter(state.entries_of(id, 0).map(|(_, held)| i64::from(held.cost)));
        let set_aside =
            state.failures.iter().filter(|((own, _), failures)| *own == id && failures.count >= 10).count();
        let of_senders = state.bytes_of_senders.range((id, 0)..(id + 1, 0)).map(|(_, bytes)| bytes).sum();
        assert_eq!(
            (mailbox.messages, mailbox.bytes, mailbox.set_aside),
            (costs.len() as i64, costs.iter().sum(), set_aside as i64)
        );
        assert_eq!(
            (mailbox.bytes, mailbox.holders.is_empty()),
            (of_senders, state.away.contains(&(mailbox.last_seen, id)))
        );
    }
    for (&key, owner) in &state.owners {
        assert_eq!(owner.bytes, state.mailboxes_of(key).map(|(_, mailbox)| mailbox.bytes).sum::<i64>());
        assert!(owner.groups.iter().all(|group| state.groups[group].contains(&key)));
    }
    assert_eq!(state.memberships, state.groups.values().map(|members| members.len()).sum::<usize>());
    assert!(state.failures.keys().chain(state.notify.keys()).all(|entry| state.entries.contains_key(entry)));
    let totals = state.totals;
    assert_eq!(totals.accepted - totals.done - totals.expired - totals.purged, state.entries.len() as u64);
}

/// Applies a seeded log to one index, and to another that often starts again from its snapshot.
/// Gives the checksum of all the records and states.
fn run(seed: u64) -> u32 {
    let (mut random, mut checksum) = (Random(seed), crc32fast::Hasher::new());
    let [mut running, mut restarted] = [(); 2].map(|()| Index::new(State::default()));
    for step in 0..2000 {
        let logged = random.record(&running.state);
        let bytes = record::encode(logged.record.as_ref().unwrap());
        running.apply(&logged, |_, _| {});
        restarted.apply(&Logged { record: record::decode(&bytes).unwrap(), ..logged }, |_, _| {});
        check(&running.state);
        let snapshot = record::encode(&restarted.state);
        assert!(snapshot == record::encode(&running.state));
        if step % 100 == 0 {
            restarted = Index::new(record::decode(&snapshot).unwrap().unwrap());
        }
        [bytes, snapshot].iter().for_each(|bytes| checksum.update(bytes));
    }
    let totals = running.state.totals;
    assert!(
        [totals.done, totals.expired, totals.purged, totals.set_aside, totals.notices_dropped]
            .iter()
            .all(|&count| count > 0)
    );
    checksum.finalize()
}

#[test]
fn the_counts_hold_and_a_hub_that_starts_from_a_snapshot_agrees_with_one_that_has_run() {
    for seed in 1..4 {
        run(seed);
    }
}

/// Hubs of two releases share a log during an upgrade. If this fails, the change needs a new `FORMAT`.
#[test]
fn format_1_gives_the_states_that_it_always_has() {
    assert_eq!(run(0), 3_267_600_097);
}

#[test]
fn a_record_counts_once_and_only_after_the_one_before_and_never_after_a_later_session() {
    let (mut index, mut position) = (Index::new(State::default()), 0);
    let mut counts = |session, number| {
        position += 1;
        let record =
            Record { hub: 1, session, number, needs: 0, is_continued: false, ops: vec![Op::Nothing] };
        let (mark, mut counted) = (Mark { position, nanoseconds: 0 }, false);
        let logged = Logged { mark, size: 1, has_body: false, record: Some(record) };
        index.apply(&logged, |_, outcome| counted = matches!(outcome, Ok(Applied::Done(0))));
        counted
    };
    let records = [(5, 2), (5, 1), (5, 1), (5, 3), (5, 2), (6, 2), (6, 1), (5, 3), (5, 1), (6, 2)];
    let counted = Vec::from_iter(records.into_iter().filter(|&(session, number)| counts(session, number)));
    assert_eq!(counted, [(5, 1), (5, 2), (6, 1), (6, 2)]);
}

#[test]
fn a_message_that_was_judged_by_roles_which_the_owner_no_longer_has_is_refused() {
    let (mut random, mut index, mut outcomes) = (Random(1), Index::new(State::default()), Vec::new());
    let (name, roles) = (random.name(), Roles { brought: Some("door".into()), has_token: true });
    let open = |roles| Op::Open { name: name.clone(), card: None, roles, forbidden: Vec::new(), client: 1 };
    let message = NewMessage { after: None, ..random.message(0) };
    let keep =
        |role_changes| Op::Keep { mailbox: 1, role_changes, is_sealed: false, message: message.clone() };
    let ops = vec![open(roles), open(Roles::default()), keep(0), keep(1)];
    let record = Record { hub: 1, session: 1, number: 1, needs: 0, is_continued: false, ops };
    let logged =
        Logged { mark: Mark { position: 1, nanoseconds: 0 }, size: 1, has_body: true, record: Some(record) };
    index.apply(&logged, |_, outcome| outcomes.push(outcome.is_ok()));
    assert_eq!(outcomes, [true, true, false, true]);
}

#[test]
fn a_key_is_expelled_with_new_roles_only_if_those_are_recorded() {
    let (name, mut index, mut position) = (Random(1).name(), Index::new(State::default()), 0);
    let mut is_member_after = |op| {
        position += 1;
        let record =
            Record { hub: 1, session: 1, number: position, needs: 0, is_continued: false, ops: vec![op] };
        let mark = Mark { position, nanoseconds: 0 };
        index.apply(&Logged { mark, size: 1, has_body: false, record: Some(record) }, |_, _| {});
        index.state.groups.contains_key("news")
    };
    let open = |name, forbidden| Op::Open { name, card: None, roles: Roles::default(), forbidden, client: 1 };
    let set_roles = |as_of| Op::SetRoles {
        name: name.clone(),
        roles: Roles::default(),
        forbidden: vec!["news".into()],
        as_of,
    };
    let join = || Op::Join { owner: name.owner, group: "news".into(), most: 1, as_of: 0 };
    let at = |number: u8| Name { endpoint: format!("spare{number}").into(), ..name.clone() };
    is_member_after(open(name.clone(), Vec::new()));
    assert!(is_member_after(join()) && is_member_after(set_roles(0)) && !is_member_after(set_roles(1)));
    assert!(is_member_after(join()) && !is_member_after(open(name.clone(), vec!["news".into()])));
    assert!(is_member_after(join()) && (1..64).all(|number| is_member_after(open(at(number), Vec::new()))));
    assert!(is_member_after(open(at(64), vec!["news".into()])), "a key has 64 mailboxes at most");
}

#[test]
fn a_member_is_checked_again_if_its_roles_change_and_if_it_joins_on_the_strength_of_earlier_ones() {
    let (name, mut index, mut position) = (Random(1).name(), Index::new(State::default()), 0);
    let mut is_checked_after = |op| {
        position += 1;
        let record =
            Record { hub: 1, session: 1, number: position, needs: 0, is_continued: false, ops: vec![op] };
        let mark = Mark { position, nanoseconds: 0 };
        index.apply(&Logged { mark, size: 1, has_body: false, record: Some(record) }, |_, _| {});
        index.effects.drain(..).any(|effect| matches!(effect, Effect::UncheckedMember(_)))
    };
    let door = || Roles { brought: Some("door".into()), has_token: true };
    let open = |name, roles| Op::Open { name, card: None, roles, forbidden: Vec::new(), client: 1 };
    let join = |group: &str, as_of| Op::Join { owner: name.owner, group: group.into(), most: 9, as_of };
    assert!(!is_checked_after(open(name.clone(), door())) && !is_checked_after(join("a", 1)));
    assert!(!is_checked_after(open(name.clone(), door())));
    assert!(is_checked_after(open(name.clone(), Roles::default())));
    assert!(is_checked_after(join("b", 3)) && !is_checked_after(join("c", 4)));
    assert!(is_checked_after(Op::SetRoles {
        name: name.clone(),
        roles: door(),
        forbidden: Vec::new(),
        as_of: 6
    }));
    assert!(is_checked_after(open(Name { endpoint: "spare".into(), ..name.clone() }, door())));
}
