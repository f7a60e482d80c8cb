//! Cards and seals, against every change that a hub could make to them.

mod vectors;

use super::Key;
use super::card::Card;
use super::seal::{Label, OpenError, Opener, Sealer};
use crate::protocol::payload::Bytes;
use crate::protocol::send::{Flags, SEALING_ALLOWANCE};

const LABEL: Label<'_> = Label { id: Bytes([7; 16]), flags: Flags::REQUEST, endpoint: "lock" };

fn p256() -> Key {
    Key::from_der(&rcgen::KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256).unwrap().serialize_der())
        .unwrap()
}

fn with_each_byte_changed(bytes: &[u8]) -> impl Iterator<Item = Vec<u8>> {
    let changed = (0..bytes.len()).map(|at| [&bytes[..at], &[bytes[at] ^ 1], &bytes[at + 1..]].concat());
    changed.chain((0..bytes.len()).map(|len| bytes[..len].to_vec())).chain([[bytes, &[0]].concat()])
}

#[test]
fn a_card_is_good_only_whole_and_for_its_own_address() {
    for owner in [Key::generate(), p256()] {
        let card = Opener::new(owner.clone()).card().bytes.clone();
        assert!(Card::verify(&card, owner.id()).is_some());
        assert!(Card::verify(&card, Key::generate().id()).is_none());
        assert!(with_each_byte_changed(&card).all(|card| Card::verify(&card, owner.id()).is_none()));
    }
}

#[test]
fn a_message_opens_by_itself_once_and_only_as_it_was_sealed() {
    for sender in [Key::generate(), p256()] {
        let mut opener = Opener::new(p256());
        let mut sealer = Sealer::new(&sender, opener.card()).unwrap();
        let [skipped, first, second] =
            [b"one", b"two", b"six"].map(|payload| sealer.seal(LABEL, payload).unwrap());
        assert!(first.len() - 3 <= SEALING_ALLOWANCE);

        // Before the set-up is known, and after.
        for (sealed, payload) in [(&first, b"two"), (&second, b"six")] {
            assert!(with_each_byte_changed(sealed).all(|changed| opener.open(LABEL, &changed).is_err()));
            for label in [
                Label { id: Bytes([8; 16]), ..LABEL },
                Label { flags: Flags::NONE, ..LABEL },
                Label { endpoint: "", ..LABEL },
            ] {
                assert_eq!(opener.open(label, sealed).err(), Some(OpenError::Broken));
            }
            let opened = opener.open(LABEL, sealed).unwrap();
            assert_eq!((opened.sender, &opened.payload[..]), (sender.id(), &payload[..]));

            let reply = opened.replies.seal(LABEL, b"ok").unwrap();
            assert_eq!(sealer.replies.open(LABEL, &reply).unwrap(), b"ok");
            assert!(
                with_each_byte_changed(&reply).all(|changed| sealer.replies.open(LABEL, &changed).is_none())
            );
        }
        for again in [second, skipped] {
            assert_eq!(opener.open(LABEL, &again).err(), Some(OpenError::Replayed));
        }
    }
}

#[test]
fn no_number_of_other_senders_makes_a_recipient_forget_a_replay() {
    let mut opener = Opener::new(Key::generate());
    let seal_to = |card: &Card| Sealer::new(&Key::generate(), card).unwrap().seal(LABEL, b"").unwrap();
    let first = seal_to(opener.card());
    assert!(opener.open(LABEL, &first).is_ok());

    let mut verdicts = Vec::new();
    for _ in 0..14 {
        assert!(opener.open(LABEL, &seal_to(opener.card())).is_ok());
        verdicts.push(opener.open(LABEL, &first).err().unwrap());
    }
    verdicts.dedup();
    assert_eq!(verdicts, [OpenError::Replayed, OpenError::NotOurs]);
}

#[test]
fn a_message_opens_after_two_changes_of_card_and_a_key_that_is_not_allowed_causes_none() {
    let (friend, stranger) = (Key::generate(), Key::generate());
    let mut opener = Opener::new(Key::generate()).only_from(Some(std::sync::Arc::new([friend.id()].into())));
    let seal =
        |sender, opener: &Opener| Sealer::new(sender, opener.card()).unwrap().seal(LABEL, b"").unwrap();
    let (late, mut cards) = (seal(&friend, &opener), vec![opener.card().id]);
    for _ in 0..20 {
        assert_eq!(opener.open(LABEL, &seal(&stranger, &opener)).err(), Some(OpenError::NotAllowed));
    }
    assert!(opener.card().id == cards[0]);
    while cards.len() < 3 {
        assert!(opener.open(LABEL, &seal(&friend, &opener)).is_ok());
        cards.push(opener.card().id);
        cards.dedup();
    }
    assert!(opener.open(LABEL, &late).is_ok());
}

#[test]
fn a_card_takes_new_senders_for_as_long_as_a_hub_takes_that_card() {
    let mut opener = Opener::new(Key::generate());
    let (first, mut cards) = (opener.card().clone(), vec![opener.card().id]);
    while cards.len() < 4 {
        let sealed = Sealer::new(&Key::generate(), &first).unwrap().seal(LABEL, b"").unwrap();
        assert!(opener.open(LABEL, &sealed).is_ok());
        cards.push(opener.card().id);
        cards.dedup();
    }
}

#[test]
fn set_ups_whose_messages_are_rejected_as_repeats_are_forgotten_too() {
    let (sender, mut opener) = (Key::generate(), Opener::new(Key::generate()));
    let label =
        Label { id: super::stamp::Stamp { run: [0; 6], serial: 1, ttl: 0, proved: true }.to_id(), ..LABEL };
    let first = opener.card().clone();
    for number in 0..4 {
        let sealed = Sealer::new(&sender, &first).unwrap().seal(label, b"").unwrap();
        assert_eq!(opener.open(label, &sealed).is_ok(), number == 0);
    }
    assert!(opener.card().id != first.id);
}
