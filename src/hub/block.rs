//! The unit that queues hold: a few messages from one sender, encoded once and shared by all
//! their recipients. Each message is a command as [`Encoding::write_encoded`] takes it.
//!
//! [`Encoding::write_encoded`]: crate::protocol::Encoding::write_encoded

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use super::budget::{SMALL_BLOCK, SenderAccount};
use crate::cbor::{Bounds, Scanner};
use crate::protocol::borrowed;
use crate::protocol::message::{self, Command};
use crate::protocol::post::weight;

/// A block is finished once it costs this much. It is also one sender's turn at a recipient.
pub(super) const QUANTUM: usize = 8 << 10;

/// What an envelope adds to a command. Charging it keeps a block's cost close to its size on the
/// wire, and above its size in memory.
const ENVELOPE_COST: usize = 18;

/// The allocations, and the block's place in a queue.
const BLOCK_COST: usize = 128;

/// The place in one more queue of a block that is counted once, with its sender's lane there.
const ENTRY_COST: usize = 192;

const PREFIX: usize = size_of::<u32>();

#[derive(Clone)]
pub(crate) struct Block(Arc<Contents>);

struct Contents {
    packed: Packer,
    /// Set if the block's bytes count once, for as long as any queue holds it. Otherwise each queue
    /// is charged for all of them, which spares a small block for one recipient the counting.
    account: Option<Arc<SenderAccount>>,
    /// How many [`Entry`] values hold it, if it has an account.
    entries: AtomicUsize,
}

impl Block {
    fn new(packed: Packer, recipients: usize, account: impl FnOnce() -> Arc<SenderAccount>) -> Self {
        let counts_once = packed.cost() > if recipients > 1 { ENTRY_COST } else { SMALL_BLOCK };
        Self(Arc::new(Contents { packed, account: counts_once.then(account), entries: AtomicUsize::new(0) }))
    }

    /// One command from the hub itself. It does not count as a message.
    pub(super) fn notice(command: &impl Command, weight: u64) -> Self {
        let mut packer = Packer { bytes: Vec::with_capacity(128), ..Packer::default() };
        packer.push(weight, |out| message::encode(command, out));
        packer.bytes.shrink_to_fit();
        let packed = Packer { messages: 0, ..packer };
        Self(Arc::new(Contents { packed, account: None, entries: AtomicUsize::new(0) }))
    }

    /// The bytes of each command after four bytes of length, little-endian.
    pub(super) fn packed(&self) -> &[u8] {
        &self.0.packed.bytes
    }

    /// The recipient's credit that it takes.
    pub(super) fn weight(&self) -> u64 {
        self.0.packed.weight
    }

    /// The bytes that count towards the limit of a queue that holds this block.
    pub(super) fn cost(&self) -> usize {
        self.0.packed.cost().max(BLOCK_COST + self.0.packed.bytes.capacity())
    }

    /// The bytes that the hub's memory grows by if one more queue takes this block.
    pub(super) fn added_cost(&self) -> usize {
        if self.0.entries.load(Relaxed) > 0 { ENTRY_COST } else { self.cost() }
    }

    /// What its sender's other blocks take in queues, where that is known.
    pub(super) fn sender_outstanding(&self) -> usize {
        self.0.account.as_ref().map_or(0, |account| account.queued())
    }
}

/// An amount of queued messages.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Load {
    pub(super) messages: u64,
    /// What counts towards the limit of their queue.
    pub(super) cost: usize,
    /// What their queue is charged in the hub's budget.
    pub(super) charge: usize,
}

impl std::ops::AddAssign for Load {
    fn add_assign(&mut self, more: Self) {
        (self.messages, self.cost) = (self.messages + more.messages, self.cost + more.cost);
        self.charge += more.charge;
    }
}

impl std::ops::SubAssign for Load {
    fn sub_assign(&mut self, less: Self) {
        (self.messages, self.cost) = (self.messages - less.messages, self.cost - less.cost);
        self.charge -= less.charge;
    }
}

/// A block, or some of its messages, in one recipient's queue.
pub(super) struct Entry {
    block: Block,
    /// Within [`Block::packed`].
    range: Range<u32>,
    pub(super) load: Load,
    pub(super) weight: u64,
}

impl Entry {
    /// With `copied`, the recipient's transport makes its own copy, which is charged too.
    pub(super) fn new(block: &Block, copied: bool) -> Self {
        let cost = block.cost();
        let charge = if copied || block.0.account.is_none() { cost } else { ENTRY_COST };
        let load = Load { messages: block.0.packed.messages.into(), cost, charge };
        Self::holding(block, 0..block.packed().len() as u32, load, block.weight())
    }

    fn holding(block: &Block, range: Range<u32>, load: Load, weight: u64) -> Self {
        if let Some(account) = &block.0.account
            && block.0.entries.fetch_add(1, Relaxed) == 0
        {
            account.change(block.cost() as isize);
        }
        Self { block: block.clone(), range, load, weight }
    }

    /// The commands, each after its length.
    pub(super) fn packed(&self) -> &[u8] {
        &self.block.packed()[self.range.start as usize..self.range.end as usize]
    }

    pub(super) fn commands(&self) -> impl Iterator<Item = &[u8]> {
        commands(self.packed())
    }

    /// Takes off the first messages, up to a weight of `most` but at least one. `None` if that
    /// would leave nothing.
    pub(super) fn split_front(&mut self, most: u64) -> Option<Self> {
        let (mut len, mut front, mut front_weight) = (0, Load::default(), 0);
        for command in self.commands() {
            let weight = weight(borrowed::payload_len(command)?);
            if front.messages > 0 && front_weight + weight > most {
                break;
            }
            (len, front_weight) = (len + PREFIX + command.len(), front_weight + weight);
            front += Load { messages: 1, cost: command.len() + ENVELOPE_COST, charge: 0 };
        }
        if front.messages >= self.load.messages {
            return None;
        }
        let range = self.range.start..self.range.start + len as u32;
        (self.range.start, self.weight) = (range.end, self.weight.saturating_sub(front_weight));
        self.load -= front;
        Some(Self::holding(&self.block, range, front, front_weight))
    }
}

impl Drop for Entry {
    fn drop(&mut self) {
        if let Some(account) = &self.block.0.account
            && self.block.0.entries.fetch_sub(1, Relaxed) == 1
        {
            account.change(-(self.block.cost() as isize));
        }
    }
}

fn commands(mut packed: &[u8]) -> impl Iterator<Item = &[u8]> {
    std::iter::from_fn(move || {
        let (len, after) = packed.split_first_chunk()?;
        packed = after;
        packed.split_off(..u32::from_le_bytes(*len) as usize)
    })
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
    bytes: Vec<u8>,
    messages: u32,
    weight: u64,
}

impl Packer {
    /// From what [`Block::packed`] gave at another hub. `None` if it is not whole commands.
    pub(super) fn unpack(packed: &[u8], weight: u64) -> Option<Self> {
        let (mut messages, mut len) = (0, 0);
        for command in commands(packed) {
            is_command(command).then_some(())?;
            (messages, len) = (messages + 1, len + PREFIX + command.len());
        }
        (len == packed.len()).then(|| Self { bytes: packed.to_vec(), messages, weight })
    }

    /// Adds the command that `write` appends.
    #[inline]
    pub(super) fn push(&mut self, weight: u64, write: impl FnOnce(&mut Vec<u8>)) {
        if self.bytes.capacity() == 0 {
            self.bytes.reserve_exact(QUANTUM + QUANTUM / 8);
        }
        self.bytes.extend_from_slice(&[0; PREFIX]);
        let start = self.bytes.len();
        write(&mut self.bytes);
        let len = (self.bytes.len() - start) as u32;
        self.bytes[start - PREFIX..start].copy_from_slice(&len.to_le_bytes());
        self.messages += 1;
        self.weight += weight;
    }

    pub(super) fn is_full(&self) -> bool {
        self.cost() >= QUANTUM
    }

    /// Makes a block for this many recipients, and is then empty. A full buffer goes with the
    /// block. Anything less is copied, so that it pins no spare room.
    pub(super) fn finish(
        &mut self,
        recipients: usize,
        account: impl FnOnce() -> Arc<SenderAccount>,
    ) -> Block {
        let mut bytes = if self.is_full() { std::mem::take(&mut self.bytes) } else { self.bytes.clone() };
        if bytes.capacity() > 2 * QUANTUM {
            bytes.shrink_to_fit();
        }
        self.bytes.clear();
        let (messages, weight) = (std::mem::take(&mut self.messages), std::mem::take(&mut self.weight));
        Block::new(Self { bytes, messages, weight }, recipients, account)
    }

    fn cost(&self) -> usize {
        BLOCK_COST + self.bytes.len() + self.messages as usize * (ENVELOPE_COST - PREFIX)
    }
}

#[cfg(test)]
pub(super) mod tests {
    use super::*;
    use crate::hub::budget::{Account, Budget};
    use crate::protocol::ClientId;
    use crate::testing::hex;

    /// Relays with payloads of these sizes, for two recipients.
    pub(in crate::hub) fn block_of(sizes: &[usize], budget: &Arc<Budget>) -> Block {
        let (mut packer, from) = (Packer::default(), ClientId::new(1));
        for &size in sizes {
            packer.push(weight(size), |out| borrowed::encode_indication(from, &vec![0; size], out));
        }
        packer.finish(2, || Arc::new(SenderAccount::new(budget.clone(), from)))
    }

    #[test]
    fn only_whole_commands_are_taken_from_another_hub() {
        assert_eq!(Packer::unpack(&hex("04000000 624d49a0 04000000 625249a0"), 0).unwrap().messages, 2);
        for packed in
            ["04000000 624d49", "04000000 624d49a1", "04000000 624d491c", "05000000 624d49a000", "00000000"]
        {
            assert!(Packer::unpack(&hex(packed), 0).is_none(), "{packed}");
        }
    }

    #[test]
    fn a_block_counts_once_and_only_while_a_queue_holds_some_of_it() {
        let budget = Arc::default();
        let block = block_of(&[1000; 3], &budget);
        let (mut one, two) = (Entry::new(&block, false), Entry::new(&block, false));
        let front = one.split_front(2 * weight(1000)).unwrap();
        assert_eq!((front.commands().count(), one.commands().count(), one.weight), (2, 1, weight(1000)));
        assert!(one.split_front(0).is_none() && front.load.cost + one.load.cost == block.cost());
        drop((one, two));
        assert_eq!(budget.balance(Account::Queued), block.cost() as isize);
        drop(front);
        assert_eq!(budget.balance(Account::Queued), 0);
    }
}
