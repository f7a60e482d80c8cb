//! Turns the hub's frames into answers, messages and news, and opens what is sealed.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::Instant;

use super::calls::{Answer, Outcome};
use super::inbox::GONE;
use super::message::Asked;
use super::queue::Queue;
use super::shared::Shared;
use super::{Error, ErrorKind, Event, Message, Presence};
use crate::cbor::Bounds;
use crate::identity::seal::{Label, OpenError, Opened};
use crate::printable::Printable;
use crate::protocol::message::{
    ErrorResponse, Failures, IdentifyResponse, ListResponse, RelayIndication, RelayResponse,
};

use crate::protocol::post::{
    Arrival, CardResponse, FailureIndication, Flags, MessageIndication, SendResponse, weight,
};
use crate::protocol::presence::PresenceIndication;
use crate::protocol::session::{Acknowledgement, Done, PingIndication, PublishRequest};
use crate::protocol::{Contact, Envelope, Fault, FaultKind, Framer, KeyId, Status, borrowed, frame_bounds};

/// Room for the largest payload that a hub can be set to carry, even in base64.
const FRAME_BOUNDS: Bounds = frame_bounds(96 << 20, 32);

pub(super) struct Sorter {
    shared: Arc<Shared>,
    framer: Framer,
    outcomes: Vec<(u32, Outcome)>,
    /// Whether any frame has come.
    pub(super) begun: bool,
    /// The weight of what this batch has queued.
    arrived: u64,
    /// Messages come in runs, so what the last one needed is kept for the next.
    last_inbox: Option<(String, Arc<Queue<Message>>)>,
    last_key: (String, Option<KeyId>),
    last_group: Option<Arc<str>>,
}

impl Sorter {
    pub(super) fn new(shared: Arc<Shared>) -> Self {
        let framer = Framer::new(shared.calls.encoding);
        Self {
            shared,
            framer,
            outcomes: Vec::new(),
            begun: false,
            arrived: 0,
            last_inbox: None,
            last_key: Default::default(),
            last_group: None,
        }
    }

    /// Hands over every whole frame, and gives how many bytes those took.
    pub(super) fn sort(&mut self, input: &[u8]) -> Result<usize, Error> {
        // A TLS alert record. As CBOR it is a number, and so never a frame.
        if !self.begun && input.first() == Some(&0x15) {
            return Err(Error::new(
                ErrorKind::Protocol,
                "it expects TLS, which is turned off here (--no-tls)",
            ));
        }
        if !self.begun && input.starts_with(b"HTTP/") {
            return Err(Error::new(
                ErrorKind::Protocol,
                "it speaks HTTP; check the port, or for a WebSocket listener give a wss:// or ws:// URL",
            ));
        }
        let mut rest = input;
        let sorted = self.sort_frames(&mut rest);
        self.last_inbox = None;
        self.shared.credit.arrived(std::mem::take(&mut self.arrived));
        self.shared.calls.answer(&mut self.outcomes);
        sorted.map(|()| input.len() - rest.len())
    }

    fn sort_frames(&mut self, input: &mut &[u8]) -> Result<(), Error> {
        loop {
            if self.framer.may_borrow() && self.borrowed(input) {
                continue;
            }
            let Some(len) = self.framer.scan(input, FRAME_BOUNDS)? else { return Ok(()) };
            let (frame, rest) = input.split_at(len);
            *input = rest;
            if !(self.framer.may_borrow() && self.borrowed(&mut { frame }))
                && let Some(envelope) = Envelope::open(self.framer.encoding(), frame)?
            {
                self.decoded(&envelope)?;
            }
        }
    }

    #[inline]
    fn borrowed(&mut self, input: &mut &[u8]) -> bool {
        if let Some((from, payload)) = borrowed::read_indication(input) {
            self.arrival(&Arrival::relayed(from, payload));
        } else if let Some(arrival) = borrowed::read_arrival(input) {
            self.arrival(&arrival);
        } else if let Some(id) = borrowed::read_success(input) {
            self.outcomes.push((id, Ok(Answer::Relayed(Failures::new()))));
        } else if let Some((id, reached)) = borrowed::read_sent(input) {
            self.outcomes.push((id, Ok(Answer::Sent(reached, Failures::new()))));
        } else {
            return false;
        }
        true
    }

    /// Commands that this version does not know are passed over.
    fn decoded(&mut self, envelope: &Envelope<'_>) -> Result<(), Error> {
        if let Some(RelayIndication { from, payload }) = envelope.command()? {
            self.arrival(&Arrival::relayed(from, &payload));
        }
        if let Some(message) = envelope.command::<MessageIndication>()? {
            let arrival = message.borrow();
            // These are kept with the message, and take none of the hub's credit.
            if arrival.return_to.len().max(arrival.group.len()) > borrowed::LONGEST_NAME {
                return Err(Error::new(ErrorKind::Protocol, "the hub sent a name that is too long"));
            }
            self.arrival(&arrival);
        }
        if let Some(FailureIndication { id, status }) = envelope.command()? {
            self.shared.calls.answer(&mut self.outcomes);
            self.shared.calls.reply(id, Err(Error::refused(status, "the recipient left without answering")));
        }
        if let Some(news) = envelope.command()? {
            self.presence(news);
        }
        if let Some(PingIndication {}) = envelope.command()? {
            self.shared.calls.tell(|frame| frame.write(&Acknowledgement { weight: 0 }));
        }
        if let Some(outcome) = outcome(envelope)? {
            self.begun = true;
            self.outcomes.push((envelope.id, outcome));
        }
        Ok(())
    }

    #[inline]
    fn arrival(&mut self, arrival: &Arrival<'_>) {
        if arrival.flags.has(Flags::RESPONSE) {
            self.shared.calls.answer(&mut self.outcomes);
            return self.shared.calls.reply(arrival.id, Ok((arrival.flags, arrival.payload.0)));
        }
        let weight = weight(arrival.payload.0.len());
        self.arrived += weight;
        let (asked, why) = match self.open(arrival) {
            Ok(message) => match self.deliver(arrival.endpoint, message, weight) {
                Ok(()) => return,
                Err(asked) => (asked, GONE.to_owned()),
            },
            Err(why) => {
                self.shared.report(Event::Rejected {
                    from: arrival.from,
                    error: Error::new(ErrorKind::Seal, &*why),
                });
                (self.asked(arrival, None), format!("the message was rejected: {why}"))
            }
        };
        asked.iter().for_each(|asked| asked.decline(&self.shared, &why));
        self.shared.credit.taken(weight, &self.shared.calls);
    }

    #[inline]
    fn open(&mut self, arrival: &Arrival<'_>) -> Result<Message, String> {
        if differ(&self.last_key.0, arrival.key) {
            self.last_key = (arrival.key.to_owned(), arrival.key.parse().ok());
        }
        let mut sender = Contact { id: arrival.from, key: self.last_key.1 };
        if !arrival.flags.has(Flags::CLEAR) {
            let Opened { sender: sealer, payload, replies } =
                self.unseal(arrival).map_err(|error| error.to_string())?;
            sender.key = sender.key.filter(|claimed| *claimed == sealer);
            return Ok(Message {
                sender,
                group: None,
                payload,
                sealed_by: Some(sealer),
                asked: self.asked(arrival, Some(replies)),
            });
        }
        if self.shared.sealed_only {
            return Err("it is in the clear, and only sealed messages are taken here".to_owned());
        }
        if differ(self.last_group.as_deref().unwrap_or_default(), arrival.group) {
            self.last_group = (!arrival.group.is_empty()).then(|| arrival.group.into());
        }
        let (group, payload) = (self.last_group.clone(), arrival.payload.0.to_vec());
        Ok(Message { sender, group, payload, sealed_by: None, asked: self.asked(arrival, None) })
    }

    fn unseal(&self, arrival: &Arrival<'_>) -> Result<Opened, OpenError> {
        let mut opener = self.shared.opener.as_ref().ok_or(OpenError::NotOurs)?.lock();
        let before = opener.card().id;
        let opened = opener.open(
            Label { id: arrival.id, flags: arrival.flags, endpoint: arrival.endpoint },
            arrival.payload.0,
        );
        if opener.card().id != before {
            self.shared
                .calls
                .tell(|frame| frame.write(&PublishRequest { card: opener.card().bytes.clone() }));
        }
        opened
    }

    #[inline]
    fn asked(
        &self,
        arrival: &Arrival<'_>,
        replies: Option<crate::identity::seal::ReplyKey>,
    ) -> Option<Box<Asked>> {
        (arrival.ttl > 0).then(|| {
            let until = Instant::now() + Duration::from_millis(arrival.ttl.into());
            let confirmation = arrival.flags.has(Flags::CONFIRM);
            Box::new(Asked {
                shared: Arc::downgrade(&self.shared),
                asker: arrival.from,
                return_to: arrival.return_to.to_owned(),
                id: arrival.id,
                until,
                confirmation,
                replies,
            })
        })
    }

    /// If the endpoint has closed, gives what is needed to tell the sender.
    #[inline]
    fn deliver(&mut self, endpoint: &str, message: Message, weight: u64) -> Result<(), Option<Box<Asked>>> {
        if self.last_inbox.as_ref().is_none_or(|(last, _)| differ(last, endpoint)) {
            let subscriptions = self.shared.subscriptions.lock();
            self.last_inbox =
                subscriptions.inboxes.get(endpoint).map(|open| (endpoint.to_owned(), open.queue.clone()));
        }
        let Some((_, queue)) = &self.last_inbox else { return Err(message.asked) };
        queue.push(message, weight).map_err(|message| {
            self.last_inbox = None;
            message.asked
        })
    }

    fn presence(&mut self, indication: PresenceIndication) {
        let weight = indication.weight();
        self.arrived += weight;
        let PresenceIndication { group, everyone, joined, left, end } = indication;
        let mut subscriptions = self.shared.subscriptions.lock();
        let queue = subscriptions.watches.get(&group).cloned();
        let news = match end.as_deref() {
            None => {
                everyone.map(Presence::Snapshot).or(joined.map(Presence::Joined)).or(left.map(Presence::Left))
            }
            Some(PresenceIndication::LAGGED) => Some(Presence::Lagged),
            Some(PresenceIndication::EXPELLED) => {
                subscriptions
                    .groups
                    .take(&group)
                    .into_iter()
                    .for_each(|group| self.shared.report(Event::Expelled { group }));
                None
            }
            Some(_) => {
                queue.iter().for_each(|queue| {
                    queue.end(&Error::refused(Status::DENIED, "you may no longer watch that group"))
                });
                None
            }
        };
        if queue.zip(news).is_none_or(|(queue, news)| queue.push(news, weight).is_err()) {
            self.shared.credit.taken(weight, &self.shared.calls);
        }
    }
}

/// `!=`, but with no `memcmp` of two empty names, which most are. Their pointers dangle, and where
/// glibc compares with a masked AVX-512 load, that costs as much as the rest of the delivery.
#[inline]
fn differ(one: &str, other: &str) -> bool {
    one.len() != other.len() || (!one.is_empty() && one != other)
}

/// The answer in a frame, if it holds one. An error ends the connection.
fn outcome(envelope: &Envelope<'_>) -> Result<Option<Outcome>, Error> {
    Ok(Some(if let Some(Done {}) = envelope.command()? {
        Ok(Answer::Done)
    } else if let Some(hello) = envelope.command()? {
        Ok(Answer::Hello(Box::new(hello)))
    } else if let Some(IdentifyResponse { id }) = envelope.command()? {
        Ok(Answer::Identity(id))
    } else if let Some(ListResponse { others }) = envelope.command()? {
        Ok(Answer::Others(others))
    } else if let Some(members) = envelope.command()? {
        Ok(Answer::Members(members))
    } else if let Some(CardResponse { card }) = envelope.command()? {
        Ok(Answer::Card(card))
    } else if let Some(RelayResponse { status, failures }) = envelope.command()? {
        if status == Status::SUCCESS {
            Ok(Answer::Relayed(failures))
        } else {
            Err(Error::refused(status, "the hub refused the relay"))
        }
    } else if let Some(SendResponse { status, reached, failures, text }) = envelope.command()? {
        // The hub gave up waiting on another, which may have had the message.
        let refused = || {
            Error::refused(status, Printable(text))
                .in_doubt([Status::TIMEOUT, Status::CONNECTION_ERROR].contains(&status))
        };
        if status == Status::SUCCESS { Ok(Answer::Sent(reached, failures)) } else { Err(refused()) }
    } else if let Some(ErrorResponse { status, code, text, closing, .. }) = envelope.command()? {
        if closing {
            let for_good =
                [FaultKind::Denied, FaultKind::Kicked].iter().any(|kind| kind.on_the_wire().0 == code);
            let kind = if for_good { ErrorKind::Denied } else { ErrorKind::Disconnected };
            return Err(Error::new(kind, format!("the hub closed the connection: {}", Printable(text))));
        }
        Err(Error::refused(status, Printable(text)))
    } else {
        return Ok(None);
    }))
}

impl From<Fault> for Error {
    fn from(fault: Fault) -> Self {
        Self::new(ErrorKind::Protocol, format!("the other end does not speak the bhub protocol: {fault}"))
    }
}
