//! A Spot client.

use aws_lc_rs::encoding::AsDer;
use aws_lc_rs::signature::{Ed25519KeyPair, KeyPair};
use bhub::KeyId;
use bhub::protocol::spot::{FromHub, Greeting, Message, Proof, ToHub};
use ciborium::{Value, cbor};
use futures_util::SinkExt;
use tokio_tungstenite::tungstenite;

use super::{Daemon, WebSocket, encoded, next_message};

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
    answer_as(socket, challenge, &Ed25519KeyPair::generate().unwrap()).await
}

/// The identity card is the text of the address.
async fn answer_as(socket: &mut WebSocket, challenge: &[u8], pair: &Ed25519KeyPair) -> String {
    let (key, signature) =
        (pair.public_key().as_der().unwrap().as_ref().to_vec(), pair.sign(&challenge[1..]).as_ref().to_vec());
    let address = KeyId::of_public_key(&key).to_string();
    let mut proof = Proof::default();
    (proof.key, proof.signature, proof.card) = (key, signature, Some(address.clone().into()));
    socket.send(ToHub::Handshake(proof).serialise().unwrap().into()).await.unwrap();
    address
}

impl Spot {
    pub async fn connect(hub: &Daemon) -> Self {
        Self::connect_as(hub, &Ed25519KeyPair::generate().unwrap()).await
    }

    pub async fn connect_as(hub: &Daemon, pair: &Ed25519KeyPair) -> Self {
        let (mut socket, challenge) = challenged(hub).await;
        let address = answer_as(&mut socket, &challenge, pair).await;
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

    /// Asks the hub itself, and gives the flags and body of its answer.
    pub async fn query(&mut self, name: &str, message: &[u8]) -> (u64, Vec<u8>) {
        let message = if message.is_empty() { Value::Null } else { Value::Bytes(message.into()) };
        self.send([8; 16], 0, name, "/some-id", &encoded(cbor!([{}, message, 0, null, null]))).await;
        let answer = self.recv().await;
        assert_eq!((answer.id, answer.recipient), ([8; 16], format!("{}/some-id", self.address)));
        (answer.flags, answer.body)
    }

    /// Shows that nothing else has come.
    pub async fn ping(&mut self) {
        self.socket.send(tungstenite::Message::text("ignored")).await.unwrap();
        self.socket.send(b"\0ping"[..].into()).await.unwrap();
        assert_eq!(next_message(&mut self.socket).await.into_data(), b"\0ping"[..]);
    }
}
