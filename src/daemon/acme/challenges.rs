//! The answers with which the hub shows a CA that a name leads to it, over TLS (RFC 8737) or HTTP (RFC 8555 section 8.3).

use std::collections::HashMap;
use std::io;
use std::sync::Arc;

use instant_acme::KeyAuthorization;
use parking_lot::Mutex;
use rcgen::{CertificateParams, CustomExtension, KeyPair};
use rustls::ServerConfig;
use rustls::pki_types::PrivateKeyDer;
use rustls::server::Acceptor;
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use tokio::io::AsyncReadExt;
use tokio::net::TcpStream;

use crate::transport::PROVIDER;

const PROTOCOL: &[u8] = b"acme-tls/1";
const HTTP_PREFIX: &str = "/.well-known/acme-challenge/";

/// A CA's ClientHello is far shorter than this.
const LONGEST_HELLO: usize = 16 << 10;

#[derive(Default)]
pub(crate) struct Challenges(Mutex<Answers>);

#[derive(Default)]
struct Answers {
    /// By host name.
    over_tls: HashMap<String, ServerConfig>,
    /// By token.
    over_http: HashMap<String, String>,
}

/// The answers of one order. They are withdrawn when this is dropped.
pub(super) struct Offered<'a>(&'a Challenges);

impl Challenges {
    pub(super) fn begin(&self) -> Offered<'_> {
        Offered(self)
    }

    pub(crate) fn answer_for(&self, path: &str) -> Option<String> {
        self.0.lock().over_http.get(path.strip_prefix(HTTP_PREFIX)?).cloned()
    }

    /// The config to answer with, if this connection is from a CA that checks a challenge. To find that out it reads
    /// the ClientHello into `start`, but only while a challenge is open.
    pub(crate) async fn config_for(
        &self,
        tcp: &mut TcpStream,
        start: &mut Vec<u8>,
    ) -> io::Result<Option<ServerConfig>> {
        if self.0.lock().over_tls.is_empty() {
            return Ok(None);
        }
        let (mut acceptor, mut given) = (Acceptor::default(), 0);
        while start.len() < LONGEST_HELLO {
            if given == start.len() {
                start.reserve_exact(2 << 10);
                if tcp.read_buf(start).await? == 0 {
                    break;
                }
            }
            given += acceptor.read_tls(&mut &start[given..])?;
            match acceptor.accept() {
                Ok(None) => {}
                Ok(Some(accepted)) => {
                    let hello = accepted.client_hello();
                    let name = hello
                        .server_name()
                        .filter(|_| hello.alpn().is_some_and(|offered| offered.eq([PROTOCOL])));
                    return Ok(name.and_then(|name| self.0.lock().over_tls.get(name).cloned()));
                }
                // The handshake proper meets the same error, and reports it.
                Err(_) => break,
            }
        }
        Ok(None)
    }
}

impl Offered<'_> {
    pub(super) fn add_http(&self, token: &str, answer: &KeyAuthorization) {
        self.0.0.lock().over_http.insert(token.to_owned(), answer.as_str().to_owned());
    }

    /// The config asks for no client certificate, whatever the listener does.
    pub(super) fn add_tls(
        &self,
        name: &str,
        answer: &KeyAuthorization,
    ) -> Result<(), Box<dyn std::error::Error + Send + Sync>> {
        let (mut params, key) = (CertificateParams::new([name.to_owned()])?, KeyPair::generate()?);
        params.custom_extensions.push(CustomExtension::new_acme_identifier(answer.digest().as_ref()));
        let signer =
            PROVIDER.key_provider.load_private_key(PrivateKeyDer::Pkcs8(key.serialize_der().into()))?;
        // `with_single_cert` would refuse the certificate for its critical extension.
        let pair = CertifiedKey::new(vec![params.self_signed(&key)?.into()], signer);
        let mut config = ServerConfig::builder_with_provider(PROVIDER.clone())
            .with_safe_default_protocol_versions()?
            .with_no_client_auth()
            .with_cert_resolver(Arc::new(SingleCertAndKey::from(pair)));
        (config.alpn_protocols, config.send_tls13_tickets) = (vec![PROTOCOL.to_vec()], 0);
        self.0.0.lock().over_tls.insert(name.to_owned(), config);
        Ok(())
    }
}

impl Drop for Offered<'_> {
    fn drop(&mut self) {
        *self.0.0.lock() = Answers::default();
    }
}
