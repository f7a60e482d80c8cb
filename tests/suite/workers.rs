//! `bhclient serve` and `listen` as services: signals, process groups, confirmations and pools.

use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::time::Duration;

use bhub::{ErrorKind, Status};
use rustix::process::Signal;
use tokio::task::JoinSet;

use crate::support::*;

/// Says that it has started, waits for the file `go`, and then echoes its input.
const WAIT_FOR_GO: &str = "echo started >&2; until [ -e go ]; do sleep 0.01; done; cat";

/// Leaves a child that writes its process id to the file `pid`, and never ends.
const PIPELINE: &str = "sh -c 'echo $$ > pid; echo started >&2; exec sleep 1000' | cat";

async fn worker(hub: &Daemon, options: &[&str], script: &str) -> Running {
    hub.reachable(&[&["serve", "job", "--join", "pool"], options, &["--", "sh", "-c", script]].concat())
        .await
        .0
}

async fn assert_pipeline_is_killed(hub: &Daemon) {
    let stat = format!("/proc/{}/stat", hub.site.read("pid").trim());
    eventually(async || std::fs::read_to_string(&stat).ok().is_none_or(|stat| stat.contains(") Z"))).await;
}

#[tokio::test]
async fn a_signal_lets_a_worker_answer_all_that_it_has_accepted_and_take_no_more() {
    let hub = Daemon::start(PLAIN).await;
    let (mut worker, (client, _)) =
        (worker(&hub, &["--concurrency", "1"], WAIT_FOR_GO).await, hub.client().await);
    let pool = client.try_to("g.pool/job").unwrap();
    let requests = JoinSet::from_iter((0..5).map(|job: u8| {
        let pool = pool.clone();
        async move { assert_eq!(pool.request([job]).await.unwrap(), [job]) }
    }));
    worker.logged("started").await;
    client.ping().await.unwrap();
    worker.signal(Signal::TERM);
    eventually(async || client.members("pool").await.unwrap().is_empty()).await;
    assert_eq!(refusal(pool.request("late").await), Status::NO_SERVICE);
    hub.site.write("go", "");
    requests.join_all().await;
    assert_eq!(worker.exit().await, Some(0));
}

#[tokio::test]
async fn a_second_signal_or_the_time_limit_kills_the_whole_process_group() {
    let hub = Daemon::start(PLAIN).await;
    let pool = hub.client().await.0.try_to("g.pool/job").unwrap();
    for last in [Signal::TERM, Signal::HUP] {
        // The tests may run with SIGHUP ignored, and a worker would keep that.
        let mut command = hub.site.command("env");
        let serve = hub.bhclient_command(&["serve", "job", "--join", "pool", "--", "sh", "-c", PIPELINE]);
        command.arg("--default-signal").arg(serve.as_std().get_program()).args(serve.as_std().get_args());
        command.envs(serve.as_std().get_envs().filter_map(|(name, value)| Some((name, value?))));
        let mut signalled = Running::start(command);
        eventually(async || pool.send("").await.is_ok()).await;
        signalled.logged("started").await;
        signalled.signal(Signal::TERM);
        signalled.logged("signal again").await;
        signalled.signal(last);
        assert_eq!(signalled.exit().await, Some(1));
        assert_pipeline_is_killed(&hub).await;
    }

    let limited = worker(&hub, &["--max-time", "2s"], PIPELINE).await;
    assert_eq!(pool.request("").await.unwrap_err().kind(), ErrorKind::Remote);
    limited.logged("started").await;
    assert_pipeline_is_killed(&hub).await;
}

#[tokio::test]
async fn a_worker_that_loses_its_hub_while_it_drains_says_so() {
    let hub = Daemon::start(PLAIN).await;
    let (mut worker, site) = (worker(&hub, &[], WAIT_FOR_GO).await, hub.site.clone());
    let pool = hub.client().await.0.try_to("g.pool/job").unwrap();
    tokio::spawn(async move { pool.request("").await });
    worker.logged("started").await;
    worker.signal(Signal::TERM);
    worker.logged("signal again").await;
    hub.stop().await;
    worker.logged("trying again").await;
    site.write("go", "");
    assert_eq!(worker.exit().await, Some(1));
}

#[tokio::test]
async fn a_listener_whose_output_is_blocked_still_ends_when_its_time_is_up() {
    let hub = Daemon::start(PLAIN).await;
    let (mut listener, to) = hub.reachable(&["listen", "--for", "2s"]).await;
    hub.client().await.0.send(&address(to), vec![0; 1 << 20]).await.unwrap();
    assert_eq!(listener.exit().await, Some(1));
}

#[tokio::test]
async fn a_confirmation_follows_the_success_of_the_program() {
    let hub = Daemon::start(PLAIN).await;
    let _worker = worker(&hub, &[], "read status; echo $status > ran; exit $status").await;
    let send = |status| hub.bhclient_command(&["send", "--any", "--confirm", "g.pool/job", status]);
    Finished::run(send("3"), "").await.assert_fails(1, "exit status: 3");
    Finished::run(send("0"), "").await.success();
    assert_eq!(hub.site.read("ran"), "0\n");
}

#[tokio::test]
async fn a_request_goes_to_the_worker_with_the_fewest_unanswered() {
    let hub = Daemon::start(PLAIN).await;
    let pool = hub.client().await.0.try_to("g.pool/job").unwrap();
    let busy = worker(&hub, &["--concurrency", "1"], WAIT_FOR_GO).await;
    let slow = tokio::spawn({
        let pool = pool.clone();
        async move { pool.request("slow").await }
    });
    busy.logged("started").await;
    let _free = worker(&hub, &["--concurrency", "1"], "cat").await;
    for _ in 0..4 {
        assert_eq!(soon(pool.request("quick")).await.unwrap(), b"quick");
    }
    hub.site.write("go", "");
    slow.await.unwrap().unwrap();
}

#[tokio::test]
async fn workers_that_restart_one_after_another_fail_no_request_and_run_none_twice() {
    const SCRIPT: &str = "read job; echo $job >> ran";
    let (hub, mut workers) = (Daemon::start(PLAIN).await, Vec::new());
    for _ in 0..3 {
        workers.push(worker(&hub, &[], SCRIPT).await);
    }
    let (pool, (stop, stopped)) =
        (hub.client().await.0.try_to("g.pool/job").unwrap(), tokio::sync::watch::channel(false));
    let callers = JoinSet::from_iter((0..8).map(|caller| {
        let (pool, stopped) = (pool.clone(), stopped.clone());
        async move {
            let mut sent = Vec::new();
            while !*stopped.borrow() {
                sent.push(format!("{caller}-{}", sent.len()));
                pool.request(sent.last().unwrap()).await.unwrap();
            }
            sent
        }
    }));
    for old in &mut workers {
        old.signal(Signal::TERM);
        assert_eq!(old.exit().await, Some(0));
        *old = worker(&hub, &[], SCRIPT).await;
    }
    stop.send_replace(true);
    let mut sent = callers.join_all().await.concat();
    let mut ran = Vec::from_iter(hub.site.read("ran").lines().map(str::to_owned));
    sent.sort();
    ran.sort();
    assert!(!sent.is_empty() && sent == ran);
}

#[tokio::test]
async fn a_listener_prints_what_was_accepted_and_stops_at_a_signal_or_when_its_time_is_up() {
    let hub = Daemon::start(PLAIN).await;
    hub.bhclient(&["listen", "--for", "1s"]).await.success();
    hub.bhclient(&["listen", "--for", "1s", "--count", "1"]).await.assert_fails(1, "0 of 1 messages");

    let ((mut listener, to), (client, _)) = (hub.reachable(&["listen"]).await, hub.client().await);
    listener.freeze().await;
    for number in 0..100 {
        client.send(&address(&to), number.to_string()).await.unwrap();
    }
    listener.signal(Signal::TERM);
    listener.signal(Signal::CONT);
    for number in 0..100 {
        assert_eq!(listener.line().await, number.to_string());
    }
    assert_eq!(listener.exit().await, Some(0));
}

#[tokio::test]
async fn both_programs_say_when_they_are_ready_on_an_abstract_socket() {
    let name = format!("bhub-test-{}-{}", std::process::id(), fastrand::u64(..));
    let socket = UnixDatagram::bind_addr(&SocketAddr::from_abstract_name(&name).unwrap()).unwrap();
    socket.set_nonblocking(true).unwrap();
    let socket = tokio::net::UnixDatagram::from_std(socket).unwrap();
    let hear = async |words: &str| {
        let mut state = [0; 256];
        loop {
            let len = soon(socket.recv(&mut state)).await.unwrap();
            if state[..len].starts_with(words.as_bytes()) {
                break;
            }
        }
    };
    let site = Site::new(PLAIN);
    let mut command = site.bhd_command(&[]);
    command.env("NOTIFY_SOCKET", format!("@{name}"));
    let hub = site.start_with(command).await;
    hear("READY=1\nSTATUS=Serving").await;

    let mut command = hub.bhclient_command(&["serve", "job", "--join", "pool", "--", "env"]);
    command.env("NOTIFY_SOCKET", format!("@{name}"));
    let _worker = Running::start(command);
    hear("READY=1\nSTATUS=Receiving").await;
    let pool = hub.client().await.0.try_to("g.pool/job").unwrap().timeout(Duration::from_secs(30));
    assert!(!String::from_utf8(pool.request("").await.unwrap()).unwrap().contains("NOTIFY_SOCKET"));
}

#[tokio::test]
async fn variables_from_kubernetes_or_a_template_do_not_get_in_the_way() {
    let hub = Daemon::start(PLAIN).await;
    let (port, as_url) = (hub.port.to_string(), format!("tcp://10.0.0.1:{}", hub.port));
    for (value, flags) in [(&*as_url, &[][..]), ("", &["-p", &port]), ("rubbish", &["--port", &port])] {
        let mut command = hub.site.command(env!("CARGO_BIN_EXE_bhclient"));
        command.args(["id", "--no-tls"]).args(flags).env("BHUB_PORT", value);
        command.envs(
            ["BHUB_SERVER", "BHUB_KEY", "BHUB_CA", "BHUB_TIMEOUT", "BHUB_ENCODING"].map(|name| (name, "")),
        );
        Finished::run(command, "").await.success();
    }
}
