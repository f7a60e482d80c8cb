//! Cuts up a packet that is larger than NATS takes, and puts it together again.
//!
//! Packets are made to fit. One can still be too large when `max_payload` is lowered while it awaits its
//! acknowledgement, and it cannot be made again, because the other end may already have it.

use bytes::Bytes;

/// The first byte of a fragment. A hub of release 0.1.0 takes it for an unknown version, and drops it.
const FRAGMENT: u8 = 0x81;

/// That byte, and three numbers of four bytes: the packet's random tag, its length and the fragment's offset.
const HEADER: usize = 13;

/// Well under the 1 MiB that a NATS server takes by default.
pub(crate) const LARGEST_PACKET: usize = 128 << 10;

/// The packet itself if it has `most` bytes or fewer, and otherwise fragments that do.
pub(super) fn split(packet: Bytes, most: usize) -> Vec<Bytes> {
    if packet.len() <= most {
        return vec![packet];
    }
    let (tag, size) = (u32::from_ne_bytes(crate::random::random()), most.saturating_sub(HEADER).max(1));
    let fragments = packet.chunks(size).enumerate().map(|(index, piece)| {
        let header = [tag, packet.len() as u32, (index * size) as u32].map(u32::to_be_bytes);
        [&[FRAGMENT], header.as_flattened(), piece].concat().into()
    });
    fragments.collect()
}

#[derive(Default)]
pub(crate) struct Reassembler {
    tag: u32,
    start: Vec<u8>,
}

impl Reassembler {
    /// The whole packet, if this payload is one or completes one. After a lost fragment, its packet is lost.
    pub(crate) fn receive(&mut self, payload: Bytes) -> Option<Bytes> {
        let Some(([FRAGMENT, header @ ..], piece)) = payload.split_first_chunk::<HEADER>() else {
            return Some(payload);
        };
        let [tag, len, offset] = std::array::from_fn(|field| u32::from_be_bytes(header.as_chunks().0[field]));
        if offset == 0 {
            *self = Self { tag, start: Vec::new() };
        }
        if tag != self.tag
            || offset as usize != self.start.len()
            || self.start.len() + piece.len() > LARGEST_PACKET
        {
            return None;
        }
        self.start.extend_from_slice(piece);
        (self.start.len() == len as usize).then(|| std::mem::take(&mut self.start).into())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_packet_is_put_together_only_from_all_of_its_own_fragments() {
        let [one, two] = [1, 2].map(|byte| split(vec![byte; 100].into(), 50));
        let mut reassembler = Reassembler::default();
        let arriving = [&one[0], &two[1], &two[2], &one[2], &two[0], &two[1], &two[2]];
        let packets =
            Vec::from_iter(arriving.into_iter().filter_map(|piece| reassembler.receive(piece.clone())));
        assert!(packets == [vec![2; 100]] && one.iter().all(|piece| piece.len() <= 50));
    }
}
