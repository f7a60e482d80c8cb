//! Listeners, and the daemon's limits on connections.

use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};

use crate::support::*;
use bhub::ErrorKind;
use rustix::process::{Resource, Rlimit, prlimit};
use tokio::io::{AsyncReadExt, AsyncWriteExt};

#[tokio::test]
async fn one_port_serves_ipv4_and_ipv6_with_tls_and_without() {
    let hub = Daemon::start(&format!("{PLAIN}{GENERATED}")).await;
    // On a machine without IPv6, localhost is 127.0.0.1 alone.
    let has_v6 = std::net::TcpListener::bind((Ipv6Addr::LOCALHOST, 0)).is_ok();
    assert_eq!(hub.addresses.len(), if has_v6 { 4 } else { 2 });
    let mut clients = Vec::new();
    for address in &hub.addresses {
        let scheme = if address.port() == hub.port { "tcp" } else { "tls" };
        clients.push(hub.builder().connect(&format!("{scheme}://{address}")).await.unwrap());
    }
    assert_eq!(clients[0].list().await.unwrap().len(), hub.addresses.len() - 1);
}

#[tokio::test]
async fn tls_1_3_and_1_2_both_work_and_no_session_is_resumed() {
    let hub = Daemon::start(GENERATED).await;
    for version in [&rustls::version::TLS13, &rustls::version::TLS12] {
        let connector = hub.connector(version);
        for _ in 0..2 {
            let stream = hub.tls_stream(&connector).await;
            assert_eq!(stream.get_ref().1.protocol_version(), Some(version.version));
            assert_eq!(stream.get_ref().1.handshake_kind(), Some(rustls::HandshakeKind::Full));
            Raw::new(stream).identify().await;
        }
    }
}

#[tokio::test]
async fn a_stalled_handshake_is_closed() {
    let hub = Daemon::start(&format!("{GENERATED}[limits]\nhandshake_timeout = \"50ms\"")).await;
    assert_eq!(soon(hub.tcp().await.read(&mut [0])).await.unwrap(), 0);
    hub.process.logged("did not finish within 50ms").await;
}

#[tokio::test]
async fn hundreds_of_stalled_handshakes_keep_no_real_client_out() {
    let hub =
        Daemon::start(&format!("{GENERATED}[limits]\nconnections = 300\nhandshake_timeout = \"1h\"")).await;
    let mut stalled = Vec::new();
    for count in 0..300 {
        if count == 299 {
            assert_relays(&mut hub.client().await).await;
        }
        let mut socket = hub.tcp().await;
        let _it_may_have_been_refused = socket.write_all(&[0x16, 0x03, 0x01]).await;
        stalled.push(socket);
    }
    // They now fill the hub, and the oldest must give way.
    let mut admitted = Vec::new();
    eventually(async || {
        admitted.extend(hub.builder().connect(&hub.address()).await);
        admitted.len() == 5
    })
    .await;
    hub.process.logged("the hub needed its place").await;
}

#[tokio::test]
async fn connections_past_the_limits_are_refused_and_logged() {
    for (limit, logged) in
        [("connections", "the hub is full"), ("connections_per_address", "its address is at")]
    {
        let hub = Daemon::start(&format!("{GENERATED}[limits]\n{limit} = 2")).await;
        let (mut first, second) = (hub.client().await, hub.client().await);
        assert_eq!(hub.builder().connect(&hub.address()).await.unwrap_err().kind(), ErrorKind::Unreachable);
        hub.process.logged(logged).await;
        assert_relays(&mut first).await;

        drop(second);
        eventually(async || hub.builder().connect(&hub.address()).await.is_ok()).await;
    }
}

#[tokio::test]
async fn the_cap_per_address_leaves_other_addresses_alone() {
    let hub = Daemon::start(&format!("{PLAIN}[limits]\nconnections_per_address = 1")).await;
    let mut held = Vec::new();
    for last in [1, 2] {
        let socket = tokio::net::TcpSocket::new_v4().unwrap();
        socket.bind(SocketAddr::from((Ipv4Addr::new(127, 0, 0, last), 0))).unwrap();
        let mut raw = Raw::new(socket.connect(hub.addresses[0]).await.unwrap());
        assert_eq!(raw.identify().await.get(), u64::from(last));
        held.push(raw);
    }
}

#[tokio::test]
async fn the_soft_descriptor_limit_is_raised_at_start() {
    let site = Site::new(PLAIN);
    let mut command = site.command("sh");
    command.args([
        "-c",
        "ulimit -Sn 100; ulimit -Hn 500; exec \"$0\" --config bhub.toml",
        env!("CARGO_BIN_EXE_bhd"),
    ]);
    site.start_with(command).await.process.logged("room for 436 connections").await;
}

#[tokio::test]
async fn out_of_descriptors_the_hub_warns_keeps_relaying_and_recovers() {
    let hub = Daemon::start(PLAIN).await;
    let mut client = hub.client().await;
    let hard = rustix::process::getrlimit(Resource::Nofile).maximum;
    let limit = |current| {
        prlimit(Some(hub.process.pid()), Resource::Nofile, Rlimit { current, maximum: hard }).unwrap()
    };

    limit(Some(3));
    let mut waiting = hub.raw().await;
    hub.process.logged("cannot accept connections for now").await;
    assert_relays(&mut client).await;
    limit(hard);
    waiting.identify().await;
    let log = hub.stop().await;
    assert!(!log.iter().any(|line| line.contains("more lines like this")), "it spun: {log:#?}");
}

#[tokio::test]
async fn a_path_that_dies_without_a_fin_is_noticed() {
    let hub =
        Daemon::start(&format!("{PLAIN}[limits]\ndead_peer_timeout = 1\n[log]\nlevel = \"debug\"")).await;
    let (watcher, _) = hub.client().await;
    let doomed = hub.tcp().await;
    eventually(async || watcher.list().await.unwrap().len() == 1).await;

    // One BPF instruction, "return 0", has the kernel drop all that comes to this socket.
    socket2::SockRef::from(&doomed).attach_filter(&[socket2::SockFilter::new(0x06, 0, 0, 0)]).unwrap();
    hub.process.logged("(dead_peer)").await;
    assert_eq!(watcher.list().await.unwrap(), []);
}

#[tokio::test]
async fn the_hub_chooses_the_cipher_among_those_offered() {
    use rustls::crypto::aws_lc_rs::cipher_suite::{
        TLS13_AES_128_GCM_SHA256 as AES, TLS13_CHACHA20_POLY1305_SHA256 as CHACHA,
    };
    let hub = Daemon::start(GENERATED).await;
    for (offered, chosen) in [(vec![CHACHA, AES], AES), (vec![CHACHA], CHACHA)] {
        let stream = hub.tls_stream(&hub.connector_with(offered, &rustls::version::TLS13)).await;
        assert_eq!(stream.get_ref().1.negotiated_cipher_suite(), Some(chosen));
    }
}
