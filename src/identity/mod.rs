//! Keys, and what they prove and protect. No I/O happens here.
//!
//! `docs/protocol.md` gives every construction byte for byte, and `docs/security.md` what they cover.

pub(crate) mod card;
mod key;
pub(crate) mod proof;
pub(crate) mod seal;
#[cfg(test)]
mod tests;

pub use key::Key;
pub(crate) use key::verify;

/// Bytes from the system's generator. aws-lc aborts the process rather than give weak ones.
pub(crate) fn random<const N: usize>() -> [u8; N] {
    let mut bytes = [0; N];
    let _it_aborts_instead = aws_lc_rs::rand::fill(&mut bytes);
    bytes
}
