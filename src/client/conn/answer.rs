//! Decodes the hub's answers to requests.

use crate::client::calls::{Answer, CallResult};
use crate::client::error::{Error, ErrorKind};
use crate::printable::Printable;
use crate::protocol::core_commands::{ErrorResponse, IdentifyResponse, ListResponse, RelayResponse};
use crate::protocol::mail::KeepResponse;
use crate::protocol::send::{CardResponse, LARGEST_CARD};
use crate::protocol::session::DoneWithDetails;
use crate::protocol::{Envelope, FaultKind, MAX_RELAY_RECIPIENTS, Status};

/// The hub's reasons are cut to this length.
const LONGEST_REASON: usize = 1 << 10;

/// The answer in a frame, if it holds one. The outer error means that the connection must end.
pub(super) fn decode_answer(envelope: &Envelope<'_>) -> Result<Option<CallResult>, Error> {
    Ok(Some(if let Some(DoneWithDetails { more, lasts }) = envelope.command()? {
        Ok(if more { Answer::MoreToCome } else { lasts.map_or(Answer::Done, Answer::Lasts) })
    } else if let Some(hello) = envelope.command()? {
        Ok(Answer::Hello(Box::new(hello)))
    } else if let Some(IdentifyResponse { id }) = envelope.command()? {
        Ok(Answer::Identity(id))
    } else if let Some(ListResponse { others }) = envelope.command()? {
        Ok(Answer::Others(others))
    } else if let Some(members) = envelope.command()? {
        Ok(Answer::Members(members))
    } else if let Some(CardResponse { card }) = envelope.command()? {
        check_length("card", card.len(), LARGEST_CARD)?;
        Ok(Answer::Card(card))
    } else if let Some(RelayResponse { status, failures }) = envelope.command()? {
        check_length("receipt", failures.len(), MAX_RELAY_RECIPIENTS)?;
        if status == Status::SUCCESS {
            Ok(Answer::Relayed(failures))
        } else {
            Err(Error::refused(status, "the hub refused the relay"))
        }
    } else if let Some(receipt) = envelope.command::<KeepResponse>()? {
        let status = receipt.status;
        // With these two statuses the hub has lost touch with another hub or with its disk, which may have the message.
        let in_doubt = [Status::TIMEOUT, Status::CONNECTION_ERROR].contains(&status);
        if status != Status::SUCCESS {
            Err(Error::refused(status, reason(&receipt.text)).in_doubt(in_doubt).busy(receipt.busy))
        } else if receipt.repeat
            || !receipt.missed_keys.is_empty()
            || receipt.failures.values().any(|&status| status == Status::OUT_OF_ORDER)
        {
            Ok(Answer::Kept(Box::new(receipt)))
        } else {
            Ok(Answer::Sent(receipt.reached, receipt.failures))
        }
    } else if let Some(ErrorResponse { status, code, text, closing, .. }) = envelope.command()? {
        if closing {
            let for_good =
                [FaultKind::Denied, FaultKind::Kicked].iter().any(|kind| kind.on_the_wire().0 == code);
            let kind = if for_good { ErrorKind::Denied } else { ErrorKind::Disconnected };
            return Err(Error::new(kind, format!("the hub closed the connection: {}", reason(&text))));
        }
        Err(Error::refused(status, reason(&text)))
    } else {
        return Ok(None);
    }))
}

pub(super) fn check_length(what: &str, len: usize, most: usize) -> Result<(), Error> {
    let too_long = || Error::new(ErrorKind::Protocol, format!("the hub sent a {what} that is too long"));
    (len <= most).then_some(()).ok_or_else(too_long)
}

/// Text from the hub, cut short and safe to print.
fn reason(text: &str) -> Printable<&str> {
    Printable(&text[..text.floor_char_boundary(LONGEST_REASON)])
}
