//! The log lines for a client that connects, proves who it is and disconnects.

use crate::hub::close_reason::CloseReason;
use crate::hub::config::Access;
use crate::hub::state::ClientHandle;
use crate::printable::Printable;
use crate::protocol::Fault;

pub(crate) fn connected(client: &ClientHandle, access: &Access) {
    step(client, "connected", access);
}

pub(crate) fn proved_key(client: &ClientHandle, access: &Access) {
    step(client, "proved its key", access);
}

pub(crate) fn showed_token(client: &ClientHandle, access: &Access) {
    step(client, "showed a token", access);
}

pub(crate) fn bad_token(client: &ClientHandle, why: &str, access: &Access) {
    let info = client.info(access);
    tracing::warn!(
        client_id = info.id.get(),
        peer = info.peer.address.map(display),
        identity = info.peer.key.map(display),
        "the token of {} is refused: {}",
        info.title(),
        Printable(why),
    );
}

fn step(client: &ClientHandle, what: &str, access: &Access) {
    let info = client.info(access);
    tracing::info!(
        client_id = info.id.get(),
        peer = info.peer.address.map(display),
        identity = info.peer.key.map(display),
        "{} {what}",
        info.title(),
    );
}

/// `fault` is the error that the client is sent, if any.
pub(crate) fn disconnected(
    client: &ClientHandle,
    reason: CloseReason,
    detail: &str,
    fault: Option<&Fault>,
    access: &Access,
) {
    let info = client.info(access);
    let (traffic, undelivered) = (info.traffic, info.queued_messages);
    let detail = match fault {
        None if !client.is_admitted() => {
            &format!("{detail}, with no proof of the key or token that [access] asks for")
        }
        _ => detail,
    };
    macro_rules! log {
            ($level:ident) => {
                tracing::$level!(
                    client_id = info.id.get(),
                    peer = info.peer.address.map(display),
                    identity = info.peer.key.map(display),
                    close_reason = reason.name(),
                    messages_in = traffic.messages_in,
                    messages_out = traffic.messages_out,
                    bytes_in = traffic.bytes_in,
                    bytes_out = traffic.bytes_out,
                    refused = traffic.refused(),
                    undelivered,
                    "{} left after {:.1} s ({}): {}; it sent {} messages, got {}, had {} refused and left {undelivered} undelivered",
                    info.title(),
                    info.age.as_secs_f64(),
                    reason,
                    detail,
                    traffic.messages_in,
                    traffic.messages_out,
                    traffic.refused(),
                )
            };
        }
    // A transport reports a mistake in its own framing before any byte reaches the hub.
    let has_erred = fault.is_some() && (reason != CloseReason::Denied || info.peer.key.is_some());
    let was_unused = traffic.bytes_in == 0 && traffic.messages_out == 0 && undelivered == 0;
    // Each kind has its own call site, so that a flood of one is summarised without hiding the others.
    if was_unused && !matches!(reason, CloseReason::Kicked | CloseReason::Revoked) && !has_erred {
        log!(debug);
    } else if fault.is_some() && reason != CloseReason::Kicked {
        log!(warn);
    } else if undelivered > 0 || reason == CloseReason::Stalled {
        log!(warn);
    } else {
        log!(info);
    }
}
