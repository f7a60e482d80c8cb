//! Proxies at either end: the PROXY protocol at the hub, and tunnels from clients. Also one port for every protocol.

use std::net::SocketAddr;
use std::sync::Arc;

use bhub::{Client, ErrorKind};
use parking_lot::Mutex;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{TcpListener, TcpStream};

use crate::support::{Daemon, Finished, GENERATED, PLAIN, eventually};

const ASK: &str = "{\"bhubver\":1,\"id\":1,\"ir\":{}}\n";
const VERSION_1: &[u8] = b"PROXY TCP4 192.0.2.1 192.0.2.9 1111 443\r\n";
const VERSION_2: &[u8] =
    b"\r\n\r\n\0\r\nQUIT\n\x21\x11\0\x10\xc0\0\x02\x02\xc0\0\x02\x09\x08\xae\x01\xbb\x04\0\x01\0";
const PROXIED: &str = "proxy_protocol = true\ntrusted_proxies = [\"127.0.0.1\", \"10.0.0.0/8\"]\n";

fn with_listener(config: &str, keys: &str) -> String {
    config.replacen("\"localhost:0\"\n", &format!("\"localhost:0\"\n{keys}"), 1)
}

async fn after(hub: &Daemon, start: &[u8]) -> TcpStream {
    let mut tcp = hub.tcp().await;
    tcp.write_all(start).await.unwrap();
    tcp
}

async fn first_line(tcp: &mut TcpStream) -> String {
    let mut line = String::new();
    let _a_reset_leaves_it_empty = BufReader::new(tcp).read_line(&mut line).await;
    line
}

fn upgrade(forwarded_for: &str) -> String {
    format!(
        "GET / HTTP/1.1\r\nHost: hub\r\nUpgrade: websocket\r\nConnection: upgrade\r\nSec-WebSocket-Version: 13\r\n\
         Sec-WebSocket-Key: AAAAAAAAAAAAAAAAAAAAAA==\r\nX-Forwarded-For: {forwarded_for}\r\n\r\n"
    )
}

#[tokio::test]
async fn a_proxy_header_names_the_client_before_tls_even_if_it_comes_a_byte_at_a_time() {
    let hub = Daemon::start(&with_listener(GENERATED, PROXIED)).await;
    let mut streams = Vec::new();
    for header in [VERSION_1, VERSION_2, b"PROXY UNKNOWN\r\n"] {
        let mut tcp = hub.tcp().await;
        tcp.set_nodelay(true).unwrap();
        for byte in header {
            tcp.write_all(&[*byte]).await.unwrap();
        }
        let connector = hub.connector(&rustls::version::TLS13);
        streams.push(connector.connect("localhost".try_into().unwrap(), tcp).await.unwrap());
    }
    let clients = hub.until_clients(3).await;
    assert!(
        ["192.0.2.1:1111", "192.0.2.2:2222", "127.0.0.1:"].iter().all(|peer| clients.contains(peer)),
        "{clients}"
    );

    assert!(hub.builder().connect(&format!("127.0.0.1:{}", hub.port)).await.is_err());
    hub.process.logged("it sent no PROXY header").await;
    let _malformed = after(&hub, b"PROXY TCP4 192.0.2.1 nowhere 1 2\r\n").await;
    hub.process.logged("its PROXY header is malformed").await;
    let _not_tls = after(&hub, &[VERSION_1, ASK.as_bytes()].concat()).await;
    hub.process.logged("the handshake with 192.0.2.1:1111 failed").await;
}

#[tokio::test]
async fn x_forwarded_for_counts_only_if_the_address_in_the_proxy_header_is_trusted() {
    let listener = format!("{PROXIED}protocol = \"auto\"\n");
    let hub =
        Daemon::start(&(with_listener(PLAIN, &listener) + "[limits]\nconnections_per_address = 1")).await;
    let mut streams = Vec::new();
    for (real, claimed, answer) in [
        ("192.0.2.1", "198.51.100.1", "101"),
        ("192.0.2.1", "198.51.100.2", ""),
        ("10.0.0.1", "198.51.100.3", "101"),
        ("10.0.0.1", "198.51.100.4", "101"),
        ("10.0.0.2", "198.51.100.4", "429"),
    ] {
        let mut tcp =
            after(&hub, format!("PROXY TCP4 {real} 192.0.2.9 1 2\r\n{}", upgrade(claimed)).as_bytes()).await;
        assert_eq!(first_line(&mut tcp).await.get(9..12).unwrap_or_default(), answer, "{real} for {claimed}");
        streams.push(tcp);
    }
    streams.push(after(&hub, format!("PROXY UNKNOWN\r\n{}", upgrade("198.51.100.1")).as_bytes()).await);
    let clients = hub.until_clients(4).await;
    assert!(
        clients.contains("192.0.2.1:1")
            && clients.contains("198.51.100.3")
            && !clients.contains("198.51.100.1")
    );
    assert_eq!(hub.status().await["totals"]["rejections"]["address_full"], 2);
}

#[tokio::test]
async fn a_proxy_header_that_no_listener_expects_is_named_in_the_log() {
    for config in [GENERATED, PLAIN] {
        for (protocol, header) in ["stream", "websocket", "auto"]
            .into_iter()
            .flat_map(|name| [(name, VERSION_1), (name, VERSION_2)])
        {
            let hub = Daemon::start(&with_listener(config, &format!("protocol = \"{protocol}\"\n"))).await;
            drop(after(&hub, header).await);
            hub.process.logged("the listener does not have proxy_protocol = true").await;
        }
    }
}

#[tokio::test]
async fn one_port_serves_streams_websockets_health_checks_and_clients_that_say_nothing() {
    let config = with_listener(GENERATED, "protocol = \"auto\"\n") + "[limits]\nhandshake_timeout = 6";
    let hub = Daemon::start(&config).await;
    let (stream, mut inbox) = hub.client().await;
    let web = hub.builder().connect(&format!("wss://{}", hub.address())).await.unwrap();
    web.send(&stream.address(), "across").await.unwrap();
    assert_eq!(inbox.recv().await.unwrap().payload(), b"across");

    for (request, expected) in [("GET /healthz HTTP/1.1\r\n\r\n", "HTTP/1.1 200"), (ASK, "{\"bhubver\":")] {
        let (mut tls, mut answer) =
            (hub.tls_stream(&hub.connector(&rustls::version::TLS12)).await, vec![0; expected.len()]);
        tls.write_all(request.as_bytes()).await.unwrap();
        tls.read_exact(&mut answer).await.unwrap();
        assert_eq!(answer, expected.as_bytes());
    }
    hub.until_clients(2).await;
    let _silent = hub.raw().await;
    hub.until_clients(3).await;
    assert_eq!(hub.site.bhd(&["health"]).await.success().trim(), "ok");
}

/// An HTTP proxy that leads every tunnel to one place, or refuses them all. It gives its URL and the requests so far.
async fn proxy(to: Option<SocketAddr>) -> (String, Arc<Mutex<Vec<String>>>) {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let (url, requests) =
        (format!("http://{}", listener.local_addr().unwrap()), Arc::<Mutex<Vec<_>>>::default());
    let seen = requests.clone();
    tokio::spawn(async move {
        loop {
            let (mut client, mut head) = (BufReader::new(listener.accept().await.unwrap().0), String::new());
            while !head.ends_with("\r\n\r\n") && client.read_line(&mut head).await.unwrap() > 0 {}
            seen.lock().push(head);
            client
                .write_all(if to.is_some() { b"HTTP/1.0 200 OK\r\n\r\n" } else { b"HTTP/1.0 502 No\r\n\r\n" })
                .await
                .unwrap();
            let Some(to) = to else { continue };
            tokio::spawn(async move {
                tokio::io::copy_bidirectional(&mut client, &mut TcpStream::connect(to).await?).await
            });
        }
    });
    (url, requests)
}

#[tokio::test]
async fn the_library_tunnels_with_a_password_checks_the_certificate_and_reconnects_the_same_way() {
    let hub = Daemon::start(&format!("{GENERATED}names = [\"hub.test\"]")).await;
    let (url, requests) = proxy(Some(hub.addresses[0])).await;
    let builder = hub.builder().reconnect(true).proxy(&url.replace("//", "//ann:p%40ss@"));
    let client: Client = builder.connect("hub.test:443").await.unwrap();
    assert_eq!(
        requests.lock()[0],
        "CONNECT hub.test:443 HTTP/1.1\r\nHost: hub.test:443\r\nProxy-Authorization: Basic YW5uOnBAc3M=\r\n\r\n"
    );
    assert!(!format!("{builder:?}").contains("YW5u"));
    assert_eq!(builder.connect("other.test").await.unwrap_err().kind(), ErrorKind::Certificate);

    let _hub = hub.crash_and_restart().await;
    eventually(async || requests.lock().len() > 2 && client.ping().await.is_ok()).await;
}

#[tokio::test]
async fn bhclient_takes_a_proxy_from_the_environment_and_dials_directly_if_that_fails() {
    const NAME: &str = "hub.test";
    let hub = Daemon::start(&format!("{GENERATED}names = [\"{NAME}\"]")).await;
    let ((working, tunnels), (refusing, _)) = (proxy(Some(hub.addresses[0])).await, proxy(None).await);
    let names = hub.site.library("names", include_str!("../support/names.c")).await;
    let run = async |variables: &[(&str, &str)], args: &[&str]| {
        let mut command = hub.bhclient_command(&[args, &["id"]].concat());
        command.env("LD_PRELOAD", &names).env("BHUB_SERVER", NAME).envs(variables.iter().copied());
        let before = tunnels.lock().len();
        let finished = Finished::run(command, "").await;
        (finished.code, tunnels.lock().len() - before, finished.stderr)
    };
    let through = (Some(0), 1, String::new());
    let directly = (Some(0), 0, String::new());
    assert_eq!(run(&[("https_proxy", &working), ("HTTPS_PROXY", &refusing)], &[]).await, through);
    assert_eq!(run(&[("https_proxy", ""), ("HTTPS_PROXY", &working)], &[]).await, through);
    assert_eq!(run(&[("no_proxy", "*")], &["-s", "localhost", "--proxy", &working]).await, through);
    assert_eq!(run(&[("https_proxy", &working), ("NO_PROXY", NAME)], &[]).await, directly);
    assert_eq!(run(&[("https_proxy", &working)], &["-s", "localhost"]).await, directly);
    assert_eq!(run(&[("https_proxy", &working)], &["--proxy", ""]).await, directly);

    for broken in
        [&refusing, "socks5://ann:secret@127.0.0.1", &format!("http://ann:secret@{}", hub.address())]
    {
        let (code, _, said) = run(&[("https_proxy", broken)], &[]).await;
        assert!(code == Some(0) && said.contains("directly") && !said.contains("secret"), "{said}");
        let (code, _, said) = run(&[], &["--proxy", broken]).await;
        assert!(code == Some(1) && said.contains("proxy") && !said.contains("secret"), "{said}");
    }

    let (plain, before) = (Daemon::start(PLAIN).await, tunnels.lock().len());
    let mut command = plain.bhclient_command(&["-s", NAME, "id"]);
    command.env("LD_PRELOAD", &names).env("https_proxy", &working);
    Finished::run(command, "").await.success();
    assert_eq!(tunnels.lock().len(), before);
}
