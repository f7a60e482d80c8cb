//! Keys as lasting addresses, their proofs, and the access rules.

use std::os::unix::fs::PermissionsExt;

use crate::support::*;
use aws_lc_rs::encoding::AsDer;
use aws_lc_rs::signature::{Ed25519KeyPair, KeyPair};
use bhub::client::Event;
use bhub::{ErrorKind, Key, Status};
use ciborium::{Value, cbor};

/// Says hello, and gives the nonce.
async fn hello(raw: &mut Raw) -> Vec<u8> {
    raw.request("hi", cbor!({})).await;
    serde_json::from_value(raw.frame().await["HI"]["rnd"].take()).unwrap()
}

/// Proves a new key as docs/protocol.md says, and gives the answer.
async fn prove(raw: &mut Raw, nonce: &[u8], dialled: Option<&str>, channel: &[u8]) -> serde_json::Value {
    let key = Ed25519KeyPair::generate().unwrap();
    let binding = dialled.map_or([&[1], channel].concat(), |name| [&[2], name.as_bytes()].concat());
    let signature = key.sign(&[b"bhub proof v1\0", nonce, &binding].concat());
    let (key, signature) =
        (key.public_key().as_der().unwrap().as_ref().to_vec(), signature.as_ref().to_vec());
    raw.request(
        "pf",
        cbor!({ "key" => Value::Bytes(key), "sig" => Value::Bytes(signature), "aud" => dialled }),
    )
    .await;
    raw.frame().await
}

#[tokio::test]
async fn keygen_writes_a_private_key_once_and_its_address_lasts() {
    let hub = Daemon::start(GENERATED).await;
    let printed = hub.bhclient(&["keygen", "me.key"]).await.success();
    assert_eq!(hub.site.path("me.key").metadata().unwrap().permissions().mode() & 0o777, 0o600);
    hub.bhclient(&["keygen", "me.key"]).await.assert_fails(1, "never overwritten");

    assert_eq!(hub.bhclient(&["id", "--key", "me.key"]).await.success(), printed);
    assert_eq!(hub.crash_and_restart().await.bhclient(&["--key", "me.key", "id"]).await.success(), printed);
}

#[tokio::test]
async fn both_kinds_of_key_are_proved_with_tls_and_without_and_others_are_named() {
    for config in [GENERATED, PLAIN] {
        let hub = Daemon::start(config).await;
        for algorithm in [&rcgen::PKCS_ED25519, &rcgen::PKCS_ECDSA_P256_SHA256] {
            let key = rcgen::KeyPair::generate_for(algorithm).unwrap();
            let client = hub.builder().key_pem(key.serialize_pem()).connect(&hub.address()).await.unwrap();
            let expected = bhub::KeyId::of_public_key(&rcgen::PublicKeyData::subject_public_key_info(&key));
            assert_eq!(client.address().key(), Some(expected));
        }
        let other = rcgen::KeyPair::generate_for(&rcgen::PKCS_ECDSA_P384_SHA384).unwrap().serialize_pem();
        let error = hub.builder().key_pem(other).connect(&hub.address()).await.unwrap_err();
        assert!(error.to_string().contains("not an Ed25519 or P-256 key"), "{error}");
    }
}

#[tokio::test]
async fn a_certificate_proves_its_key_and_opens_what_is_sealed_to_it() {
    let hub = Daemon::start(&format!("{GENERATED}client_ca = \"ca.pem\"\n[access]\nanonymous = false")).await;
    for name in ["alice", "bob"] {
        hub.site.bhd(&["cert", "issue", name]).await.success();
    }
    let ((alice, _), (bob, mut inbox)) =
        (hub.client_as("alice").await.unwrap(), hub.client_as("bob").await.unwrap());
    alice.send(&bob.address(), "psst").await.unwrap();
    let message = inbox.recv().await.unwrap();
    assert!(message.sealed_by().is_some() && message.from() == alice.address());
}

#[tokio::test]
async fn a_proof_is_useless_on_another_connection_or_at_another_hub() {
    let hub = Daemon::start(GENERATED).await;
    let connect = async || {
        let stream = hub.tls_stream(&hub.connector(&rustls::version::TLS13)).await;
        let channel =
            stream.get_ref().1.export_keying_material([0; 32], b"EXPORTER-Channel-Binding", None).unwrap();
        let mut raw = Raw::new(stream);
        (hello(&mut raw).await, channel, raw)
    };
    let (old_nonce, old_channel, mut raw) = connect().await;
    assert!(prove(&mut raw, &old_nonce, None, &old_channel).await["OK"].is_object());
    let (nonce, _, mut raw) = connect().await;
    assert!(prove(&mut raw, &nonce, Some(&hub.address()), &[]).await["OK"].is_object());

    // A hub in the middle can pass on the nonce. It cannot pass on its channel or its name.
    let elsewhere =
        [format!("evil.example:{}", hub.port), format!("localhost:{}", hub.port ^ 1), String::new()];
    for dialled in elsewhere.iter().map(|name| Some(name.as_str())).chain([None]) {
        let (nonce, _, mut raw) = connect().await;
        assert_eq!(prove(&mut raw, &nonce, dialled, &old_channel).await["ER"]["err"], "denied");
        assert_eq!(raw.next().await, None);
    }
    let (_, _, mut raw) = connect().await;
    assert_eq!(prove(&mut raw, &old_nonce, Some(&hub.address()), &[]).await["ER"]["err"], "denied");
}

#[tokio::test]
async fn behind_a_proxy_the_hub_is_told_its_names() {
    let hub = Daemon::start(&format!("{PLAIN}dialled_as = [\"Hub.example.org:443\"]")).await;
    for (dialled, answer) in
        [("hub.example.org:443", "OK"), ("hub.example.org:444", "ER"), (&hub.address(), "ER")]
    {
        let mut raw = hub.raw().await;
        let nonce = hello(&mut raw).await;
        assert!(prove(&mut raw, &nonce, Some(dialled), &[]).await[answer].is_object(), "{dialled}");
    }
}

#[tokio::test]
async fn a_client_that_is_not_admitted_can_see_send_and_receive_nothing() {
    let key = Key::generate();
    let config = format!(
        "{PLAIN}[access]\nanonymous = false\nallow = [{{ key = \"{}\", name = \"alice\" }}]",
        key.id()
    );
    let hub = Daemon::start(&config).await;
    let (alice, mut inbox) = with_inbox(hub.keyed(&key).await).await;
    hub.process.logged("client 1 (alice) from").await;

    let mut waiting = hub.raw().await;
    hello(&mut waiting).await;
    assert_eq!(alice.list().await.unwrap(), []);
    assert_eq!(alice.clients().await.unwrap().len(), 1);
    assert_eq!(relay(&alice, bhub::ClientId::new(2), "").await, Status::INVALID_ID);

    for (command, body) in [
        ("ir", cbor!({})),
        ("lr", cbor!({})),
        ("rr", cbor!({ "dst" => [1] })),
        ("ms", cbor!({ "dst" => "1" })),
    ] {
        let mut raw = hub.raw().await;
        raw.request(command, body).await;
        assert_eq!(raw.frame().await["ER"]["err"], "denied", "{command}");
        assert_eq!(raw.next().await, None);
    }
    waiting.send(relay_frame(1, &[1], b"sneaky")).await;
    assert_eq!(waiting.frame().await["ER"]["err"], "denied");
    assert!(inbox.try_recv().is_none());

    hub.bhclient(&["id"]).await.assert_fails(1, "prove a key (--key)");
    let error = hub.builder().key(&Key::generate()).connect(&hub.address()).await.unwrap_err();
    assert!(
        error.kind() == ErrorKind::Denied && error.to_string().contains("is not among the keys"),
        "{error}"
    );

    hub.reload(&format!(
        "{PLAIN}[access]\nanonymous = false\nallow = []\n[limits]\nhandshake_timeout = \"50ms\""
    ))
    .await
    .success();
    assert_eq!(soon(alice.closed()).await.kind(), ErrorKind::Denied);
    let farewell = hub.raw().await.frame().await;
    assert_eq!(farewell["ER"]["err"], "denied", "silence does not keep a place");
    assert!(farewell.to_string().contains("handshake_timeout"), "{farewell}");
}

#[tokio::test]
async fn rules_say_who_may_list_join_watch_and_send_and_a_reload_revokes_at_once() {
    let (boss, worker) = (Key::generate(), Key::generate());
    let rules = |join: &str, watch: &str| {
        format!(
            "{GENERATED}[access]\nallow = [{{ key = \"{}\", name = \"boss\" }}, \"{}\"]\nlist = [\"boss\"]\n\
             [[access.group]]\nname = \"jobs.*\"\njoin = [{join}]\nwatch = [{watch}]\nsend = [\"boss\"]",
            boss.id(),
            worker.id(),
        )
    };
    let hub = Daemon::start(&rules("\"k.*\"", "\"*\"")).await;
    let (boss, (worker, mut inbox), (anyone, _)) =
        (hub.keyed(&boss).await, with_inbox(hub.keyed(&worker).await).await, hub.client().await);
    let jobs = address("g.jobs.big");

    worker.join("jobs.big").await.unwrap();
    boss.send(&jobs, "work").await.unwrap();
    assert_eq!((text(&mut inbox).await.as_str(), boss.list().await.unwrap().len()), ("work", 2));
    let mut watch = anyone.watch("jobs.big").await.unwrap();
    for refused in [
        refusal(anyone.join("jobs.big").await),
        refusal(worker.join("uncovered").await),
        refusal(worker.members("uncovered").await),
        refusal(anyone.send(&jobs, "").await),
        refusal(anyone.request(&jobs, "").await),
        refusal(worker.list().await),
        refusal(worker.clients().await),
    ] {
        assert_eq!(refused, Status::DENIED);
    }

    let mut events = worker.events();
    hub.reload(&rules("\"bos\"", "")).await.assert_fails(1, "join for the group jobs.* has \"bos\"");
    hub.reload(&rules("\"boss\"", "")).await.success();
    assert!(matches!(soon(events.recv()).await, Some(Event::Expelled { group, .. }) if group == "jobs.big"));
    assert_eq!(refusal(boss.send(&jobs, "").await), Status::NO_SERVICE);
    eventually(async || {
        watch.recv().await.is_err_and(|error| error.kind() == ErrorKind::Refused(Status::DENIED))
    })
    .await;
}
