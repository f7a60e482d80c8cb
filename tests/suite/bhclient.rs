//! `bhclient` as scripts and people use it.

use crate::support::*;
use tokio::io::AsyncWriteExt;

#[tokio::test]
async fn the_console_works_on_a_pipe_and_waits_for_its_rogers() {
    let hub = Daemon::start(GENERATED).await;
    let script = "\u{feff}  getid \r\n\nLIST\nrelay  2 3   51:Hello: there\n";
    let output = Finished::run(hub.bhclient_command(&["--roger_no", "50"]), script).await.success();
    let mut lines: Vec<_> = output.lines().collect();
    let others = Vec::from_iter((2..=51).map(|id| id.to_string())).join(" ");
    assert_eq!(lines[..2], ["My ID: 1", &format!("Other IDs: [{others}]")]);
    lines[2..].sort_unstable();
    let answers = [2, 3, 51].map(|id| format!("Rx from {id}: Roger that 1 - I am {id}!"));
    assert_eq!(lines[2..], [&answers[0], &answers[1], &answers[2], "Success!"]);
}

#[tokio::test]
async fn the_console_names_each_failure_escapes_controls_and_goes_on() {
    let hub = Daemon::start(PLAIN).await;
    let script = format!(
        "rely 1 :x\nrelay x :y\nrelay 1 :{}\nrelay 1 9 : a\x1b[2J\nhelp\nquit\ngetid\n",
        "x".repeat(1025)
    );
    let finished = Finished::run(hub.bhclient_command(&[]), script).await;
    for saying in ["unknown command \"rely\"", "\"x\" is not", "TOO_LONG"] {
        finished.assert_fails(1, saying);
    }
    for line in ["Failed to reach 9: INVALID_ID\n", "Rx from 1:  a\\x1b[2J\n", "relay ID... :TEXT"] {
        assert!(finished.stdout.contains(line), "{finished:?}");
    }
    assert!(!finished.stdout.contains("My ID"));
}

#[tokio::test]
async fn the_console_ends_when_the_hub_does() {
    let hub = Daemon::start(PLAIN).await;
    let mut console = Running::start(hub.bhclient_command(&[]));
    console.child.stdin.as_mut().unwrap().write_all(b"getid\n").await.unwrap();
    assert_eq!(console.line().await, "My ID: 1");
    hub.stop().await;
    assert_eq!(console.exit().await, Some(1));
    console.logged("the hub closed the connection").await;
}

#[tokio::test]
async fn scripts_get_one_value_a_line() {
    let hub = Daemon::start(GENERATED).await;
    let (mut text, text_id) = hub.reachable(&["listen", "--count", "4"]).await;
    let (mut json, json_id) = hub.reachable(&["listen", "--json"]).await;
    assert_eq!(hub.bhclient(&["id"]).await.success(), "3\n");
    assert_eq!(hub.bhclient(&["list"]).await.success(), "1\n2\n");

    assert_eq!(hub.bhclient(&["send", &format!("{text_id}, {json_id}"), "a \"b\""]).await.success(), "");
    Finished::run(hub.bhclient_command(&["send", &text_id]), "\u{feff}one\r\n\nthree").await.success();
    Finished::run(hub.bhclient_command(&["send", &json_id]), b"\xff\n").await.success();
    for expected in ["a \"b\"", "one", "", "three"] {
        assert_eq!(text.line().await, expected);
    }
    assert_eq!(text.exit().await, Some(0));
    assert_eq!(json.line().await, r#"{"from":"5","payload":"a \"b\""}"#);
    assert_eq!(json.line().await, r#"{"from":"7","payload_base64":"/w=="}"#);
}

#[tokio::test]
async fn send_names_what_did_not_arrive_and_sends_the_rest() {
    let hub = Daemon::start(PLAIN).await;
    let mut recipient = hub.raw().await;
    recipient.identify().await;
    hub.bhclient(&["send", "1,99", "first"]).await.assert_fails(1, "not sent to 99: INVALID_ID");
    let input = format!("{}\nlast\n", "x".repeat(3 << 20));
    Finished::run(hub.bhclient_command(&["send", "1"]), input)
        .await
        .assert_fails(1, "line 1: not sent to 1: TOO_LONG");
    assert_eq!([recipient.payload().await, recipient.payload().await], [&b"first"[..], b"last"]);
}

#[tokio::test]
async fn listen_exits_quietly_when_its_reader_has_had_enough() {
    let hub = Daemon::start(PLAIN).await;
    let (mut listener, address) = hub.reachable(&["listen"]).await;
    hub.bhclient(&["send", &address, "only"]).await.success();
    assert_eq!(listener.line().await, "only");
    listener.stdout = None;
    assert_eq!(listener.exit().await, Some(0));
    assert_eq!(listener.log(), [address]);
}

#[tokio::test]
async fn connection_options_come_from_the_environment_or_either_side_of_the_command() {
    let hub = Daemon::start(GENERATED).await;
    let (port, url) = (hub.port.to_string(), format!("tls://127.0.0.1:{}", hub.port));
    for (args, environment) in [
        (vec!["id"], vec![("BHUB_PORT", &*port), ("BHUB_CA", "ca.pem"), ("BHUB_NO_TLS", "0")]),
        (vec!["id", "-s", &url, "--ca", "ca.pem"], vec![("BHUB_PORT", "1")]),
        (vec!["--ca", "ca.pem", "id", "-p", &port], vec![("BHUB_SERVER", "localhost:1")]),
    ] {
        let mut command = hub.site.command(env!("CARGO_BIN_EXE_bhclient"));
        command.args(args).envs(environment);
        Finished::run(command, "").await.success();
    }
}

#[tokio::test]
async fn each_likely_mistake_leads_to_its_fix() {
    let (secure, plain) = (Daemon::start(GENERATED).await, Daemon::start(PLAIN).await);
    // Bound and not listening, so that it is ours and refuses.
    let closed = tokio::net::TcpSocket::new_v4().unwrap();
    closed.bind("127.0.0.1:0".parse().unwrap()).unwrap();
    let (tls, tcp, closed) = (secure.address(), plain.address(), closed.local_addr().unwrap().to_string());
    for (args, code, saying) in [
        (vec!["-s", &closed, "--ca", "ca.pem", "id"], 1, "is bhd running"),
        (vec!["-s", &tls, "id"], 1, "(--ca)"),
        (vec!["-s", &tls, "--ca", "absent.pem", "id"], 1, "cannot read CA absent.pem"),
        (vec!["-s", &tls, "--ca", "ca.key", "id"], 1, "it holds a private key, and no certificate"),
        (vec!["-s", &tls, "--no-tls", "id"], 1, "it expects TLS"),
        (vec!["-s", &tcp, "--ca", "ca.pem", "id"], 1, "it does not speak TLS"),
        (vec!["-s", &tls, "send", "two", "x"], 2, "\"two\" is not"),
        (vec!["-s", "localhost:http", "id"], 2, "the port must be a number"),
    ] {
        let mut command = secure.site.command(env!("CARGO_BIN_EXE_bhclient"));
        command.args(args);
        let finished = Finished::run(command, "").await;
        finished.assert_fails(code, saying);
        assert_eq!(finished.stdout, "");
    }
}

#[tokio::test]
async fn bench_accounts_for_every_message() {
    let hub = Daemon::start(GENERATED).await;
    let args =
        ["bench", "--senders", "2", "--recipients", "3", "--size", "64", "--duration", "200ms", "--json"];
    let report: serde_json::Value = serde_json::from_str(&hub.bhclient(&args).await.success()).unwrap();
    let count = |key: &str| report[key].as_u64().unwrap();
    assert!(count("sent") > 0 && count("sent") * 3 == count("delivered") + count("refused"), "{report}");
    assert!(report["latency_us"]["p99"].as_f64() >= report["latency_us"]["p50"].as_f64());
    assert_eq!(hub.status().await["totals"]["messages_in"], count("sent"));
}
