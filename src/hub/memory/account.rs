//! The kinds of memory that the hub counts, and the bound of each. `docs/performance.md` adds them up.

use crate::hub::config::Limits;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Account {
    /// Messages in recipients' queues.
    Queued,
    /// Messages that have no receipt yet.
    Waiting,
    /// Extra room once `Waiting` is full, for one large message to each address.
    WaitingReserve,
    /// Large frames that are still arriving. The frame pool keeps this count.
    Frames,
    /// Messages that await a response, each with room for a small one.
    Requests,
    /// Groups, memberships, watches, endpoints and cards.
    Subscriptions,
    /// Requests that have been read and not yet handled.
    ReadBuffers,
    /// Bytes that a stream has accepted and not yet flushed.
    WriteBuffers,
    /// The hub's own answers to commands, while their clients have not read them.
    Responses,
    /// Bytes on their way to other hubs.
    Links,
    /// Kept messages, and other requests about mail, that the store has not answered.
    Mail,
}

impl Account {
    pub(crate) const ALL: [Self; 11] = [
        Self::Queued,
        Self::Waiting,
        Self::WaitingReserve,
        Self::Frames,
        Self::Requests,
        Self::Subscriptions,
        Self::ReadBuffers,
        Self::WriteBuffers,
        Self::Responses,
        Self::Links,
        Self::Mail,
    ];

    /// Its label in the metrics.
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Queued => "queued",
            Self::Waiting => "waiting",
            Self::WaitingReserve => "waiting_reserve",
            Self::Frames => "frames",
            Self::Requests => "requests",
            Self::Subscriptions => "subscriptions",
            Self::ReadBuffers => "read_buffers",
            Self::WriteBuffers => "write_buffers",
            Self::Responses => "responses",
            Self::Links => "links",
            Self::Mail => "mail",
        }
    }

    /// The most that one connection can hold when the account is at its bound.
    #[cfg(any(test, fuzzing))]
    pub(crate) fn allowance(self) -> usize {
        let kibibytes = match self {
            Self::Queued => 18,
            Self::Waiting => 50,
            Self::WaitingReserve | Self::Frames | Self::Links => 0,
            Self::Requests => 32,
            Self::Subscriptions => 10,
            Self::ReadBuffers => 24,
            Self::WriteBuffers => 26,
            Self::Responses => 24,
            Self::Mail => 32,
        };
        kibibytes << 10
    }

    /// What all clients together may hold, beyond each connection's allowance.
    #[inline]
    pub(crate) fn bound(self, limits: &Limits) -> usize {
        let (total, frame) = (limits.total_queue, limits.frame().size);
        let frames = (total / 4).max(frame.saturating_mul(2));
        match self {
            Self::Queued => total,
            // Every frame in the pool may turn out to be a message that has to wait.
            Self::Waiting => (frames / 4).saturating_mul(7),
            Self::WaitingReserve => (frames / 4).max(frame),
            Self::Frames => frames,
            Self::Requests => total / 4,
            Self::Subscriptions => (total / 4).max(16 << 20),
            Self::ReadBuffers => total / 16,
            Self::WriteBuffers | Self::Responses => (total / 8).max(1 << 20),
            Self::Links => (total / 4).max(32 << 20),
            Self::Mail => (total / 8).max(frame.saturating_mul(4)),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_default_bounds_add_up_to_the_sum_in_the_manual() {
        let sum: usize = Account::ALL.iter().map(|account| account.bound(&Limits::default())).sum();
        let each: usize = Account::ALL.iter().map(|account| account.allowance()).sum();
        let row = format!("| **Sum** | | **{} MiB** | **{} KiB** |", sum >> 20, each >> 10);
        assert!(include_str!("../../../docs/performance.md").contains(&row), "{row}");
    }
}
