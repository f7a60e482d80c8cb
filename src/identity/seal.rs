//! End-to-end encryption with HPKE (RFC 9180): X25519, HKDF-SHA256, base mode, export only.
//!
//! A sender sets up once for a card, signs that set-up, and exports one AES-256-GCM key for its
//! messages and one for their replies (sections 5.3 and 9.8). Every message carries the set-up, so
//! each can be opened by itself.

#[cfg(test)]
mod tests;

use std::collections::{HashMap, HashSet};
use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;

use aws_lc_rs::aead::{Aad, LessSafeKey};
use hpke::aead::ExportOnlyAead;
use hpke::kdf::HkdfSha256;
use hpke::kem::X25519HkdfSha256;
use hpke::{Deserializable, HpkeError, OpModeR, OpModeS, Serializable};

use super::card::{Card, PrivateKey};
use super::cipher::{cipher, counted, decrypt, encrypt};
use super::key::{read_signed, write_signed};
use super::stamp::Stamp;
use super::{Key, verify};
use crate::protocol::KeyId;
use crate::protocol::send::{CardId, Flags, MessageId};
use crate::random::random;

const VERSION: u8 = 1;

/// Keeps each key far inside AES-GCM's bounds.
const MOST_MESSAGES: u64 = 1 << 24;

/// A recipient must remember every set-up for as long as its card is good, to know a replay. After
/// this many, for whichever of its cards, it makes a new card and forgets the oldest.
const MOST_SETUPS: usize = if cfg!(test) { 4 } else { 16 << 10 };

/// A hub accepts messages for a client's last two cards. The third is for those that it had accepted by the time that it
/// learnt of the newest.
const MOST_CARDS: usize = 3;

/// What a hub sees of a message, and must not be able to change.
#[derive(Clone, Copy)]
pub(crate) struct Label<'a> {
    pub(crate) id: MessageId,
    pub(crate) flags: Flags,
    /// Empty for a reply.
    pub(crate) endpoint: &'a str,
}

impl Label<'_> {
    fn after(self, header: &[u8]) -> Aad<Vec<u8>> {
        Aad::from([header, &self.id.0, &[self.flags.0], self.endpoint.as_bytes()].concat())
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum OpenError {
    #[error("it was sealed for another recipient, or for an earlier run of this one")]
    NotOurs,
    #[error("its seal is broken: it was altered or forged")]
    Broken,
    #[error("it has been delivered before, or out of order")]
    Replayed,
    #[error("it is not sealed by a key that is allowed here")]
    NotAllowed,
}

/// Seals and opens the replies to the messages of one set-up.
#[derive(Clone)]
pub(crate) struct ReplyKey([u8; 32]);

impl ReplyKey {
    pub(crate) fn seal(&self, label: Label<'_>, payload: &[u8]) -> Option<Vec<u8>> {
        // Random, since a reply that the hub refuses may be followed by another.
        let nonce = random();
        let mut sealed = nonce.to_vec();
        encrypt(&cipher(&self.0)?, nonce, label.after(&[]), payload, &mut sealed)?;
        Some(sealed)
    }

    pub(crate) fn open(&self, label: Label<'_>, sealed: &[u8]) -> Option<Vec<u8>> {
        let (nonce, ciphertext) = sealed.split_first_chunk()?;
        decrypt(&cipher(&self.0)?, *nonce, label.after(&[]), ciphertext)
    }
}

/// A sender's end of one set-up. Its messages must reach the recipient in the order sealed.
pub(crate) struct Sealer {
    pub(crate) card: CardId,
    pub(crate) replies: ReplyKey,
    header: Vec<u8>,
    cipher: LessSafeKey,
    sealed: u64,
}

impl Sealer {
    pub(crate) fn new(sender: &Key, card: &Card) -> Option<Self> {
        let info = info(card, sender.public_key());
        let setup = hpke::setup_sender::<ExportOnlyAead, HkdfSha256, X25519HkdfSha256>;
        let (encapsulated, context) = setup(&OpModeS::Base, &card.encryption_key, &info).ok()?;
        let (messages, replies) = export(|label, key| context.export(label, key))?;

        let mut header = [&[VERSION][..], &card.id.0, &encapsulated.to_bytes()].concat();
        write_signed(sender, &[&info[..], &encapsulated.to_bytes()].concat(), &mut header);
        Some(Self { card: card.id, replies, header, cipher: cipher(&messages)?, sealed: 0 })
    }

    pub(crate) fn is_exhausted(&self) -> bool {
        self.sealed >= MOST_MESSAGES
    }

    pub(crate) fn seal(&mut self, label: Label<'_>, payload: &[u8]) -> Option<Vec<u8>> {
        self.sealed += 1;
        let mut sealed = Vec::with_capacity(self.header.len() + payload.len() + 24);
        sealed.extend_from_slice(&self.header);
        sealed.extend_from_slice(&self.sealed.to_be_bytes());
        encrypt(&self.cipher, counted(self.sealed), label.after(&self.header), payload, &mut sealed)?;
        Some(sealed)
    }
}

pub(crate) struct Opened {
    pub(crate) sender: KeyId,
    pub(crate) payload: Vec<u8>,
    pub(crate) replies: ReplyKey,
    pub(crate) stamp: Option<Stamp>,
    /// The same for all messages whose order the seal vouches for.
    pub(crate) sequence: u64,
}

/// A recipient's cards, and all that was set up for them.
pub(crate) struct Opener {
    owner: Key,
    current: Generation,
    /// For messages that were under way when the card changed. The newest is first.
    earlier: Vec<Generation>,
    /// Nothing is remembered of any other sender, so none can make the card change.
    only_from: Option<Arc<HashSet<KeyId>>>,
    /// How many set-ups it knew when the card last changed.
    setups_at_change: usize,
    hasher: RandomState,
}

struct Generation {
    card: Arc<Card>,
    secret: PrivateKey,
    /// By encapsulated key.
    setups: HashMap<[u8; 32], Setup>,
    /// The last stamp's serial number in each sequence, among what was opened while this card was current.
    latest: foldhash::HashMap<u64, u64>,
    /// The cipher of the last message, by encapsulated key. One for each set-up would take too much memory.
    last_cipher: Option<([u8; 32], LessSafeKey)>,
}

#[derive(Clone)]
struct Setup {
    sender: KeyId,
    messages: [u8; 32],
    replies: ReplyKey,
    opened: u64,
}

impl Opener {
    pub(crate) fn new(owner: Key) -> Self {
        Self {
            current: Generation::new(&owner),
            earlier: Vec::new(),
            only_from: None,
            setups_at_change: 0,
            owner,
            hasher: RandomState::new(),
        }
    }

    pub(crate) fn only_from(self, only_from: Option<Arc<HashSet<KeyId>>>) -> Self {
        Self { only_from, ..self }
    }

    /// The card to publish. It may change with any [`Self::open`].
    pub(crate) fn card(&self) -> &Arc<Card> {
        &self.current.card
    }

    pub(crate) fn open(&mut self, label: Label<'_>, sealed: &[u8]) -> Result<Opened, OpenError> {
        let parts = Parts::of(sealed).ok_or(OpenError::Broken)?;
        let generation = [&mut self.current]
            .into_iter()
            .chain(&mut self.earlier)
            .find(|known| known.card.id.0 == *parts.card);
        let (Setup { sender, replies, .. }, payload) =
            generation.ok_or(OpenError::NotOurs)?.open(label, &parts, self.only_from.as_deref())?;

        // A set-up orders only its own messages, and a hub can make a sender start another.
        let stamp = Stamp::from_id(label.id);
        let sequence = match stamp {
            Some(stamp) => self.hasher.hash_one((sender, stamp.run, label.endpoint)),
            None => self.hasher.hash_one(parts.encapsulated),
        };
        let mut opened = Ok(Opened { sender, payload, replies, stamp, sequence });
        if let Some(Stamp { serial, .. }) = stamp {
            let earlier = || self.earlier.iter().find_map(|earlier| earlier.latest.get(&sequence));
            if self.current.latest.get(&sequence).or_else(earlier).is_some_and(|&last| serial <= last) {
                // Its set-up has been remembered, so it must still count towards the change of card.
                opened = Err(OpenError::Replayed);
            } else {
                self.current.latest.insert(sequence, serial);
            }
        }
        if self.setups() - self.setups_at_change >= MOST_SETUPS
            || self.current.latest.len() >= 4 * MOST_SETUPS
        {
            self.earlier.insert(0, std::mem::replace(&mut self.current, Generation::new(&self.owner)));
            self.earlier.truncate(MOST_CARDS - 1);
            self.setups_at_change = self.setups();
        }
        opened
    }

    fn setups(&self) -> usize {
        self.current.setups.len() + self.earlier.iter().map(|earlier| earlier.setups.len()).sum::<usize>()
    }
}

impl Generation {
    fn new(owner: &Key) -> Self {
        let (card, secret) = Card::generate(owner);
        Self {
            card: card.into(),
            secret,
            setups: HashMap::new(),
            latest: Default::default(),
            last_cipher: None,
        }
    }

    fn open(
        &mut self,
        label: Label<'_>,
        parts: &Parts<'_>,
        only_from: Option<&HashSet<KeyId>>,
    ) -> Result<(Setup, Vec<u8>), OpenError> {
        let mut new = None;
        let setup = match self.setups.get_mut(parts.encapsulated) {
            Some(known) => known,
            None => {
                let setup = Setup::new(&self.card, &self.secret, parts).ok_or(OpenError::Broken)?;
                if only_from.is_some_and(|keys| !keys.contains(&setup.sender)) {
                    return Err(OpenError::NotAllowed);
                }
                new.insert(setup)
            }
        };
        let cached = self.last_cipher.take().filter(|(encapsulated, _)| encapsulated == parts.encapsulated);
        let cipher =
            cached.map(|(_, cipher)| cipher).or_else(|| cipher(&setup.messages)).ok_or(OpenError::Broken)?;
        let payload = decrypt(&cipher, counted(parts.number), label.after(parts.header), parts.ciphertext)
            .ok_or(OpenError::Broken)?;
        if parts.number <= setup.opened {
            return Err(OpenError::Replayed);
        }
        setup.opened = parts.number;
        let setup = setup.clone();
        // Nothing is kept of a set-up until it has opened a message.
        self.last_cipher = Some((*parts.encapsulated, cipher));
        self.setups.extend(new.map(|new| (*parts.encapsulated, new)));
        Ok((setup, payload))
    }
}

impl Setup {
    fn new(card: &Card, secret: &PrivateKey, parts: &Parts<'_>) -> Option<Self> {
        let info = info(card, parts.public_key);
        let sender = verify(parts.public_key, &[&info[..], parts.encapsulated].concat(), parts.signature)?;
        let setup = hpke::setup_receiver::<ExportOnlyAead, HkdfSha256, X25519HkdfSha256>;
        let encapsulated = Deserializable::from_bytes(parts.encapsulated).ok()?;
        let context = setup(&OpModeR::Base, secret, &encapsulated, &info).ok()?;
        let (messages, replies) = export(|label, key| context.export(label, key))?;
        Some(Self { sender, messages, replies, opened: 0 })
    }
}

/// A sealed payload, taken apart.
struct Parts<'a> {
    /// Everything before the number.
    header: &'a [u8],
    card: &'a [u8; 8],
    encapsulated: &'a [u8; 32],
    public_key: &'a [u8],
    signature: &'a [u8],
    number: u64,
    ciphertext: &'a [u8],
}

impl<'a> Parts<'a> {
    fn of(sealed: &'a [u8]) -> Option<Self> {
        let (card, rest) = sealed.strip_prefix(&[VERSION])?.split_first_chunk()?;
        let (encapsulated, mut rest) = rest.split_first_chunk()?;
        let (public_key, signature) = read_signed(&mut rest)?;
        let header = &sealed[..sealed.len() - rest.len()];
        let (number, ciphertext) = rest.split_first_chunk()?;
        Some(Self {
            header,
            card,
            encapsulated,
            public_key,
            signature,
            number: u64::from_be_bytes(*number),
            ciphertext,
        })
    }
}

/// With both parties in it, nobody can sign another's set-up as their own, or move it to another card.
fn info(card: &Card, sender: &[u8]) -> Vec<u8> {
    [&b"bhub seal v1\0"[..], &card.bytes, sender].concat()
}

fn export(exporter: impl Fn(&[u8], &mut [u8]) -> Result<(), HpkeError>) -> Option<([u8; 32], ReplyKey)> {
    let (mut messages, mut replies) = ([0; 32], [0; 32]);
    exporter(b"bhub message", &mut messages).and_then(|()| exporter(b"bhub reply", &mut replies)).ok()?;
    Some((messages, ReplyKey(replies)))
}
