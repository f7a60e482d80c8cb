//! The frames of mailboxes, as a client in another language sees them.

use bhub::Key;
use ciborium::{Value, cbor};
use serde_json::json;

use super::*;

fn id(byte: u8) -> Value {
    Value::Bytes(vec![byte; 16])
}

async fn keep(raw: &mut Raw, to: &Key, byte: u8, after: Option<u8>) -> serde_json::Value {
    let body = cbor!({ "dst" => to.id().to_string(), "mid" => id(byte), "flg" => 4, "aft" => after.map(id), "msg" => Value::Bytes(vec![byte]) });
    raw.ask("ks", body).await["MS"].take()
}

#[tokio::test]
async fn the_hello_tells_whether_the_hub_has_mailboxes() {
    for (hub, has) in [(hub("").await, true), (Daemon::start(PLAIN).await, false)] {
        let mut raw = hub.raw().await;
        let hello = raw.ask("hi", cbor!({})).await["HI"].take();
        assert_eq!(hello["cmd"].as_array().unwrap().contains(&json!("ks")), has);
        assert_eq!((hello["kep"] == 604_800, hello["dup"] == 600_000), (has, has));
        assert_eq!(keep(&mut raw, &Key::generate(), 1, None).await["sta"], if has { 1 } else { 9 });
        assert_eq!(raw.ask("bo", cbor!({})).await["ER"]["sta"], if has { 8 } else { 9 });
    }
}

#[tokio::test]
async fn a_message_follows_only_an_accepted_one_and_mail_takes_credit() {
    for separate in [false, true] {
        let (hub, from, key) = (hub("").await, Key::generate(), Key::generate());
        let (mut sender, mut owner) = (
            raw(&hub, &from, cbor!({})).await,
            raw(&hub, &key, cbor!({ "win" => 1, "sep" => separate })).await,
        );
        assert_eq!(owner.ask("bo", cbor!({})).await["OK"], json!({}));
        assert_eq!(keep(&mut sender, &key, 2, Some(1)).await["sta"], 11);
        assert_eq!(keep(&mut sender, &key, 1, None).await, json!({ "sta": 0, "cnt": 1 }));
        assert_eq!(keep(&mut sender, &key, 2, Some(1)).await, json!({ "sta": 0, "cnt": 1 }));
        assert_eq!(keep(&mut sender, &key, 2, Some(9)).await, json!({ "sta": 0, "cnt": 1, "dup": true }));
        for byte in [1, 2] {
            let mut mail = owner.frame().await["KI"].take();
            assert!(mail["at"].take().is_u64());
            let expected = json!({ "seq": byte, "key": from.id().to_string(), "at": null, "try": 1, "flg": 4, "mid": vec![byte; 16], "msg": [byte] });
            assert_eq!(mail, expected);
            assert!(owner.ask("kd", cbor!({ "seq" => [byte, 77] })).await["OK"].is_object());
            owner.request("ak", cbor!({ "n" => 257, "ept" => separate.then_some("") })).await;
        }
    }
}

#[tokio::test]
async fn a_malformed_kept_message_is_refused_with_its_reason() {
    let (hub, key) = (hub("size = \"4 KiB\"").await, Key::generate());
    let (mut raw, to) = (raw(&hub, &key, cbor!({})).await, key.id().to_string());
    raw.ask("bo", cbor!({})).await;
    for (to, flags, seconds, len, status) in [
        ("1", 4, 1, 0, 4),
        ("what", 4, 1, 0, 4),
        ("g.all", 0, 1, 0, 4),
        (&to, 4 | 16, 1, 0, 4),
        (&to, 4, 0, 0, 4),
        (&to, 4, u64::MAX, 0, 6),
        (&to, 4, 1, 5000, 6),
        (&format!("{to}/other"), 4, 1, 0, 7),
        (&to, 0, 1, 0, 9),
    ] {
        let body = cbor!({ "dst" => to, "mid" => id(1), "flg" => flags, "kep" => seconds, "msg" => Value::Bytes(vec![0; len]) });
        let receipt = raw.ask("ks", body).await["MS"].take();
        assert!(receipt["sta"] == status && receipt["txt"].is_string(), "{to} {flags}: {receipt}");
    }
    for (command, body) in
        [("ks", cbor!({ "dst" => to })), ("kd", cbor!({ "seq" => [] })), ("bo", cbor!({ "ept" => "a b" }))]
    {
        assert_eq!(raw.ask(command, body).await["ER"]["err"], "invalid_request");
    }
    assert!(
        raw.ask("kd", cbor!({ "seq" => Vec::from_iter((0..50_000).chain([u64::MAX])) })).await["OK"]
            .is_object()
    );
}

#[tokio::test]
async fn the_tenth_failure_sets_a_message_aside_until_the_operator_retries_it() {
    let (hub, key) = (hub("").await, Key::generate());
    let (mut sender, mut owner) =
        (raw(&hub, &Key::generate(), cbor!({})).await, raw(&hub, &key, cbor!({})).await);
    owner.ask("bo", cbor!({})).await;
    keep(&mut sender, &key, 1, None).await;
    assert_eq!(owner.frame().await["KI"]["seq"], 1);
    owner.send(encoded(cbor!({ "bhubver" => 1, "id" => 1, "kf" => { "seq" => 1 } })).repeat(9)).await;
    for _ in 0..9 {
        assert!(owner.frame().await["OK"].is_object());
    }
    keep(&mut sender, &key, 2, None).await;
    assert!(owner.ask("pi", cbor!({})).await["OK"].is_object());
    owner.request("kf", cbor!({ "seq" => 1 })).await;
    assert!([owner.frame().await, owner.frame().await].iter().any(|frame| frame["KI"]["seq"] == 2));
    hub.process.logged("is set aside, because it has failed ten times").await;
    let list = hub.site.bhd(&["mailbox", "list", "--json"]).await.success();
    assert_eq!(serde_json::from_str::<serde_json::Value>(&list).unwrap()[0]["set_aside"], 1);
    assert!(
        hub.site.bhd(&["mailbox", "retry", &key.id().to_string()]).await.success().starts_with("1 message ")
    );
    let again = owner.frame().await["KI"].take();
    assert!(again["seq"] == 1 && again["try"] == 2, "{again}");
}

#[tokio::test]
async fn the_conversation_in_the_protocol_page_is_what_the_hub_says() {
    let (hub, key) = (hub("").await, Key::generate());
    let mut clients = [raw(&hub, &key, cbor!({})).await, raw(&hub, &key, cbor!({})).await, hub.raw().await];
    clients[2].ask("hi", cbor!({})).await;
    script::play_readable("mail", ("k.DOOR", &key.id().to_string()), &mut clients).await;
}
