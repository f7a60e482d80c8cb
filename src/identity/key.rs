//! A client's signing key.

use std::fmt;
use std::sync::Arc;

use aws_lc_rs::encoding::{AsBigEndian, AsDer};
use aws_lc_rs::hkdf::{HKDF_SHA256, Salt};
use aws_lc_rs::rand::SystemRandom;
use aws_lc_rs::signature::{
    ECDSA_P256_SHA256_ASN1, ECDSA_P256_SHA256_ASN1_SIGNING, ED25519, EcdsaKeyPair, Ed25519KeyPair, KeyPair,
    UnparsedPublicKey,
};
use base64::prelude::{BASE64_STANDARD, Engine};

use crate::protocol::KeyId;
use crate::random::random;

/// How the SubjectPublicKeyInfo of each kind of key starts (RFC 8410, RFC 5480). Only these forms
/// are taken, so that a key has one address and no more.
const ED25519_INFO: &[u8] = b"\x30\x2a\x30\x05\x06\x03\x2b\x65\x70\x03\x21\x00";
const P256_INFO: &[u8] =
    b"\x30\x59\x30\x13\x06\x07\x2a\x86\x48\xce\x3d\x02\x01\x06\x08\x2a\x86\x48\xce\x3d\x03\x01\x07\x03\x42\x00";

/// The PKCS#8 form of an Ed25519 key, before its seed (RFC 8410 section 7).
const ED25519_PKCS8: &[u8] = b"\x30\x2e\x02\x01\x00\x30\x05\x06\x03\x2b\x65\x70\x04\x22\x04\x20";

/// A private key, Ed25519 or P-256, that gives a client a lasting address. Clones are cheap.
#[derive(Clone)]
pub struct Key(Arc<Inner>);

struct Inner {
    pair: Pair,
    pkcs8: Vec<u8>,
    public_key: Vec<u8>,
    id: KeyId,
}

enum Pair {
    Ed25519(Ed25519KeyPair),
    P256(EcdsaKeyPair),
}

impl Key {
    /// A new Ed25519 key.
    #[expect(clippy::expect_used, reason = "any 32 bytes are an Ed25519 key")]
    pub fn generate() -> Self {
        Self::from_der(&[ED25519_PKCS8, &random::<32>()].concat()).expect("a valid key")
    }

    /// From PKCS#8, or SEC1 for P-256. `None` for a key of another kind.
    pub(crate) fn from_der(der: &[u8]) -> Option<Self> {
        let (pair, pkcs8, public_key) = match Ed25519KeyPair::from_pkcs8_maybe_unchecked(der) {
            Ok(pair) => {
                let (pkcs8, public_key) = (pair.to_pkcs8v1().ok()?, pair.public_key().as_der().ok()?);
                (Pair::Ed25519(pair), pkcs8, public_key)
            }
            Err(_) => {
                let pair = EcdsaKeyPair::from_private_key_der(&ECDSA_P256_SHA256_ASN1_SIGNING, der).ok()?;
                let (pkcs8, public_key) = (pair.to_pkcs8v1().ok()?, pair.public_key().as_der().ok()?);
                (Pair::P256(pair), pkcs8, public_key)
            }
        };
        let (pkcs8, public_key) = (pkcs8.as_ref().to_vec(), public_key.as_ref().to_vec());
        Some(Self(Arc::new(Inner { pair, pkcs8, id: KeyId::of_public_key(&public_key), public_key })))
    }

    /// The address of whoever holds this key.
    pub fn id(&self) -> KeyId {
        self.0.id
    }

    /// The private key as PKCS#8 PEM, which [`from_pem`](Self::from_pem) reads.
    pub fn to_pem(&self) -> String {
        let lines: String = self.0.pkcs8.chunks(48).map(|line| BASE64_STANDARD.encode(line) + "\n").collect();
        format!("-----BEGIN {0}-----\n{lines}-----END {0}-----\n", "PRIVATE KEY")
    }

    /// The DER SubjectPublicKeyInfo.
    pub(crate) fn public_key(&self) -> &[u8] {
        &self.0.public_key
    }

    /// A secret that follows from the private key and `label` alone, by HKDF-SHA256 with no salt. The input is the
    /// seed of an Ed25519 key, or the 32-byte big-endian scalar of a P-256 key.
    pub(super) fn derive(&self, label: &[u8]) -> Option<[u8; 32]> {
        let salt = Salt::new(HKDF_SHA256, &[]);
        let extracted = match &self.0.pair {
            Pair::Ed25519(pair) => salt.extract(pair.seed().ok()?.as_be_bytes().ok()?.as_ref()),
            Pair::P256(pair) => salt.extract(pair.private_key().as_be_bytes().ok()?.as_ref()),
        };
        let mut secret = [0; 32];
        extracted.expand(&[label, self.public_key()], HKDF_SHA256).ok()?.fill(&mut secret).ok()?;
        Some(secret)
    }

    /// Should the library fail, the signature is empty, and is refused like any other bad one.
    pub(crate) fn sign(&self, message: &[u8]) -> Vec<u8> {
        let signature = match &self.0.pair {
            Pair::Ed25519(pair) => pair.try_sign(message),
            Pair::P256(pair) => pair.sign(&SystemRandom::new(), message),
        };
        signature.map(|signature| signature.as_ref().to_vec()).unwrap_or_default()
    }
}

impl fmt::Debug for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Key").field(&self.0.id).finish()
    }
}

/// The signer's address, if the signature is good. `public_key` is a DER SubjectPublicKeyInfo.
pub(crate) fn verify(public_key: &[u8], message: &[u8], signature: &[u8]) -> Option<KeyId> {
    let verdict = match (public_key.strip_prefix(ED25519_INFO), public_key.strip_prefix(P256_INFO)) {
        (Some(raw), _) if raw.len() == 32 => UnparsedPublicKey::new(&ED25519, raw).verify(message, signature),
        (_, Some(point @ [4, ..])) => {
            UnparsedPublicKey::new(&ECDSA_P256_SHA256_ASN1, point).verify(message, signature)
        }
        _ => return None,
    };
    verdict.ok().map(|()| KeyId::of_public_key(public_key))
}

/// Appends the public key and its signature of `message`, each after a byte of length.
pub(super) fn write_signed(key: &Key, message: &[u8], out: &mut Vec<u8>) {
    for part in [key.public_key(), &key.sign(message)] {
        out.push(part.len() as u8);
        out.extend_from_slice(part);
    }
}

/// Takes what [`write_signed`] wrote: the public key, and the signature.
pub(super) fn read_signed<'a>(input: &mut &'a [u8]) -> Option<(&'a [u8], &'a [u8])> {
    let mut part = || {
        let len = *input.split_off_first()?;
        input.split_off(..usize::from(len))
    };
    Some((part()?, part()?))
}
