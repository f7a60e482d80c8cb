//! Starting before the hub, and going on across its restarts.

use std::error::Error as _;
use std::time::Duration;

use bhub::client::{ConnectionState, Event};
use bhub::{Client, ErrorKind, Key};
use ciborium::cbor;
use tokio::io::{AsyncWriteExt, copy_bidirectional};
use tokio::net::{TcpListener, TcpStream};

use crate::support::*;

/// Stops the hub, and gives a site that starts one on the same port.
async fn stop_keeping_the_port(hub: Daemon) -> Site {
    let (site, port) = (hub.site.clone(), hub.port);
    site.write("bhub.toml", site.read("bhub.toml").replace(":0", &format!(":{port}")));
    hub.stop().await;
    site
}

/// Plays a hub for the next connection, up to its answer to the hello.
async fn greet(listener: &TcpListener) -> Raw {
    let mut raw = Raw::new(soon(listener.accept()).await.unwrap().0);
    let id = raw.frame().await["id"].as_u64().unwrap();
    let nonce = ciborium::Value::Bytes(vec![0; 32]);
    let hello = cbor!({ "hub" => "h", "id" => 1, "adm" => true, "rnd" => nonce, "max" => 1024, "idl" => 60_000, "cmd" => [] });
    raw.send(encoded(cbor!({ "bhubver" => 1, "id" => id, "HI" => hello.unwrap() }))).await;
    raw
}

/// Gives the next frame, and answers it with `OK`.
async fn accept_request(raw: &mut Raw) -> serde_json::Value {
    let frame = raw.frame().await;
    raw.send(encoded(cbor!({ "bhubver" => 1, "id" => frame["id"].as_u64().unwrap(), "OK" => {} }))).await;
    frame
}

/// A client that has joined these groups at a played hub, whose connection has then been lost.
async fn lost_member(listener: &TcpListener, groups: usize, timeout: Duration) -> Client {
    let (builder, address) =
        (Client::builder().timeout(timeout), format!("tcp://{}", listener.local_addr().unwrap()));
    let (client, mut raw) = tokio::join!(builder.connect(&address), greet(listener));
    let client = client.unwrap();
    for group in 0..groups {
        let group = format!("g{group}");
        tokio::join!(client.join(&group), accept_request(&mut raw)).0.unwrap();
    }
    client
}

#[tokio::test]
async fn with_retry_listen_outlasts_a_hub_that_closes_during_its_start() {
    let (site, listener) = (Site::new(""), TcpListener::bind("127.0.0.1:0").await.unwrap());
    let mut command = site.command(env!("CARGO_BIN_EXE_bhclient"));
    command.args(["-s", &format!("tcp://{}", listener.local_addr().unwrap()), "--retry", "listen"]);
    let listening = Running::start(command);
    assert!(greet(&listener).await.frame().await["op"].is_object());
    let mut second = greet(&listener).await;
    tokio::select! {
        _ = listening.logged("connected again") => {}
        () = async { loop { accept_request(&mut second).await; } } => {}
    }
}

#[tokio::test]
async fn a_signal_ends_a_watch_that_waits_to_start_again() {
    let (site, listener) = (Site::new(""), TcpListener::bind("127.0.0.1:0").await.unwrap());
    let mut command = site.command(env!("CARGO_BIN_EXE_bhclient"));
    command.args(["-s", &format!("tcp://{}", listener.local_addr().unwrap()), "--retry", "watch", "team"]);
    let mut watching = Running::start(command);
    assert!(greet(&listener).await.frame().await["wa"].is_object());
    watching.logged("trying again").await;
    watching.signal(rustix::process::Signal::TERM);
    assert_eq!(watching.exit().await, Some(0));
}

#[tokio::test]
async fn a_client_can_start_before_its_hub() {
    let hub = Daemon::start(PLAIN).await;
    let (builder, to, command) =
        (hub.builder(), hub.address(), hub.bhclient_command(&["listen", "--retry", "--join", "g"]));
    let site = stop_keeping_the_port(hub).await;
    let refused = builder.connect(&to).await.unwrap_err();
    let source = refused.source().and_then(|source| source.downcast_ref::<std::io::Error>());
    assert_eq!(source.unwrap().kind(), std::io::ErrorKind::ConnectionRefused);

    let waiting = tokio::spawn(async move { builder.wait_for_hub(true).connect(&to).await });
    let mut listener = Running::start(command);
    listener.logged("trying again").await;
    let _hub = site.start().await;
    let client = soon(waiting).await.unwrap().unwrap();
    eventually(async || client.send(&address("g.g"), "late").await.is_ok()).await;
    assert_eq!(listener.line().await, "late");
}

#[tokio::test]
async fn a_send_can_wait_for_the_connection_unless_it_is_to_a_number() {
    let hub = Daemon::start(PLAIN).await;
    let builder = hub.builder().reconnect(true).key(&Key::generate());
    let (client, mut inbox) = with_inbox(builder.connect(&hub.address()).await.unwrap()).await;
    let site = stop_keeping_the_port(hub).await;
    eventually(async || client.connection_state() == ConnectionState::Reconnecting).await;

    let [to_key, to_number] =
        [client.address(), client.id().into()].map(|to| client.to(&to).wait_for_connection(PATIENCE));
    assert_eq!(to_number.send("").await.unwrap_err().kind(), ErrorKind::Disconnected);
    let briefly = to_key.clone().wait_for_connection(Duration::from_millis(10));
    assert!(!briefly.send("").await.unwrap_err().may_have_arrived());
    let (sent, _hub) = tokio::join!(to_key.send("held"), site.start());
    sent.and(client.connected().await).unwrap();
    assert_eq!(text(&mut inbox).await, "held");
}

#[tokio::test]
async fn a_kept_message_that_may_not_wait_for_the_connection_fails_at_once() {
    let hub = Daemon::start(&format!("{PLAIN}\n[mailbox]\ndir = \"mail\"")).await;
    let (_, owner) = crate::support::mail::away(&hub).await;
    let client = hub.builder().reconnect(true).connect(&hub.address()).await.unwrap();
    let sealed = client.to(&owner).keep().wait_for_connection(Duration::ZERO);
    let clear = sealed.clone().clear();
    clear.send("while it is there").await.unwrap();

    let _site = stop_keeping_the_port(hub).await;
    eventually(async || client.connection_state() == ConnectionState::Reconnecting).await;
    for sender in [sealed, clear] {
        let error = soon(sender.send("")).await.unwrap_err();
        assert_eq!((error.kind(), error.may_have_arrived()), (ErrorKind::Disconnected, false));
    }
}

#[tokio::test]
async fn lines_piped_to_a_key_go_on_across_restarts_and_to_a_number_end_at_once() {
    let mut hub = Daemon::start(PLAIN).await;
    hub.bhclient(&["keygen", "me.key"]).await.success();
    let (mut listener, key) = hub.reachable(&["listen", "--key", "me.key"]).await;
    let mut to_key = Running::start(hub.bhclient_command(&["send", &key]));
    let mut stdin = to_key.child.stdin.take().unwrap();
    let (other, mut inbox) = hub.client().await;
    let mut to_number = Running::start(hub.bhclient_command(&["send", &other.id().to_string()]));
    to_number.child.stdin.as_mut().unwrap().write_all(b"first\n").await.unwrap();
    stdin.write_all(b"first\n").await.unwrap();
    assert_eq!([text(&mut inbox).await, listener.line().await], ["first"; 2]);

    for restart in 0..2 {
        let outages = || to_key.log().iter().filter(|line| line.contains("connected again")).count();
        eventually(async || outages() == restart).await;
        let site = stop_keeping_the_port(hub).await;
        eventually(async || to_key.log().last().is_some_and(|line| line.contains("trying again"))).await;
        stdin.write_all(format!("held {restart}\n").as_bytes()).await.unwrap();
        hub = site.start().await;
        assert_eq!(listener.line().await, format!("held {restart}"));
    }
    drop(stdin);
    assert_eq!((to_key.exit().await, to_number.exit().await), (Some(0), Some(1)));
}

#[tokio::test]
async fn lines_piped_to_a_group_wait_for_its_first_member_to_come_back() {
    let hub = Daemon::start(PLAIN).await;
    let mut listener = hub.reachable(&["listen", "--join", "g"]).await.0;
    let mut sender = Running::start(hub.bhclient_command(&["send", "g.g"]));
    let mut stdin = sender.child.stdin.take().unwrap();
    stdin.write_all(b"first\n").await.unwrap();
    assert_eq!(listener.line().await, "first");
    listener.freeze().await;
    let _hub = stop_keeping_the_port(hub).await.start().await;
    sender.logged("connected again").await;
    stdin.write_all(b"held\n").await.unwrap();
    listener.signal(rustix::process::Signal::CONT);
    assert_eq!(listener.line().await, "held");
}

#[tokio::test]
async fn a_drain_gives_a_hub_with_shared_credit_enough_to_send_what_it_holds() {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let (builder, to) =
        (Client::builder().timeout(PATIENCE), format!("tcp://{}", listener.local_addr().unwrap()));
    let (client, mut raw) = tokio::join!(builder.connect(&to), greet(&listener));
    let client = client.unwrap();
    let mut inbox = tokio::join!(client.inbox(), accept_request(&mut raw)).0.unwrap();
    tokio::spawn(async move {
        let mut held = 3;
        loop {
            if !accept_request(&mut raw).await["ak"].is_null() && held > 0 {
                held -= 1;
                raw.send(encoded(cbor!({ "bhubver" => 1, "id" => 0, "MI" => { "src" => 2, "flg" => 4 } })))
                    .await;
            }
        }
    });
    inbox.drain().await.unwrap();
    assert_eq!(std::iter::from_fn(|| inbox.try_recv()).count(), 3);
}

#[tokio::test]
async fn a_client_that_was_too_late_to_prove_its_key_tries_again() {
    let hub = Daemon::start(&format!(
        "{PLAIN}dialled_as = ['127.0.0.1']\n[access]\nanonymous = false\n[limits]\nhandshake_timeout = '1s'"
    ))
    .await;
    let (proxy, port) = (TcpListener::bind("127.0.0.1:0").await.unwrap(), hub.port);
    let accept = async || {
        (soon(proxy.accept()).await.unwrap().0, TcpStream::connect(("127.0.0.1", port)).await.unwrap())
    };
    let forward = async || {
        let (mut near, mut far) = accept().await;
        tokio::spawn(async move { copy_bidirectional(&mut near, &mut far).await }).abort_handle()
    };
    let (builder, to) = (
        Client::builder().timeout(PATIENCE).key(&Key::generate()),
        format!("tcp://{}", proxy.local_addr().unwrap()),
    );
    let (client, first) = tokio::join!(builder.connect(&to), forward());
    let mut events = client.as_ref().unwrap().events();
    first.abort();

    // The hub hears nothing on the second connection, as if the client were suspended.
    let (mut near, mut far) = accept().await;
    soon(tokio::io::copy(&mut far, &mut near)).await.unwrap();
    let _third = forward().await;
    let mut was_denied = false;
    while let Some(Event::Disconnected(error)) = soon(events.recv()).await {
        was_denied |= error.kind() == ErrorKind::Denied;
    }
    assert!(was_denied && client.unwrap().ping().await.is_ok());
}

#[tokio::test]
async fn restoring_many_groups_may_take_longer_than_one_timeout() {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let client = lost_member(&listener, 20, Duration::from_secs(2)).await;
    let mut raw = greet(&listener).await;
    for _ in 0..20 {
        tokio::time::sleep(Duration::from_millis(150)).await;
        accept_request(&mut raw).await;
    }
    soon(client.connected()).await.unwrap();
}

#[tokio::test]
async fn a_group_that_is_left_during_a_reconnection_stays_left() {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let client = lost_member(&listener, 1, PATIENCE).await;
    let mut raw = greet(&listener).await;
    assert_eq!(raw.frame().await["jn"]["grp"], "g0");
    assert_eq!(client.leave("g0").await.unwrap_err().kind(), ErrorKind::Disconnected);
    assert_eq!(raw.frame().await["lv"]["grp"], "g0");
}

#[tokio::test]
async fn after_a_restart_lines_for_a_group_wait_for_all_its_members() {
    let hub = Daemon::start(PLAIN).await;
    let join = async |hub: &Daemon| {
        let (client, inbox) = hub.client().await;
        client.join("all").await.unwrap();
        inbox
    };
    let (mut sender, mut members) =
        (Running::start(hub.bhclient_command(&["send", "g.all"])), [join(&hub).await, join(&hub).await]);
    let mut stdin = sender.child.stdin.take().unwrap();
    stdin.write_all(b"before\n").await.unwrap();
    assert_eq!([text(&mut members[0]).await, text(&mut members[1]).await], ["before"; 2]);

    let site = stop_keeping_the_port(hub).await;
    sender.logged("trying again").await;
    stdin.write_all(b"after\n").await.unwrap();
    let hub = site.start().await;
    let mut first = join(&hub).await;
    sender.logged("connected again").await;
    assert!(tokio::time::timeout(Duration::from_millis(300), first.recv()).await.is_err());
    assert_eq!([text(&mut join(&hub).await).await, text(&mut first).await], ["after"; 2]);
    drop(stdin);
    assert_eq!(sender.exit().await, Some(0));
}
