//! The key under which each command goes in a frame.

use serde::Serialize;

use super::{core_commands, mail, presence, send, session};

/// Something that an envelope can carry. Keys to the hub are lower case, keys from it upper case.
pub(crate) trait Command: Serialize {
    const KEY: &'static str;
}

macro_rules! keys {
    ($($key:literal => $command:ty,)*) => {
        $(impl Command for $command {
            const KEY: &'static str = $key;
        })*
        pub(crate) const KEYS: &[&str] = &[$($key),*];
    };
}

keys! {
    "ir" => core_commands::IdentifyRequest,
    "IR" => core_commands::IdentifyResponse,
    "lr" => core_commands::ListRequest,
    "LR" => core_commands::ListResponse,
    "rr" => core_commands::RelayRequest,
    "RR" => core_commands::RelayResponse,
    "RI" => core_commands::RelayIndication,
    "ER" => core_commands::ErrorResponse,
    "hi" => session::HelloRequest,
    "HI" => session::HelloResponse,
    "pf" => session::ProofRequest,
    "tk" => session::TokenRequest,
    "SI" => session::SenderIndication,
    "pc" => session::PublishRequest,
    "op" => session::OpenRequest,
    "sh" => session::ShutRequest,
    "ak" => session::Acknowledgement,
    "pi" => session::PingRequest,
    "PI" => session::PingIndication,
    "OK" => session::Done,
    "ms" => send::SendRequest,
    "MS" => send::SendResponse,
    "MI" => send::MessageIndication,
    "MF" => send::FailureIndication,
    "gc" => send::CardRequest,
    "GC" => send::CardResponse,
    "jn" => presence::JoinRequest,
    "lv" => presence::LeaveRequest,
    "wa" => presence::WatchRequest,
    "uw" => presence::UnwatchRequest,
    "mb" => presence::MembersRequest,
    "MB" => presence::MembersResponse,
    "PR" => presence::PresenceIndication,
    "bo" => mail::OpenMailboxRequest,
    "bd" => mail::DeleteMailboxRequest,
    "bc" => mail::MailCardRequest,
    "bj" => mail::JoinLastingRequest,
    "bl" => mail::LeaveLastingRequest,
    "ks" => mail::KeepRequest,
    "kd" => mail::DoneRequest,
    "kf" => mail::FailRequest,
    "KI" => mail::MailIndication,
    "KE" => mail::MailboxIndication,
}

impl Command for send::SendRequestRef<'_> {
    const KEY: &'static str = <send::SendRequest>::KEY;
}

impl Command for mail::KeepRequestRef<'_> {
    const KEY: &'static str = <mail::KeepRequest>::KEY;
}

impl Command for mail::KeepResponse {
    const KEY: &'static str = send::SendResponse::KEY;
}

impl Command for session::DoneWithDetails {
    const KEY: &'static str = session::Done::KEY;
}

/// Appends a command alone, for [`Encoding::write_encoded`](super::Encoding::write_encoded).
pub(crate) fn encode<C: Command>(command: &C, out: &mut Vec<u8>) {
    let written = ciborium::into_writer(C::KEY, &mut *out).and_then(|()| ciborium::into_writer(command, out));
    debug_assert!(written.is_ok(), "every command serialises, and a Vec takes every write");
}
