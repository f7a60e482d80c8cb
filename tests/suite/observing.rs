//! Looking inside a hub: the admin socket, metrics and the log.

use std::os::unix::fs::PermissionsExt;

use crate::support::*;
use bhub::{ClientId, ErrorKind};
use ciborium::cbor;
use serde_json::{Value, json};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

#[tokio::test]
async fn status_shows_listeners_certificates_totals_and_queues() {
    let hub = Daemon::start(&format!("name = \"attic\"\n{GENERATED}[limits]\nqueue = \"64 KiB\"")).await;
    let (sender, _) = hub.client().await;
    let mut slow = hub.raw().await;
    // With no credit its queue stays at the hub, and cannot drain into the kernel's buffers.
    slow.request("hi", cbor!({ "win" => 0 })).await;
    slow.request("op", cbor!({})).await;
    assert!(slow.frame().await["HI"].is_object() && slow.frame().await["OK"].is_object());
    let accepted = fill(&sender, slow.identify().await).await;

    let status = hub.status().await;
    assert_eq!([&status["name"], &status["version"]], ["attic", env!("CARGO_PKG_VERSION")]);
    assert_eq!(
        status["listeners"][0],
        json!({
            "address": hub.addresses[0], "tls": true, "inherited": false, "protocol": "stream", "spot": false,
            "proxy_protocol": false,
        })
    );
    assert!(status["certificates"][0]["expires_at"].as_i64().unwrap() > days_from_now(364).unix_timestamp());
    assert_eq!(
        [&status["totals"]["messages_in"], &status["totals"]["refusals"]["NO_BUFFER"]],
        [accepted + 1, 1]
    );
    assert!(status["clients"][1]["queued_messages"].as_u64().unwrap() > 0);

    let text = hub.site.bhd(&["status"]).await.success();
    assert!(
        text.starts_with("attic: bhd ") && text.contains("1 NO_BUFFER") && text.contains("\n2   127.0.0.1:"),
        "{text}"
    );
}

#[tokio::test]
async fn each_hub_has_its_own_socket_for_its_owner_alone() {
    let (one, two) = (Daemon::start(PLAIN).await, Daemon::start(PLAIN).await);
    assert_ne!(one.status().await["pid"], two.status().await["pid"]);
    let site = one.site.clone();
    let sockets =
        || Vec::from_iter(std::fs::read_dir(site.path("bhub")).unwrap().map(|entry| entry.unwrap().path()));
    assert_eq!(sockets()[0].metadata().unwrap().permissions().mode() & 0o777, 0o600);

    one.stop().await;
    assert!(sockets().is_empty());
    site.bhd(&["status"]).await.assert_fails(1, "no hub is running");

    let mut killed = site.start().await;
    killed.process.child.kill().await.unwrap();
    site.start().await.status().await;
}

#[tokio::test]
async fn kick_closes_one_client() {
    let hub = Daemon::start(PLAIN).await;
    let ((kicked, _), mut other) = (hub.client().await, hub.client().await);
    assert_eq!(hub.site.bhd(&["kick", "1"]).await.success(), "kicked client 1\n");
    assert_eq!(soon(kicked.closed()).await.kind(), ErrorKind::Denied);
    hub.process.logged("(kicked)").await;
    assert_relays(&mut other).await;
    hub.site.bhd(&["kick", "1"]).await.assert_fails(1, "1 is not connected");
}

#[tokio::test]
async fn metrics_count_what_happened_and_are_all_documented() {
    let hub = Daemon::start(&format!("{GENERATED}[metrics]\naddress = \"127.0.0.1:0\"")).await;
    let line = hub.process.logged("metrics are at").await;
    let address = line.split('/').nth(2).unwrap();
    let mut client = hub.client().await;
    assert_relays(&mut client).await;
    relay(&client.0, ClientId::new(9), "x").await;
    hub.raw().await.send([0xff]).await;
    hub.process.logged("(malformed)").await;

    let mut idle = Vec::new();
    for _ in 0..50 {
        idle.push(TcpStream::connect(address).await.unwrap());
    }
    let page = http(address, "GET /metrics HTTP/1.1").await;
    for sample in [
        "bhub_connections 1\n",
        "bhub_messages_received_total 2\n",
        "bhub_messages_delivered_total 1\n",
        "bhub_messages_refused_total{status=\"INVALID_ID\"} 1\n",
        "bhub_connections_closed_total{reason=\"malformed\"} 1\n",
        "bhub_queued_bytes 0\n",
        "bhub_certificate_expiry_timestamp_seconds{role=\"server\"} ",
    ] {
        assert!(page.contains(sample), "no {sample} in {page}");
    }
    let names = page.lines().filter_map(|line| line.strip_prefix("# TYPE ")?.split(' ').next());
    let reasons = page.lines().filter_map(|line| line.split_once("reason=\"")?.1.split('"').next());
    for word in names.chain(reasons) {
        assert!(
            include_str!("../../docs/monitoring.md").contains(&format!("`{word}`")),
            "{word} is not documented"
        );
    }

    assert!(http(address, "GET /healthz?x HTTP/1.0").await.ends_with("\r\n\r\nok\n"));
    assert!(http(address, "GET / HTTP/1.1").await.starts_with("HTTP/1.1 404"));
    assert!(http(address, "\x01rubbish").await.starts_with("HTTP/1.1 400"));
}

#[tokio::test]
async fn the_json_log_tells_a_connections_story_and_no_payload() {
    let hub = Daemon::start(&format!("{PLAIN}[log]\nformat = \"json\"\nlevel = \"debug\"")).await;
    let mut client = hub.client().await;
    assert_relays(&mut client).await;
    client.0.close().await;
    hub.process.logged("client_closed").await;

    let log = hub.stop().await;
    assert!(!log.iter().any(|line| line.contains("still here")));
    let records = log.iter().map(|line| serde_json::from_str::<Value>(line).unwrap());
    let story: Vec<_> = records.filter(|record| record["client_id"] == 1).collect();
    assert!(
        story.len() == 2
            && story.iter().all(|record| record["peer"].is_string() && record["level"] == "info")
    );
    assert_eq!([&story[1]["messages_in"], &story[1]["messages_out"], &story[1]["undelivered"]], [1, 1, 0]);
}

#[tokio::test]
async fn a_name_in_a_certificate_cannot_forge_a_line() {
    let ca = Authority::new();
    let site = Site::new(&format!("{GENERATED}client_ca = \"clients.pem\""));
    site.write("clients.pem", ca.pem());
    let hub = site.start().await;
    let evil = ca.issue("x\n\x1b[2JERROR forged");
    let _client = hub.builder().certificate_pem(evil.cert, evil.key).connect(&hub.address()).await.unwrap();
    assert!(hub.process.logged("forged").await.contains("INFO client 1 (x\\n\\x1b[2JERROR forged) from"));
    assert!(!site.bhd(&["status"]).await.success().contains('\x1b'));
}

#[tokio::test]
async fn a_flood_of_bad_connections_is_summarised() {
    let hub = Daemon::start(GENERATED).await;
    for _ in 0..200 {
        let mut socket = hub.tcp().await;
        socket.write_all(b"rubbish").await.unwrap();
        soon(socket.read_to_end(&mut Vec::new())).await.unwrap();
    }
    eventually(async || hub.status().await["totals"]["rejections"]["handshake_failed"] == 200).await;
    let log = hub.stop().await;
    let about_it = Vec::from_iter(log.iter().filter(|line| line.contains("does not speak TLS")));
    assert!(
        about_it.len() < 50 && about_it.iter().any(|line| line.contains("more lines like this")),
        "{log:#?}"
    );
}

#[tokio::test]
async fn a_log_that_nobody_reads_holds_up_no_client() {
    let hub = Daemon::start(PLAIN).await;
    hub.process.read_stderr(false);
    // Their lines are several times what a pipe holds.
    for _ in 0..1000 {
        hub.raw().await.identify().await;
    }
    assert_relays(&mut hub.client().await).await;
}
