//! The unit that outboxes hold: a few messages from one sender, encoded once and shared by all
//! their recipients. Each message is a command as [`Encoding::write_encoded`] takes it.
//!
//! [`Encoding::write_encoded`]: crate::protocol::Encoding::write_encoded

use std::sync::Arc;

use crate::cbor::{Bounds, Scanner};
use crate::protocol::message::{self, Command};

/// A block is sealed once it costs this much. It is also one sender's turn at a recipient.
pub(super) const QUANTUM: usize = 8 << 10;

/// What an envelope adds to a command. Charging it keeps a block's cost close to its size on the
/// wire, and above its size in memory.
const ENVELOPE_COST: usize = 18;

/// The allocations, and the block's place in a queue.
const BLOCK_COST: usize = 96;

const PREFIX: usize = size_of::<u32>();

#[derive(Clone, Debug)]
pub(crate) struct Block(Arc<Packer>);

impl Block {
    /// One command from the hub itself. It does not count as a message.
    pub(super) fn notice(command: &impl Command, weight: u64) -> Self {
        let mut packer = Packer { packed: Vec::with_capacity(128), ..Packer::default() };
        packer.push(weight, |out| message::encode(command, out));
        packer.packed.shrink_to_fit();
        Self(Arc::new(Packer { messages: 0, ..packer }))
    }

    /// From what [`Self::packed`] gave at another hub. `None` if it is not whole commands.
    pub(super) fn unpacked(packed: &[u8], weight: u64) -> Option<Self> {
        let mut block = Self(Arc::new(Packer { packed: packed.to_vec(), messages: 0, weight }));
        let (mut messages, mut len) = (0, 0);
        for command in block.commands() {
            is_command(command).then_some(())?;
            (messages, len) = (messages + 1, len + PREFIX + command.len());
        }
        Arc::get_mut(&mut block.0)?.messages = messages;
        (len == packed.len()).then_some(block)
    }

    /// Each command after four bytes of length, little-endian.
    pub(super) fn packed(&self) -> &[u8] {
        &self.0.packed
    }

    /// The recipient's credit that it takes.
    pub(super) fn weight(&self) -> u64 {
        self.0.weight
    }

    pub(super) fn messages(&self) -> u64 {
        self.0.messages.into()
    }

    /// The bytes charged to a queue that holds this block.
    pub(super) fn cost(&self) -> usize {
        self.0.cost().max(BLOCK_COST + self.0.packed.capacity())
    }

    pub(super) fn commands(&self) -> impl Iterator<Item = &[u8]> {
        let mut rest = &self.0.packed[..];
        std::iter::from_fn(move || {
            let (len, after) = rest.split_first_chunk()?;
            rest = after;
            rest.split_off(..u32::from_le_bytes(*len) as usize)
        })
    }
}

/// A key of two letters and one item, and so nothing that would put a recipient's stream out of step.
fn is_command(bytes: &[u8]) -> bool {
    let [0x62, _, _, value @ ..] = bytes else { return false };
    Scanner::default().scan(value, Bounds { size: usize::MAX, nesting: 4 }) == Ok(Some(value.len()))
}

/// Gathers commands into a block.
#[derive(Debug, Default)]
pub(super) struct Packer {
    /// Each command after its length.
    packed: Vec<u8>,
    messages: u32,
    weight: u64,
}

impl Packer {
    /// Adds the command that `write` appends.
    #[inline]
    pub(super) fn push(&mut self, weight: u64, write: impl FnOnce(&mut Vec<u8>)) {
        if self.packed.capacity() == 0 {
            self.packed.reserve_exact(QUANTUM + QUANTUM / 8);
        }
        self.packed.extend_from_slice(&[0; PREFIX]);
        let start = self.packed.len();
        write(&mut self.packed);
        let len = (self.packed.len() - start) as u32;
        self.packed[start - PREFIX..start].copy_from_slice(&len.to_le_bytes());
        self.messages += 1;
        self.weight += weight;
    }

    pub(super) fn is_full(&self) -> bool {
        self.cost() >= QUANTUM
    }

    /// A full buffer goes with the block. Anything less is copied, so that it pins no spare room.
    pub(super) fn seal(&mut self) -> Block {
        let mut packed = if self.is_full() { std::mem::take(&mut self.packed) } else { self.packed.clone() };
        if packed.capacity() > 2 * QUANTUM {
            packed.shrink_to_fit();
        }
        self.packed.clear();
        Block(Arc::new(Self {
            packed,
            messages: std::mem::take(&mut self.messages),
            weight: std::mem::take(&mut self.weight),
        }))
    }

    fn cost(&self) -> usize {
        BLOCK_COST + self.packed.len() + self.messages as usize * (ENVELOPE_COST - PREFIX)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::hex;

    #[test]
    fn only_whole_commands_are_taken_from_another_hub() {
        assert_eq!(Block::unpacked(&hex("04000000 624d49a0 04000000 625249a0"), 0).unwrap().messages(), 2);
        for packed in
            ["04000000 624d49", "04000000 624d49a1", "04000000 624d491c", "05000000 624d49a000", "00000000"]
        {
            assert!(Block::unpacked(&hex(packed), 0).is_none(), "{packed}");
        }
    }
}
