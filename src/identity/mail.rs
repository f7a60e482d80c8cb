//! End-to-end encryption for kept messages. It is the construction of `seal`, with two differences.
//!
//! The recipient's encryption key follows from its identity key, so any run of it can open the mail. And the
//! recipient keeps no state: mail is delivered at least once, so a message may be opened any number of times.

use aws_lc_rs::aead::{Aad, LessSafeKey};
use foldhash::HashMap;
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

/// For how many milliseconds one set-up is used. Whoever learns its key can forge only messages from that time.
const SETUP_LIFE: u64 = 3_600_000;

/// When a kept message was sealed and when it expires, in milliseconds since 1970 by its sender's clock. The hub
/// can read these, and cannot change them.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Times {
    pub(crate) sent: u64,
    /// 0 if the sender has set no limit.
    pub(crate) expires: u64,
}

fn is_in_life(made: u64, sent: u64) -> bool {
    sent.checked_sub(made).is_some_and(|age| age <= SETUP_LIFE)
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
    made: u64,
    sealed: u64,
}

impl MailSealer {
    /// `is_proved` says that `sender` is the client's address, and not a key that was made to be thrown away.
    pub(crate) fn new(sender: &Key, is_proved: bool, card: &LastingCard, now: u64) -> Option<Self> {
        let (info, mut key) = (card.info(sender.public_key()), [0; 32]);
        let setup = hpke::setup_sender::<ExportOnlyAead, HkdfSha256, X25519HkdfSha256>;
        let (encapsulated, context) = setup(&OpModeS::Base, &card.encryption_key, &info).ok()?;
        context.export(EXPORTED, &mut key).ok()?;
        let mut header =
            [&[VERSION][..], &encapsulated.to_bytes(), &now.to_be_bytes(), &[is_proved.into()]].concat();
        write_signed(sender, &[&info[..], &header[1..]].concat(), &mut header);
        Some(Self { header, cipher: cipher(&key)?, made: now, sealed: 0 })
    }

    /// `None` once the set-up is used up, or if the message is not sent within its life.
    pub(crate) fn seal(
        &mut self,
        id: MessageId,
        endpoint: &str,
        times: Times,
        payload: &[u8],
    ) -> Option<Vec<u8>> {
        if self.sealed >= MOST_MESSAGES || !is_in_life(self.made, times.sent) {
            return None;
        }
        self.sealed += 1;
        let mut sealed = Vec::with_capacity(self.header.len() + payload.len() + 40);
        sealed.extend_from_slice(&self.header);
        sealed.extend([self.sealed, times.sent, times.expires].map(u64::to_be_bytes).as_flattened());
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
    pub(crate) is_proved: bool,
    pub(crate) times: Times,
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
        Some(Self { card, card_bytes, secret, setups: HashMap::default() })
    }

    /// `None` if it was altered or forged, or sealed for another key or endpoint.
    pub(crate) fn open(&mut self, id: MessageId, endpoint: &str, sealed: &[u8]) -> Option<OpenedMail> {
        let (terms, mut rest) = sealed.strip_prefix(&[VERSION])?.split_first_chunk::<41>()?;
        let (public_key, signature) = read_signed(&mut rest)?;
        let header = &sealed[..sealed.len() - rest.len()];
        let (made, [proved @ (0 | 1)]) = terms[32..].split_first_chunk()? else { return None };
        let (numbers, ciphertext) = rest.split_first_chunk::<24>()?;
        let [number, sent, expires] = [0, 1, 2].map(|index| u64::from_be_bytes(numbers.as_chunks().0[index]));
        if !is_in_life(u64::from_be_bytes(*made), sent) {
            return None;
        }
        if !self.setups.contains_key(header) {
            let setup = self.set_up(terms, public_key, signature)?;
            if self.setups.len() >= MOST_CACHED {
                self.setups.clear();
            }
            self.setups.insert(header.to_vec(), setup);
        }
        let (sender, cipher) = self.setups.get(header)?;
        let associated = associated_data(&sealed[..sealed.len() - ciphertext.len()], id, endpoint);
        let payload = decrypt(cipher, counted(number), associated, ciphertext)?;
        Some(OpenedMail { sender: *sender, is_proved: *proved == 1, times: Times { sent, expires }, payload })
    }

    /// `terms` is the signed part of the header, which starts with the encapsulated key.
    fn set_up(&self, terms: &[u8; 41], public_key: &[u8], signature: &[u8]) -> Option<(KeyId, LessSafeKey)> {
        let (info, encapsulated, mut key) = (self.card.info(public_key), &terms[..32], [0; 32]);
        let sender = verify(public_key, &[&info[..], terms].concat(), signature)?;
        let setup = hpke::setup_receiver::<ExportOnlyAead, HkdfSha256, X25519HkdfSha256>;
        let context =
            setup(&OpModeR::Base, &self.secret, &Deserializable::from_bytes(encapsulated).ok()?, &info)
                .ok()?;
        context.export(EXPORTED, &mut key).ok()?;
        Some((sender, cipher(&key)?))
    }
}
