//! Keys, proofs, cards, stamps and kept seals, against the shared test vectors.

use crate::identity::card::Card;
use crate::identity::mail::{LastingCard, MailOpener, Times};
use crate::identity::proof::{Binding, statement};
use crate::identity::stamp::Stamp;
use crate::identity::verify;
use crate::testing::vectors::{Vector, section};

#[test]
fn a_key_has_its_public_key_and_address() {
    for vector in section("keys") {
        let key = vector.key("name");
        assert_eq!(key.public_key(), vector.bytes("spki"), "{vector}");
        assert_eq!(key.id().to_string(), vector.text("address"), "{vector}");
    }
}

#[test]
fn a_proof_signs_its_statement() {
    for vector in section("proofs") {
        let (key, signature) = (vector.key("key"), vector.bytes("signature"));
        let binding = match vector.0["dialled"].as_str() {
            Some(name) => Binding::Dialled(name),
            None => Binding::Channel(&vector.array("exporter")),
        };
        let signed = statement(&vector.array("nonce"), binding);
        assert_eq!(signed, vector.bytes("statement"), "{vector}");
        assert_eq!(verify(key.public_key(), &signed, &signature), Some(key.id()), "{vector}");
        if vector.is_deterministic("key") {
            assert_eq!(key.sign(&signed), signature, "{vector}");
        }
    }
}

#[test]
fn only_good_live_cards_are_accepted() {
    for vector in section("cards") {
        let card = Card::verify(&vector.bytes("card"), vector.key("owner").id());
        assert_eq!(card.map(|card| card.id.0), Some(vector.array("id")), "{vector}");
    }
    for vector in section("bad_cards") {
        let owner = vector.text("address").parse().unwrap();
        assert!(Card::verify(&vector.bytes("card"), owner).is_none(), "{vector}");
    }
}

#[test]
fn a_lasting_card_follows_from_its_key_and_only_good_ones_are_accepted() {
    for vector in section("lasting_cards") {
        let (owner, card) = (vector.key("owner"), vector.bytes("card"));
        assert!(LastingCard::verify(&card, owner.id()).is_some(), "{vector}");
        let made = MailOpener::new(&owner).unwrap().card_bytes;
        assert_eq!(made[1..33], vector.bytes("x25519_public"), "{vector}");
        if vector.is_deterministic("owner") {
            assert_eq!(made, card, "{vector}");
        }
    }
    for vector in section("bad_lasting_cards") {
        let owner = vector.text("address").parse().unwrap();
        assert!(LastingCard::verify(&vector.bytes("card"), owner).is_none(), "{vector}");
    }
}

#[test]
fn a_stamp_is_written_and_read_and_other_ids_hold_none() {
    for vector in section("stamps") {
        let stamp = |ttl| Stamp {
            run: vector.array("run"),
            serial: vector.number("serial"),
            ttl: vector.number(ttl) as u32,
            proved: vector.is("proved"),
        };
        assert_eq!(stamp("ttl").to_id(), vector.message_id(), "{vector}");
        assert_eq!(Stamp::from_id(vector.message_id()), Some(stamp("ttl_read")), "{vector}");
    }
    for vector in section("not_stamps") {
        assert_eq!(Stamp::from_id(vector.message_id()), None, "{vector}");
    }
}

#[test]
fn only_good_kept_seals_open() {
    let open = |vector: Vector| {
        let mut opener = MailOpener::new(&vector.key("owner")).unwrap();
        opener.open(vector.message_id(), vector.text("endpoint"), &vector.bytes("msg"))
    };
    for vector in section("kept_seals") {
        let opened = open(vector).unwrap_or_else(|| panic!("{vector} does not open"));
        let times = Times { sent: vector.number("sent"), expires: vector.number("expires") };
        assert_eq!(
            (opened.sender, opened.is_proved, opened.times, opened.payload),
            (vector.key("sender").id(), vector.is("proved"), times, vector.bytes("payload")),
            "{vector}"
        );
    }
    for vector in section("bad_kept_seals") {
        assert!(open(vector).is_none(), "{vector}");
    }
}
