//! The core commands byte for byte, and what the hub says to a client that errs.

use crate::support::*;
use bhub::hub::CloseReason;
use serde_json::json;
use tokio::io::AsyncWriteExt;

const HEAD: &str = "67626875627665 72 01 626964";

#[tokio::test]
async fn the_core_commands_are_exact_over_tls_and_in_the_clear() {
    for config in [GENERATED, PLAIN] {
        let hub = Daemon::start(config).await;
        let mut one = hub.raw().await;
        one.send(hex(IDENTIFY)).await;
        one.expect(hex(&format!("a3 {HEAD} 07 624952 a1 626964 01"))).await;

        // A client has its id before it says anything.
        let mut two = hub.raw().await;
        hub.until_clients(2).await;
        one.send(hex(&format!("a3 {HEAD} 190100 626c72 a0"))).await;
        one.expect(hex(&format!("a3 {HEAD} 190100 624c52 a1 616f 8102"))).await;

        one.send(hex(&format!("a3 {HEAD} 08 627272 a2 63647374 820209 636d7367 426869"))).await;
        one.expect(hex(&format!("a3 {HEAD} 08 625252 a2 63737461 00 6363736d a10901"))).await;
        two.expect(hex(&format!("a3 {HEAD} 00 625249 a2 63737263 01 636d7367 426869"))).await;

        one.send(hex(&format!("a3 {HEAD} 09 627272 a2 63647374 8102 636d7367 f6"))).await;
        one.expect(hex(&format!("a3 {HEAD} 09 625252 a2 63737461 00 6363736d a0"))).await;
        two.expect(hex(&format!("a3 {HEAD} 01 625249 a2 63737263 01 636d7367 40"))).await;
    }
}

#[tokio::test]
async fn requests_in_one_map_are_answered_in_order_even_when_they_trickle_in() {
    let hub = Embedded::new(|_| {});
    let (mut raw, ..) = hub.raw();
    let input =
        [relay_frame(4, &[], b""), hex(&format!("a5 627272 a0 626c72 a0 {HEAD} 05 626972 a0"))].concat();
    for byte in input {
        raw.send([byte]).await;
        tokio::task::yield_now().await;
    }
    assert_eq!(raw.frame().await["id"], 4);
    assert_eq!(raw.frame().await, json!({ "bhubver": 1, "id": 5, "IR": { "id": 1 } }));
    assert_eq!(raw.frame().await, json!({ "bhubver": 1, "id": 5, "LR": { "o": [] } }));
    assert_eq!(raw.frame().await, json!({ "bhubver": 1, "id": 5, "RR": { "sta": 0, "csm": {} } }));
}

#[tokio::test]
async fn an_id_named_twice_gets_two_copies_in_order() {
    let hub = Embedded::new(|_| {});
    let ((mut sender, ..), (mut recipient, ..)) = (hub.raw(), hub.raw());
    sender.send([relay_frame(1, &[2, 9, 2, 9], b"a"), relay_frame(2, &[2, 9, 2, 9], b"b")].concat()).await;
    assert_eq!(sender.frame().await["RR"], json!({ "sta": 0, "csm": { "9": 1 } }));
    for expected in [b"a", b"a", b"b", b"b"] {
        assert_eq!(recipient.payload().await, expected);
    }
}

#[tokio::test]
async fn a_relay_past_its_limits_reaches_nobody_and_the_connection_stays() {
    let hub = Embedded::new(|_| {});
    let (mut raw, ..) = hub.raw();
    for frame in [
        relay_frame(1, &[1], &[0; 1025]),
        relay_frame(1, &[1; 256], b""),
        relay_frame(1, &[1], &[0; 1 << 20]),
    ] {
        raw.send(frame).await;
        assert_eq!(raw.frame().await["RR"], json!({ "sta": 6, "csm": {} }));
    }
    raw.send(relay_frame(2, &[&[1][..], &[9; 254]].concat(), &[7; 1024])).await;
    assert_eq!(raw.frame().await["RR"], json!({ "sta": 0, "csm": { "9": 1 } }));
    assert_eq!(raw.payload().await, [7; 1024]);
}

#[tokio::test]
async fn a_wrong_request_gets_an_error_with_its_id_and_the_connection_stays() {
    let hub = Embedded::new(|_| {});
    let (mut raw, id, _) = hub.raw();
    for (command, code) in [
        ("627a7a a0", "unknown_command"),
        ("624952 a0", "unknown_command"),
        ("627272 a1 63647374 6178", "invalid_request"),
    ] {
        raw.send(hex(&format!("a3 {HEAD} 182a {command}"))).await;
        let frame = raw.frame().await;
        assert_eq!(
            [&frame["id"], &frame["ER"]["sta"], &frame["ER"]["err"]],
            [&json!(42), &json!(4), &json!(code)]
        );
        assert_eq!(raw.identify().await, id);
    }
}

#[tokio::test]
async fn a_bad_frame_gets_an_error_that_says_which_and_then_a_close() {
    let hub = Embedded::new(|_| {});
    let mut bystander = hub.client().await;
    for (input, code, offset, reason) in [
        (
            "a2 67626875627665 72 02 626964 01".to_owned(),
            "unknown_version",
            None,
            CloseReason::UnknownVersion,
        ),
        ("a2 6161 01 1c".to_owned(), "malformed", Some(4), CloseReason::Malformed),
        ("83 01 02 03".to_owned(), "malformed", Some(0), CloseReason::Malformed),
        ("a1 6161 5a00110000".to_owned(), "frame_too_large", Some(3), CloseReason::FrameTooLarge),
        (format!("a1 6161 {}", "81".repeat(32)), "frame_too_deep", Some(34), CloseReason::FrameTooDeep),
    ] {
        let (mut raw, _, served) = hub.raw();
        raw.send([hex(IDENTIFY), hex(&input)].concat()).await;
        assert!(raw.frame().await["IR"].is_object(), "what came before is still answered");
        let error = raw.frame().await["ER"].take();
        assert_eq!(
            (error["err"].as_str(), error["off"].as_u64(), &error["end"]),
            (Some(code), offset, &json!(true))
        );
        assert_eq!(raw.next().await, None);
        drop(raw);
        assert_eq!(served.await.unwrap(), reason);
        assert_relays(&mut bystander).await;
    }
}

#[tokio::test]
async fn the_error_reaches_a_client_that_is_still_sending() {
    let hub = Daemon::start(GENERATED).await;
    let mut raw = hub.raw().await;
    raw.send(relay_frame(1, &[1], &vec![0; 8 << 20])).await;
    assert_eq!(raw.frame().await["ER"]["err"], "frame_too_large");
    assert_eq!(raw.next().await, None);
}

#[tokio::test]
async fn a_stream_that_ends_inside_a_frame_is_told_so() {
    let hub = Embedded::new(|_| {});
    let (mut raw, ..) = hub.raw();
    raw.send(&hex(IDENTIFY)[..5]).await;
    raw.stream.shutdown().await.unwrap();
    assert_eq!(raw.frame().await["ER"]["txt"], "the stream ended inside a frame (at byte 5 of the frame)");
}

#[tokio::test]
async fn a_client_that_opens_with_json_is_spoken_to_in_json() {
    let hub = Embedded::new(|_| {});
    let (mut json, ..) = hub.raw();
    let (client, mut inbox) = hub.client().await;
    json.send("\r\n{\"bhubver\": 1, \"id\": 3, \"rr\": {\"dst\": [2, 9], \"msg\": \"aGk=\"}}\r\n").await;
    json.expect("{\"bhubver\":1,\"id\":3,\"RR\":{\"sta\":0,\"csm\":{\"9\":1}}}\n").await;

    let message = inbox.recv().await.unwrap();
    assert_eq!(message.payload(), b"hi");
    assert!(client.relay(&[message.sender().id], "yo").await.unwrap().is_success());
    json.expect("{\"bhubver\":1,\"id\":0,\"RI\":{\"src\":2,\"msg\":\"eW8=\"}}\n").await;
}

#[tokio::test]
async fn every_example_in_the_protocol_page_is_what_the_hub_says() {
    let page = include_str!("../../docs/protocol.md");
    let mut shown = String::new();
    for example in page.split("```wire\n").skip(1).map(|rest| rest.split("```").next().unwrap()) {
        script::play(example, async |client, digits| match digits.split_once(script::RANDOM) {
            None => client.expect(hex(digits)).await,
            Some((before, after)) => {
                client.expect(hex(before)).await;
                client.take(32).await;
                client.expect(hex(after)).await;
            }
        })
        .await;
        shown += &example.replace([' ', '\n'], "");
    }
    // The tests of mailboxes and of tokens play these.
    let readable = String::from_iter(
        ["```mail\n", "```tokens\n"]
            .map(|start| page.split(start).nth(1).unwrap().split("```").next().unwrap()),
    );
    // Only the passing of time brings a ping from the hub.
    for key in page.split("command //= (").skip(1).map(|rest| &rest[..2]).filter(|key| *key != "PI") {
        let encoded: String = key.bytes().map(|byte| format!("{byte:02x}")).collect();
        assert!(
            shown.contains(&format!("62{encoded}")) || readable.contains(&format!(" {key} {{")),
            "{key} has no example"
        );
    }
}
