//! Decides when to take a snapshot, delete records and rewrite sparse bodies. The live hub with the lowest number
//! does it.

use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::{BoxFuture, try_join_all};
use tokio::time::Instant;

use super::writer::Writer;
use crate::store::jetstream::body;
use crate::store::jetstream::index::record::{self, Cleaned, Op, SnapshotInfo};
use crate::store::jetstream::index::state::State;
use crate::store::jetstream::net::api::{Api, Error};
use crate::store::jetstream::net::cleanup::{self, Plan};
use crate::store::jetstream::net::streams::LogInfo;

/// The time between two looks at what is to be done, and after a failure.
const INTERVAL: Duration = Duration::from_millis(200);
const AFTER_FAILURE: Duration = Duration::from_secs(2);

/// A snapshot is taken once the log has grown by this many bytes, and by twice the size of the last snapshot.
const LEAST_GROWTH: u64 = 4 << 20;

/// It is also taken when mail that is done has waited for this many milliseconds to be deleted, and one more for each
/// KiB of the last snapshot.
const LONGEST_WAIT: i64 = 60_000;

/// In milliseconds since its last record.
const SEEMS_HUNG_AFTER: i64 = 2000;

/// The most records that are deleted one by one, and the most bodies and bytes that are rewritten, in one go.
const MOST_DELETED: usize = 1024;
const MOST_REWRITTEN: usize = 128;
const MOST_REWRITTEN_BYTES: u64 = 2 << 20;

pub(super) struct Upkeep {
    /// `None` while a task is running.
    next: Option<Instant>,
    /// The session and record that have the last task's operations.
    last_record: (u64, u64),
    /// The position of the last snapshot that this hub has begun to store.
    snapshot: u64,
    /// A reload asks for a snapshot at this position or later, so that the operator can mend a log that has lost a record.
    pub(super) wanted_at: Option<u64>,
    /// The search for sparse bodies goes on from this one.
    next_body: u64,
    has_thinned: bool,
    has_failed: bool,
}

pub(super) type Task = BoxFuture<'static, Result<Done, Error>>;

/// What a task has done.
pub(super) enum Done {
    Cleaned(Cleaned),
    /// Bodies, each with only the messages that are still wanted.
    Thinned(Vec<(u64, Vec<u8>)>),
}

impl Upkeep {
    pub(super) fn new() -> Self {
        Self {
            next: Some(Instant::now()),
            last_record: (0, 0),
            snapshot: 0,
            wanted_at: None,
            next_body: 0,
            has_thinned: false,
            has_failed: false,
        }
    }

    /// Gives a task if one is due. Its result goes to [`Self::finish`]. `is_full` if JetStream takes no more records.
    pub(super) fn next_task<W>(
        &mut self,
        state: &State,
        writer: &Writer<W>,
        (api, log): (&Api, &LogInfo),
        is_full: bool,
        now: Instant,
    ) -> Option<Task> {
        if self.next.is_none_or(|next| now < next)
            || ((writer.session, writer.applied) < self.last_record && !is_full)
        {
            return None;
        }
        // The two kinds take turns, since on a busy cluster there is always something to delete.
        let must_clean = std::mem::take(&mut self.has_thinned) || is_full;
        let task = if must_clean { None } else { self.thin_bodies(state, api.clone(), log.max_bytes) };
        self.has_thinned = task.is_some();
        let task = task.or_else(|| {
            let (plan, api) = (self.plan(state, log.max_bytes, is_full)?, api.clone());
            Some(async move { cleanup::carry_out(&api, plan).await.map(Done::Cleaned) }.boxed())
        });
        self.next = task.is_none().then_some(now + INTERVAL);
        task
    }

    /// `None` if nothing can be deleted.
    fn plan(&mut self, state: &State, max_bytes: u64, is_full: bool) -> Option<Plan> {
        let State { space, mark, clock, .. } = state;
        let (last, position) = (space.snapshot, mark.position);
        let is_due = is_full
            || self.wanted_at.is_some()
            || space.written.all - last.written.all > LEAST_GROWTH.max(2 * last.len).min(max_bytes / 16)
            || (space.unused.last_key_value().is_some_and(|(&unused, _)| unused >= last.position)
                && clock.uptime - last.uptime > LONGEST_WAIT + (last.len >> 10) as i64);
        let snapshot = (is_due && position > self.snapshot).then(|| {
            let bytes = record::encode(state);
            self.snapshot = position;
            (
                SnapshotInfo {
                    position,
                    uptime: clock.uptime,
                    len: bytes.len() as u64,
                    written: space.written,
                },
                bytes.into(),
            )
        });
        // When room is short, a hub that seems to hang is not waited for. It can start again from the snapshot.
        let is_short = space.stored() > max_bytes / 2;
        let waited_for = state
            .live_sessions()
            .filter(|(_, session)| !is_short || clock.uptime < session.heard + SEEMS_HUNG_AFTER);
        let needed_from = waited_for.map(|(_, session)| session.needs).fold(position, u64::min);
        let (below, first_used) =
            (needed_from.min(last.position), space.used.keys().next().map_or(position, |&first| first));
        if snapshot.is_none()
            && !is_full
            && below <= space.bare_below
            && space.unused.range(..below).next().is_none()
        {
            return None;
        }
        let unused =
            space.unused.range(first_used..).map(|(&position, _)| position).take(MOST_DELETED).collect();
        Some(Plan { mark: *mark, snapshot, needed_from, first_used, unused, bare_below: space.bare_below })
    }

    /// Reads some sparse bodies, if together they waste much, to write them again.
    fn thin_bodies(&mut self, State { space, bytes, .. }: &State, api: Api, max_bytes: u64) -> Option<Task> {
        if space.used_bytes <= *bytes as u64 * 3 / 2 + (max_bytes / 16).min(16 << 20) {
            return None;
        }
        let bodies = space.bodies.range(self.next_body..).chain(space.bodies.range(..self.next_body));
        let (mut chosen, mut size) = (Vec::new(), 0);
        for (&id, body) in bodies.filter(|(_, body)| space.is_sparse(body)).take(MOST_REWRITTEN) {
            chosen.push((id, body.parts.clone(), Vec::from_iter(body.slots.iter().map(|(slot, _)| *slot))));
            (self.next_body, size) = (id + 1, size + space.size_of(body));
            if size > MOST_REWRITTEN_BYTES {
                break;
            }
        }
        if chosen.is_empty() {
            return None;
        }
        let reads = chosen.into_iter().map(move |(id, parts, slots)| {
            let api = api.clone();
            async move {
                let whole = api.read_body(&parts).await?;
                Ok(whole
                    .map(|whole| (id, body::with_only(&whole, &slots)))
                    .filter(|(_, body)| !body.is_empty()))
            }
        });
        Some(
            try_join_all(reads)
                .map(|bodies| Ok(Done::Thinned(bodies?.into_iter().flatten().collect())))
                .boxed(),
        )
    }

    pub(super) fn finish<W>(&mut self, result: Result<Done, Error>, writer: &mut Writer<W>, now: Instant) {
        let had_failed = std::mem::replace(&mut self.has_failed, result.is_err());
        let pause = match result {
            Ok(Done::Cleaned(cleaned)) => {
                let has_more = cleaned.others.len() == MOST_DELETED;
                self.wanted_at.take_if(|wanted| cleaned.snapshot.position >= *wanted);
                self.last_record = (writer.session, writer.push(Op::Cleaned(cleaned), None));
                if has_more { Duration::ZERO } else { INTERVAL }
            }
            Ok(Done::Thinned(bodies)) if bodies.is_empty() => AFTER_FAILURE,
            Ok(Done::Thinned(bodies)) => {
                for (id, body) in bodies {
                    self.last_record = (writer.session, writer.push_whole_body(body, Op::Moved { body: id }));
                }
                Duration::ZERO
            }
            Err(error) => {
                // One failure is usual when JetStream elects a leader.
                if had_failed && writer.applied > 0 {
                    tracing::warn!("cannot delete the mail that is done from JetStream: {}", error.text);
                }
                // The next task takes the snapshot again.
                self.snapshot = 0;
                AFTER_FAILURE
            }
        };
        self.next = Some(now + pause);
    }
}
