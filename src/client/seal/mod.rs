//! End-to-end encryption at the sender: the recipient's card, the sealing, and the opening of a reply.

mod context;
mod kept;
mod reply;

pub(crate) use context::{SealContext, SealContexts, SealedCall};
pub(crate) use kept::MailOwners;
pub(crate) use reply::read_reply;
