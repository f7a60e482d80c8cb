//! Other people's clients, servers and probes.

use std::time::Duration;

use bhub::{Client, Key};
use ciborium::{Value, cbor};
use futures_util::{SinkExt, StreamExt};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpListener;
use tokio_tungstenite::tungstenite::Message;
use tokio_tungstenite::tungstenite::protocol::frame::coding::{Data, OpCode};
use tokio_tungstenite::tungstenite::protocol::frame::{CloseFrame, Frame};

use crate::support::*;

#[tokio::test]
async fn a_json_frame_needs_no_newline() {
    let hub = Daemon::start(PLAIN).await;
    let mut raw = hub.raw().await;
    for (id, before) in [(1, ""), (2, ""), (3, "\r\n")] {
        raw.send(format!(r#"{before}{{"bhubver":1,"id":{id},"x":"}}","ir":{{}}}}"#)).await;
        raw.expect(format!("{{\"bhubver\":1,\"id\":{id},\"IR\":{{\"id\":1}}}}\n")).await;
    }
}

#[tokio::test]
async fn lines_reach_a_core_only_hub_in_order_through_a_queue_of_three() {
    let (listener, site) = (TcpListener::bind("127.0.0.1:0").await.unwrap(), Site::new(""));
    site.write("me.key", Key::generate().to_pem());
    let mut command = site.command(env!("CARGO_BIN_EXE_bhclient"));
    command.args([
        "-s",
        &format!("tcp://{}", listener.local_addr().unwrap()),
        "--key",
        "me.key",
        "send",
        "2",
    ]);
    let hub = async {
        let (mut raw, mut taken, mut tries) =
            (Raw::new(listener.accept().await.unwrap().0), String::new(), 0);
        while let Some(frame) = raw.next().await {
            let id = frame["id"].as_u64().unwrap();
            let Ok(line) = serde_json::from_value::<Vec<u8>>(frame["rr"]["msg"].clone()) else {
                raw.send(encoded(cbor!({ "bhubver" => 1, "id" => id, "IR" => { "id" => 1 } }))).await;
                continue;
            };
            tries += 1;
            let failures = if tries % 5 < 3 { cbor!({}) } else { cbor!({ 2 => 2 }) }.unwrap();
            if tries % 5 < 3 {
                taken += &format!("{}\n", String::from_utf8(line).unwrap());
            }
            raw.send(encoded(
                cbor!({ "bhubver" => 1, "id" => id, "RR" => { "sta" => 0, "csm" => failures } }),
            ))
            .await;
        }
        taken
    };
    let lines = String::from_iter((0..20).map(|number| format!("{number}\n")));
    let (sent, taken) = tokio::join!(Finished::run(command, lines.clone()), hub);
    assert!(sent.code == Some(0) && sent.stderr.contains("this hub has no keys"), "{sent:?}");
    assert_eq!(taken, lines);
}

#[tokio::test]
async fn a_websocket_sender_whose_messages_wait_has_its_pings_answered_and_is_pinged() {
    let hub = Daemon::start(&format!("{WEB}[limits]\ndead_peer_timeout = \"3s\"\nqueue = \"1 MiB\"")).await;
    let recipient = hub.builder().inbox_limit(1).connect(&format!("ws://{}", hub.address())).await.unwrap();
    let (mut inbox, mut socket) = (recipient.inbox().await.unwrap(), hub.websocket("/", &[]).await.unwrap());
    socket.send(encoded(cbor!({ "bhubver" => 1, "id" => 0, "hi" => {} })).into()).await.unwrap();
    for number in 0..20 {
        let payload = Value::Bytes(vec![number; 400_000]);
        let send =
            cbor!({ "dst" => recipient.id().to_string(), "flg" => 4, "wai" => 60_000, "msg" => payload });
        soon(socket.send(encoded(cbor!({ "bhubver" => 1, "id" => number, "ms" => send.unwrap() })).into()))
            .await
            .unwrap();
    }
    for text in ["first", "second"] {
        socket.send(Message::Ping(text.into())).await.unwrap();
        soon(async { while socket.next().await.unwrap().unwrap() != Message::Pong(text.into()) {} }).await;
    }
    soon(async { while !socket.next().await.unwrap().unwrap().is_ping() {} }).await;
    for number in 0..20 {
        assert!(soon(inbox.recv()).await.unwrap().payload() == vec![number; 400_000]);
    }
}

#[tokio::test]
async fn a_websocket_is_closed_with_the_code_for_its_reason() {
    let hub = Daemon::start(WEB).await;
    let mut kicked = hub.websocket("/", &[]).await.unwrap();
    eventually(async || hub.site.bhd(&["kick", "1"]).await.code == Some(0)).await;
    assert_eq!(close_of(&mut kicked).await.0, 1008);

    let text = |bytes: &'static [u8]| Message::Frame(Frame::message(bytes, OpCode::Data(Data::Text), true));
    let close = |code: u16| Message::Close(Some(CloseFrame { code: code.into(), reason: "".into() }));
    for (message, code) in [
        (hex("ff").into(), 1002),
        (Message::text("{nonsense}"), 1002),
        (Message::text(r#"{"bhubver":2,"id":1,"ir":{}}"#), 1002),
        (text(b"{\"bhubver\":1,\"x\":\"\xff\"}"), 1007),
        (text(b"{\"bhubver\":1,\"x\":\"\xc3"), 1007),
        (vec![0x81; 100].into(), 1009),
        (close(4000), 4000),
        (close(1005), 1002),
    ] {
        let mut socket = hub.websocket("/", &[]).await.unwrap();
        socket.send(message.clone()).await.unwrap();
        assert_eq!(close_of(&mut socket).await.0, code, "{message:?}");
    }

    let mut last = hub.websocket("/", &[]).await.unwrap();
    last.send(hex(IDENTIFY).into()).await.unwrap();
    next_message(&mut last).await;
    assert_eq!(tokio::join!(close_of(&mut last), hub.stop()).0.0, 1001);
}

#[tokio::test]
async fn a_connection_that_sends_no_frame_is_not_logged() {
    for config in [GENERATED.to_owned(), format!("{GENERATED}[access]\nanonymous = false")] {
        let hub = Daemon::start(&format!("{config}\n{WEB}")).await;
        let mut probe = hub.tls_stream(&hub.connector(&rustls::version::TLS13)).await;
        probe.shutdown().await.unwrap();
        probe.read_to_end(&mut Vec::new()).await.unwrap();
        drop((probe, hub.tls_stream(&hub.connector(&rustls::version::TLS12)).await, hub.tcp().await));
        drop(hub.websocket("/", &[]).await.unwrap());
        assert!(
            http(&hub.web_address().to_string(), "GET /healthz HTTP/1.1").await.starts_with("HTTP/1.1 200")
        );
        let log = hub.stop().await;
        assert!(!log.iter().any(|line| line.contains(" from ") || line.contains("handshake")), "{log:#?}");
    }
}

#[tokio::test]
async fn the_library_names_its_methods_and_bhclient_its_flags_and_neither_a_rust_type() {
    let hub = Daemon::start(&format!("{GENERATED}[access]\nanonymous = false")).await;
    hub.site.write("other.pem", Authority::new().pem());
    let builder = || Client::builder().timeout(Duration::from_secs(30));
    for (builder, args, method, flag) in [
        (builder().ca_file(hub.site.path("other.pem")), ["--ca", "other.pem"], "Builder::ca_file", "(--ca)"),
        (hub.builder(), ["--ca", "ca.pem"], "Builder::key_file", "(--key)"),
        (builder().no_tls(), ["--no-tls", "--encoding=cbor"], "Builder::no_tls", "(--no-tls)"),
    ] {
        let error = builder.connect(&hub.address()).await.unwrap_err().to_string();
        assert!(error.contains(method) && !error.contains("--"), "{error}");
        let mut command = hub.site.command(env!("CARGO_BIN_EXE_bhclient"));
        command.args(["-s", &hub.address()]).args(args).arg("id");
        Finished::run(command, "").await.assert_fails(1, flag);
    }

    let ca = Authority::new();
    let hub = Site::with_certificate(&ca.issue("elsewhere.test"), &ca.pem()).start().await;
    hub.bhclient(&["id"]).await.assert_fails(1, "only elsewhere.test;");
}

/// Gathering it takes several times as long as all the rest of a short command.
#[test]
fn the_programs_are_built_without_jitter_entropy() {
    assert!(aws_lc_rs::try_fips_cpu_jitter_entropy().is_err());
}
