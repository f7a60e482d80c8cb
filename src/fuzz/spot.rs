//! A Spot packet means the same once it is written again, and whatever packets a client sends, the
//! hub answers with packets and is left holding nothing.

use std::future::poll_fn;
use std::sync::LazyLock;

use tokio::io::DuplexStream;

use super::{on_virtual_clock, settle};
use crate::hub::{Hub, Peer};
use crate::identity::Key;
use crate::protocol::Abilities;
use crate::protocol::spot::{FromHub, Proof, ToHub};
use crate::transport::spot::Spot;
use crate::transport::websocket::{Data, Incoming, Role, WebSocket};

static KEY: LazyLock<Key> = LazyLock::new(Key::generate);

pub fn check(input: &[u8]) {
    if let Ok(packet) = ToHub::parse(input) {
        assert_eq!(ToHub::parse(&packet.serialise().unwrap()), Ok(packet));
    }
    if let Ok(packet) = FromHub::parse(input) {
        assert_eq!(FromHub::parse(&packet.serialise().unwrap()), Ok(packet));
    }
    if let [0xfe, packets @ ..] = input {
        on_virtual_clock(session(packets.split(|&byte| byte == 0xfe)));
    }
}

async fn session(packets: impl Iterator<Item = &[u8]>) {
    let (hub, (near, far)) = (Hub::default(), tokio::io::duplex(1 << 20));
    let (id, mut client) = (hub.reserve_id(), WebSocket::new(near, Role::Client, Vec::new(), u64::MAX));
    let server = WebSocket::new(far, Role::Server, Vec::new(), 0);
    let handshake = Spot::handshake(server, "hub", id, Box::new(NoClients), |_| vec!["a".to_owned()]);
    let prove = async {
        let signature = KEY.sign(&next(&mut client).await.unwrap()[1..]);
        let proof = Proof { card: Some(b"card".into()), key: KEY.public_key().to_vec(), signature };
        client.queue(Data::Binary, true, &ToHub::Handshake(proof).serialise().unwrap());
        poll_fn(|cx| client.poll_flush(cx)).await.unwrap();
    };
    let (spot, identity) = tokio::join!(handshake, prove).0.unwrap();
    let mut peer = Peer::default();
    (peer.key, peer.reserved_id, peer.abilities) = (Some(identity.key), Some(id), Abilities::SPOT);
    let served = tokio::spawn(hub.serve(spot, peer));

    let mut longest = 0;
    for packet in packets {
        longest = longest.max(packet.len());
        client.queue(Data::Binary, true, packet);
    }
    poll_fn(|cx| client.poll_flush(cx)).await.unwrap();
    settle().await;
    let _the_hub_may_have_closed = poll_fn(|cx| client.poll_close(cx)).await;
    while let Some(packet) = next(&mut client).await {
        FromHub::parse(&packet).unwrap();
    }
    // Anything else means that the hub could not write one of its own frames as a packet.
    let reason = served.await.unwrap().name();
    assert!(
        matches!((reason, longest), ("client_closed" | "malformed", _) | ("frame_too_large", 65_536..)),
        "{reason}"
    );
    assert!(hub.holds_nothing());
}

async fn next(socket: &mut WebSocket<DuplexStream>) -> Option<Vec<u8>> {
    let mut packet = Vec::new();
    let whole = poll_fn(|cx| {
        loop {
            match std::task::ready!(socket.poll_incoming(cx, usize::MAX)).unwrap() {
                Incoming::Piece { bytes, last, .. } => {
                    packet.extend_from_slice(bytes);
                    if last {
                        return true.into();
                    }
                }
                Incoming::Pong => {}
                Incoming::Closed => return false.into(),
            }
        }
    });
    whole.await.then_some(packet)
}

struct NoClients;

impl crate::transport::spot::Directory for NoClients {
    fn remote_hub_of(&self, _: crate::protocol::ClientId) -> Option<String> {
        None
    }

    fn id_card(&self, _: crate::protocol::KeyId) -> Option<std::sync::Arc<[u8]>> {
        None
    }
}
