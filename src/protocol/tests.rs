//! The codecs against known bytes, and against each other.

mod vectors;

use std::fmt::Debug;

use proptest::prelude::*;
use serde::de::DeserializeOwned;

use super::command::{Command, KEYS};
use super::core_commands::*;
use super::lists::Failures;
use super::payload::Bytes;
use super::send::*;
use super::*;
use crate::testing::{hex, seeded};

const OPENING: &str = "67626875627665 72 01 626964 08";

fn encoded<C: Command>(encoding: Encoding, id: u32, command: &C) -> Vec<u8> {
    let mut out = Vec::new();
    encoding.write(id, command, &mut out);
    out
}

fn decoded<C: Command + DeserializeOwned>(
    encoding: Encoding,
    frame: &[u8],
) -> Result<(u32, Option<C>), Fault> {
    assert_eq!(Framer::new(encoding).scan(frame, frame_bounds(1 << 20, 32))?, Some(frame.len()));
    let envelope = Envelope::open(encoding, frame)?.unwrap();
    Ok((envelope.id, envelope.command()?))
}

fn round_trip<C: Command + DeserializeOwned + Debug + PartialEq>(id: u32, command: C) {
    for encoding in [Encoding::Cbor, Encoding::Json] {
        let (found_id, found) = decoded::<C>(encoding, &encoded(encoding, id, &command)).unwrap();
        assert_eq!((found_id, found.as_ref()), (id, Some(&command)));
    }
}

fn relay(to: &[u64], payload: &[u8]) -> RelayRequest {
    RelayRequest { to: to.iter().copied().map(ClientId::new).collect(), payload: payload.to_vec() }
}

/// Numbers of every encoded width.
fn numbers() -> impl Strategy<Value = u64> {
    (any::<u64>(), 0..64u32).prop_map(|(number, shift)| number >> shift)
}

fn ids() -> impl Strategy<Value = ClientId> {
    numbers().prop_map(ClientId::new)
}

fn request_ids() -> impl Strategy<Value = u32> {
    numbers().prop_map(|number| number as u32)
}

fn payloads(longest: usize) -> impl Strategy<Value = Vec<u8>> {
    prop_oneof![prop::collection::vec(any::<u8>(), 0..30), prop::collection::vec(any::<u8>(), 0..=longest)]
}

fn failures() -> impl Strategy<Value = Failures> {
    prop::collection::btree_map(ids(), numbers().prop_map(Status::from_code), 0..30)
}

#[test]
fn json_has_base64_payloads_and_decimal_keys() {
    let request = encoded(Encoding::Json, 8, &relay(&[2, 9], b"hi"));
    assert_eq!(request, b"{\"bhubver\":1,\"id\":8,\"rr\":{\"dst\":[2,9],\"msg\":\"aGk=\"}}\n");
    let failures = [(ClientId::new(9), Status::INVALID_ID)].into();
    let response = encoded(Encoding::Json, 8, &RelayResponse { status: Status::SUCCESS, failures });
    assert_eq!(response, b"{\"bhubver\":1,\"id\":8,\"RR\":{\"sta\":0,\"csm\":{\"9\":1}}}\n");
}

#[test]
fn every_spelling_of_a_relay_means_the_same() {
    let body = "a2 63647374 820209 636d7367 426869";
    for frame in [
        format!("d9d9f7 a3 {OPENING} 627272 {body}"),
        format!("a3 627272 a2 636d7367 426869 63647374 820209 {OPENING}"),
        format!("a3 67626875627665 72 1801 626964 1b0000000000000008 627272 {body}"),
        format!("bf {OPENING} 7f61726172ff bf 7f6164627374ff 9f021809ff 636d7367 5f41684169ff ff ff"),
        // Unknown keys of any type, with values that ciborium alone would refuse.
        format!("a6 {OPENING} 01 f0 8101 c25100000000000000000000000000000000ff 6178 61ff 627272 {body}"),
        format!("a3 {OPENING} 627272 a4 07 f8ff 63647374 820209 6178 62c328 636d7367 426869"),
        format!("a4 {OPENING} 626972 f6 627272 {body}"),
    ] {
        assert_eq!(decoded(Encoding::Cbor, &hex(&frame)), Ok((8, Some(relay(&[2, 9], b"hi")))), "{frame}");
    }
}

#[test]
fn null_and_absent_mean_empty() {
    for body in ["a2 63647374 f6 636d7367 f6", "a0"] {
        let frame = hex(&format!("a3 {OPENING} 627272 {body}"));
        assert_eq!(decoded(Encoding::Cbor, &frame), Ok((8, Some(relay(&[], b"")))));
    }
    let frame = b" { \"rr\": {\"dst\":null, \"x\":[\"\\\"[\"]}, \"id\":8, \"bhubver\":1 }\r\n";
    assert_eq!(decoded(Encoding::Json, frame), Ok((8, Some(relay(&[], b"")))));
}

#[test]
fn each_mistake_has_its_kind() {
    for (frame, kind) in [
        ("01".to_owned(), FaultKind::Malformed),
        ("a0".to_owned(), FaultKind::UnknownVersion),
        ("a1 67626875627665 72 02".to_owned(), FaultKind::UnknownVersion),
        ("a1 67626875627665 72 01".to_owned(), FaultKind::InvalidRequest),
        ("a2 67626875627665 72 01 626964 1b0000000100000000".to_owned(), FaultKind::InvalidRequest),
        (format!("a3 {OPENING} 627272 80"), FaultKind::InvalidRequest),
        (format!("a3 {OPENING} 627272 a1 63647374 8120"), FaultKind::InvalidRequest),
        (format!("a3 {OPENING} 627272 a1 636d7367 626869"), FaultKind::InvalidRequest),
        (format!("a4 {OPENING} 627272 a0 627272 a0"), FaultKind::InvalidRequest),
    ] {
        assert_eq!(decoded::<RelayRequest>(Encoding::Cbor, &hex(&frame)).unwrap_err().kind, kind, "{frame}");
    }
    for (frame, kind) in [
        ("{\"bhubver\":1,\n".to_owned(), FaultKind::Malformed),
        ("{\"a\" 1}\n".to_owned(), FaultKind::Malformed),
        (format!("{{\"x\":{}\n", "[".repeat(32)), FaultKind::TooDeep),
        ("{\"bhubver\":1,\"id\":1,\"rr\":{\"msg\":\"hi!\"}}\n".to_owned(), FaultKind::InvalidRequest),
    ] {
        assert_eq!(
            decoded::<RelayRequest>(Encoding::Json, frame.as_bytes()).unwrap_err().kind,
            kind,
            "{frame}"
        );
    }
}

#[test]
fn addresses_read_back_as_they_print() {
    let key = KeyId::of_public_key(b"");
    assert_eq!(key.to_string(), "k.47DEQpj8HBSa-_TImW-5JCeuQeRkm5NMpJWZG3hSuFU");
    assert_eq!(key.to_string().parse(), Ok(key));
    assert!("k.47DEQ".parse::<KeyId>().is_err());
    assert_eq!(" 42 ".parse(), Ok(ClientId::new(42)));
    for (text, shown) in [
        (" 042/ ", "42".to_owned()),
        ("c.hub-1.7/a/b", "c.hub-1.7/a/b".to_owned()),
        (&format!("c.hub.+{}7", "0".repeat(300)), "c.hub.7".to_owned()),
        ("g.sensors.attic/x", "g.sensors.attic/x".to_owned()),
        (&*key.to_string().replace("k.", "k.hub."), key.to_string()),
    ] {
        assert_eq!(text.parse::<Address>().unwrap().to_string(), shown);
    }
    for text in [
        "",
        "/x",
        "g.",
        "g.a b",
        "g.*",
        "g.g.a",
        "g.a>",
        "c.7",
        "c..7",
        "x.1",
        "k.short",
        "7/a b",
        &format!("g.{}", "a".repeat(65)),
        &format!("{key}\r/x"),
        &key.to_string().replace("k.", "k.hub.hub."),
        &"k.".repeat(500_000),
    ] {
        assert!(text.parse::<Address>().is_err(), "{text:.80}");
    }
    assert_eq!(Status::from_code(99).to_string(), "STATUS_99");
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn commands_round_trip(
        id in request_ids(),
        from in ids(),
        to in prop::collection::vec(ids(), 0..300),
        payload in payloads(5000),
        failures in failures(),
    ) {
        round_trip(id, IdentifyRequest {});
        round_trip(id, IdentifyResponse { id: from });
        round_trip(id, ListRequest {});
        round_trip(id, ListResponse { others: to.clone() });
        round_trip(id, RelayRequest { to, payload: payload.clone() });
        round_trip(id, RelayResponse { status: Status::from_code(from.get()), failures });
        round_trip(id, RelayIndication { from, payload });
    }

    #[test]
    fn the_borrowing_codec_equals_serde(
        id in request_ids(),
        from in ids(),
        to in prop::collection::vec(ids(), 0..=MAX_RELAY_RECIPIENTS),
        payload in payloads(MAX_RELAY_BYTES),
        failures in prop_oneof![Just(Failures::new()), failures()],
    ) {
        let cbor = Encoding::Cbor;
        let (mut request, mut response, mut indication, mut read_to) = Default::default();
        borrowed::write_request(cbor, id, &to, &payload, &mut request);
        borrowed::write_response(cbor, id, Status::SUCCESS, &failures, &mut response);
        let (mut command, mut json) = (Vec::new(), Vec::new());
        borrowed::encode_indication(from, &payload, &mut command);
        cbor.write_encoded(id, &command, &mut indication);
        Encoding::Json.write_encoded(id, &command, &mut json);
        prop_assert_eq!(json, encoded(Encoding::Json, id, &RelayIndication { from, payload: payload.clone() }));

        prop_assert_eq!(borrowed::read_request(&mut &request[..], &mut read_to), Some((id, &payload[..])));
        prop_assert_eq!(&read_to, &to);
        prop_assert_eq!(borrowed::read_success(&mut &response[..]), failures.is_empty().then_some(id));
        prop_assert_eq!(borrowed::read_indication(&mut &indication[..]), Some((from, &payload[..])));

        prop_assert_eq!(request, encoded(cbor, id, &RelayRequest { to, payload: payload.clone() }));
        prop_assert_eq!(response, encoded(cbor, id, &RelayResponse { status: Status::SUCCESS, failures }));
        prop_assert_eq!(indication, encoded(cbor, id, &RelayIndication { from, payload }));
    }

    #[test]
    fn addressed_messages_are_borrowed_as_serde_would_have_them(
        (id, from, mid, flags, card) in (request_ids(), ids(), prop_oneof![Just([0; 16]), any::<[u8; 16]>()], any::<u8>(), any::<Option<[u8; 8]>>()),
        [wait, ttl] in [request_ids(), request_ids()],
        [to, key, return_to, group, endpoint] in ["(.{0,30})?"; 5],
        payload in payloads(5000),
        damage in any::<(prop::sample::Index, u8)>(),
    ) {
        let (cbor, flags, payload) = (Encoding::Cbor, Flags(flags), Bytes(payload));
        let request = SendRequest { skips_stalled: wait % 2 == 1, is_lazy: ttl % 2 == 1, to, id: Bytes(mid), flags, wait, ttl, card: card.map(Bytes), return_to, payload };
        let SendRequest { return_to, payload, .. } = request.clone();
        let indication = MessageIndication { from, key, return_to, group, endpoint, ttl, flags, id: Bytes(mid), payload };
        let response = SendResponse { status: Status::SUCCESS, reached: from.get(), failures: Failures::new(), text: String::new() };

        let (mut sent, mut command, mut arrived, mut receipt) = Default::default();
        borrowed::write_send(cbor, id, &request.borrow(), &mut sent);
        borrowed::encode_message(&indication.borrow(), &mut command);
        cbor.write_encoded(id, &command, &mut arrived);
        borrowed::write_sent(cbor, id, &response, &mut receipt);
        prop_assert_eq!([&sent, &arrived, &receipt], [&encoded(cbor, id, &request), &encoded(cbor, id, &indication), &encoded(cbor, id, &response)]);
        prop_assert_eq!(borrowed::read_send(&mut &sent[..]), Some((id, request.borrow())));
        prop_assert_eq!(borrowed::read_message(&mut &arrived[..]), Some(indication.borrow()));
        prop_assert_eq!(borrowed::read_sent(&mut &receipt[..]), Some((id, from.get())));
        round_trip(id, request);
        round_trip(id, indication);

        let at = damage.0.index(sent.len().min(120));
        sent[at] = damage.1;
        let mut rest = &sent[..];
        if let Some((id, send)) = borrowed::read_send(&mut rest) {
            let (found_id, found) = decoded::<SendRequest>(cbor, &sent[..sent.len() - rest.len()]).unwrap();
            prop_assert_eq!((found_id, found.as_ref().map(SendRequest::borrow)), (id, Some(send)));
        }
    }

    #[test]
    fn a_damaged_request_is_borrowed_only_as_serde_would_read_it(
        to in prop::collection::vec(ids(), 0..4),
        payload in payloads(40),
        damage in prop::collection::vec((any::<prop::sample::Index>(), any::<u8>()), 1..3),
    ) {
        let mut frame = encoded(Encoding::Cbor, 300, &RelayRequest { to, payload });
        for (at, byte) in damage {
            *at.get_mut(&mut frame) = byte;
        }
        let (mut rest, mut to) = (&frame[..], Vec::new());
        match borrowed::read_request(&mut rest, &mut to) {
            Some((id, payload)) => {
                let expected = RelayRequest { to, payload: payload.to_vec() };
                prop_assert_eq!(decoded(Encoding::Cbor, &frame[..frame.len() - rest.len()]), Ok((id, Some(expected))));
            }
            None => prop_assert_eq!(rest.len(), frame.len()),
        }
    }
}

#[test]
fn the_protocol_page_defines_every_command() {
    for key in KEYS {
        assert!(include_str!("../../docs/protocol.md").contains(&format!("command //= ({key}: ")), "{key}");
    }
}
