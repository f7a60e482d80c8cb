//! Consecutive messages from one sender to the same recipients. They are encoded into one block,
//! offered to each recipient under one lock, and accepted or refused by each as a whole.

use crate::hub::delivery::Delivery;
use crate::hub::memory::REQUEST_ALLOWANCE;
use crate::hub::queue::BlockBuilder;
use crate::protocol::send::{Flags, SendRequestRef};
use crate::protocol::{ClientId, KeyId, SizeClass, repeated_ids, same_name};

#[derive(Default)]
pub(super) struct SendBatch {
    /// The recipients of the relay being read.
    pub(super) relay_to: Vec<ClientId>,
    pub(super) delivery: Delivery,
    pub(super) builder: BlockBuilder,
    /// The sender's key, and the text of it that recipients are told.
    pub(super) key: (Option<KeyId>, String),
    pub(super) return_to: String,
    /// The bytes that every message of the batch starts with.
    pub(super) message_start: Vec<u8>,
}

impl SendBatch {
    fn is_open(&self) -> bool {
        !self.delivery.frame_ids.is_empty() && !self.builder.is_full()
    }

    #[inline]
    pub(super) fn takes_relay(&self) -> bool {
        let (to, delivery) = (&self.relay_to, &self.delivery);
        // A relay that names a recipient twice is not batched: that recipient must get messages 1 1 2 2,
        // and a shared block would give 1 2 1 2.
        let may_grow = || delivery.frame_ids.len() > 1 || repeated_ids(to).is_empty();
        self.is_open() && delivery.header.address.is_none() && delivery.to == *to && may_grow()
    }

    /// Whether a send can join the batch. Responses, and messages to any one member, never do: each has
    /// its own recipient.
    #[inline(always)]
    pub(super) fn takes_send(&self, send: &SendRequestRef<'_>) -> bool {
        let Delivery { header, wait, skips_stalled, ttl, .. } = &self.delivery;
        self.is_open()
            && header.address.as_ref().is_some_and(|address| address.as_str() == send.to)
            && (header.flags, header.card, header.size, *wait, *ttl)
                == (send.flags, send.card, SizeClass::of(send.payload.0), send.wait, send.ttl)
            && (*skips_stalled, self.delivery.is_lazy) == (send.skips_stalled, send.is_lazy)
            && same_name(&self.return_to, send.return_to)
            && !send.flags.has(Flags::RESPONSE | Flags::ANY)
            && (*ttl == 0
                || (self.delivery.ids.len() < 2 * REQUEST_ALLOWANCE && !self.delivery.ids.contains(&send.id)))
    }
}
