//! Checks and opens the response to a message that this client sent.

use super::context::{SealedCall, seal_error};
use crate::client::error::Error;
use crate::identity::seal::Label;
use crate::printable::Printable;
use crate::protocol::send::{Flags, MessageId};

/// The payload of a response, or the recipient's error. The response to a sealed message is accepted only
/// if it is sealed too.
pub(crate) fn read_reply(
    sealed: Option<&SealedCall>,
    id: MessageId,
    flags: Flags,
    payload: &[u8],
) -> Result<Vec<u8>, Error> {
    let text = |payload: &[u8]| Printable(&payload[..payload.len().min(4096)]).to_string();
    let payload = match (sealed, flags.has(Flags::CLEAR)) {
        (None, true) => payload.to_vec(),
        (Some(sealed), false) => {
            let opened = sealed.replies.open(Label { id, flags, endpoint: "" }, payload);
            opened
                .ok_or_else(|| seal_error("the seal of the response is broken: it was altered or forged"))?
        }
        (Some(_), true) if flags.has(Flags::ERROR) => {
            return Err(seal_error(format!("an error came back unsealed: {}", text(payload))));
        }
        _ => return Err(seal_error("the response is not sealed as its message was")),
    };
    if flags.has(Flags::ERROR) { Err(Error::remote(text(&payload))) } else { Ok(payload) }
}
