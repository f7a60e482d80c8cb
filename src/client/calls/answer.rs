//! The hub's answers, and which of them each request may get.

use crate::client::error::{Error, ErrorKind};
use crate::protocol::ClientId;
use crate::protocol::command::Command;
use crate::protocol::lists::Failures;
use crate::protocol::mail::KeepResponse;
use crate::protocol::presence::MembersResponse;
use crate::protocol::session::HelloResponse;

#[derive(Debug)]
pub(crate) enum Answer {
    Done,
    /// The endpoint is shut, and messages that were queued for it are still to come.
    MoreToCome,
    /// The token is accepted, and expires in this many milliseconds.
    Lasts(u64),
    Hello(Box<HelloResponse>),
    Identity(ClientId),
    Others(Vec<ClientId>),
    Members(MembersResponse),
    Card(Vec<u8>),
    Relayed(Failures),
    Sent(u64, Failures),
    /// The receipt of a kept message that is a repeat, or has missed keys.
    Kept(Box<KeepResponse>),
    Reply(Vec<u8>),
}

/// The kind of [`Answer`] that a request must get from the hub.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Expected {
    Done,
    /// `HI`, or `IR` from a hub that knows only the core commands.
    Greeting,
    Others,
    Members,
    Card,
    Relayed,
    Sent,
    /// For a frame that the user of the console has typed.
    #[cfg(feature = "cli")]
    Anything,
}

impl Expected {
    pub(super) fn for_request<C: Command>() -> Self {
        match C::KEY {
            "lr" => Self::Others,
            "mb" => Self::Members,
            "gc" | "bc" => Self::Card,
            _ => Self::Done,
        }
    }

    pub(super) fn admits(self, answer: &Answer) -> bool {
        match (self, answer) {
            (Self::Done, Answer::Done | Answer::MoreToCome | Answer::Lasts(_))
            | (Self::Greeting, Answer::Hello(_) | Answer::Identity(_))
            | (Self::Others, Answer::Others(_))
            | (Self::Members, Answer::Members(_))
            | (Self::Card, Answer::Card(_))
            | (Self::Relayed, Answer::Relayed(_))
            | (Self::Sent, Answer::Sent(..) | Answer::Kept(_)) => true,
            #[cfg(feature = "cli")]
            (Self::Anything, _) => true,
            _ => false,
        }
    }
}

impl Answer {
    pub(crate) fn mismatch() -> Error {
        Error::new(ErrorKind::Protocol, "the hub answered with the wrong kind of response")
    }
}

pub(crate) type CallResult = Result<Answer, Error>;
