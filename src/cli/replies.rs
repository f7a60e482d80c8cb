//! Bounds the replies of `bhclient serve` that wait because their callers do not read.

use std::collections::HashMap;
use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::watch;

use crate::ClientId;

/// What each reply is counted as beside its bytes.
const OVERHEAD: usize = 2 << 10;

pub(super) struct WaitingReplies {
    most: usize,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    bytes: usize,
    /// Dropping a caller's sender tells all its replies to give up.
    callers: HashMap<ClientId, (usize, watch::Sender<()>)>,
}

/// One waiting reply's part of the bound, which is free again when this is dropped.
pub(super) struct Reservation {
    replies: Arc<WaitingReplies>,
    caller: ClientId,
    bytes: usize,
    kept: watch::Receiver<()>,
}

impl WaitingReplies {
    pub(super) fn new(most: usize) -> Arc<Self> {
        Arc::new(Self { most, state: Mutex::default() })
    }

    /// Counts a reply. Past the bound, the caller with the most waiting loses all its places.
    pub(super) fn add(self: &Arc<Self>, caller: ClientId, bytes: usize) -> Reservation {
        let (mut state, bytes) = (self.state.lock(), bytes + OVERHEAD);
        state.bytes += bytes;
        let (held, keeping) = state.callers.entry(caller).or_default();
        *held += bytes;
        let kept = keeping.subscribe();
        while state.bytes > self.most
            && let Some((&largest, &(held, _))) = state.callers.iter().max_by_key(|(_, (held, _))| *held)
        {
            state.callers.remove(&largest);
            state.bytes -= held;
        }
        Reservation { replies: self.clone(), caller, bytes, kept }
    }
}

impl Reservation {
    /// Returns if the reply must give up its place.
    pub(super) async fn lost(&mut self) {
        let _nothing_is_ever_sent = self.kept.changed().await;
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        let mut state = self.replies.state.lock();
        if self.kept.has_changed().is_ok() {
            state.bytes -= self.bytes;
            match state.callers.get_mut(&self.caller) {
                Some((held, _)) if *held > self.bytes => *held -= self.bytes,
                _ => drop(state.callers.remove(&self.caller)),
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn past_the_bound_only_the_caller_with_the_most_loses_its_places() {
        let (replies, [hoarder, other]) = (WaitingReplies::new(3 << 20), [1, 2].map(ClientId::new));
        let places = [hoarder, hoarder, other].map(|caller| replies.add(caller, 1 << 20));
        assert_eq!(
            places.each_ref().map(|reservation| reservation.kept.has_changed().is_ok()),
            [false, false, true]
        );
        let again = replies.add(hoarder, 0);
        drop((places, again));
        assert!(replies.state.lock().bytes == 0 && replies.state.lock().callers.is_empty());
    }
}
