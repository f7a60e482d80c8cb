//! The bytes that wait to go to another hub, and the order in which they leave.
//!
//! Records about clients and results go first, in order. Blocks follow by fair queueing, so that
//! a small message waits only for the block that is already leaving, however much another sender has queued.

use std::collections::{BTreeMap, VecDeque};

use foldhash::HashMap;

use crate::protocol::ClientId;

/// The memory for one queued block, beside its bytes.
const BLOCK_COST: usize = 96;

#[derive(Default)]
pub(super) struct Output {
    /// Whole records that leave next. The first may have left in part.
    ready: VecDeque<u8>,
    /// By finish tag: the bytes that each sender would have sent by the block's end, if all had equal shares.
    blocks: BTreeMap<(u64, ClientId), Vec<u8>>,
    /// The last finish tag of each sender that has any of `blocks`.
    last_tags: HashMap<ClientId, u64>,
    /// The virtual time, at which a sender with nothing queued starts.
    clock: u64,
    cost_of_blocks: usize,
}

impl Output {
    pub(super) fn len(&self) -> usize {
        self.ready.len() + self.cost_of_blocks
    }

    /// Adds a record that goes ahead of all blocks.
    pub(super) fn push(&mut self, record: &[u8]) {
        self.ready.extend(record);
    }

    /// Adds a record that stays behind this sender's earlier ones.
    pub(super) fn push_for(&mut self, sender: ClientId, record: Vec<u8>) {
        let tag = self.last_tags.entry(sender).or_insert(self.clock);
        *tag += record.len() as u64;
        self.cost_of_blocks += record.len() + BLOCK_COST;
        self.blocks.insert((*tag, sender), record);
    }

    pub(super) fn has_blocks_of(&self, sender: ClientId) -> bool {
        self.last_tags.contains_key(&sender)
    }

    /// Moves up to `most` bytes to `out`.
    pub(super) fn read(&mut self, most: usize, out: &mut Vec<u8>) {
        let (taken, (front, back)) = (most.min(self.ready.len()), self.ready.as_slices());
        out.extend_from_slice(&front[..taken.min(front.len())]);
        out.extend_from_slice(&back[..taken.saturating_sub(front.len())]);
        self.ready.drain(..taken);
        let mut room = most - taken;
        while room > 0
            && let Some(((tag, sender), record)) = self.blocks.pop_first()
        {
            if self.last_tags.get(&sender) == Some(&tag) {
                self.last_tags.remove(&sender);
            }
            // It runs slower than any sender's share, so a new small block goes ahead of the large ones that wait. It
            // never stands still, so those are not starved.
            let len = record.len() as u64;
            self.clock = (self.clock + len.div_ceil(self.last_tags.len() as u64 + 8)).max(tag - len);
            self.cost_of_blocks -= record.len() + BLOCK_COST;
            let (now, later) = record.split_at(room.min(record.len()));
            out.extend_from_slice(now);
            self.ready.extend(later);
            room -= now.len();
        }
        if self.len() == 0 {
            self.ready.shrink_to(1 << 20);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_quiet_sender_waits_only_for_the_block_that_is_leaving() {
        let (mut output, mut bytes) = (Output::default(), Vec::new());
        [b"aaaa", b"bbbb", b"cccc"]
            .iter()
            .for_each(|block| output.push_for(ClientId::new(1), block.to_vec()));
        output.push_for(ClientId::new(3), b"zzzz".into());
        output.read(1, &mut bytes);
        output.push_for(ClientId::new(2), b"x".into());
        output.push_for(ClientId::new(2), b"y".into());
        output.push(b"-");
        while output.len() > 0 {
            output.read(3, &mut bytes);
        }
        assert_eq!(bytes, b"aaaa-xyzzzzbbbbcccc");
    }
}
