//! Writes the receipts for a delivery that is settled for all its recipients.

use super::offer::Delivery;
use super::report::DeliveryResult;
use crate::hub::authorise::under_false_numbers;
use crate::protocol::lists::Failures;
use crate::protocol::send::{Flags, SendResponse};
use crate::protocol::{Encoding, Status, borrowed};

/// Appends a receipt for each message of the block, and resets the delivery so that it can be used again.
pub(crate) fn write_receipts(delivery: &mut Delivery, encoding: Encoding, out: &mut Vec<u8>) {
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
    frame_ids.for_each(|id| borrowed::write_sent(encoding, id, &response, out));
}

/// A callback that writes receipts until `out` holds `limit` bytes, and says whether it wrote these.
///
/// A receipt names every recipient that was missed, so receipts can be far larger than their messages.
pub(crate) fn receipt_writer(
    limit: usize,
    encoding: Encoding,
    out: &mut Vec<u8>,
) -> impl FnMut(&mut Delivery) -> bool {
    move |delivery| (out.len() < limit).then(|| write_receipts(delivery, encoding, out)).is_some()
}
