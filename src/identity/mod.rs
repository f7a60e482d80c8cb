//! Keys, and what they prove and protect. No I/O happens here.
//!
//! `docs/protocol.md` gives every construction byte for byte, and `docs/security.md` what they cover.

pub(crate) mod card;
mod cipher;
mod key;
pub(crate) mod mail;
pub(crate) mod proof;
pub(crate) mod seal;
pub(crate) mod stamp;
#[cfg(test)]
mod tests;
#[cfg(feature = "hub")]
pub(crate) mod token;

pub use key::Key;
pub(crate) use key::verify;
