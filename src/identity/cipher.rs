//! AES-256-GCM, as both kinds of sealing use it.

use aws_lc_rs::aead::{AES_256_GCM, Aad, LessSafeKey, NONCE_LEN, Nonce, UnboundKey};

pub(super) fn cipher(key: &[u8; 32]) -> Option<LessSafeKey> {
    UnboundKey::new(&AES_256_GCM, key).ok().map(LessSafeKey::new)
}

pub(super) fn counted(number: u64) -> [u8; NONCE_LEN] {
    let mut nonce = [0; NONCE_LEN];
    nonce[NONCE_LEN - 8..].copy_from_slice(&number.to_be_bytes());
    nonce
}

pub(super) fn encrypt(
    cipher: &LessSafeKey,
    nonce: [u8; NONCE_LEN],
    aad: Aad<Vec<u8>>,
    payload: &[u8],
    out: &mut Vec<u8>,
) -> Option<()> {
    let start = out.len();
    out.extend_from_slice(payload);
    let tag = cipher
        .seal_in_place_separate_tag(Nonce::assume_unique_for_key(nonce), aad, &mut out[start..])
        .ok()?;
    out.extend_from_slice(tag.as_ref());
    Some(())
}

pub(super) fn decrypt(
    cipher: &LessSafeKey,
    nonce: [u8; NONCE_LEN],
    aad: Aad<Vec<u8>>,
    ciphertext: &[u8],
) -> Option<Vec<u8>> {
    let mut payload = ciphertext.to_vec();
    let len = cipher.open_in_place(Nonce::assume_unique_for_key(nonce), aad, &mut payload).ok()?.len();
    payload.truncate(len);
    Some(payload)
}
