//! A TLS message hub for programs that cannot reach each other.

mod cbor;
mod printable;
pub mod protocol;
#[cfg(test)]
mod testing;
