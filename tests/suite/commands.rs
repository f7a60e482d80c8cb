//! `bhclient` beyond the core: large and long streams, serving, and groups at the console.

use crate::support::*;
use tokio::io::AsyncReadExt;
use tokio::net::TcpListener;

async fn hub_and_key(extra: &str) -> (Daemon, String) {
    let hub = Daemon::start(&format!("{GENERATED}{extra}")).await;
    let address = hub.bhclient(&["keygen", "me.key"]).await.success();
    (hub, address.trim().to_owned())
}

#[tokio::test]
async fn a_long_stream_into_a_reader_that_pauses_arrives_whole_and_in_order() {
    let (hub, key) = hub_and_key("[limits]\nqueue = \"256 KiB\"").await;
    let lines: String = (0..30_000).map(|number| format!("{number:0100}\n")).collect();
    for options in [&[][..], &["--clear"], &["--confirm"]] {
        let (mut listener, address) = hub.reachable(&["listen", "--key", "me.key", "--count", "30000"]).await;
        assert_eq!(address, key);
        let sending = tokio::spawn(Finished::run(
            hub.bhclient_command(&[&["send", &key], options].concat()),
            lines.clone(),
        ));
        if options != ["--confirm"] {
            eventually(async || hub.status().await["totals"]["queued_bytes"].as_u64().unwrap() > 250 << 10)
                .await;
        }
        let mut heard = String::new();
        soon(listener.stdout.take().unwrap().into_inner().read_to_string(&mut heard)).await.unwrap();
        assert!(heard == lines, "{options:?}");
        sending.await.unwrap().success();
    }
}

#[tokio::test]
async fn a_binary_file_of_the_largest_size_goes_through_unchanged() {
    let (hub, key) = hub_and_key("").await;
    let file = Vec::from_iter((0..1_u32 << 20).map(|at| (at.wrapping_mul(2_654_435_761) >> 13) as u8));
    let (mut listener, _) = hub.reachable(&["listen", "--key", "me.key", "--count", "1", "--raw"]).await;
    Finished::run(hub.bhclient_command(&["send", "--whole", &key]), [&file[..], b"!"].concat())
        .await
        .assert_fails(1, "TOO_LONG");
    Finished::run(hub.bhclient_command(&["send", "--whole", &key]), file.clone()).await.success();
    let mut heard = Vec::new();
    soon(listener.stdout.take().unwrap().into_inner().read_to_end(&mut heard)).await.unwrap();
    assert!(heard == file);

    let _server = hub.reachable(&["serve", "--key", "me.key", "echo", "--", "cat"]).await;
    assert!(
        Finished::run(hub.bhclient_command(&["request", &format!("{key}/echo")]), file.clone()).await.bytes
            == file
    );
}

#[tokio::test]
async fn two_servers_under_one_key_each_answer_their_own_endpoint_through_a_restart() {
    let (mut hub, key) = hub_and_key("").await;
    let (upper, _) = hub.reachable(&["--key", "me.key", "serve", "upper", "--", "tr", "a-z", "A-Z"]).await;
    let (count, _) = hub.reachable(&["--key", "me.key", "serve", "count", "--", "wc", "-c"]).await;
    for restarted in [false, true] {
        if restarted {
            hub = hub.crash_and_restart().await;
            tokio::join!(upper.logged("connected again"), count.logged("connected again"));
        }
        assert_eq!(
            hub.bhclient(&["request", &format!("{key}/upper"), "$(hi); é"]).await.success(),
            "$(HI); é"
        );
        assert_eq!(hub.bhclient(&["request", &format!("{key}/count"), "four"]).await.success().trim(), "4");
        hub.bhclient(&["request", &format!("{key}/other"), ""])
            .await
            .assert_fails(1, "NO_SERVICE: nobody serves");
    }
}

#[tokio::test]
async fn a_program_that_fails_floods_or_hangs_makes_an_error_reply() {
    let (hub, _) = hub_and_key("").await;
    hub.bhclient(&["serve", "x", "--", "echo hi"]).await.assert_fails(1, "there is no program echo hi");
    for (arguments, saying) in [
        (&["--", "false"][..], "ended with exit status: 1"),
        (&["--", "yes"], "wrote more than 1048576 bytes"),
        (&["--max-time", "50ms", "--", "sleep", "100"], "was killed after"),
    ] {
        let (_server, address) = hub.reachable(&[&["serve", "x"], arguments].concat()).await;
        hub.bhclient(&["request", &format!("{address}/x"), ""]).await.assert_fails(1, saying);
    }
}

#[tokio::test]
async fn serve_runs_only_so_many_at_once_and_names_the_sender() {
    let (hub, key) = hub_and_key("").await;
    // Making a folder fails if another copy holds it.
    let alone = "mkdir lock && sleep 0.05 && rmdir lock && echo $BHUB_FROM $BHUB_SEALED_BY";
    let (_server, _) = hub
        .reachable(&["serve", "x", "--key", "me.key", "--concurrency", "1", "--", "sh", "-c", alone])
        .await;
    let mut requests = tokio::task::JoinSet::new();
    for _ in 0..4 {
        requests.spawn(Finished::run(
            hub.bhclient_command(&["request", "--key", "me.key", &format!("{key}/x"), ""]),
            "",
        ));
    }
    requests
        .join_all()
        .await
        .into_iter()
        .for_each(|request| assert_eq!(request.success(), format!("{key} {key}\n")));
}

#[tokio::test]
async fn listen_and_watch_ride_out_a_restart() {
    let (hub, key) = hub_and_key("").await;
    let (mut listener, _) = hub.reachable(&["listen", "--key", "me.key", "--join", "room", "--json"]).await;
    let mut watch = Running::start(hub.bhclient_command(&["watch", "room"]));
    assert_eq!(watch.line().await, format!("join {key}"));

    let hub = hub.crash_and_restart().await;
    tokio::join!(listener.logged("connected again"), watch.logged("connected again"));
    hub.bhclient(&["send", "--key", "me.key", &format!("g.room,{key}"), "hi"]).await.success();
    assert_eq!(listener.line().await, format!(r#"{{"from":"{key}","group":"room","payload":"hi"}}"#));
    assert_eq!(listener.line().await, format!(r#"{{"from":"{key}","payload":"hi","sealed_by":"{key}"}}"#));
    let (_newcomer, number) = hub.reachable(&["listen", "--join", "room"]).await;
    eventually(async || watch.line().await == format!("join {number}")).await;
}

#[tokio::test]
async fn the_console_has_groups_requests_and_sealing() {
    let (hub, key) = hub_and_key("").await;
    let _server = hub.reachable(&["serve", "upper", "--join", "team", "--", "tr", "a-z", "A-Z"]).await;
    let script = format!(
        "getid\nwatch team\njoin g.team\nmembers team\nrequest g.team/upper :hi\nsend {key} :me\nleave team\nping\n"
    );
    let output = Finished::run(hub.bhclient_command(&["--key", "me.key"]), script).await.success();
    for line in [
        "My address: KEY",
        "g.team: join 1",
        "g.team: leave KEY",
        "Members: [1 KEY]",
        "Reply: HI",
        "Rx from KEY (sealed): me",
        " ms",
    ] {
        assert!(output.contains(&format!("{}\n", line.replace("KEY", &key))), "no {line} in {output}");
    }
}

/// Plays a hub that knows only the core commands, and passes over all else in silence.
async fn core_only_hub(listener: TcpListener) {
    loop {
        let mut raw = Raw::new(listener.accept().await.unwrap().0);
        while let Some(frame) = raw.next().await {
            for (request, response) in [
                (
                    "ir",
                    "624952 a1 626964 05 a3 67626875627665 72 01 626964 00 625249 a2 63737263 09 636d7367 426869",
                ),
                ("lr", "624c52 a1 616f 8109"),
                (
                    "rr",
                    if frame["rr"]["dst"][0] == 9 {
                        "625252 a2 63737461 00 6363736d f6"
                    } else {
                        "625252 a2 63737461 00 6363736d a10801"
                    },
                ),
            ] {
                if frame[request].is_object() {
                    raw.send(hex(&format!(
                        "a3 67626875627665 72 01 626964 {:02x} {response}",
                        frame["id"].as_u64().unwrap()
                    )))
                    .await;
                }
            }
        }
    }
}

#[tokio::test]
async fn the_core_commands_work_against_a_core_only_hub_and_the_rest_say_why_not() {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let (site, url) = (Site::new(""), format!("tcp://{}", listener.local_addr().unwrap()));
    tokio::spawn(core_only_hub(listener));
    let run = async |args: &[&str]| {
        let mut command = site.command(env!("CARGO_BIN_EXE_bhclient"));
        command.args(["-s", &url]).args(args);
        Finished::run(command, "").await
    };
    assert_eq!(run(&["id"]).await.success(), "5\n");
    assert_eq!(run(&["list"]).await.success(), "9\n");
    assert_eq!(run(&["listen", "--count", "1"]).await.success(), "hi\n");
    run(&["send", "9", "hi"]).await.success();
    run(&["send", "8", "hi"]).await.assert_fails(1, "not sent to 8: INVALID_ID");
    for args in [&["send", "g.room", "hi"][..], &["members", "room"], &["request", "9", ""], &["ping"]] {
        run(args).await.assert_fails(1, "knows only the core commands");
    }
}
