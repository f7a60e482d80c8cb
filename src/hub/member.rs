//! One connected client as the rest of the hub sees it, and its story in the log.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use tokio::time::Instant;

use super::asks::Asks;
use super::budget::{Budget, SenderAccount};
use super::close::Close;
use super::federation::Link;
use super::outbox::Outbox;
use super::stats::Meter;
use super::{Access, CloseReason, Peer, Traffic};
use crate::printable::Printable;
use crate::protocol::{ClientId, Contact, KeyId};

/// A connected client, as of one moment.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct ClientInfo {
    /// Its number.
    pub id: ClientId,
    /// Who and where it is.
    pub peer: Peer,
    /// How long it has been connected.
    pub age: Duration,
    /// What it has sent and been sent.
    pub traffic: Traffic,
    /// Messages that wait for it.
    pub queued_messages: u64,
    /// Their bytes, as they count towards [`Limits::queue`](super::Limits::queue).
    pub queued_bytes: usize,
}

pub(super) struct Member {
    pub(super) id: ClientId,
    pub(super) peer: Peer,
    pub(super) outbox: Outbox,
    pub(super) meter: Meter,
    pub(super) asks: Asks,
    pub(super) since: Instant,
    pub(super) admitted: AtomicBool,
    /// From `peer`, or proved later.
    key: OnceLock<KeyId>,
    /// Made with its first large or shared block.
    account: OnceLock<Arc<SenderAccount>>,
    /// For the stand-in of a client of another hub, the way there.
    pub(super) home: Option<Arc<Link>>,
    /// For a stand-in, what its own hub says is queued, if it is behind.
    pub(super) backlog: AtomicUsize,
}

impl Member {
    pub(super) fn new(id: ClientId, peer: Peer) -> Self {
        let (key, admitted) = (peer.key.map_or_else(OnceLock::new, OnceLock::from), AtomicBool::new(false));
        let since = Instant::now();
        Self {
            id,
            peer,
            outbox: Outbox::new(since),
            account: OnceLock::new(),
            meter: Meter::default(),
            asks: Asks::default(),
            since,
            admitted,
            key,
            home: None,
            backlog: AtomicUsize::new(0),
        }
    }

    pub(super) fn stand_in(id: ClientId, peer: Peer, home: Arc<Link>) -> Self {
        Self { admitted: AtomicBool::new(true), home: Some(home), ..Self::new(id, peer) }
    }

    pub(super) fn account(&self, budget: &Arc<Budget>) -> Arc<SenderAccount> {
        self.account.get_or_init(|| Arc::new(SenderAccount::new(budget.clone(), self.id))).clone()
    }

    pub(super) fn is_admitted(&self) -> bool {
        self.admitted.load(Ordering::Relaxed)
    }

    pub(super) fn key(&self) -> Option<KeyId> {
        self.key.get().copied()
    }

    pub(super) fn set_key(&self, key: KeyId) {
        self.key.get_or_init(|| key);
    }

    pub(super) fn contact(&self) -> Contact {
        Contact { id: self.id, key: self.key() }
    }

    pub(super) fn info(&self, access: &Access) -> ClientInfo {
        let mut peer = self.peer.clone();
        peer.key = self.key();
        if let Some(name) = peer.key.and_then(|key| access.name_of(key)) {
            peer.name = Some(name.to_owned());
        }
        let held = self.outbox.held();
        ClientInfo {
            id: self.id,
            peer,
            age: self.since.elapsed(),
            traffic: self.meter.added_to(Traffic::default()),
            queued_messages: held.messages,
            queued_bytes: held.cost,
        }
    }

    pub(super) fn log_arrival(&self, access: &Access) {
        self.log_step("connected", access);
    }

    pub(super) fn log_proof(&self, access: &Access) {
        self.log_step("proved its key", access);
    }

    fn log_step(&self, step: &str, access: &Access) {
        let info = self.info(access);
        tracing::info!(
            client_id = info.id.get(),
            peer = info.peer.address.map(display),
            identity = info.peer.key.map(display),
            "{} {step}",
            info.title(),
        );
    }

    pub(super) fn log_departure(&self, close: &Close, access: &Access) {
        let info = self.info(access);
        let (traffic, undelivered) = (info.traffic, info.queued_messages);
        let detail = match close.fault {
            None if !self.is_admitted() => {
                &format!("{}, with no proof of the key that [access] asks for", close.detail)
            }
            _ => &close.detail,
        };
        macro_rules! log {
            ($level:ident) => {
                tracing::$level!(
                    client_id = info.id.get(),
                    peer = info.peer.address.map(display),
                    identity = info.peer.key.map(display),
                    close_reason = close.reason.name(),
                    messages_in = traffic.messages_in,
                    messages_out = traffic.messages_out,
                    bytes_in = traffic.bytes_in,
                    bytes_out = traffic.bytes_out,
                    refused = traffic.refused(),
                    undelivered,
                    "{} left after {:.1} s ({}): {}; it sent {} messages, got {}, had {} refused and left {undelivered} undelivered",
                    info.title(),
                    info.age.as_secs_f64(),
                    close.reason,
                    detail,
                    traffic.messages_in,
                    traffic.messages_out,
                    traffic.refused(),
                )
            };
        }
        // Three call sites, so that a flood of one kind is summarised without hiding the others.
        if close.fault.is_some() && close.reason != CloseReason::Kicked {
            log!(warn);
        } else if undelivered > 0 || close.reason == CloseReason::Stalled {
            log!(warn);
        } else {
            log!(info);
        }
    }
}

impl ClientInfo {
    /// Such as `client 7 (alice) from 192.0.2.1:50000`.
    fn title(&self) -> String {
        let mut title = format!("client {}", self.id);
        match (&self.peer.name, self.peer.key) {
            (Some(name), _) => title += &format!(" ({})", Printable(name)),
            (None, Some(key)) => title += &format!(" ({key})"),
            (None, None) => {}
        }
        if let Some(address) = self.peer.address {
            title += &format!(" from {address}");
        }
        title
    }
}
