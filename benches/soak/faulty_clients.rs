//! Clients that stall or break off. Each function is one connection, which half end with a reset.

use bhub::Address;
use ciborium::cbor;
use rustls::version::TLS13;
use tokio::io::AsyncWriteExt;
use tokio::net::TcpStream;
use tokio_rustls::client::TlsStream;

use crate::fixture::Fixture;
use crate::support::{Raw, relay_frame};

async fn connect(fixture: &Fixture) -> TlsStream<TcpStream> {
    let stream = fixture.hub.tls_stream(&fixture.hub.connector(&TLS13)).await;
    if fastrand::bool() {
        stream.get_ref().0.set_zero_linger().unwrap();
    }
    stream
}

/// Lets itself be flooded, and never reads.
pub async fn stall(fixture: &Fixture) {
    let mut raw = Raw::new(connect(fixture).await);
    let address = Address::from(raw.identify().await);
    fixture.stallers.add(&address);
    fixture.tally.count("connections that never read");
    fixture.pause(5..60).await;
    fixture.stallers.remove(&address);
}

/// Joins the group that gets large messages, and gives no credit.
pub async fn idle_in_group(fixture: &Fixture) {
    let mut raw = Raw::new(connect(fixture).await);
    for (command, body) in [
        ("hi", cbor!({ "win" => 0 })),
        ("op", cbor!({ "ept" => "feed" })),
        ("jn", cbor!({ "grp" => "feed" })),
    ] {
        raw.request(command, body).await;
    }
    fixture.tally.count("members that gave no credit");
    fixture.pause(10..50).await;
}

/// Stops inside a handshake, a small frame or a large one, or sends rubbish.
pub async fn stop_halfway(fixture: &Fixture) {
    fixture.tally.count("connections that stopped halfway");
    let mut bytes = match fastrand::u8(..4) {
        0 => {
            let mut tcp = fixture.hub.tcp().await;
            tcp.write_all(b"\x16\x03\x01\x02\x00\x01").await.unwrap();
            return fixture.pause(1..20).await;
        }
        1 => relay_frame(1, &[0], &[0; 100]),
        2 => relay_frame(1, &[0], &vec![0; fastrand::usize(10_000..1 << 20)]),
        _ => Vec::from_iter(std::iter::repeat_with(|| fastrand::u8(..)).take(100)),
    };
    bytes.truncate(fastrand::usize(1..bytes.len()));
    let mut stream = connect(fixture).await;
    let writing = async { stream.write_all(&bytes).await.and(stream.flush().await) };
    let _the_hub_may_have_closed = tokio::time::timeout_at(fixture.within(10..11), writing).await;
    fixture.pause(1..30).await;
}
