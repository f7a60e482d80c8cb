//! The unit that outboxes hold: a few messages from one sender, packed once and shared by all
//! their recipients.

use std::sync::Arc;

/// A block is sealed once it costs this much. It is also one sender's turn at a recipient.
pub(super) const QUANTUM: usize = 8 << 10;

/// About what a frame adds to a payload. Charging it keeps a block's cost close to its size on
/// the wire, and above its size in memory.
const MESSAGE_COST: usize = 32;

/// The allocation, and the block's place in a queue.
const BLOCK_COST: usize = 96;

const PREFIX: usize = size_of::<u32>();

#[derive(Clone, Debug)]
pub(super) struct Block {
    /// Each payload after its length.
    packed: Arc<[u8]>,
    messages: u32,
}

impl Block {
    pub(super) fn messages(&self) -> u64 {
        self.messages.into()
    }

    /// The bytes charged to a queue that holds this block.
    pub(super) fn cost(&self) -> usize {
        cost(self.packed.len(), self.messages)
    }

    pub(super) fn payloads(&self) -> impl Iterator<Item = &[u8]> {
        let mut rest = &self.packed[..];
        std::iter::from_fn(move || {
            let (len, after) = rest.split_first_chunk()?;
            rest = after;
            rest.split_off(..u32::from_ne_bytes(*len) as usize)
        })
    }
}

/// Gathers payloads into a block, in a buffer that is used again.
#[derive(Default)]
pub(super) struct Packer {
    packed: Vec<u8>,
    messages: u32,
}

impl Packer {
    #[inline]
    pub(super) fn push(&mut self, payload: &[u8]) {
        self.packed.extend_from_slice(&(payload.len() as u32).to_ne_bytes());
        self.packed.extend_from_slice(payload);
        self.messages += 1;
    }

    pub(super) fn is_full(&self) -> bool {
        cost(self.packed.len(), self.messages) >= QUANTUM
    }

    pub(super) fn seal(&mut self) -> Block {
        let block = Block { packed: self.packed[..].into(), messages: std::mem::take(&mut self.messages) };
        self.packed.clear();
        block
    }
}

fn cost(packed: usize, messages: u32) -> usize {
    BLOCK_COST + packed + messages as usize * (MESSAGE_COST - PREFIX)
}
