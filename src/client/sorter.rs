//! Turns the hub's frames into answers, messages and news, and opens what is sealed.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::Instant;

use super::calls::{Answer, Outcome};
use super::inbox::{GONE, Unread, Weight};
use super::message::Asked;
use super::queue::Queue;
use super::shared::Shared;
use super::{Error, ErrorKind, Event, Message, Presence};
use crate::identity::seal::{Label, OpenError, Opened, ReplyKey};
use crate::printable::Printable;
use crate::protocol::message::{
    ErrorResponse, Failures, IdentifyResponse, ListResponse, RelayIndication, RelayResponse,
};

use crate::protocol::presence::{PresenceIndication, UnwatchRequest};
use crate::protocol::send::{
    CardResponse, FailureIndication, Flags, LARGEST_CARD, LONGEST_WAIT, MessageIndication, MessageRef,
    SendResponse, weight,
};
use crate::protocol::session::{Acknowledgement, Done, PingIndication, PublishRequest};
use crate::protocol::{
    Contact, Envelope, Fault, FaultKind, Framer, KeyId, MAX_RELAY_BYTES, MAX_RELAY_RECIPIENTS, Status,
    borrowed, bounds,
};

/// The hub's reasons are cut to this length.
const LONGEST_REASON: usize = 1 << 10;

pub(super) struct Sorter {
    shared: Arc<Shared>,
    framer: Framer,
    outcomes: Vec<(u32, Outcome)>,
    /// Whether any frame has come.
    pub(super) begun: bool,
    /// The weight of what this batch has put in open inboxes, and in the one that is not yet open.
    arrived: u64,
    arrived_early: u64,
    /// Messages come in runs, so what the last one needed is kept for the next.
    last_inbox: Option<(String, Arc<Queue<Unread>>)>,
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
            arrived_early: 0,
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
        self.shared
            .credit
            .arrived(std::mem::take(&mut self.arrived), std::mem::take(&mut self.arrived_early));
        self.shared.calls.answer(&mut self.outcomes);
        sorted.map(|()| input.len() - rest.len())
    }

    fn sort_frames(&mut self, input: &mut &[u8]) -> Result<(), Error> {
        loop {
            if self.framer.may_borrow() && self.borrowed(input) {
                continue;
            }
            let bounds = if self.begun {
                bounds::for_frame(self.framer.encoding(), input)
            } else {
                bounds::BEFORE_HELLO
            };
            let Some(len) = self.framer.scan(input, bounds)? else { return Ok(()) };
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
            self.arrival(&MessageRef::relayed(from, payload));
        } else if let Some(arrival) = borrowed::read_message(input) {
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
            check_length("relay", payload.len(), MAX_RELAY_BYTES)?;
            self.arrival(&MessageRef::relayed(from, &payload));
        }
        if let Some(message) = envelope.command::<MessageIndication>()? {
            let arrival = message.borrow();
            // These are kept with the message, and take none of the hub's credit.
            for name in [arrival.key, arrival.return_to, arrival.group, arrival.endpoint] {
                check_length("name", name.len(), borrowed::LONGEST_NAME)?;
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
            self.shared.calls.tell(|frame| frame.write(&Acknowledgement::default()));
        }
        if let Some(outcome) = outcome(envelope)? {
            self.begun = true;
            self.outcomes.push((envelope.id, outcome));
        }
        Ok(())
    }

    #[inline]
    fn arrival(&mut self, arrival: &MessageRef<'_>) {
        if arrival.flags.has(Flags::RESPONSE) {
            self.shared.calls.answer(&mut self.outcomes);
            return self.shared.calls.reply(arrival.id, Ok((arrival.flags, arrival.payload.0)));
        }
        let weight = weight(arrival.payload.0.len());
        let (asked, why) = match self.open(arrival) {
            Ok((message, sequence)) => match self.deliver(arrival.endpoint, message, weight, sequence) {
                Ok(()) => return,
                Err(asked) => (asked, GONE.to_owned()),
            },
            Err(why) => {
                self.shared.report(Event::Rejected {
                    from: arrival.from,
                    error: Error::new(ErrorKind::Seal, &*why),
                });
                (self.asked(arrival, arrival.ttl, None), format!("the message was rejected: {why}"))
            }
        };
        asked.iter().for_each(|asked| asked.decline(&self.shared, &why));
        self.discard(arrival.endpoint, weight);
    }

    /// Gives back the credit of a message that is not kept.
    fn discard(&mut self, endpoint: &str, weight: u64) {
        let Shared { credit, calls, subscriptions, .. } = &*self.shared;
        let Some(queue) = subscriptions.lock().inboxes.get(endpoint).cloned() else {
            return credit.give_back(weight, calls);
        };
        self.arrived += weight;
        queue.with(|unread| {
            unread.window.arrived(weight);
            credit.taken((endpoint, &mut unread.window), weight, calls);
        });
    }

    /// The message, and the sequence in which its seal puts it.
    #[inline]
    fn open(&mut self, arrival: &MessageRef<'_>) -> Result<(Message, Option<u64>), String> {
        if differ(&self.last_key.0, arrival.key) {
            self.last_key = (arrival.key.to_owned(), arrival.key.parse().ok());
        }
        let mut sender = Contact { id: arrival.from, key: self.last_key.1 };
        if !arrival.flags.has(Flags::CLEAR) {
            let Opened { sender: sealer, payload, replies, stamp, sequence } =
                self.unseal(arrival).map_err(|error| error.to_string())?;
            sender.key =
                sender.key.filter(|claimed| *claimed == sealer && stamp.is_none_or(|stamp| stamp.proved));
            // The seal does not cover `ttl`, so only the stamp's counts.
            let ttl = match stamp.map_or(0, |stamp| stamp.ttl) {
                0 if arrival.flags.has(Flags::REQUEST | Flags::CONFIRM) => LONGEST_WAIT,
                ttl => ttl,
            };
            let (asked, is_proved) =
                (self.asked(arrival, ttl, Some(replies)), stamp.is_some_and(|stamp| stamp.proved));
            return Ok((
                Message { sender, group: None, payload, sealed_by: Some(sealer), is_proved, asked },
                Some(sequence),
            ));
        }
        if self.shared.sealed_only {
            return Err("it is in the clear, and only sealed messages are taken here".to_owned());
        }
        if differ(self.last_group.as_deref().unwrap_or_default(), arrival.group) {
            self.last_group = (!arrival.group.is_empty()).then(|| arrival.group.into());
        }
        let (group, payload) = (self.last_group.clone(), arrival.payload.0.to_vec());
        let asked = self.asked(arrival, arrival.ttl, None);
        Ok((Message { sender, group, payload, sealed_by: None, is_proved: false, asked }, None))
    }

    fn unseal(&self, arrival: &MessageRef<'_>) -> Result<Opened, OpenError> {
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
    fn asked(&self, arrival: &MessageRef<'_>, ttl: u32, replies: Option<ReplyKey>) -> Option<Box<Asked>> {
        (ttl > 0).then(|| {
            let until = Instant::now() + Duration::from_millis(ttl.min(LONGEST_WAIT).into());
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
    fn deliver(
        &mut self,
        endpoint: &str,
        message: Message,
        weight: u64,
        sequence: Option<u64>,
    ) -> Result<(), Option<Box<Asked>>> {
        if self.last_inbox.as_ref().is_none_or(|(last, _)| differ(last, endpoint)) {
            let subscriptions = self.shared.subscriptions.lock();
            self.last_inbox =
                subscriptions.inboxes.get(endpoint).map(|queue| (endpoint.to_owned(), queue.clone()));
        }
        let Some((_, queue)) = &self.last_inbox else { return Err(message.asked) };
        match queue.push(message, |unread, message| unread.push(message, weight, sequence)) {
            Ok(Weight::Held(weight)) => self.arrived += weight,
            Ok(Weight::Early(weight)) => {
                self.arrived_early += weight;
                self.shared.credit.give_back(weight, &self.shared.calls);
            }
            Err(message) => {
                self.last_inbox = None;
                return Err(message.asked);
            }
        }
        Ok(())
    }

    fn presence(&mut self, indication: PresenceIndication) {
        self.shared.credit.give_back(indication.weight(), &self.shared.calls);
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
        if let Some((queue, news)) = queue.zip(news)
            && queue.push(news, |unread, news| unread.push(news, self.shared.credit.limit)) == Ok(true)
        {
            self.shared.calls.tell(|frame| frame.write(&UnwatchRequest { group }));
        }
    }
}

fn check_length(what: &str, len: usize, most: usize) -> Result<(), Error> {
    let too_long = || Error::new(ErrorKind::Protocol, format!("the hub sent a {what} that is too long"));
    (len <= most).then_some(()).ok_or_else(too_long)
}

/// The hub's own words, as they may be shown.
fn reason(text: &str) -> Printable<&str> {
    Printable(&text[..text.floor_char_boundary(LONGEST_REASON)])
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
        check_length("card", card.len(), LARGEST_CARD)?;
        Ok(Answer::Card(card))
    } else if let Some(RelayResponse { status, failures }) = envelope.command()? {
        check_length("receipt", failures.len(), MAX_RELAY_RECIPIENTS)?;
        if status == Status::SUCCESS {
            Ok(Answer::Relayed(failures))
        } else {
            Err(Error::refused(status, "the hub refused the relay"))
        }
    } else if let Some(SendResponse { status, reached, failures, text }) = envelope.command()? {
        // The hub gave up waiting on another, which may have had the message.
        let refused = || {
            Error::refused(status, reason(&text))
                .in_doubt([Status::TIMEOUT, Status::CONNECTION_ERROR].contains(&status))
        };
        if status == Status::SUCCESS { Ok(Answer::Sent(reached, failures)) } else { Err(refused()) }
    } else if let Some(ErrorResponse { status, code, text, closing, .. }) = envelope.command()? {
        if closing {
            let for_good =
                [FaultKind::Denied, FaultKind::Kicked].iter().any(|kind| kind.on_the_wire().0 == code);
            let kind = if for_good { ErrorKind::Denied } else { ErrorKind::Disconnected };
            return Err(Error::new(kind, format!("the hub closed the connection: {}", reason(&text))));
        }
        Err(Error::refused(status, reason(&text)))
    } else {
        return Ok(None);
    }))
}

impl From<Fault> for Error {
    fn from(fault: Fault) -> Self {
        Self::new(ErrorKind::Protocol, format!("the other end does not speak the bhub protocol: {fault}"))
    }
}
