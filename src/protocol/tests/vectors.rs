//! Frames and addresses, against the shared test vectors.

use std::collections::BTreeSet;

use ciborium::Value;
use serde::de::DeserializeOwned;
use serde_json::json;

use crate::protocol::command::{Command, KEYS};
use crate::protocol::core_commands::*;
use crate::protocol::mail::*;
use crate::protocol::presence::*;
use crate::protocol::send::*;
use crate::protocol::session::*;
use crate::protocol::{Address, Encoding, Envelope};
use crate::testing::vectors::{Vector, section};

fn rewrite<C: Command + DeserializeOwned>(envelope: &Envelope<'_>, out: &mut Vec<u8>) {
    if let Some(command) = envelope.command::<C>().unwrap() {
        Encoding::Cbor.write(envelope.id, &command, out);
    }
}

/// Decodes the vector's frame into the library's types, and encodes it again.
fn rewritten(vector: Vector) -> Vec<u8> {
    let (cbor, mut out) = (vector.bytes("cbor"), Vec::new());
    let envelope = Envelope::open(Encoding::Cbor, &cbor).unwrap().unwrap();
    let hello = envelope.command::<HelloRequest>().unwrap();
    if let Some((hello, identify)) = hello.zip(envelope.command::<IdentifyRequest>().unwrap()) {
        Encoding::Cbor.write_both(envelope.id, (&hello, &identify), &mut out);
        return out;
    }
    macro_rules! try_each {
        ($($command:ty)*) => { $(rewrite::<$command>(&envelope, &mut out);)* };
    }
    try_each! {
        IdentifyRequest IdentifyResponse ListRequest ListResponse RelayRequest RelayResponse RelayIndication
        ErrorResponse HelloRequest HelloResponse ProofRequest TokenRequest SenderIndication PublishRequest
        OpenRequest ShutRequest Acknowledgement PingRequest PingIndication DoneWithDetails SendRequest
        KeepResponse MessageIndication FailureIndication CardRequest CardResponse JoinRequest LeaveRequest
        WatchRequest UnwatchRequest MembersRequest MembersResponse PresenceIndication OpenMailboxRequest
        DeleteMailboxRequest MailCardRequest JoinLastingRequest LeaveLastingRequest KeepRequest DoneRequest
        FailRequest MailIndication MailboxIndication
    }
    out
}

/// In the form that `frame` has in the vectors.
fn to_json(value: Value) -> serde_json::Value {
    let name = |key: Value| key.into_text().unwrap_or_else(|number| to_json(number).to_string());
    match value {
        Value::Bytes(bytes) => {
            json!({ "hex": String::from_iter(bytes.iter().map(|byte| format!("{byte:02x}"))) })
        }
        Value::Array(items) => items.into_iter().map(to_json).collect(),
        Value::Map(entries) => entries.into_iter().map(|(key, item)| (name(key), to_json(item))).collect(),
        other => serde_json::to_value(other).unwrap(),
    }
}

#[test]
fn every_command_is_read_and_written_byte_for_byte() {
    let mut missing = BTreeSet::from_iter(KEYS);
    for vector in [section("frames_to_hub"), section("frames_from_hub")].concat() {
        assert_eq!(rewritten(vector), vector.bytes("cbor"), "{vector}");
        missing.retain(|&&key| vector.0["frame"].get(key).is_none());
    }
    assert!(missing.is_empty(), "tests/vectors has no frame for {missing:?}");
}

#[test]
fn every_form_of_a_frame_has_its_meaning() {
    for vector in ["frames_to_hub", "frames_from_hub", "frames_accepted"].map(section).concat() {
        let frame = ciborium::from_reader(&rewritten(vector)[..]).unwrap();
        assert_eq!(to_json(frame), vector.0["frame"], "{vector}");
    }
}

#[test]
fn only_good_addresses_are_taken_apart() {
    for vector in section("addresses") {
        let address: Address = vector.text("text").parse().unwrap();
        let mut parts = json!({
            "text": address, "client": address.client(), "hub": address.hub(), "key": address.key(),
            "group": address.group(), "endpoint": address.endpoint(),
        });
        parts.as_object_mut().unwrap().retain(|_, part| !part.is_null());
        assert_eq!(parts, *vector.0);
    }
    for vector in section("bad_addresses") {
        assert!(vector.text("text").parse::<Address>().is_err(), "{vector}");
    }
}
