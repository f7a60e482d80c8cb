//! The library that applications use to talk to a hub.

mod builder;
mod calls;
mod connect;
mod credit;
mod driver;
mod error;
mod events;
mod inbox;
mod message;
mod queue;
mod receipt;
mod sealing;
mod sender;
mod shared;
mod sorter;
mod supervisor;
mod trace;
mod turns;
mod watch;

use std::sync::Arc;

pub use builder::Builder;
pub use error::{Error, ErrorKind};
pub use events::{Event, Events};
pub use inbox::Inbox;
pub use message::Message;
pub use receipt::{PendingReceipt, Receipt};
pub use sender::Sender;
pub use trace::Direction;
pub use watch::{Presence, Watch};

use crate::protocol::bounds::MOST_LISTED;
use crate::protocol::message::ListRequest;
use crate::protocol::presence::{JoinRequest, LeaveRequest, MembersRequest, MembersResponse};
use crate::protocol::session::PingRequest;
use crate::protocol::{Address, ClientId, Contact, MAX_RELAY_BYTES, MAX_RELAY_RECIPIENTS, Status, borrowed};
use calls::{Answer, Expected, Terms};
use shared::Shared;

/// A client of a hub.
///
/// Clones are cheap and share one connection, which closes once they and every [`Inbox`] and
/// [`Watch`] are dropped. Calls from any number of tasks are pipelined. Every call is cancel-safe:
/// a request goes out whole or not at all, and an answer that nobody waits for is passed over.
///
/// When the connection fails, the calls under way fail at once, as do new ones until it is back.
/// The client reconnects by itself, proves its key again, and restores its endpoints, groups and
/// watches. It never sends a message twice.
#[derive(Clone)]
pub struct Client(Arc<Hold>);

/// The application's hold on a connection.
struct Hold(Arc<Shared>);

impl Drop for Hold {
    fn drop(&mut self) {
        self.0.calls.close();
    }
}

impl Client {
    /// Options for a new client.
    pub fn builder() -> Builder {
        Builder::default()
    }

    fn shared(&self) -> &Arc<Shared> {
        &self.0.0
    }

    /// The number of the present connection, or of the last one.
    pub fn id(&self) -> ClientId {
        self.shared().session.lock().contact.id
    }

    /// Where others reach this client: its `k.` address if it has a key, and otherwise its number.
    pub fn address(&self) -> Address {
        self.shared().session.lock().contact.address()
    }

    /// The largest payload that the hub carries.
    pub fn largest_payload(&self) -> usize {
        self.shared().session.lock().largest_payload
    }

    /// Starts to receive the messages that name no endpoint. Until then, senders are refused.
    pub async fn inbox(&self) -> Result<Inbox, Error> {
        self.inbox_at("").await
    }

    /// Starts to receive the messages for this endpoint. Requests to it are refused.
    pub async fn inbox_at(&self, endpoint: &str) -> Result<Inbox, Error> {
        Inbox::open(self, endpoint, false).await
    }

    /// Starts to receive the requests and messages for this endpoint. Answer with [`Message::reply`].
    pub async fn serve(&self, endpoint: &str) -> Result<Inbox, Error> {
        Inbox::open(self, endpoint, true).await
    }

    /// Sends a message, and returns once the hub has queued it. To a `k.` address it is sealed.
    ///
    /// If the one recipient is not reached, that is an error. For a group, the receipt names the
    /// members who were missed. [`to`](Self::to) has more ways to send.
    pub async fn send(&self, to: &Address, payload: impl AsRef<[u8]>) -> Result<Receipt, Error> {
        self.to(to).send(payload).await
    }

    /// Sends a request, to any one member if the address is a group's, and gives the reply.
    pub async fn request(&self, to: &Address, payload: impl AsRef<[u8]>) -> Result<Vec<u8>, Error> {
        self.to(to).request(payload).await
    }

    /// A way to send to this address with options.
    pub fn to(&self, address: &Address) -> Sender {
        Sender::new(self.clone(), address.clone())
    }

    /// Sends up to 1,024 bytes in the clear to up to 255 connections, as every hub and client
    /// understands. The receipt names each one not reached.
    pub async fn relay(&self, to: &[ClientId], payload: impl AsRef<[u8]>) -> Result<Receipt, Error> {
        self.start_relay(to, payload).await?.await
    }

    /// Is to [`relay`](Self::relay) what [`Sender::start`] is to [`Sender::send`].
    pub async fn start_relay(
        &self,
        to: &[ClientId],
        payload: impl AsRef<[u8]>,
    ) -> Result<PendingReceipt, Error> {
        let payload = payload.as_ref();
        if payload.len() > MAX_RELAY_BYTES || to.len() > MAX_RELAY_RECIPIENTS {
            return Err(Error::refused(
                Status::TOO_LONG,
                "a relay carries 1024 bytes at most, to 255 recipients at most",
            ));
        }
        let calls = &self.shared().calls;
        let call = calls.start(Terms::new(Expected::Relayed, calls.timeout), |frame| {
            borrowed::write_request(frame.encoding, frame.id, to, payload, frame.out);
            Ok(())
        });
        Ok(PendingReceipt::of_relay(call.await?, to.len()))
    }

    /// The numbers of all other connections, in ascending order.
    pub async fn list(&self) -> Result<Vec<ClientId>, Error> {
        let Answer::Others(mut others) = self.shared().calls.ask(&ListRequest {}).await? else {
            return Err(Answer::mismatch());
        };
        others.sort_unstable();
        Ok(others)
    }

    /// A group's members, in order of number. A long list comes in pages, so it may or may not have
    /// those who come and go meanwhile; [`watch`](Self::watch) gives a snapshot.
    pub async fn members(&self, group: &str) -> Result<Vec<Contact>, Error> {
        self.contacts(Some(group)).await
    }

    /// All clients with their keys, this one included, on the terms of [`members`](Self::members).
    pub async fn clients(&self) -> Result<Vec<Contact>, Error> {
        self.contacts(None).await
    }

    async fn contacts(&self, group: Option<&str>) -> Result<Vec<Contact>, Error> {
        let mut contacts: Vec<Contact> = Vec::new();
        while contacts.len() < MOST_LISTED {
            let after = contacts.last().map(|last| last.id);
            let request = MembersRequest { group: group.map(str::to_owned), after, most: None };
            let Answer::Members(MembersResponse { members, more }) =
                self.shared().ask_beyond_core(&request).await?
            else {
                return Err(Answer::mismatch());
            };
            let ids = after.into_iter().chain(members.iter().map(|member| member.id));
            if !ids.is_sorted_by(|a, b| a < b) || (more && members.is_empty()) {
                break;
            }
            contacts.extend(members);
            if !more {
                return Ok(contacts);
            }
        }
        Err(Error::new(ErrorKind::Protocol, "the hub's list of clients is out of order, or does not end"))
    }

    /// Joins the group of this name, which has no `g.`. Its messages come to this client's inboxes.
    pub async fn join(&self, group: &str) -> Result<(), Error> {
        // Noted first, so that a caller who stops waiting is still a member after a reconnection.
        let (shared, group) = (self.shared(), group.to_owned());
        let is_new = shared.subscriptions.lock().groups.insert(group.clone());
        let joined = shared.ask_beyond_core(&JoinRequest { group: group.clone() }).await;
        if is_new
            && joined.is_err()
            && shared.subscriptions.lock().groups.remove(&group)
            && !shared.is_core_only()
        {
            // After a timeout the hub may yet let it in.
            shared.calls.tell(|frame| frame.write(&LeaveRequest { group }));
        }
        joined.map(drop)
    }

    /// Leaves a group. Even if this fails, the group is not joined again after a reconnection.
    pub async fn leave(&self, group: &str) -> Result<(), Error> {
        self.shared().subscriptions.lock().groups.remove(group);
        self.shared().ask_beyond_core(&LeaveRequest { group: group.to_owned() }).await.map(drop)
    }

    /// Starts to follow who is in a group.
    pub async fn watch(&self, group: &str) -> Result<Watch, Error> {
        Watch::open(self, group).await
    }

    /// The time that a request takes to the hub and back.
    pub async fn ping(&self) -> Result<std::time::Duration, Error> {
        let start = tokio::time::Instant::now();
        self.shared().ask_beyond_core(&PingRequest {}).await?;
        Ok(start.elapsed())
    }

    /// Sends any frame, and returns once the hub has answered an identify that follows it.
    #[cfg(feature = "cli")]
    pub(crate) async fn send_raw(&self, raw: &crate::cbor::Item) -> Result<(), Error> {
        let calls = &self.shared().calls;
        let call = calls.start(Terms::new(Expected::Anything, calls.timeout), |frame| {
            let written = frame.encoding.write_cbor(raw.as_bytes(), frame.out);
            written.ok_or_else(|| Error::new(ErrorKind::Setup, "that frame cannot be written in JSON"))?;
            frame.write(&crate::protocol::message::IdentifyRequest {})
        });
        call.await?.await.map(drop)
    }

    /// What happens to this client from now on.
    pub fn events(&self) -> Events {
        let events = Events::new(self.shared().events.subscribe());
        self.shared().calls.why_ended().map_or(events, Events::closed)
    }

    /// Ends the client for all clones, once what was started is answered and the hub has handed
    /// over what it had queued, or the timeout has passed. Inboxes keep their messages.
    pub async fn close(&self) {
        self.shared().calls.close();
        self.closed().await;
    }

    /// Waits for the client to end for good, and gives the reason.
    pub async fn closed(&self) -> Error {
        self.shared().calls.ended().await
    }
}

impl std::fmt::Debug for Client {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_tuple("Client").field(&self.address()).finish()
    }
}
