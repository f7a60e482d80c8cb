//! Takes a message from its address to its receipt.
//!
//! 1. `resolve` finds the recipients, and `hub::authorise` checks that the sender may send to them.
//! 2. `offer` hands the message to each recipient's destination: a local queue, which answers at
//!    once, or a [`DeferredDestination`], which reports later.
//! 3. `pending` keeps a message that waits for room or for such a report.
//! 4. `receipt` writes the sender's receipt.

mod destination;
mod offer;
mod pending;
mod receipt;
mod report;
pub(crate) mod requests;
mod resolve;
mod send_table;
#[cfg(test)]
mod tests;

pub(crate) use destination::{DeferredDestination, Destinations, Offer, Priority};
pub(crate) use offer::Delivery;
pub(crate) use pending::PendingSends;
pub(crate) use receipt::{LONGEST_HOLD, LazyReceipts, receipt_writer, write_receipts};
pub(crate) use report::{DeliveryResult, Reporter};
pub(crate) use resolve::{find_card, resolve_address, resolve_response};
