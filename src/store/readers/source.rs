//! What delivery needs from a store.

use std::fmt::Display;
use std::ops::{ControlFlow, RangeInclusive};

use crate::store::message::{Attempts, Entry, MailboxId, Message};

/// Lists what each mailbox holds.
pub(in crate::store) trait Entries {
    type Error: Display;

    /// Gives a mailbox's entries in this range, in order, until `visit` has had enough.
    fn each(
        &self,
        mailbox: MailboxId,
        seqs: RangeInclusive<i64>,
        visit: impl FnMut(Entry, Attempts) -> Result<ControlFlow<()>, Self::Error>,
    ) -> Result<(), Self::Error>;
}

/// Reads the message that an entry stands for.
pub(in crate::store) trait Messages<Error> {
    fn read(&mut self, mailbox: MailboxId, seq: i64) -> Result<Read<'_>, Error>;
}

pub(in crate::store) enum Read<'a> {
    Found(Message<'a>),
    Damaged,
    /// It is being fetched, and [`Change::Ready`](super::Change::Ready) will follow.
    Later,
}
