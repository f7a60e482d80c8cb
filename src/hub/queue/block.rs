//! The unit that queues hold: a few messages from one sender, encoded once and shared by all
//! their recipients. Each message is a command as [`Encoding::write_encoded`] takes it.
//!
//! [`Encoding::write_encoded`]: crate::protocol::Encoding::write_encoded

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use crate::cbor::{Bounds, Scanner};
use crate::hub::config::Identity;
use crate::hub::memory::{SMALL_BLOCK, SenderAccount};
use crate::protocol::ClientId;
use crate::protocol::command::Command;
use crate::protocol::send::{MessageId, weight};
use crate::protocol::{borrowed, command};

/// A block is finished once it costs this much. It is also what one sender may deliver per round of a fair
/// queue.
pub(crate) const QUANTUM: usize = 8 << 10;

/// What an envelope adds to a command. Charging it keeps a block's cost close to its size on the
/// wire, and above its size in memory.
const ENVELOPE_COST: usize = 18;

/// The memory for a block's allocations and its place in a queue.
const BLOCK_COST: usize = 128;

/// The memory that a shared block takes in each further queue: its entry, and its sender's queue there.
const ENTRY_COST: usize = 192;

const PREFIX: usize = size_of::<u32>();

#[derive(Clone)]
pub(crate) struct Block(Arc<Contents>);

struct Contents {
    packed: BlockBuilder,
    /// If set, the block's bytes are charged here once, for as long as any queue holds it. Otherwise each
    /// queue is charged for all the bytes, which is cheaper to count for a small block with one recipient.
    account: Option<Arc<SenderAccount>>,
    /// How many [`Entry`] values hold it, if it has an account.
    entries: AtomicUsize,
    /// Set if its sender has a name or roles to tell.
    sender: Option<(ClientId, Arc<Identity>)>,
}

impl Block {
    fn new(packed: BlockBuilder, recipients: usize, account: impl FnOnce() -> Arc<SenderAccount>) -> Self {
        let counts_once = packed.cost() > if recipients > 1 { ENTRY_COST } else { SMALL_BLOCK };
        Self(Arc::new(Contents {
            packed,
            account: counts_once.then(account),
            entries: AtomicUsize::new(0),
            sender: None,
        }))
    }

    /// Call this before the block is cloned.
    #[inline]
    pub(crate) fn set_sender(&mut self, id: ClientId, identity: Arc<Identity>) {
        if let Some(contents) = Arc::get_mut(&mut self.0) {
            contents.sender = Some((id, identity));
        }
    }

    /// One command from the hub itself. It does not count as a message.
    pub(crate) fn notice(command: &impl Command, weight: u64) -> Self {
        let mut builder = BlockBuilder { bytes: Vec::with_capacity(128), ..BlockBuilder::default() };
        builder.push(weight, |out| command::encode(command, out));
        builder.finish_uncounted()
    }

    /// The bytes of each command after four bytes of length, little-endian.
    pub(crate) fn packed(&self) -> &[u8] {
        &self.0.packed.bytes
    }

    /// The id of its first message.
    pub(crate) fn first_id(&self) -> Option<MessageId> {
        Some(borrowed::decode_message(&mut commands(self.packed()).next()?)?.id)
    }

    /// How much of the recipient's flow-control credit it uses.
    pub(crate) fn weight(&self) -> u64 {
        self.0.packed.weight
    }

    /// The bytes that count towards the limit of a queue that holds this block.
    pub(crate) fn cost(&self) -> usize {
        self.0.packed.cost().max(BLOCK_COST + self.0.packed.bytes.capacity())
    }

    /// The bytes that the hub's memory grows by if one more queue takes this block.
    pub(crate) fn added_cost(&self) -> usize {
        if self.0.entries.load(Relaxed) > 0 { ENTRY_COST } else { self.cost() }
    }

    /// The bytes of its sender's large and shared blocks in all queues, or 0 if this block is neither.
    pub(crate) fn sender_outstanding(&self) -> usize {
        self.0.account.as_ref().map_or(0, |account| account.queued())
    }
}

/// An amount of queued messages.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct QueueUsage {
    pub(crate) messages: u64,
    /// What counts towards the limit of their queue.
    pub(crate) cost: usize,
    /// What their queue is charged in the hub's budget.
    pub(crate) charge: usize,
}

impl std::ops::AddAssign for QueueUsage {
    fn add_assign(&mut self, more: Self) {
        (self.messages, self.cost) = (self.messages + more.messages, self.cost + more.cost);
        self.charge += more.charge;
    }
}

impl std::ops::SubAssign for QueueUsage {
    fn sub_assign(&mut self, less: Self) {
        (self.messages, self.cost) = (self.messages - less.messages, self.cost - less.cost);
        self.charge -= less.charge;
    }
}

/// A block, or some of its messages, in one recipient's queue.
pub(crate) struct Entry {
    block: Block,
    /// The part of [`Block::packed`] that this entry holds.
    range: Range<u32>,
    pub(crate) usage: QueueUsage,
    pub(crate) weight: u64,
}

impl Entry {
    /// With `copied`, the recipient's transport makes its own copy, which is charged too.
    pub(crate) fn new(block: &Block, copied: bool) -> Self {
        let cost = block.cost();
        let charge = if copied || block.0.account.is_none() { cost } else { ENTRY_COST };
        let usage = QueueUsage { messages: block.0.packed.messages.into(), cost, charge };
        Self::holding(block, 0..block.packed().len() as u32, usage, block.weight())
    }

    fn holding(block: &Block, range: Range<u32>, usage: QueueUsage, weight: u64) -> Self {
        if let Some(account) = &block.0.account
            && block.0.entries.fetch_add(1, Relaxed) == 0
        {
            account.change(block.cost() as isize);
        }
        Self { block: block.clone(), range, usage, weight }
    }

    /// The commands, each after its length.
    pub(crate) fn packed(&self) -> &[u8] {
        &self.block.packed()[self.range.start as usize..self.range.end as usize]
    }

    pub(crate) fn commands(&self) -> impl Iterator<Item = &[u8]> {
        commands(self.packed())
    }

    pub(crate) fn sender(&self) -> Option<&(ClientId, Arc<Identity>)> {
        self.block.0.sender.as_ref()
    }

    /// Splits off the first messages, up to a weight of `most` but at least one. `None` if no message
    /// would be left.
    pub(super) fn split_front(&mut self, most: u64) -> Option<Self> {
        let (mut len, mut front, mut front_weight) = (0, QueueUsage::default(), 0);
        for command in self.commands() {
            let weight = weight(borrowed::payload_len(command)?);
            if front.messages > 0 && front_weight + weight > most {
                break;
            }
            (len, front_weight) = (len + PREFIX + command.len(), front_weight + weight);
            front += QueueUsage { messages: 1, cost: command.len() + ENVELOPE_COST, charge: 0 };
        }
        if front.messages >= self.usage.messages {
            return None;
        }
        let range = self.range.start..self.range.start + len as u32;
        (self.range.start, self.weight) = (range.end, self.weight.saturating_sub(front_weight));
        self.usage -= front;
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

/// Whether the bytes are a two-letter key and one CBOR item. Anything else would corrupt the recipient's
/// stream.
fn is_command(bytes: &[u8]) -> bool {
    let [0x62, _, _, value @ ..] = bytes else { return false };
    Scanner::default().scan(value, Bounds { size: usize::MAX, nesting: 4 }) == Ok(Some(value.len()))
}

/// Gathers commands into a block.
#[derive(Debug, Default)]
pub(crate) struct BlockBuilder {
    /// Each command after its length.
    bytes: Vec<u8>,
    messages: u32,
    weight: u64,
}

impl BlockBuilder {
    /// Rebuilds a block from untrusted [`Block::packed`] bytes. `None` unless they are whole commands.
    pub(crate) fn unpack(packed: &[u8], weight: u64) -> Option<Self> {
        let (mut messages, mut len) = (0, 0);
        for command in commands(packed) {
            is_command(command).then_some(())?;
            (messages, len) = (messages + 1, len + PREFIX + command.len());
        }
        (len == packed.len()).then(|| Self { bytes: packed.to_vec(), messages, weight })
    }

    /// Adds the command that `write` appends.
    #[inline(always)]
    pub(crate) fn push(&mut self, weight: u64, write: impl FnOnce(&mut Vec<u8>)) {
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

    pub(crate) fn is_full(&self) -> bool {
        self.cost() >= QUANTUM
    }

    pub(crate) fn weight(&self) -> u64 {
        self.weight
    }

    /// Makes a block for this many recipients, and leaves the builder empty. A full buffer moves into the
    /// block. A shorter one is copied, so that the block holds no unused capacity.
    pub(crate) fn finish(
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

    /// Makes a block for one recipient whose commands do not count as messages, and leaves the builder empty.
    pub(crate) fn finish_uncounted(&mut self) -> Block {
        let mut packed = Self { messages: 0, ..std::mem::take(self) };
        packed.bytes.shrink_to_fit();
        Block(Arc::new(Contents { packed, account: None, entries: AtomicUsize::new(0), sender: None }))
    }

    fn cost(&self) -> usize {
        BLOCK_COST + self.bytes.len() + self.messages as usize * (ENVELOPE_COST - PREFIX)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::hub::memory::Account;
    use crate::hub::queue::testing::block_of;
    use crate::testing::hex;

    #[test]
    fn only_whole_commands_are_unpacked() {
        assert_eq!(BlockBuilder::unpack(&hex("04000000 624d49a0 04000000 625249a0"), 0).unwrap().messages, 2);
        for packed in
            ["04000000 624d49", "04000000 624d49a1", "04000000 624d491c", "05000000 624d49a000", "00000000"]
        {
            assert!(BlockBuilder::unpack(&hex(packed), 0).is_none(), "{packed}");
        }
    }

    #[test]
    fn a_block_counts_once_and_only_while_a_queue_holds_some_of_it() {
        let budget = Arc::default();
        let block = block_of(&[1000; 3], &budget);
        let (mut one, two) = (Entry::new(&block, false), Entry::new(&block, false));
        let front = one.split_front(2 * weight(1000)).unwrap();
        assert_eq!((front.commands().count(), one.commands().count(), one.weight), (2, 1, weight(1000)));
        assert!(one.split_front(0).is_none() && front.usage.cost + one.usage.cost == block.cost());
        drop((one, two));
        assert_eq!(budget.balance(Account::Queued), block.cost() as isize);
        drop(front);
        assert_eq!(budget.balance(Account::Queued), 0);
    }
}
