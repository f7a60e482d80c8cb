//! Writes the receipts for a delivery that is settled for all its recipients.

use std::time::Duration;

use tokio::time::Instant;

use super::offer::Delivery;
use super::report::DeliveryResult;
use crate::hub::authorise::under_false_numbers;
use crate::hub::state::PollContext;
use crate::protocol::lists::Failures;
use crate::protocol::send::{Flags, SendResponse};
use crate::protocol::{Encoding, Status, borrowed};

/// For how long the receipt of a lazy message may be held back.
pub(crate) const LONGEST_HOLD: Duration = Duration::from_millis(200);

/// Held receipts are written this much sooner, since a timer may be late.
const MARGIN: Duration = Duration::from_millis(20);

/// No more bytes of receipts than this are held back.
const MOST_HELD: usize = 4 << 10;

/// Counts the receipts among a connection's unwritten responses that may wait, to share a write with what comes next.
#[derive(Default)]
pub(crate) struct LazyReceipts {
    bytes: usize,
    due: Option<Instant>,
}

impl LazyReceipts {
    /// Whether these are all of the `unwritten` bytes of responses, and are few enough to be held.
    #[inline]
    pub(crate) fn are_all_of(&self, unwritten: usize) -> bool {
        unwritten == self.bytes && unwritten <= MOST_HELD
    }

    /// Whether the responses may wait for now. If so, it asks for a poll when their time is up.
    #[inline]
    pub(crate) fn hold(&mut self, ctx: &mut PollContext<'_>, unwritten: usize) -> bool {
        unwritten > 0
            && self.are_all_of(unwritten)
            && !ctx.has_reached(*self.due.get_or_insert(ctx.now + LONGEST_HOLD - MARGIN))
    }
}

/// Appends a receipt for each message of the block, and resets the delivery so that it can be used again.
pub(crate) fn write_receipts(
    delivery: &mut Delivery,
    encoding: Encoding,
    out: &mut Vec<u8>,
    lazy: &mut LazyReceipts,
) {
    let DeliveryResult { reached, failures, why } = std::mem::take(&mut delivery.result);
    delivery.ids.clear();
    let (header, frame_ids) = (&delivery.header, delivery.frame_ids.drain(..));
    if header.address.is_none() {
        return frame_ids
            .for_each(|id| borrowed::write_response(encoding, id, Status::SUCCESS, &failures, out));
    }
    let failures =
        if delivery.hides_members { under_false_numbers(failures.into_values()) } else { failures };
    // With a single recipient, its failure is the status of the whole send.
    let has_one_recipient = header.group().is_none() || header.flags.has(Flags::ANY);
    let response = match failures.values().next().filter(|_| has_one_recipient) {
        Some(&status) => SendResponse { status, reached, failures: Failures::new(), text: why.into_owned() },
        None => SendResponse { status: Status::SUCCESS, reached, failures, text: String::new() },
    };
    let before = out.len();
    frame_ids.for_each(|id| borrowed::write_sent(encoding, id, &response, out));
    if delivery.is_lazy && response.status == Status::SUCCESS && response.failures.is_empty() {
        lazy.bytes += out.len() - before;
    }
}

/// A callback that writes receipts until `out` holds `limit` bytes, and says whether it wrote these.
///
/// A receipt names every recipient that was missed, so receipts can be far larger than their messages.
pub(crate) fn receipt_writer(
    limit: usize,
    encoding: Encoding,
    out: &mut Vec<u8>,
    lazy: &mut LazyReceipts,
) -> impl FnMut(&mut Delivery) -> bool {
    move |delivery| (out.len() < limit).then(|| write_receipts(delivery, encoding, out, lazy)).is_some()
}
