//! Mailboxes: messages that wait on the hub's disk.

mod commands;
mod crashes;
mod faults;
mod groups;
mod library;
mod sealing;
mod wire;

use aws_lc_rs::encoding::AsDer;
use aws_lc_rs::signature::{Ed25519KeyPair, KeyPair};
use bhub::{Address, Client, Inbox, Key, Message};
use ciborium::{Value, cbor};
use rustls::pki_types::PrivatePkcs8KeyDer;
use rustls::pki_types::pem::PemObject;

use crate::support::*;

/// A config that ends inside `[mailbox]`.
fn config(more: &str) -> String {
    format!("{PLAIN}[mailbox]\ndir = \"mail\"\n{more}")
}

async fn hub(more: &str) -> Daemon {
    Daemon::start(&config(more)).await
}

/// A key that has a mailbox, and is away.
async fn away(hub: &Daemon) -> (Key, Address) {
    let key = Key::generate();
    open(hub, &key).await.0.close().await;
    (key.clone(), key.id().into())
}

async fn open(hub: &Daemon, key: &Key) -> (Client, Inbox) {
    let client = hub.keyed(key).await;
    let inbox = client.mailbox().await.unwrap();
    (client, inbox)
}

/// The next message, which must have this text.
async fn next(inbox: &mut Inbox, text: &str) -> Message {
    let message = soon(inbox.recv()).await.unwrap();
    assert_eq!(String::from_utf8_lossy(message.payload()), text);
    message
}

async fn mail_status(hub: &Daemon) -> serde_json::Value {
    hub.status().await["mail"].take()
}

/// A raw client that has said this hello and proved the key.
async fn raw(hub: &Daemon, key: &Key, hello: Result<Value, ciborium::value::Error>) -> Raw {
    let der = PrivatePkcs8KeyDer::from_pem_slice(key.to_pem().as_bytes()).unwrap();
    let (pair, mut raw) =
        (Ed25519KeyPair::from_pkcs8_maybe_unchecked(der.secret_pkcs8_der()).unwrap(), hub.raw().await);
    let nonce: Vec<u8> = serde_json::from_value(raw.ask("hi", hello).await["HI"]["rnd"].take()).unwrap();
    let signature = pair.sign(&[b"bhub proof v1\0", &nonce[..], b"\x02", hub.address().as_bytes()].concat());
    let [key, signature] = [pair.public_key().as_der().unwrap().as_ref(), signature.as_ref()]
        .map(|bytes| Value::Bytes(bytes.into()));
    assert!(
        raw.ask("pf", cbor!({ "key" => key, "sig" => signature, "aud" => hub.address() })).await["OK"]
            .is_object()
    );
    raw
}
