//! The library that applications use to talk to a hub.

mod builder;
mod calls;
mod driver;
mod error;
mod inbox;
mod receipt;

use std::sync::Arc;

use tokio::io::{AsyncRead, AsyncWrite};

pub use builder::Builder;
pub use error::{Error, ErrorKind};
pub use inbox::{Inbox, Message};
pub use receipt::{PendingReceipt, Receipt};

use crate::protocol::message::{IdentifyRequest, ListRequest};
use crate::protocol::{ClientId, MAX_RELAY_BYTES, MAX_RELAY_RECIPIENTS, Status, borrowed};
use calls::{Answer, Calls};
use inbox::Mailbox;

/// The sending side of a connection to a hub.
///
/// Clones are cheap and share the connection, which closes once they and the [`Inbox`] are all
/// dropped. Calls from any number of tasks are pipelined. Every call is cancel-safe: a request
/// goes out whole or not at all, and an answer that nobody waits for is passed over.
#[derive(Clone, Debug)]
pub struct Client {
    link: Arc<Link>,
    id: ClientId,
}

/// The application's hold on a connection.
#[derive(Debug)]
struct Link {
    calls: Arc<Calls>,
    mailbox: Arc<Mailbox>,
}

impl Drop for Link {
    fn drop(&mut self) {
        self.calls.close();
    }
}

impl Client {
    /// Options for a new connection.
    pub fn builder() -> Builder {
        Builder::default()
    }

    async fn start<S>(stream: S, options: &Builder) -> Result<(Self, Inbox), Error>
    where
        S: AsyncRead + AsyncWrite + Unpin + Send + 'static,
    {
        let calls = Arc::new(Calls::new(options.encoding, options.timeout));
        let mailbox = Arc::new(Mailbox::new(options.inbox_limit));
        tokio::spawn(driver::run(stream, calls.clone(), mailbox.clone()));

        let link = Arc::new(Link { calls, mailbox });
        let inbox = Inbox::new(link.clone());
        match link
            .calls
            .start(|encoding, id, out| encoding.write(id, &IdentifyRequest {}, out))
            .await?
            .await?
        {
            Answer::Identity(id) => Ok((Self { link, id }, inbox)),
            _ => Err(Answer::mismatch()),
        }
    }

    /// The id at which others reach this connection.
    pub fn id(&self) -> ClientId {
        self.id
    }

    /// The ids of all other clients, in ascending order.
    pub async fn list(&self) -> Result<Vec<ClientId>, Error> {
        match self
            .link
            .calls
            .start(|encoding, id, out| encoding.write(id, &ListRequest {}, out))
            .await?
            .await?
        {
            Answer::Others(mut others) => {
                others.sort_unstable();
                Ok(others)
            }
            _ => Err(Answer::mismatch()),
        }
    }

    /// Sends up to 1,024 bytes to up to 255 clients. The receipt names each one not reached.
    pub async fn relay(&self, to: &[ClientId], payload: impl AsRef<[u8]>) -> Result<Receipt, Error> {
        self.start_relay(to, payload).await?.await
    }

    /// Like [`relay`](Self::relay), but returns as soon as the message has its place in line, so
    /// that one task can have many under way. They arrive in the order in which they were started.
    ///
    /// ```
    /// # #[cfg(not(feature = "hub"))] fn main() {}
    /// # #[cfg(feature = "hub")]
    /// # #[tokio::main(flavor = "current_thread")]
    /// # async fn main() -> Result<(), bhub::Error> {
    /// # let (near, far) = tokio::io::duplex(4096);
    /// # tokio::spawn(bhub::hub::Hub::default().serve(far, Default::default()));
    /// # let (client, _inbox) = bhub::Client::builder().connect_over(near).await?;
    /// # let collector = client.id();
    /// let mut under_way = Vec::new();
    /// for reading in 0..100 {
    ///     under_way.push(client.start_relay(&[collector], reading.to_string()).await?);
    /// }
    /// for receipt in under_way {
    ///     assert!(receipt.await?.is_success());
    /// }
    /// # Ok(())
    /// # }
    /// ```
    pub async fn start_relay(
        &self,
        to: &[ClientId],
        payload: impl AsRef<[u8]>,
    ) -> Result<PendingReceipt, Error> {
        let payload = payload.as_ref();
        let too_long =
            |text: String| Err(Error::new(ErrorKind::Refused(Status::TOO_LONG), format!("TOO_LONG: {text}")));
        if payload.len() > MAX_RELAY_BYTES {
            return too_long(format!("a relay carries {MAX_RELAY_BYTES} bytes at most"));
        }
        if to.len() > MAX_RELAY_RECIPIENTS {
            return too_long(format!(
                "a relay has {MAX_RELAY_RECIPIENTS} recipients at most, and this has {}",
                to.len()
            ));
        }
        let call = self
            .link
            .calls
            .start(|encoding, id, out| borrowed::write_request(encoding, id, to, payload, out));
        Ok(PendingReceipt(call.await?))
    }

    /// Ends the connection for all clones, once what was started is answered and the hub has
    /// handed over what it had queued, or the timeout has passed. The [`Inbox`] keeps its messages.
    pub async fn close(&self) {
        self.link.calls.close();
        self.closed().await;
    }

    /// Waits for the connection to end, and gives the reason.
    pub async fn closed(&self) -> Error {
        self.link.calls.ended().await
    }
}
