//! A reliable, ordered stream to one other hub, over packets that may be lost, repeated or late.
//! No I/O happens here, and time is an argument.
//!
//! Packets are numbered and kept until they are acknowledged, and all of those are sent again when
//! acknowledgements stop (go-back-N). Each end has a random token, and a stream is a pair of them:
//! when either end starts afresh, the other sees a new token and does so too.

use std::collections::VecDeque;
use std::time::Duration;

use bytes::Bytes;
use tokio::time::Instant;

use super::announcement::VERSION;
use super::congestion::Congestion;

/// The version, and four numbers of eight bytes: the sender's token, the recipient's, the packet's
/// own number, and that of the next one that the sender awaits.
pub(crate) const HEADER: usize = 33;

/// The most packets that are unacknowledged. Their bytes are limited by [`Congestion`].
const MOST_PACKETS: usize = 256;

/// A stream that has had nothing to send for this long starts slowly again.
const IDLE: Duration = Duration::from_secs(1);

const HEARTBEAT: Duration = Duration::from_millis(400);
const GREET_EVERY: Duration = Duration::from_millis(100);

#[derive(Debug, PartialEq)]
pub(crate) enum Received<'a> {
    Nothing,
    /// The next bytes, which may be none.
    Data(&'a [u8]),
    /// The other end has started afresh, and so must this one.
    Reset,
}

pub(crate) struct Stream {
    token: u64,
    /// The other end's token, once it has shown that it knows ours.
    other_token: Option<u64>,
    /// The other end's token, before it has echoed ours. Our next packet echoes it.
    unconfirmed_token: u64,
    next_expected: u64,
    owes_ack: bool,
    /// The data of the packets from number `first_unacked` on, and when each was queued. The first `sent` of
    /// them have been sent.
    unacked: VecDeque<(Bytes, Instant)>,
    unacked_bytes: usize,
    first_unacked: u64,
    sent: usize,
    /// How many packets may be sent and unacknowledged. It starts again from 1 after a timeout, so that
    /// retransmissions do not overload a slow path.
    window: usize,
    congestion: Congestion,
    last_queued: Instant,
    last_sent: Instant,
    last_heard: Instant,
    /// When the oldest unacknowledged packet became the oldest, and when it was last sent.
    oldest_unacked: Option<(Instant, Instant)>,
}

impl Stream {
    pub(crate) fn new(token: u64, now: Instant) -> Self {
        Self {
            token: token.max(1),
            other_token: None,
            unconfirmed_token: 0,
            next_expected: 0,
            owes_ack: true,
            unacked: VecDeque::new(),
            unacked_bytes: 0,
            congestion: Congestion::new(),
            last_queued: now,
            first_unacked: 0,
            sent: 0,
            window: MOST_PACKETS,
            last_sent: now,
            last_heard: now,
            oldest_unacked: None,
        }
    }

    /// For how long the other end has said nothing, or has taken nothing of what waits for it.
    pub(crate) fn silence(&self, now: Instant) -> Duration {
        now - self.oldest_unacked.map_or(self.last_heard, |(since, _)| since.min(self.last_heard))
    }

    /// How many bytes the next packet may have. It is a part of the window, so that acknowledgements keep coming.
    pub(crate) fn room(&mut self, now: Instant) -> usize {
        if self.unacked.is_empty() && now >= self.last_queued + IDLE {
            self.congestion.restart();
        }
        let window = self.congestion.window();
        let has_room =
            self.other_token.is_some() && self.unacked.len() < MOST_PACKETS && self.unacked_bytes < window;
        if has_room { window / 4 } else { 0 }
    }

    pub(crate) fn queue(&mut self, data: Bytes, now: Instant) {
        (self.unacked_bytes, self.last_queued) = (self.unacked_bytes + data.len(), now);
        self.unacked.push_back((data, now));
        self.oldest_unacked.get_or_insert((now, now));
    }

    pub(crate) fn receive<'a>(&mut self, packet: &'a [u8], now: Instant) -> Received<'a> {
        let Some(([VERSION, header @ ..], data)) = packet.split_first_chunk::<HEADER>() else {
            return Received::Nothing;
        };
        let [from, to, number, ack] =
            std::array::from_fn(|field| u64::from_be_bytes(header.as_chunks().0[field]));
        match self.other_token {
            Some(other_token) if from != other_token => {
                return if to == 0 || to == self.token { Received::Reset } else { Received::Nothing };
            }
            None if to == 0 => (self.unconfirmed_token, self.owes_ack) = (from, true),
            None if to == self.token => (self.other_token, self.owes_ack) = (Some(from), true),
            _ => {}
        }
        if to != self.token {
            return Received::Nothing;
        }

        self.last_heard = now;
        if let Some(taken @ 1..) = ack
            .checked_sub(self.first_unacked)
            .and_then(|taken| usize::try_from(taken).ok())
            .filter(|&taken| taken <= self.unacked.len())
        {
            let round_trip = now - self.unacked[taken - 1].1;
            let bytes = self.unacked.drain(..taken).map(|(data, _)| data.len()).sum();
            self.congestion.acknowledged(bytes, self.unacked_bytes, round_trip);
            self.unacked_bytes -= bytes;
            self.window = MOST_PACKETS.min(self.window + taken);
            (self.first_unacked, self.sent) = (ack, self.sent.saturating_sub(taken));
            self.oldest_unacked = (!self.unacked.is_empty()).then_some((now, now));
        }
        self.owes_ack |= !data.is_empty();
        let is_next = !data.is_empty() && number == self.next_expected;
        self.next_expected += u64::from(is_next);
        // Its acknowledgements are behind its own data, which is still coming.
        if let Some((since, _)) = self.oldest_unacked.as_mut().filter(|_| is_next) {
            *since = now;
        }
        Received::Data(if is_next { data } else { &[] })
    }

    /// The next packet to send, if any is due.
    pub(crate) fn transmit(&mut self, now: Instant) -> Option<Bytes> {
        if let Some((_, tried)) =
            self.oldest_unacked.as_mut().filter(|(_, tried)| now >= *tried + self.congestion.resend_after())
        {
            (*tried, self.sent, self.window) = (now, 0, 1);
            self.congestion.restart();
        }
        let (number, data) = (
            self.first_unacked + self.sent as u64,
            self.unacked.get(self.sent).filter(|_| self.sent < self.window).map(|(data, _)| data),
        );
        if data.is_none()
            && !self.owes_ack
            && now < self.last_sent + if self.other_token.is_some() { HEARTBEAT } else { GREET_EVERY }
        {
            return None;
        }
        let header = [
            self.token,
            self.other_token.unwrap_or(std::mem::take(&mut self.unconfirmed_token)),
            number,
            self.next_expected,
        ]
        .map(u64::to_be_bytes);
        (self.sent, self.owes_ack, self.last_sent) = (self.sent + usize::from(data.is_some()), false, now);
        Some([&[VERSION][..], header.as_flattened(), data.map_or(&[][..], |data| data)].concat().into())
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::testing::seeded;

    /// Two ends, and the packets on their way to each.
    struct Wire {
        ends: [Stream; 2],
        under_way: [Vec<Bytes>; 2],
        heard: [Vec<u8>; 2],
        resets: u64,
        now: Instant,
    }

    impl Wire {
        fn new() -> Self {
            let now = Instant::now();
            Self {
                ends: [1, 2].map(|token| Stream::new(token, now)),
                under_way: Default::default(),
                heard: Default::default(),
                resets: 0,
                now,
            }
        }

        /// Lets time pass, and `fate` choose what becomes of the packets for one end.
        fn step(&mut self, end: usize, fate: u8) {
            self.now += Duration::from_millis(50);
            self.under_way[end].extend(std::iter::from_fn(|| self.ends[1 - end].transmit(self.now)));
            let packets = match fate {
                0 => std::mem::take(&mut self.under_way[end]),
                1 => self.under_way[end].drain(..).skip(1).step_by(2).collect(),
                2 => self.under_way[end].iter().rev().cloned().collect(),
                _ => Vec::new(),
            };
            for packet in packets {
                match self.ends[end].receive(&packet, self.now) {
                    Received::Data(data) => self.heard[end].extend(data),
                    Received::Reset => {
                        self.resets += 1;
                        self.ends[end] = Stream::new(100 + self.resets, self.now);
                    }
                    Received::Nothing => {}
                }
            }
        }

        fn calm(&mut self) {
            (0..60).for_each(|step| self.step(step % 2, 0));
        }
    }

    #[test]
    fn when_one_end_starts_afresh_the_other_does_so_once() {
        let mut wire = Wire::new();
        wire.calm();
        wire.ends[0] = Stream::new(3, wire.now);
        wire.calm();
        assert!(
            wire.resets == 1
                && wire
                    .ends
                    .iter_mut()
                    .all(|end| end.room(wire.now) > 0 && end.silence(wire.now) < 2 * HEARTBEAT)
        );
    }

    #[test]
    fn without_acknowledgements_only_the_oldest_packet_goes_again() {
        let mut wire = Wire::new();
        wire.calm();
        (0..100).for_each(|byte| wire.ends[0].queue(vec![byte].into(), wire.now));
        (0..20).for_each(|_| wire.step(1, 3));
        assert_eq!(wire.under_way[1].iter().filter(|packet| packet.len() > HEADER).count(), 102);
    }

    proptest! {
        #![proptest_config(seeded())]

        #[test]
        fn everything_arrives_once_and_in_order_whatever_becomes_of_the_packets(steps in prop::collection::vec((0..2_usize, 0..4_u8, any::<bool>()), 0..200)) {
            let (mut wire, mut said) = (Wire::new(), [Vec::new(), Vec::new()]);
            for (count, (end, fate, speak)) in steps.into_iter().enumerate() {
                if speak && wire.ends[1 - end].room(wire.now) > 0 {
                    wire.ends[1 - end].queue(vec![count as u8].into(), wire.now);
                    said[end].push(count as u8);
                }
                wire.step(end, fate);
            }
            wire.calm();
            prop_assert_eq!((wire.heard, wire.resets), (said, 0));
        }
    }
}
