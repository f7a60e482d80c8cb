//! Tokens: their life, their renewal, and where they come from.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, Instant};

use bhub::client::Event;
use bhub::{ErrorKind, Key};
use ciborium::cbor;

use super::*;

fn closed() -> String {
    format!("{PLAIN}[access]\nanonymous = false\nallow = []\n")
}

#[tokio::test]
async fn a_token_admits_its_bearer_until_it_expires_and_is_never_shown() {
    let (hub, key) = (Daemon::start(&closed()).await, Key::generate());
    hub.site.write("me.key", key.to_pem());
    hub.bhclient(&["--key", "me.key", "id"]).await.assert_fails(1, "is not among the keys");
    hub.bhclient(&["--token", "eyJh.eyJh.x", "id"]).await.assert_fails(1, "this hub takes no tokens");

    let token = issue(&hub.site, &format!("ann --key {}", key.id())).await;
    hub.bhclient(&["id"]).await.assert_fails(1, "(--token)");
    hub.bhclient(&["--key", "me.key", "id"]).await.assert_fails(1, "you need a token");
    hub.bhclient(&["--token", &token, "id"]).await.assert_fails(1, "prove that key first");
    let saved =
        format!("\u{feff}Bearer {token} \r\n").encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>();
    hub.site.write("token", saved);
    for encoding in ["cbor", "json"] {
        let traced = hub
            .bhclient(&["--key", "me.key", "--token", "token", "--trace", "--encoding", encoding, "id"])
            .await;
        assert!(
            traced.code == Some(0) && traced.stderr.contains("[hidden]") && !traced.stderr.contains("eyJ"),
            "{}",
            traced.stderr
        );
    }
    hub.bhclient(&["--encoding", &token, "id"]).await.assert_fails(2, "[hidden]");

    let mut raw = hub.raw().await;
    raw.ask("hi", cbor!({})).await;
    let refused = raw.ask("tk", cbor!({ "jwt" => &token[..token.len() - 4] })).await["ER"].take();
    assert!(refused["sta"] == 8 && refused["end"].is_null(), "{refused}");
    let (other, brief) = (issue(&hub.site, "eve").await, issue(&hub.site, "bob --for 3s").await);
    let lasts = raw.ask("tk", cbor!({ "jwt" => brief })).await["OK"]["ttl"].as_u64();
    assert!(lasts.is_some_and(|milliseconds| milliseconds <= 4000));
    assert_eq!(raw.ask("tk", cbor!({ "jwt" => other })).await["ER"]["sta"], 8);
    assert_eq!(raw.frame().await["ER"]["err"], "token_expired");
    let log = hub.stop().await.join("\n");
    assert!(log.contains("(bob)") && log.contains("(token_expired)") && !log.contains("eyJ"), "{log}");
}

#[tokio::test]
#[ignore = "needs libfaketime"]
async fn a_bearer_gets_nothing_more_once_the_clock_is_set_past_its_token() {
    let site = Site::new(&closed());
    let (brief, long) = (issue(&site, "ann --for 1h").await, issue(&site, "bob --for 30d").await);
    site.write("clock", "+0");
    let hub = site.start_with(site.bhd_with_a_false_clock(&[])).await;
    let mut raw = hub.raw().await;
    raw.ask("hi", cbor!({})).await;
    assert!(raw.ask("tk", cbor!({ "jwt" => brief })).await["OK"].is_object());
    assert!(raw.ask("jn", cbor!({ "grp" => "all" })).await["OK"].is_object());
    hub.site.write("clock", "+2d");
    hub.bhclient(&["--token", &long, "send", "g.all", "too late"]).await;
    assert_eq!(raw.frame().await["ER"]["err"], "token_expired");
}

#[tokio::test]
async fn a_client_that_keeps_sending_tokens_is_closed() {
    let hub = Daemon::start(&closed()).await;
    let (token, mut raw) = (issue(&hub.site, "ann").await, hub.raw().await);
    raw.ask("hi", cbor!({})).await;
    raw.send(encoded(cbor!({ "bhubver" => 1, "id" => 1, "tk" => { "jwt" => token } })).repeat(500)).await;
    let mut accepted = 0;
    while raw.frame().await["OK"].is_object() {
        accepted += 1;
    }
    assert!((16..200).contains(&accepted), "{accepted}");
}

/// Sends to itself all the while, with tokens that last `life` seconds.
async fn stays_connected(life: u64, time: Duration) {
    let (hub, calls) = (Daemon::start(&closed()).await, std::sync::Arc::new(AtomicUsize::new(0)));
    let (site, counter) = (hub.site.clone(), calls.clone());
    let fetch = move || {
        let (site, call) = (site.clone(), counter.fetch_add(1, Relaxed));
        async move {
            if call == 2 {
                Err("the back end is down")
            } else {
                Ok(issue(&site, &format!("ann --for {life}")).await)
            }
        }
    };
    let (client, mut inbox) =
        with_inbox(hub.builder().token_callback(fetch).connect(&hub.address()).await.unwrap()).await;
    let (mut events, start) = (client.events(), Instant::now());
    for number in (0..).take_while(|_| start.elapsed() < time) {
        client.send(&client.address(), numbered(number)).await.unwrap();
        assert_eq!(number_of(soon(inbox.recv()).await.unwrap().payload()), number);
        tokio::time::sleep(Duration::from_millis(5)).await;
    }
    assert!(
        matches!(events.recv().await, Some(Event::TokenNotRenewed(error)) if error.to_string().contains("is down"))
    );
    assert!(
        calls.load(Relaxed) as u64 > time.as_secs() / life
            && hub.status().await["totals"]["connections"] == 1
    );
}

#[tokio::test]
async fn a_callback_renews_the_token_on_the_same_connection_even_if_it_fails_once() {
    stays_connected(4, Duration::from_secs(10)).await;
}

#[tokio::test]
#[ignore = "takes a minute"]
async fn a_client_with_tokens_of_ten_seconds_stays_for_a_minute() {
    stays_connected(10, Duration::from_mins(1)).await;
}

#[tokio::test]
async fn a_new_token_changes_the_roles_and_a_removed_key_drops_its_bearers() {
    let group = "[[access.group]]\nname = \"staff\"\njoin = [\"role:staff\"]";
    let hub = Daemon::start(&format!("{}{group}", closed())).await;
    hub.site.write("token", issue(&hub.site, "ann --role staff --for 6s").await);
    let client = hub.builder().token_file(hub.site.path("token")).connect(&hub.address()).await.unwrap();
    let mut events = client.events();
    client.join("staff").await.unwrap();
    assert_eq!(hub.status().await["clients"][0]["roles"], serde_json::json!(["staff"]));
    hub.site.write("token", issue(&hub.site, "ann").await);
    assert!(matches!(soon(events.recv()).await, Some(Event::Expelled { .. })));

    std::fs::remove_file(hub.site.path("token.secret")).unwrap();
    let error = soon(client.closed()).await;
    assert!(
        error.kind() == ErrorKind::Denied && error.to_string().contains("no longer accepts your token"),
        "{error}"
    );
}

#[tokio::test]
async fn a_listener_where_certificates_are_optional_takes_a_token_in_their_place() {
    let optional = "[[listen]]\naddress = \"127.0.0.2:0\"\nclient_cert = \"optional\"";
    let config = format!(
        "{GENERATED}names = [\"127.0.0.2\"]\nclient_ca = \"ca.pem\"\ncrl = \"revoked.crl\"\n{optional}"
    );
    let hub = Daemon::start(&config).await;
    let (lenient, token) = (hub.addresses.last().unwrap().to_string(), issue(&hub.site, "ann").await);
    hub.site.bhd(&["cert", "issue", "door"]).await.success();
    let certified = hub.builder().certificate_files(hub.site.path("door.pem"), hub.site.path("door.key"));
    let (door, browser) = (
        certified.connect(&lenient).await.unwrap(),
        hub.builder().token(&token).connect(&lenient).await.unwrap(),
    );
    for (builder, address) in [
        (hub.builder(), &lenient),
        (hub.builder().key(&Key::generate()), &lenient),
        (hub.builder().token(&token), &hub.address()),
    ] {
        assert_eq!(builder.connect(address).await.unwrap_err().kind(), ErrorKind::Denied);
    }
    hub.site.bhd(&["cert", "revoke", "door"]).await.success();
    hub.site.bhd(&["reload"]).await.success();
    assert_eq!(soon(door.closed()).await.kind(), ErrorKind::Denied);
    browser.ping().await.unwrap();
    let revoked = hub.builder().key_file(hub.site.path("door.key")).token(token).connect(&lenient).await;
    assert!(revoked.unwrap_err().to_string().contains("is revoked"));
}

#[tokio::test]
async fn the_conversation_in_the_protocol_page_is_what_the_hub_says() {
    let hub = Daemon::start(PLAIN).await;
    let (token, mut clients) = (issue(&hub.site, "ann --role operator --role night").await, Vec::new());
    for _ in 0..2 {
        let mut raw = hub.raw().await;
        raw.ask("hi", cbor!({ "who" => true })).await;
        clients.push(raw);
    }
    script::play_readable("tokens", ("TOKEN", &token), &mut clients).await;
}
