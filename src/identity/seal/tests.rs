//! Live seals and their responses, against the shared test vectors.

use hpke::Deserializable;

use super::{Card, Label, Opener, Parts, PrivateKey, ReplyKey, Sealer, cipher};
use crate::protocol::payload::Bytes;
use crate::testing::vectors::{Vector, find, section};

/// The vector's recipient, with its card from the vectors in place of a random one.
fn recipient(vector: Vector) -> Opener {
    let (owner, card) = (vector.key("recipient"), find("cards", "owner", vector.text("recipient")));
    let mut opener = Opener::new(owner.clone());
    opener.current.card = Card::verify(&card.bytes("card"), owner.id()).unwrap().into();
    opener.current.secret = PrivateKey::from_bytes(&card.secret("x25519_first_byte")).unwrap();
    opener
}

fn label(vector: Vector) -> Label<'static> {
    Label { id: vector.message_id(), flags: vector.flags(), endpoint: vector.text("endpoint") }
}

#[test]
fn a_live_seal_opens_and_so_do_its_responses() {
    for vector in section("live_seals") {
        let opened = recipient(vector).open(label(vector), &vector.bytes("msg"));
        let opened = opened.unwrap_or_else(|error| panic!("{vector}: {error}"));
        assert_eq!(opened.sender, vector.key("sender").id(), "{vector}");
        assert_eq!(opened.payload, vector.bytes("payload"), "{vector}");
        for response in vector.list("responses") {
            let label = Label { id: vector.message_id(), flags: response.flags(), endpoint: "" };
            let payload = opened.replies.open(label, &response.bytes("msg"));
            assert_eq!(payload, Some(response.bytes("payload")), "{vector}");
        }
    }
}

#[test]
fn a_sender_with_the_same_set_up_writes_the_same_bytes() {
    for vector in section("live_seals") {
        let sealed = vector.bytes("msg");
        let parts = Parts::of(&sealed).unwrap();
        let mut sealer = Sealer {
            card: Bytes(*parts.card),
            replies: ReplyKey(vector.array("reply_key")),
            header: parts.header.to_vec(),
            cipher: cipher(&vector.array("message_key")).unwrap(),
            sealed: vector.number("n") - 1,
        };
        assert_eq!(sealer.seal(label(vector), &vector.bytes("payload")), Some(sealed), "{vector}");
    }
}

#[test]
fn bad_live_seals_and_bad_responses_do_not_open() {
    for vector in section("bad_live_seals") {
        assert!(recipient(vector).open(label(vector), &vector.bytes("msg")).is_err(), "{vector}");
    }
    for vector in section("bad_responses") {
        let label = Label { id: vector.message_id(), flags: vector.flags(), endpoint: "" };
        assert_eq!(ReplyKey(vector.array("reply_key")).open(label, &vector.bytes("msg")), None, "{vector}");
    }
}

#[test]
fn a_message_opens_only_in_its_order() {
    for vector in section("live_sequences") {
        let mut opener = recipient(vector);
        for (index, message) in vector.list("messages").into_iter().enumerate() {
            let opened = opener.open(label(message), &message.bytes("msg"));
            assert_eq!(opened.is_ok(), message.is("opens"), "{vector}, message {index}");
        }
    }
}
