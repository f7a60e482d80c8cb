//! The settings that a [`Builder`](crate::client::Builder) collects.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use crate::client::error::Error;
use crate::client::token::TokenSource;
use crate::client::trace::TraceCallback;
use crate::identity::Key;
use crate::protocol::{Encoding, KeyId};
use crate::transport::SetupError;
use crate::transport::pem::PemSource;
use crate::transport::proxy::Proxy;

pub(crate) const OTHER_KIND: &str = "it is not an Ed25519 or P-256 key; `bhclient keygen FILE` makes one";

#[derive(Clone, Debug)]
pub(crate) struct ClientOptions {
    pub(crate) ca: Option<PemSource>,
    pub(crate) certificate: Option<(PemSource, PemSource)>,
    pub(crate) key: Option<PemSource>,
    pub(crate) tls: bool,
    pub(crate) proxy: ProxyChoice,
    pub(crate) reconnect: bool,
    pub(crate) wait_for_hub: bool,
    pub(crate) sealed_only: bool,
    pub(crate) only_from: Option<Arc<HashSet<KeyId>>>,
    pub(crate) token: Option<TokenSource>,
    pub(crate) timeout: Duration,
    pub(crate) encoding: Encoding,
    pub(crate) inbox_limit: usize,
    pub(crate) trace: Option<TraceCallback>,
}

/// Which HTTP proxy to go through.
#[derive(Clone, Debug)]
pub(crate) enum ProxyChoice {
    Direct,
    /// A mistake in its URL is reported when the client connects.
    Given(Result<Proxy, SetupError>),
    /// With a function, a failure of the proxy is passed to that, and the hub is dialled directly.
    FromEnvironment(Option<fn(&str)>),
}

impl Default for ClientOptions {
    fn default() -> Self {
        Self {
            ca: None,
            certificate: None,
            key: None,
            tls: true,
            proxy: ProxyChoice::Direct,
            reconnect: true,
            wait_for_hub: false,
            sealed_only: false,
            only_from: None,
            token: None,
            timeout: Duration::from_secs(5),
            encoding: Encoding::Cbor,
            inbox_limit: 2 << 20,
            trace: None,
        }
    }
}

impl ClientOptions {
    /// Runs `read` on a thread where it may block.
    pub(crate) async fn read_files<T: Send + 'static>(
        &self,
        read: fn(&Self) -> Result<T, SetupError>,
    ) -> Result<T, Error> {
        let options = self.clone();
        let read = tokio::task::spawn_blocking(move || read(&options)).await;
        read.map_err(|_| Error::closed())?.map_err(Error::setup)
    }

    /// Like [`Self::identity`], without blocking the runtime.
    pub(crate) async fn load_identity(&self) -> Result<Option<Key>, Error> {
        match self.key_source() {
            Some(PemSource::File(..)) => self.read_files(Self::identity).await,
            _ => self.identity().map_err(Error::setup),
        }
    }

    fn key_source(&self) -> Option<&PemSource> {
        self.key.as_ref().or(self.certificate.as_ref().map(|(_, key)| key))
    }

    /// The key that the client seals and opens with. `None` also for a certificate whose key is not
    /// Ed25519 or P-256: the client then has an address, but cannot seal or open.
    fn identity(&self) -> Result<Option<Key>, SetupError> {
        let Some(source) = self.key_source() else {
            return Ok(None);
        };
        let pem = source.load()?;
        if self.key.is_none() && pem.is_certificate_alone() {
            return Err(pem.unusable(
                "it holds a certificate, and no private key; give the certificate's key too (Builder::certificate_files)",
            ));
        }
        match Key::from_der(pem.private_key()?.secret_der()) {
            None if self.key.is_some() => Err(pem.unusable(OTHER_KIND)),
            key => Ok(key),
        }
    }
}
