//! WebSocket listeners, against the library and against another implementation.

use crate::support::*;
use bhub::protocol::Encoding;
use bhub::{Key, Status};
use futures_util::{SinkExt, StreamExt};
use serde_json::{Value, json};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio_tungstenite::tungstenite::Message;
use tokio_tungstenite::tungstenite::protocol::frame::Frame;
use tokio_tungstenite::tungstenite::protocol::frame::coding::{Data, OpCode};

async fn next_json(socket: &mut WebSocket) -> Value {
    serde_json::from_str(next_message(socket).await.to_text().unwrap()).unwrap()
}

#[tokio::test]
async fn the_library_does_everything_over_wss_and_ws_in_both_encodings() {
    let secure = GENERATED.replace("[tls]", "protocol = \"websocket\"\n[tls]");
    for (config, scheme, encoding) in
        [(&*secure, "wss", Encoding::Cbor), (WEB, "ws", Encoding::Json), (WEB, "ws", Encoding::Cbor)]
    {
        let hub = Daemon::start(config).await;
        let url = format!("{scheme}://{}/any/path?x=1", hub.address());
        let client = hub.builder().encoding(encoding).key(&Key::generate()).connect(&url).await.unwrap();
        let (mut requests, to) = (client.serve("echo").await.unwrap(), client.address().at("echo").unwrap());
        let payload = Vec::from_iter((0..700_001_u32).map(|at| (at % 251) as u8));
        let serving = async {
            let request = requests.recv().await.unwrap();
            request.reply(request.payload()).await.unwrap();
        };
        assert!(tokio::join!(client.request(&to, &payload), serving).0.unwrap() == payload);
        assert_eq!(hub.bhclient(&["-s", &url, "list"]).await.success(), "1\n");
        client.close().await;
        hub.process.logged("client 1 (k.").await;
    }
}

#[tokio::test]
async fn each_frame_is_one_message_binary_for_cbor_and_text_for_json() {
    let hub = Daemon::start(WEB).await;
    let (mut binary, mut text) =
        (hub.websocket("/", &[]).await.unwrap(), hub.websocket("/_websocket", &[]).await.unwrap());
    text.send(Message::text("{\n  \"bhubver\": 1,\n  \"id\": 1,\n  \"ir\": {}\n}")).await.unwrap();
    assert_eq!(next_json(&mut text).await, json!({ "bhubver": 1, "id": 1, "IR": { "id": 2 } }));

    // One frame in fragments with a ping between, and then two frames in one message.
    let frame = relay_frame(8, &[2], b"hi");
    binary
        .send(Message::Frame(Frame::message(frame[..7].to_vec(), OpCode::Data(Data::Binary), false)))
        .await
        .unwrap();
    binary.send(Message::Ping("there?".into())).await.unwrap();
    assert_eq!(soon(binary.next()).await.unwrap().unwrap(), Message::Pong("there?".into()));
    binary
        .send(Message::Frame(Frame::message(frame[7..].to_vec(), OpCode::Data(Data::Continue), true)))
        .await
        .unwrap();
    binary.send(Message::binary(frame.repeat(2))).await.unwrap();
    for id in 0..3 {
        let receipt = hex("a3 67626875627665 72 01 626964 08 625252 a2 63737461 00 6363736d a0");
        assert_eq!(next_message(&mut binary).await, Message::binary(receipt));
        assert_eq!(
            next_json(&mut text).await,
            json!({ "bhubver": 1, "id": id, "RI": { "src": 1, "msg": "aGk=" } })
        );
    }
}

#[tokio::test]
async fn a_mistake_closes_with_its_reason_and_a_large_message_is_refused_from_its_header() {
    let hub = Daemon::start(WEB).await;
    for (bytes, code, saying) in [
        ("82 ff 0000000100000000 00000000", 1009, "too long"),
        ("82 01 00", 1002, "wrongly masked"),
        ("c2 80 00000000", 1002, "reserved bits"),
        ("80 80 00000000", 1002, "out of place"),
        ("89 fe 0100 00000000", 1002, "too long for its kind"),
        ("83 80 00000000", 1002, "unknown opcode"),
        ("81 80 00000000 82 81 00000000 a0", 1003, "not both"),
    ] {
        let mut socket = hub.websocket("/", &[]).await.unwrap();
        socket.get_mut().write_all(&hex(bytes)).await.unwrap();
        let (found, reason) = close_of(&mut socket).await;
        assert!(found == code && reason.contains(saying), "{bytes}: {found} {reason}");
    }
    hub.process.logged("(frame_too_large)").await;
}

#[tokio::test]
async fn a_slow_websocket_reader_is_held_to_the_same_limits() {
    let hub = Daemon::start(&format!("{PLAIN}{WEB}[limits]\nqueue = \"64 KiB\"")).await;
    let web = tokio::net::TcpStream::connect(hub.addresses.last().unwrap()).await.unwrap();
    let (mut slow, _) = tokio_tungstenite::client_async("ws://localhost/", web).await.unwrap();
    hub.until_clients(1).await;
    let (sender, _) = hub.client().await;
    for number in 0..fill(&sender, bhub::ClientId::new(1)).await {
        assert!(next_message(&mut slow).await.into_data().ends_with(&numbered(number)));
    }
    assert_eq!(relay(&sender, bhub::ClientId::new(1), "").await, Status::SUCCESS);
}

#[tokio::test]
async fn by_default_only_the_same_origin_and_no_origin_pass() {
    let hub = Daemon::start(WEB).await;
    let own = format!("http://{}", hub.address());
    for (headers, refused) in [
        (vec![], None),
        (vec![("origin", &*own)], None),
        (
            vec![
                ("origin", "https://www.example.org"),
                ("host", "www.example.org:443"),
                ("x-forwarded-for", "192.0.2.1"),
            ],
            None,
        ),
        (vec![("origin", "http://localhost:1")], Some(403)),
        (vec![("origin", "https://evil.example")], Some(403)),
        (vec![("origin", "null")], Some(403)),
        (vec![("origin", "http://rebound.example:3080"), ("host", "rebound.example:3080")], Some(403)),
    ] {
        assert_eq!(hub.websocket("/", &headers).await.err(), refused, "{headers:?}");
    }
}

#[tokio::test]
async fn a_page_without_tls_is_not_the_same_origin_as_a_hub_with_it() {
    let hub = Daemon::start(&format!("{WEB}dialled_as = ['a.example:443', 'b.example:80']")).await;
    for (host, proxy, refused) in [
        ("www.example.org", vec![("x-forwarded-for", "192.0.2.1")], Some(403)),
        ("www.example.org", vec![("x-forwarded-for", "192.0.2.1"), ("x-forwarded-proto", "http")], None),
        ("localhost:8443", vec![("x-forwarded-proto", "https")], Some(403)),
        ("localhost:8443", vec![("forwarded", "for=192.0.2.1;proto=https")], Some(403)),
        ("a.example", vec![], Some(403)),
        ("b.example", vec![("x-forwarded-for", "192.0.2.1")], None),
    ] {
        let origin = format!("http://{host}");
        let headers = [vec![("origin", &*origin), ("host", host)], proxy].concat();
        assert_eq!(hub.websocket("/", &headers).await.err(), refused, "{headers:?}");
    }

    let hub = Daemon::start(&GENERATED.replace("[tls]", "protocol = 'websocket'\n[tls]")).await;
    for (scheme, status) in [("http", "403"), ("https", "101")] {
        let (mut browser, host) = (hub.raw().await, hub.address());
        let request = format!(
            "GET / HTTP/1.1\r\nHost: {host}\r\nOrigin: {scheme}://{host}\r\nConnection: Upgrade\r\nUpgrade: websocket\r\n\
             Sec-WebSocket-Version: 13\r\nSec-WebSocket-Key: AAAAAAAAAAAAAAAAAAAAAA==\r\n\r\n"
        );
        browser.send(request).await;
        browser.expect(format!("HTTP/1.1 {status}")).await;
    }
}

#[tokio::test]
async fn with_a_list_of_origins_listed_and_absent_ones_pass() {
    let hub = Daemon::start(&format!("{WEB}origins = [\"https://App.example.org:443/\"]")).await;
    assert!(hub.websocket("/", &[]).await.is_ok());
    assert!(hub.websocket("/", &[("origin", "https://app.example.org")]).await.is_ok());
    for origin in [
        "http://app.example.org",
        "https://app.example.org.evil.example",
        &format!("http://{}", hub.address()),
    ] {
        assert_eq!(hub.websocket("/", &[("origin", origin)]).await.err(), Some(403));
    }
    hub.process.logged("403 Forbidden to a page from http://app.example.org").await;
}

#[tokio::test]
async fn a_forwarded_address_is_believed_only_from_a_trusted_proxy() {
    let trusting = Daemon::start(&format!(
        "{WEB}trusted_proxies = [\"127.0.0.1\", \"10.0.0.0/8\"]\n[limits]\nconnections_per_address = 1"
    ))
    .await;
    let (wary, chain) =
        (Daemon::start(WEB).await, [("x-forwarded-for", "198.51.100.9, 192.0.2.7, 10.1.1.1")]);
    let _held = (trusting.websocket("/", &chain).await.unwrap(), wary.websocket("/", &chain).await.unwrap());
    assert!(trusting.until_clients(1).await.contains("192.0.2.7"));
    assert!(wary.until_clients(1).await.contains("127.0.0.1"));
    assert_eq!(trusting.websocket("/", &chain).await.err(), Some(429));
    assert!(trusting.websocket("/", &[("x-forwarded-for", "192.0.2.8")]).await.is_ok());
}

#[tokio::test]
async fn an_idle_websocket_is_pinged() {
    let hub = Daemon::start(&format!("{WEB}[limits]\ndead_peer_timeout = 1")).await;
    let mut idle = hub.websocket("/", &[]).await.unwrap();
    for _ in 0..2 {
        assert!(soon(idle.next()).await.unwrap().unwrap().is_ping());
    }
}

#[tokio::test]
async fn the_wrong_kind_of_client_is_told_what_to_do() {
    let (web, stream) = (Daemon::start(WEB).await, Daemon::start(PLAIN).await);
    let (mut socket, mut response) = (web.tcp().await, String::new());
    socket.write_all(b"GET / HTTP/1.1\r\nHost: localhost\r\n\r\n").await.unwrap();
    soon(socket.read_to_string(&mut response)).await.unwrap();
    assert!(response.starts_with("HTTP/1.1 426") && response.contains("bhclient -s URL"), "{response}");

    web.bhclient(&["id"]).await.assert_fails(1, "give a wss:// or ws:// URL");
    stream.bhclient(&["-s", "ws://localhost", "id"]).await.assert_fails(1, "does not speak WebSocket");
    Site::new(&format!("{PLAIN}spot = true"))
        .bhd(&["--check"])
        .await
        .assert_fails(1, "need protocol = \"websocket\"");
}

#[tokio::test]
async fn many_cookies_are_taken_up_to_a_limit_and_a_health_check_is_answered_quietly() {
    let hub = Daemon::start(&format!("{PLAIN}protocol = 'websocket'")).await;
    let address = hub.addresses[0].to_string();
    let with_cookies = |len| format!("GET /healthz HTTP/1.1\r\nCookie: {}", "c".repeat(len));
    assert!(http(&address, &with_cookies(60 << 10)).await.starts_with("HTTP/1.1 200"));
    assert!(!hub.process.log().iter().any(|line| line.contains("answered")));
    assert!(http(&address, &with_cookies(70 << 10)).await.starts_with("HTTP/1.1 431"));
}
