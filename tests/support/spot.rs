//! A Spot client.

use aws_lc_rs::encoding::AsDer;
use aws_lc_rs::signature::{Ed25519KeyPair, KeyPair};
use bhub::KeyId;
use bhub::protocol::spot::{FromHub, Greeting, Message, Proof, ToHub};
use futures_util::SinkExt;
use tokio_tungstenite::tungstenite;

use super::{Daemon, WebSocket, next_message};

pub struct Spot {
    pub socket: WebSocket,
    pub address: String,
    pub ready: Greeting,
}

/// The challenge, and a socket that awaits its answer.
pub async fn challenged(hub: &Daemon) -> (WebSocket, Vec<u8>) {
    let mut socket = hub.websocket("/_websocket", &[]).await.unwrap();
    let challenge = next_message(&mut socket).await.into_data().to_vec();
    (socket, challenge)
}

/// Signs a challenge with a new key, and gives that key's address.
pub async fn answer(socket: &mut WebSocket, challenge: &[u8]) -> String {
    let pair = Ed25519KeyPair::generate().unwrap();
    let (key, signature) =
        (pair.public_key().as_der().unwrap().as_ref().to_vec(), pair.sign(&challenge[1..]).as_ref().to_vec());
    let address = KeyId::of_public_key(&key).to_string();
    let mut proof = Proof::default();
    (proof.key, proof.signature) = (key, signature);
    socket.send(ToHub::Handshake(proof).serialise().unwrap().into()).await.unwrap();
    address
}

impl Spot {
    pub async fn connect(hub: &Daemon) -> Self {
        let (mut socket, challenge) = challenged(hub).await;
        let address = answer(&mut socket, &challenge).await;
        let Ok(FromHub::Handshake(ready)) = FromHub::parse(&next_message(&mut socket).await.into_data())
        else {
            panic!("not ready")
        };
        Self { socket, address, ready }
    }

    pub async fn send(&mut self, id: [u8; 16], flags: u64, recipient: &str, sender: &str, body: &[u8]) {
        let message =
            Message { id, flags, recipient: recipient.into(), sender: sender.into(), body: body.into() };
        self.socket.send(ToHub::Message(message).serialise().unwrap().into()).await.unwrap();
    }

    pub async fn recv(&mut self) -> Message {
        match FromHub::parse(&next_message(&mut self.socket).await.into_data()).unwrap() {
            FromHub::Message(message) => message,
            other => panic!("{other:?}"),
        }
    }

    /// Shows that nothing else has come.
    pub async fn ping(&mut self) {
        self.socket.send(tungstenite::Message::text("ignored")).await.unwrap();
        self.socket.send(b"\0ping"[..].into()).await.unwrap();
        assert_eq!(next_message(&mut self.socket).await.into_data(), b"\0ping"[..]);
    }
}
