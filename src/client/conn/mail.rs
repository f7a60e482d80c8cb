//! Opens the mail that arrives, and follows what the hub says of a mailbox.

use std::sync::Arc;

use super::reopen::{end_inbox, reopen};
use crate::client::error::Error;
use crate::client::mail::{Kept, Mailbox};
use crate::client::state::{ClientState, Received};
use crate::protocol::mail::{MailRef, MailboxIndication};
use crate::protocol::send::Flags;
use crate::protocol::session::SenderIndication;
use crate::protocol::{ClientId, Contact, KeyId, Status};

/// The connection that sent a kept message is long gone, so it stands under a number that nobody has.
pub(super) const NO_CONNECTION: ClientId = ClientId::new(0);

/// The sender's name and roles. Consecutive messages share one copy, which is kept in `last`.
pub(super) fn details(
    mail: &MailRef<'_>,
    last: &mut Option<Arc<SenderIndication>>,
) -> Option<Arc<SenderIndication>> {
    if mail.name.is_empty() && mail.roles.is_empty() {
        return None;
    }
    last.take_if(|last| last.name != mail.name || last.roles != mail.roles);
    let new = || SenderIndication { from: NO_CONNECTION, name: mail.name.into(), roles: mail.roles.into() };
    Some(last.get_or_insert_with(|| new().into()).clone())
}

/// Opens the message if it is sealed, or says why it is rejected. `key` is the sender's, by the hub's word.
pub(super) fn open(
    state: &ClientState,
    mailbox: Arc<Mailbox>,
    mail: &MailRef<'_>,
    key: Option<KeyId>,
    details: Option<Arc<SenderIndication>>,
) -> Result<Received, &'static str> {
    let mut sender = Contact { id: NO_CONNECTION, key };
    if mail.flags.has(Flags::CLEAR) {
        if state.sealed_only {
            return Err("it is in the clear, and only sealed messages are taken here");
        }
        let (group, kept) =
            ((!mail.group.is_empty()).then(|| mail.group.into()), Kept::new(mailbox, mail, None));
        let payload = mail.payload.0.to_vec();
        return Ok(Received {
            sender,
            details,
            group,
            payload,
            sealed_by: None,
            is_proved: false,
            reply_to: None,
            kept: Some(Box::new(kept)),
        });
    }
    let opener = state.mail_opener.get().and_then(Option::as_ref);
    let opened = opener.and_then(|opener| opener.lock().open(mail.id, mail.endpoint, mail.payload.0));
    let opened =
        opened.ok_or("its seal is broken: it was altered or forged, or sealed for another mailbox")?;
    state.check_sealer(opened.sender)?;
    // An honest hub so keeps a client that has got hold of sealed bytes from sending them again.
    if opened.is_proved && key != Some(opened.sender) {
        return Err("it was sealed by one key, and sent by another");
    }
    sender.key = opened.is_proved.then_some(opened.sender);
    // The seal does not cover these, so the hub could have added them.
    let kept = Kept::new(mailbox, &MailRef { notice: "", ..*mail }, Some(opened.times));
    Ok(Received {
        sender,
        details,
        group: None,
        payload: opened.payload,
        sealed_by: Some(opened.sender),
        is_proved: opened.is_proved,
        reply_to: None,
        kept: Some(Box::new(kept)),
    })
}

pub(super) fn follow(state: &Arc<ClientState>, MailboxIndication { endpoint, reason }: &MailboxIndication) {
    let Some(queue) = state.registrations.lock().inboxes.get(endpoint).cloned() else { return };
    let end = |status, text| end_inbox(&queue, &Error::refused(status, text));
    let Some(mailbox) = queue.with(|unread| unread.mailbox.clone().filter(|_| !unread.is_draining)) else {
        return;
    };
    match reason.as_str() {
        MailboxIndication::REPLACED => mailbox.suspend(),
        MailboxIndication::FREE | MailboxIndication::PURGED if !mailbox.defer_restart() => {
            reopen(state, &queue);
        }
        MailboxIndication::DELETED => end(Status::NO_SERVICE, "the mailbox has been deleted"),
        MailboxIndication::DENIED => end(Status::DENIED, "you may no longer own a mailbox"),
        _ => {}
    }
}
