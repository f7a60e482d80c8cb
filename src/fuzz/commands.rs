//! Whatever command is read from a frame means the same once it is written again, in either encoding.

use std::fmt::Debug;

use serde::de::DeserializeOwned;

use crate::protocol::command::Command;
use crate::protocol::core_commands::*;
use crate::protocol::mail::*;
use crate::protocol::presence::*;
use crate::protocol::send::*;
use crate::protocol::session::*;
use crate::protocol::{Encoding, Envelope, Fault};

pub(super) fn check(encoding: Encoding, frame: &[u8]) {
    let envelope = match Envelope::open(encoding, frame) {
        Ok(Some(envelope)) => envelope,
        Ok(None) => return,
        Err(fault) => return told(&fault),
    };
    macro_rules! each {
        ($($command:ty)*) => { $(round_trip::<$command>(&envelope);)* };
    }
    each! {
        IdentifyRequest IdentifyResponse ListRequest ListResponse RelayRequest RelayResponse RelayIndication
        ErrorResponse HelloRequest HelloResponse ProofRequest PublishRequest OpenRequest ShutRequest
        Acknowledgement SendRequest SendResponse MessageIndication FailureIndication CardRequest CardResponse
        JoinRequest MembersRequest MembersResponse PresenceIndication OpenMailboxRequest DeleteMailboxRequest
        MailCardRequest JoinLastingRequest LeaveLastingRequest KeepRequest KeepResponse DoneRequest FailRequest
        MailIndication MailboxIndication TokenRequest SenderIndication DoneWithDetails
    }
}

fn round_trip<C: Command + DeserializeOwned + PartialEq + Debug>(envelope: &Envelope<'_>) {
    let command = match envelope.command::<C>() {
        Ok(Some(command)) => command,
        Ok(None) => return,
        Err(fault) => return told(&fault),
    };
    for encoding in [Encoding::Cbor, Encoding::Json] {
        let mut frame = Vec::new();
        encoding.write(envelope.id, &command, &mut frame);
        let (id, again) = decoded::<C>(encoding, &frame);
        assert_eq!((id, &again), (envelope.id, &command));
    }
}

pub(super) fn decoded<C: Command + DeserializeOwned>(encoding: Encoding, frame: &[u8]) -> (u32, C) {
    let envelope = Envelope::open(encoding, frame).unwrap().unwrap();
    (envelope.id, envelope.command().unwrap().unwrap())
}

/// The text goes to the log and back to the peer.
fn told(fault: &Fault) {
    let text = fault.to_string();
    assert!(text.len() < 2048 && !text.contains(['\n', '\r', '\x1b']), "{text:?}");
}
