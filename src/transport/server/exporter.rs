//! The TLS exporter's value, to which a client binds the proof of its key (RFC 9266).
//!
//! rustls has no exporter in its unbuffered API. It hands the secret to a key log, and its own key derivation does
//! the rest here. Tests hold the result equal to what the client's end exports, with every cipher suite.

use std::sync::Arc;

use parking_lot::Mutex;
use rustls::crypto::tls13::OkmBlock;
use rustls::{KeyLog, ServerConfig, SupportedCipherSuite, Tls13CipherSuite};

use crate::identity::proof::{Channel, EXPORTER_LABEL};

/// The names in a key log of TLS 1.3's exporter secret, and of TLS 1.2's master secret (RFC 9850).
const SECRETS: [&str; 2] = ["EXPORTER_SECRET", "CLIENT_RANDOM"];

/// RFC 7627 section 5.1.
const EXTENDED_MASTER_SECRET: [u8; 2] = [0, 23];

/// Gathers what the value is derived from, during one handshake.
pub(super) struct Exporter {
    log: Arc<Log>,
    server_hello: Option<ServerHello>,
}

/// The client's random bytes, and the secret. `OkmBlock` clears its memory when it is dropped.
#[derive(Default)]
struct Log(Mutex<Option<(Vec<u8>, OkmBlock)>>);

impl KeyLog for Log {
    fn will_log(&self, label: &str) -> bool {
        SECRETS.contains(&label)
    }

    fn log(&self, label: &str, client_random: &[u8], secret: &[u8]) {
        if self.will_log(label) && secret.len() <= OkmBlock::MAX_LEN {
            *self.0.lock() = Some((client_random.to_vec(), OkmBlock::new(secret)));
        }
    }
}

impl std::fmt::Debug for Log {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Log").finish_non_exhaustive()
    }
}

impl Exporter {
    /// `config` must then serve one handshake only.
    pub(super) fn watching(config: &mut ServerConfig) -> Self {
        let log = Arc::<Log>::default();
        config.key_log = log.clone();
        Self { log, server_hello: None }
    }

    /// Call this with each flight of records that the hub sends.
    pub(super) fn note_output(&mut self, records: &[u8]) {
        self.server_hello = self.server_hello.or_else(|| ServerHello::read(records));
    }

    /// `None` for TLS 1.2 without the extended master secret. There a dishonest server can give two
    /// connections the same value (RFC 9266 section 4.2).
    pub(super) fn channel(self, suite: SupportedCipherSuite) -> Option<Channel> {
        let (client_random, secret) = self.log.0.lock().take()?;
        let mut channel = Channel::default();
        match suite {
            // RFC 8446 section 7.5.
            SupportedCipherSuite::Tls13(suite) => {
                let mut derived = [0; OkmBlock::MAX_LEN];
                let derived = derived.get_mut(..suite.common.hash_provider.output_len())?;
                expand_label(suite, &secret, EXPORTER_LABEL, derived)?;
                expand_label(suite, &OkmBlock::new(derived), b"exporter", &mut channel)?;
            }
            // RFC 5705 section 4.
            SupportedCipherSuite::Tls12(suite) => {
                let hello = self.server_hello.filter(|hello| hello.has_extended_master_secret)?;
                let seed = [&client_random[..], &hello.random].concat();
                suite.prf_provider.for_secret(&mut channel, secret.as_ref(), EXPORTER_LABEL, &seed);
            }
        }
        Some(channel)
    }
}

/// HKDF-Expand-Label (RFC 8446 section 7.1), with the hash of nothing as its context.
fn expand_label(suite: &Tls13CipherSuite, secret: &OkmBlock, label: &[u8], out: &mut [u8]) -> Option<()> {
    let (prefix, context) = (b"tls13 ", suite.common.hash_provider.hash(b""));
    let info: [&[u8]; _] = [
        &(out.len() as u16).to_be_bytes(),
        &[(prefix.len() + label.len()) as u8],
        prefix,
        label,
        &[context.as_ref().len() as u8],
        context.as_ref(),
    ];
    suite.hkdf_provider.expander_for_okm(secret).expand_slice(&info, out).ok()
}

#[derive(Clone, Copy)]
struct ServerHello {
    random: [u8; 32],
    has_extended_master_secret: bool,
}

impl ServerHello {
    /// Reads the one that starts these records (RFC 5246 section 7.4.1.3).
    fn read(records: &[u8]) -> Option<Self> {
        let [22, _, _, _, _, 2, 0, message @ ..] = records else { return None };
        let (_version, rest) = split_vector::<2>(message)?.0.split_at_checked(2)?;
        let (&random, rest) = rest.split_first_chunk()?;
        // After the session id come the cipher suite and the compression.
        let rest = split_vector::<1>(rest)?.1.get(3..)?;
        let mut extensions = split_vector::<2>(rest).unwrap_or_default().0;
        let mut kinds = std::iter::from_fn(|| {
            let (&kind, content) = extensions.split_first_chunk()?;
            extensions = split_vector::<2>(content)?.1;
            Some(kind)
        });
        Some(Self { random, has_extended_master_secret: kinds.any(|kind| kind == EXTENDED_MASTER_SECRET) })
    }
}

/// The content of a vector whose length takes `N` bytes, and what follows it.
fn split_vector<const N: usize>(input: &[u8]) -> Option<(&[u8], &[u8])> {
    let (length, rest) = input.split_first_chunk::<N>()?;
    rest.split_at_checked(length.iter().fold(0, |sum, &byte| sum << 8 | usize::from(byte)))
}
