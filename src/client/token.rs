//! Where a client gets its token.

use std::pin::Pin;
use std::sync::Arc;

use crate::client::error::{Error, ErrorKind};
use crate::transport::pem::PemSource;

pub(crate) type Fetched = Result<String, Box<dyn std::error::Error + Send + Sync>>;

type Callback = dyn Fn() -> Pin<Box<dyn Future<Output = Fetched> + Send>> + Send + Sync;

/// It must fit in a frame that the hub reads before it has admitted the client.
const LONGEST_TOKEN: usize = 8000;

#[derive(Clone)]
pub(crate) enum TokenSource {
    /// Text, or a file that is read each time.
    Stored(PemSource),
    Callback(Arc<Callback>),
}

impl TokenSource {
    pub(crate) async fn fetch(&self) -> Result<String, Error> {
        let text = match self.clone() {
            Self::Stored(source) => {
                let read = tokio::task::spawn_blocking(move || source.load()).await;
                read.map_err(|_| Error::closed())?.map_err(Error::setup)?.text()
            }
            Self::Callback(fetch) => fetch().await.map_err(|error| {
                Error::new(ErrorKind::Unreachable, format!("cannot get a token: {error}"))
            })?,
        };
        let text = text.trim().trim_matches(['"', '\'']);
        // A token has no spaces, and a terminal or an editor may have wrapped it.
        let token = String::from_iter(text.strip_prefix("Bearer ").unwrap_or(text).split_whitespace());
        match token.len() {
            0 => Err(Error::new(ErrorKind::Setup, "the token is empty")),
            1..=LONGEST_TOKEN => Ok(token),
            _ => Err(Error::new(ErrorKind::Setup, format!("the token is longer than {LONGEST_TOKEN} bytes"))),
        }
    }
}

impl std::fmt::Debug for TokenSource {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("TokenSource").finish_non_exhaustive()
    }
}
