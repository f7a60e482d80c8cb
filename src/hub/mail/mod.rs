//! Mailboxes, as far as a connection is concerned. The mail itself is in a [`MailStore`], outside the hub.
//!
//! A connection checks each request and passes it to the store. The store answers, and delivers mail into the
//! connection's outbox, through a [`MailClient`].

mod client;
mod request;
mod session;
mod store;

pub(crate) use super::authorise::Permit;
pub(crate) use client::{MailClient, MailWriter, Room};
pub(crate) use request::{Answer, Envelope, Keep, Rejection, Reply, Request, Ticket};
pub(crate) use session::{MailSession, write_answer};
pub(crate) use store::{MailStore, MailTerms};
