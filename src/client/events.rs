//! What happens to a client, beside its messages.

use tokio::sync::broadcast::Receiver;
use tokio::sync::broadcast::error::RecvError;

use crate::client::error::Error;
use crate::protocol::{Address, ClientId, Contact};

/// Something that happened to a client.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum Event {
    /// The connection was lost, or an attempt to make it again has failed. Another follows.
    Disconnected(Error),
    /// The client is back with its endpoints, groups and watches. With no key, its address is new.
    #[non_exhaustive]
    Reconnected {
        /// Where it is reached now.
        address: Address,
    },
    /// The hub no longer lets the client be in a group.
    #[non_exhaustive]
    Expelled {
        /// The group's name.
        group: String,
    },
    /// A message was not passed on: its seal was not good, or it had none and only sealed ones are taken.
    #[non_exhaustive]
    Rejected {
        /// The connection that the hub said it was from.
        from: ClientId,
        /// What was wrong.
        error: Error,
    },
    /// This many events were missed, because they were not taken in time.
    Missed(u64),
    /// The client has ended for good.
    Closed(Error),
    /// No newer token could be had, or the hub refused it. The library tries again until the present one expires.
    TokenNotRenewed(Error),
}

/// Whether a client is connected, from [`Client::connection_state`](crate::Client::connection_state).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ConnectionState {
    /// Calls go to the hub.
    Connected,
    /// The connection is lost. Calls fail until it is back.
    Reconnecting,
    /// The client has ended for good.
    Closed,
}

/// A client's events, from [`Client::events`](crate::client::Client::events).
#[derive(Debug)]
pub struct Events(Option<Receiver<Event>>);

impl Events {
    pub(crate) fn new(receiver: Receiver<Event>) -> Self {
        Self(Some(receiver))
    }

    /// For a client that has ended already.
    pub(crate) fn closed(error: Error) -> Self {
        let (sender, receiver) = tokio::sync::broadcast::channel(1);
        let _its_receiver_is_right_here = sender.send(Event::Closed(error));
        Self::new(receiver)
    }

    /// The next event, or `None` after [`Event::Closed`]. This is cancel-safe.
    pub async fn recv(&mut self) -> Option<Event> {
        let event = match self.0.as_mut()?.recv().await {
            Ok(event) => event,
            Err(RecvError::Lagged(count)) => Event::Missed(count),
            Err(RecvError::Closed) => return None,
        };
        self.0.take_if(|_| matches!(event, Event::Closed(_)));
        Some(event)
    }

    /// The events as a stream, which ends after [`Event::Closed`].
    pub fn into_stream(self) -> impl futures_util::Stream<Item = Event> + Send + Unpin {
        Box::pin(futures_util::stream::unfold(self, |mut events| async {
            Some((events.recv().await?, events))
        }))
    }
}

/// An event in a group that is being watched.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Presence {
    /// All members, in place of whatever was known. It comes first, and again after any gap.
    Snapshot(Vec<Contact>),
    /// A connection has joined.
    Joined(Contact),
    /// A connection has left, or ended.
    Left(Contact),
    /// This watch fell behind and has missed events. A new snapshot follows.
    Lagged,
}
