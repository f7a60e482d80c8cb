//! Everything between a network or a file and a byte stream: TCP, TLS, certificates and WebSocket.

#[cfg(feature = "daemon")]
pub(crate) mod authority;
pub(crate) mod certificate;

pub(crate) mod credentials;
pub(crate) mod dial;
pub(crate) mod file;
pub(crate) mod http;
pub(crate) mod pem;
pub(crate) mod proxy;
#[cfg(feature = "daemon")]
pub(crate) mod proxy_header;
mod refusals;
#[cfg(feature = "daemon")]
pub(crate) mod revocation;
#[cfg(feature = "daemon")]
pub(crate) mod server;
pub(crate) mod socket;
#[cfg(feature = "daemon")]
pub(crate) mod spot;
mod trust;
pub(crate) mod websocket;

use std::sync::{Arc, LazyLock};

use rustls::crypto::CryptoProvider;

/// Named everywhere and never installed, so a program that embeds bhub may use any other.
pub(crate) static PROVIDER: LazyLock<Arc<CryptoProvider>> =
    LazyLock::new(|| Arc::new(rustls::crypto::aws_lc_rs::default_provider()));

/// A file or setting that cannot be used. The text says which, why, and what to do.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub(crate) struct SetupError(pub(crate) String);

/// The TLS error inside an I/O error, if there is one.
pub(crate) fn tls_error(error: &std::io::Error) -> Option<&rustls::Error> {
    error.get_ref()?.downcast_ref()
}
