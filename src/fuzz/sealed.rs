//! A card, a sealed message or a reply is taken only exactly as it was made, and a live message only once.

use std::cell::RefCell;

use arbitrary::{Arbitrary, Unstructured};

use crate::identity::Key;
use crate::identity::card::Card;
use crate::identity::mail::{LastingCard, MailOpener, MailSealer, Times};
use crate::identity::seal::{Label, OpenError, Opener, Sealer};
use crate::identity::stamp::Stamp;
use crate::protocol::payload::Bytes;
use crate::protocol::send::Flags;

thread_local! {
    /// Kept between inputs, since setting up takes longer than all the rest.
    static PARTIES: RefCell<(Key, Opener, Sealer)> = RefCell::new(parties());
    static MAIL: RefCell<(Key, MailOpener, MailSealer)> = {
        let key = Key::generate();
        let opener = MailOpener::new(&key).unwrap();
        let sealer = MailSealer::new(&key, true, &LastingCard::verify(&opener.card_bytes, key.id()).unwrap(), 5).unwrap();
        RefCell::new((key, opener, sealer))
    };
}

fn parties() -> (Key, Opener, Sealer) {
    let key = Key::generate();
    let opener = Opener::new(key.clone());
    let sealer = Sealer::new(&key, opener.card()).unwrap();
    (key, opener, sealer)
}

#[derive(Arbitrary)]
struct Case<'a> {
    label: ([u8; 16], u8, &'a str),
    other_label: Option<([u8; 16], u8, &'a str)>,
    payload: &'a [u8],
    /// Where, how many bytes go, and what takes their place.
    edits: Vec<(u8, u8, &'a [u8])>,
}

impl Case<'_> {
    fn edited(&self, original: &[u8]) -> Vec<u8> {
        self.edits.iter().fold(original.to_vec(), |mut bytes, &(at, len, new)| {
            let start = bytes.len().min(at.into());
            bytes.splice(start..bytes.len().min(start + usize::from(len)), new.iter().copied());
            bytes
        })
    }
}

pub fn check(input: &[u8]) {
    let Ok(case) = Case::arbitrary_take_rest(Unstructured::new(input)) else { return };
    let claimed = case.other_label.unwrap_or(case.label);
    let [label, claim] = [case.label, claimed].map(|(id, flags, endpoint)| Label {
        id: Bytes(id),
        flags: Flags(flags),
        endpoint,
    });
    if Stamp::from_id(label.id).is_some() {
        // An opener that had seen this stamp or a later one, in another input, would be right to reject it.
        PARTIES.set(parties());
    }
    PARTIES.with_borrow_mut(|(key, opener, sealer)| {
        let card = case.edited(&opener.card().bytes);
        assert_eq!(Card::verify(&card, key.id()).is_some(), card == opener.card().bytes);

        let sealed = sealer.seal(label, case.payload).unwrap();
        if (case.edited(&sealed), claimed) != (sealed.clone(), case.label) {
            assert!(opener.open(claim, &case.edited(&sealed)).is_err());
        }
        assert!(opener.open(label, input).is_err());
        let opened = opener.open(label, &sealed).unwrap();
        assert_eq!((opened.sender, &opened.payload[..]), (key.id(), case.payload));
        assert_eq!(opener.open(label, &sealed).err(), Some(OpenError::Replayed));

        let reply = opened.replies.seal(label, case.payload).unwrap();
        let untouched = (case.edited(&reply), claimed) == (reply.clone(), case.label);
        assert_eq!(
            sealer.replies.open(claim, &case.edited(&reply)),
            untouched.then(|| case.payload.to_vec())
        );
    });
    MAIL.with_borrow_mut(|(key, opener, sealer)| {
        let card = case.edited(&opener.card_bytes);
        assert_eq!(LastingCard::verify(&card, key.id()).is_some(), card == opener.card_bytes);

        for sent in [4, 3_600_006] {
            assert!(sealer.seal(label.id, "", Times { sent, expires: 0 }, b"").is_none());
        }
        let times = Times { sent: 6, expires: label.flags.0.into() };
        let sealed = sealer.seal(label.id, label.endpoint, times, case.payload).unwrap();
        let untouched =
            (case.edited(&sealed), claim.id, claim.endpoint) == (sealed.clone(), label.id, label.endpoint);
        let opened = opener.open(claim.id, claim.endpoint, &case.edited(&sealed));
        assert_eq!(
            opened.map(|opened| (opened.sender, opened.times, opened.payload)),
            untouched.then(|| (key.id(), times, case.payload.to_vec()))
        );
        assert!(opener.open(label.id, label.endpoint, input).is_none());
    });
}
