//! A card: an encryption key that a client's identity key has signed.
//!
//! The encryption key lives only in the memory of one client. What was sealed to it can so never
//! be opened by, or replayed to, another process or a later run.

use hpke::kem::X25519HkdfSha256;
use hpke::{Deserializable, Kem, Serializable};

use super::key::{read_signed, write_signed};
use super::{Key, verify};
use crate::protocol::KeyId;
use crate::protocol::send::{CardId, card_id};

pub(super) type PublicKey = <X25519HkdfSha256 as Kem>::PublicKey;
pub(super) type PrivateKey = <X25519HkdfSha256 as Kem>::PrivateKey;

const VERSION: u8 = 1;

#[derive(Clone)]
pub(crate) struct Card {
    pub(crate) bytes: Vec<u8>,
    pub(crate) id: CardId,
    pub(super) encryption_key: PublicKey,
}

impl Card {
    pub(super) fn generate(owner: &Key) -> (Self, PrivateKey) {
        let (secret, encryption_key) = X25519HkdfSha256::gen_keypair();
        let mut bytes = [&[VERSION][..], &encryption_key.to_bytes()].concat();
        write_signed(owner, &statement(&encryption_key.to_bytes()), &mut bytes);
        (Self { id: card_id(&bytes), bytes, encryption_key }, secret)
    }

    /// `None` unless the key of this address signed it.
    pub(crate) fn verify(bytes: &[u8], owner: KeyId) -> Option<Self> {
        let (encryption_key, mut rest) = bytes.strip_prefix(&[VERSION])?.split_first_chunk::<32>()?;
        let (public_key, signature) = read_signed(&mut rest)?;
        verify(public_key, &statement(encryption_key), signature)
            .filter(|signer| *signer == owner && rest.is_empty())?;
        Some(Self {
            bytes: bytes.to_vec(),
            id: card_id(bytes),
            encryption_key: PublicKey::from_bytes(encryption_key).ok()?,
        })
    }
}

fn statement(encryption_key: &[u8]) -> Vec<u8> {
    [b"bhub card v1\0", encryption_key].concat()
}
