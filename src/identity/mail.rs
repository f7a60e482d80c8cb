//! End-to-end encryption for kept messages. It is the construction of `seal`, with two differences.
//!
//! The recipient's encryption key follows from its identity key, so any run of it can open the mail. And the
//! recipient keeps no state: mail is delivered at least once, so a message may be opened any number of times.

use std::collections::HashMap;

use aws_lc_rs::aead::{Aad, LessSafeKey};
use hpke::aead::ExportOnlyAead;
use hpke::kdf::HkdfSha256;
use hpke::kem::X25519HkdfSha256;
use hpke::{Deserializable, Kem, OpModeR, OpModeS, Serializable};

use super::card::{PrivateKey, PublicKey};
use super::cipher::{cipher, counted, decrypt, encrypt};
use super::key::{Key, read_signed, verify, write_signed};
use crate::protocol::KeyId;
use crate::protocol::send::MessageId;

/// The first byte of a lasting card, and of a sealed kept message. Their live counterparts start with 1.
const VERSION: u8 = 2;

const EXPORTED: &[u8] = b"bhub mail";

/// Keeps each key far inside AES-GCM's bounds.
const MOST_MESSAGES: u64 = 1 << 24;

/// The most set-ups whose keys a recipient keeps, to save working them out again.
const MOST_CACHED: usize = 1024;

/// What a sender says of a kept message beside its payload. The hub can read this, and cannot change it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Terms {
    /// In milliseconds since 1970, or 0 if the sender has set no limit.
    pub(crate) expires: u64,
    /// The key that sealed it is the sender's address, and not one made to be thrown away.
    pub(crate) proved: bool,
}

/// An encryption key that its owner's identity key has signed.
#[derive(Clone)]
pub(crate) struct LastingCard {
    owner: KeyId,
    encryption_key: PublicKey,
}

impl LastingCard {
    /// `None` unless the key of this address signed it.
    pub(crate) fn verify(bytes: &[u8], owner: KeyId) -> Option<Self> {
        let (encryption_key, mut rest) = bytes.strip_prefix(&[VERSION])?.split_first_chunk::<32>()?;
        let (public_key, signature) = read_signed(&mut rest)?;
        verify(public_key, &statement(encryption_key), signature)
            .filter(|signer| *signer == owner && rest.is_empty())?;
        Some(Self { owner, encryption_key: PublicKey::from_bytes(encryption_key).ok()? })
    }

    /// With both parties in it, nobody can sign another's set-up as their own, or move it to another recipient.
    /// It leaves out the card's signature, which for P-256 differs each time that the card is made.
    fn info(&self, sender: &[u8]) -> Vec<u8> {
        [&b"bhub mail v1\0"[..], self.owner.hash(), &self.encryption_key.to_bytes(), sender].concat()
    }
}

fn statement(encryption_key: &[u8]) -> Vec<u8> {
    [b"bhub mail card v1\0", encryption_key].concat()
}

fn associated_data(clear_part: &[u8], id: MessageId, endpoint: &str) -> Aad<Vec<u8>> {
    Aad::from([clear_part, &id.0, endpoint.as_bytes()].concat())
}

/// A sender's end of one set-up.
pub(crate) struct MailSealer {
    header: Vec<u8>,
    cipher: LessSafeKey,
    sealed: u64,
}

impl MailSealer {
    pub(crate) fn new(sender: &Key, card: &LastingCard) -> Option<Self> {
        let (info, mut key) = (card.info(sender.public_key()), [0; 32]);
        let setup = hpke::setup_sender::<ExportOnlyAead, HkdfSha256, X25519HkdfSha256>;
        let (encapsulated, context) = setup(&OpModeS::Base, &card.encryption_key, &info).ok()?;
        context.export(EXPORTED, &mut key).ok()?;
        let mut header = [&[VERSION][..], &encapsulated.to_bytes()].concat();
        write_signed(sender, &[&info[..], &encapsulated.to_bytes()].concat(), &mut header);
        Some(Self { header, cipher: cipher(&key)?, sealed: 0 })
    }

    pub(crate) fn is_exhausted(&self) -> bool {
        self.sealed >= MOST_MESSAGES
    }

    pub(crate) fn seal(
        &mut self,
        id: MessageId,
        endpoint: &str,
        terms: Terms,
        payload: &[u8],
    ) -> Option<Vec<u8>> {
        self.sealed += 1;
        let mut sealed = Vec::with_capacity(self.header.len() + payload.len() + 33);
        for part in [
            &self.header[..],
            &self.sealed.to_be_bytes(),
            &terms.expires.to_be_bytes(),
            &[terms.proved.into()],
        ] {
            sealed.extend_from_slice(part);
        }
        encrypt(
            &self.cipher,
            counted(self.sealed),
            associated_data(&sealed, id, endpoint),
            payload,
            &mut sealed,
        )?;
        Some(sealed)
    }
}

pub(crate) struct OpenedMail {
    pub(crate) sender: KeyId,
    pub(crate) terms: Terms,
    pub(crate) payload: Vec<u8>,
}

/// Opens the mail of one key.
pub(crate) struct MailOpener {
    card: LastingCard,
    /// The card as it is published.
    pub(crate) card_bytes: Vec<u8>,
    secret: PrivateKey,
    /// The sender and key of each set-up, by its whole header.
    setups: HashMap<Vec<u8>, (KeyId, LessSafeKey)>,
}

impl MailOpener {
    pub(crate) fn new(owner: &Key) -> Option<Self> {
        let secret = PrivateKey::from_bytes(&owner.derive(b"bhub mail key v1\0")?).ok()?;
        let card = LastingCard { owner: owner.id(), encryption_key: X25519HkdfSha256::sk_to_pk(&secret) };
        let mut card_bytes = [&[VERSION][..], &card.encryption_key.to_bytes()].concat();
        write_signed(owner, &statement(&card.encryption_key.to_bytes()), &mut card_bytes);
        Some(Self { card, card_bytes, secret, setups: HashMap::new() })
    }

    /// `None` if it was altered or forged, or sealed for another key or endpoint.
    pub(crate) fn open(&mut self, id: MessageId, endpoint: &str, sealed: &[u8]) -> Option<OpenedMail> {
        let (encapsulated, mut rest) = sealed.strip_prefix(&[VERSION])?.split_first_chunk::<32>()?;
        let (public_key, signature) = read_signed(&mut rest)?;
        let header = &sealed[..sealed.len() - rest.len()];
        let (number, rest) = rest.split_first_chunk()?;
        let (expires, [proved @ (0 | 1), ciphertext @ ..]) = rest.split_first_chunk()? else { return None };
        if !self.setups.contains_key(header) {
            let setup = self.set_up(encapsulated, public_key, signature)?;
            if self.setups.len() >= MOST_CACHED {
                self.setups.clear();
            }
            self.setups.insert(header.to_vec(), setup);
        }
        let (sender, cipher) = self.setups.get(header)?;
        let associated = associated_data(&sealed[..sealed.len() - ciphertext.len()], id, endpoint);
        let payload = decrypt(cipher, counted(u64::from_be_bytes(*number)), associated, ciphertext)?;
        Some(OpenedMail {
            sender: *sender,
            terms: Terms { expires: u64::from_be_bytes(*expires), proved: *proved == 1 },
            payload,
        })
    }

    fn set_up(
        &self,
        encapsulated: &[u8],
        public_key: &[u8],
        signature: &[u8],
    ) -> Option<(KeyId, LessSafeKey)> {
        let (info, mut key) = (self.card.info(public_key), [0; 32]);
        let sender = verify(public_key, &[&info[..], encapsulated].concat(), signature)?;
        let setup = hpke::setup_receiver::<ExportOnlyAead, HkdfSha256, X25519HkdfSha256>;
        let context =
            setup(&OpModeR::Base, &self.secret, &Deserializable::from_bytes(encapsulated).ok()?, &info)
                .ok()?;
        context.export(EXPORTED, &mut key).ok()?;
        Some((sender, cipher(&key)?))
    }
}
