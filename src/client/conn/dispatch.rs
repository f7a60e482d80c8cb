//! Dispatches the hub's frames to calls, inboxes and watches, and opens sealed messages.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;

use super::answer::{check_length, decode_answer};
use super::mail;
use crate::client::calls::{Answer, CallResult};
use crate::client::error::{Error, ErrorKind};
use crate::client::events::{Event, Presence};
use crate::client::state::{
    ClientState, ENDPOINT_CLOSED, InboxBuffer, MessageCredit, ReceiveQueue, Received, ReplyTo,
};
use crate::identity::seal::{Label, OpenError, Opened, ReplyKey};
use crate::protocol::core_commands::RelayIndication;
use crate::protocol::lists::Failures;
use crate::protocol::mail::{MailIndication, MailRef};
use crate::protocol::presence::{PresenceIndication, UnwatchRequest};
use crate::protocol::roles::LONGEST_ROLES;
use crate::protocol::send::{FailureIndication, Flags, LONGEST_WAIT, MessageIndication, MessageRef, weight};
use crate::protocol::session::{Acknowledgement, PingIndication, PublishRequest, SenderIndication};
use crate::protocol::{
    Contact, Envelope, Framer, KeyId, MAX_RELAY_BYTES, Status, borrowed, bounds, same_name,
};

pub(crate) struct Dispatcher {
    state: Arc<ClientState>,
    framer: Framer,
    results: Vec<(u32, CallResult)>,
    /// Whether the hub has answered any request on this connection.
    pub(super) has_answered: bool,
    /// The hub has said that a frame of this client's is still arriving. The driver clears this.
    pub(super) is_hub_receiving: bool,
    /// The weight of what this batch has put in open inboxes, and in the one that is not yet open.
    arrived: u64,
    arrived_early: u64,
    /// Consecutive messages often have the same inbox, sender's key and group, so the last of each is
    /// cached.
    last_inbox: Option<(String, Arc<ReceiveQueue<InboxBuffer>>)>,
    last_key: (String, Option<KeyId>),
    last_group: Option<Arc<str>>,
    /// The last sender that the hub has told of.
    last_sender: Option<Arc<SenderIndication>>,
    last_mail_sender: Option<Arc<SenderIndication>>,
}

impl Dispatcher {
    pub(crate) fn new(state: Arc<ClientState>) -> Self {
        let framer = Framer::new(state.calls.encoding);
        Self {
            state,
            framer,
            results: Vec::new(),
            has_answered: false,
            is_hub_receiving: false,
            arrived: 0,
            arrived_early: 0,
            last_inbox: None,
            last_key: Default::default(),
            last_group: None,
            last_sender: None,
            last_mail_sender: None,
        }
    }

    /// Dispatches every whole frame, and gives how many bytes those took.
    pub(crate) fn dispatch(&mut self, input: &[u8]) -> Result<usize, Error> {
        // The start of a TLS alert. As CBOR it is a number, so no valid frame starts this way.
        if !self.has_answered && input.first() == Some(&0x15) {
            return Err(Error::new(
                ErrorKind::Protocol,
                "it expects TLS, which is turned off here (Builder::no_tls)",
            ));
        }
        if !self.has_answered && input.starts_with(b"HTTP/") {
            return Err(Error::new(
                ErrorKind::Protocol,
                "it speaks HTTP; check the port, or for a WebSocket listener give a wss:// or ws:// URL",
            ));
        }
        let mut rest = input;
        let dispatched = self.dispatch_frames(&mut rest);
        self.last_inbox = None;
        self.state.credit.arrived(std::mem::take(&mut self.arrived), std::mem::take(&mut self.arrived_early));
        self.state.calls.answer(&mut self.results);
        dispatched.map(|()| input.len() - rest.len())
    }

    fn dispatch_frames(&mut self, input: &mut &[u8]) -> Result<(), Error> {
        loop {
            if self.framer.may_borrow() && self.try_fast_path(input) {
                continue;
            }
            let bounds = if self.has_answered {
                bounds::for_frame(self.framer.encoding(), input)
            } else {
                bounds::BEFORE_HELLO
            };
            let Some(len) = self.framer.scan(input, bounds)? else { return Ok(()) };
            let (frame, rest) = input.split_at(len);
            *input = rest;
            if !(self.framer.may_borrow() && self.try_fast_path(&mut { frame }))
                && let Some(envelope) = Envelope::open(self.framer.encoding(), frame)?
            {
                self.dispatch_decoded(&envelope)?;
            }
        }
    }

    #[inline]
    fn try_fast_path(&mut self, input: &mut &[u8]) -> bool {
        if let Some((from, payload)) = borrowed::read_indication(input) {
            self.receive(&MessageRef::relayed(from, payload));
        } else if let Some(incoming) = borrowed::read_message(input) {
            self.receive(&incoming);
        } else if let Some(id) = borrowed::read_success(input) {
            self.results.push((id, Ok(Answer::Relayed(Failures::new()))));
        } else if let Some((id, reached)) = borrowed::read_sent(input) {
            self.results.push((id, Ok(Answer::Sent(reached, Failures::new()))));
        } else if let Some(mail) = borrowed::read_mail(input) {
            self.receive_mail(&mail);
        } else {
            return false;
        }
        true
    }

    /// Dispatches a frame that was decoded with serde. Commands that this release does not know are
    /// ignored.
    fn dispatch_decoded(&mut self, envelope: &Envelope<'_>) -> Result<(), Error> {
        if let Some(RelayIndication { from, payload }) = envelope.command()? {
            check_length("relay", payload.len(), MAX_RELAY_BYTES)?;
            self.receive(&MessageRef::relayed(from, &payload));
        }
        if let Some(message) = envelope.command::<MessageIndication>()? {
            let incoming = message.borrow();
            // These are stored with the message and use no credit, so their length must be bounded here.
            for name in [incoming.key, incoming.return_to, incoming.group, incoming.endpoint] {
                check_length("name", name.len(), borrowed::LONGEST_NAME)?;
            }
            self.receive(&incoming);
        }
        if let Some(mail) = envelope.command::<MailIndication>()? {
            check_length("list of roles", mail.roles.len(), LONGEST_ROLES)?;
            for name in [&mail.key, &mail.endpoint, &mail.group, &mail.name] {
                check_length("name", name.len(), borrowed::LONGEST_NAME)?;
            }
            self.receive_mail(&mail.borrow());
        }
        if let Some(sender) = envelope.command::<SenderIndication>()? {
            check_length("name", sender.name.len(), borrowed::LONGEST_NAME)?;
            check_length("list of roles", sender.roles.len(), LONGEST_ROLES)?;
            self.last_sender = Some(Arc::new(sender));
        }
        if let Some(indication) = envelope.command()? {
            mail::follow(&self.state, &indication);
        }
        if let Some(FailureIndication { id, status }) = envelope.command()? {
            self.state.calls.answer(&mut self.results);
            self.state.calls.reply(id, Err(Error::refused(status, "the recipient left without answering")));
        }
        if let Some(event) = envelope.command()? {
            self.presence(event);
        }
        if let Some(PingIndication { receiving }) = envelope.command()? {
            self.is_hub_receiving |= receiving;
            self.state.calls.send_internal(|frame| frame.write(&Acknowledgement::default()));
        }
        if let Some(result) = decode_answer(envelope)? {
            self.has_answered = true;
            self.results.push((envelope.id, result));
        }
        Ok(())
    }

    #[inline]
    fn receive(&mut self, incoming: &MessageRef<'_>) {
        if incoming.flags.has(Flags::RESPONSE) {
            self.state.calls.answer(&mut self.results);
            return self.state.calls.reply(incoming.id, Ok((incoming.flags, incoming.payload.0)));
        }
        let weight = weight(incoming.payload.0.len());
        let (reply_to, why) = match self.open(incoming) {
            Ok((message, sequence)) => match self.deliver(incoming.endpoint, message, weight, sequence) {
                Ok(()) => return,
                Err(reply_to) => (reply_to, ENDPOINT_CLOSED.to_owned()),
            },
            Err(why) => {
                self.state
                    .emit(Event::Rejected { from: incoming.from, error: Error::new(ErrorKind::Seal, &*why) });
                (self.reply_to(incoming, incoming.ttl, None), format!("the message was rejected: {why}"))
            }
        };
        reply_to.iter().for_each(|reply_to| reply_to.decline(&self.state.calls, &why));
        self.discard(incoming.endpoint, weight);
    }

    /// Mail that finds no inbox stays at the hub.
    fn receive_mail(&mut self, incoming: &MailRef<'_>) {
        let weight = weight(incoming.payload.0.len());
        if let Some(mailbox) =
            self.inbox(incoming.endpoint).and_then(|queue| queue.with(|unread| unread.mailbox.clone()))
        {
            let key = self.sender_key(incoming.key);
            let details = mail::details(incoming, &mut self.last_mail_sender);
            match mail::open(&self.state, mailbox.clone(), incoming, key, details) {
                Ok(message) => {
                    if self.deliver(incoming.endpoint, message, weight, None).is_ok() {
                        return;
                    }
                }
                Err(why) => {
                    mailbox.reject(incoming.sequence);
                    self.state.emit(Event::Rejected {
                        from: mail::NO_CONNECTION,
                        error: Error::new(ErrorKind::Seal, why),
                    });
                }
            }
        }
        self.discard(incoming.endpoint, weight);
    }

    #[inline]
    fn sender_key(&mut self, text: &str) -> Option<KeyId> {
        if !same_name(&self.last_key.0, text) {
            self.last_key = (text.to_owned(), text.parse().ok());
        }
        self.last_key.1
    }

    #[inline]
    fn inbox(&mut self, endpoint: &str) -> Option<&ReceiveQueue<InboxBuffer>> {
        if self.last_inbox.as_ref().is_none_or(|(last, _)| !same_name(last, endpoint)) {
            let registrations = self.state.registrations.lock();
            self.last_inbox =
                registrations.inboxes.get(endpoint).map(|queue| (endpoint.to_owned(), queue.clone()));
        }
        self.last_inbox.as_ref().map(|(_, queue)| &**queue)
    }

    /// Gives back the credit of a message that goes in no inbox.
    fn discard(&mut self, endpoint: &str, weight: u64) {
        let ClientState { credit, calls, registrations, .. } = &*self.state;
        let Some(queue) = registrations.lock().inboxes.get(endpoint).cloned() else {
            return credit.give_back(weight, calls);
        };
        self.arrived += weight;
        queue.with(|unread| {
            unread.window.arrived(weight);
            credit.taken((endpoint, &mut unread.window), weight, calls);
        });
    }

    /// Opens the message if it is sealed. Gives it with the id of its sealed sequence, or else why it is
    /// rejected.
    #[inline]
    fn open(&mut self, incoming: &MessageRef<'_>) -> Result<(Received, Option<u64>), String> {
        let mut sender = Contact { id: incoming.from, key: self.sender_key(incoming.key) };
        let details = self.last_sender.as_ref().filter(|last| last.from == incoming.from).cloned();
        if !incoming.flags.has(Flags::CLEAR) {
            let Opened { sender: sealer, payload, replies, stamp, sequence } =
                self.unseal(incoming).map_err(|error| error.to_string())?;
            sender.key =
                sender.key.filter(|claimed| *claimed == sealer && stamp.is_none_or(|stamp| stamp.proved));
            // The hub could have changed the frame's `ttl`, so the sealed one in the stamp is used.
            let ttl = match stamp.map_or(0, |stamp| stamp.ttl) {
                0 if incoming.flags.has(Flags::REQUEST | Flags::CONFIRM) => LONGEST_WAIT,
                ttl => ttl,
            };
            let (reply_to, is_proved) =
                (self.reply_to(incoming, ttl, Some(replies)), stamp.is_some_and(|stamp| stamp.proved));
            return Ok((
                Received {
                    sender,
                    details,
                    group: None,
                    payload,
                    sealed_by: Some(sealer),
                    is_proved,
                    reply_to,
                    kept: None,
                },
                Some(sequence),
            ));
        }
        if self.state.sealed_only {
            return Err("it is in the clear, and only sealed messages are taken here".to_owned());
        }
        if !same_name(self.last_group.as_deref().unwrap_or_default(), incoming.group) {
            self.last_group = (!incoming.group.is_empty()).then(|| incoming.group.into());
        }
        let (group, payload) = (self.last_group.clone(), incoming.payload.0.to_vec());
        let reply_to = self.reply_to(incoming, incoming.ttl, None);
        Ok((
            Received {
                sender,
                details,
                group,
                payload,
                sealed_by: None,
                is_proved: false,
                reply_to,
                kept: None,
            },
            None,
        ))
    }

    fn unseal(&self, incoming: &MessageRef<'_>) -> Result<Opened, OpenError> {
        let mut opener = self.state.opener.as_ref().ok_or(OpenError::NotOurs)?.lock();
        let before = opener.card().id;
        let opened = opener.open(
            Label { id: incoming.id, flags: incoming.flags, endpoint: incoming.endpoint },
            incoming.payload.0,
        );
        if opener.card().id != before {
            self.state
                .calls
                .send_internal(|frame| frame.write(&PublishRequest { card: opener.card().bytes.clone() }));
        }
        opened
    }

    #[inline]
    fn reply_to(
        &self,
        incoming: &MessageRef<'_>,
        ttl: u32,
        replies: Option<ReplyKey>,
    ) -> Option<Box<ReplyTo>> {
        (ttl > 0).then(|| {
            let until = Instant::now() + Duration::from_millis(ttl.min(LONGEST_WAIT).into());
            let confirmation = incoming.flags.has(Flags::CONFIRM);
            Box::new(ReplyTo {
                requester: incoming.from,
                return_to: incoming.return_to.to_owned(),
                id: incoming.id,
                until,
                confirmation,
                replies,
                unanswered: Mutex::new(Some(self.state.unanswered.subscribe())),
            })
        })
    }

    /// Puts the message in its inbox. If the endpoint has closed, gives what is needed to tell the sender.
    #[inline]
    fn deliver(
        &mut self,
        endpoint: &str,
        message: Received,
        weight: u64,
        sequence: Option<u64>,
    ) -> Result<(), Option<Box<ReplyTo>>> {
        // This sets `last_inbox`, which can be borrowed beside the credit.
        self.inbox(endpoint);
        let Some((_, queue)) = &self.last_inbox else {
            return Err(message.reply_to);
        };
        match queue
            .push(message, |unread, message| unread.push(message, (weight, &self.state.credit), sequence))
        {
            Ok(MessageCredit::Held(weight)) => self.arrived += weight,
            Ok(MessageCredit::AlreadyReturned(weight)) => {
                self.arrived_early += weight;
                self.state.credit.give_back(weight, &self.state.calls);
            }
            Err(message) => {
                self.last_inbox = None;
                return Err(message.reply_to);
            }
        }

        Ok(())
    }

    fn presence(&mut self, indication: PresenceIndication) {
        self.state.credit.give_back(indication.weight(), &self.state.calls);
        let PresenceIndication { group, everyone, joined, left, end } = indication;
        let mut registrations = self.state.registrations.lock();
        let queue = registrations.watches.get(&group).cloned();
        let event = match end.as_deref() {
            None => {
                everyone.map(Presence::Snapshot).or(joined.map(Presence::Joined)).or(left.map(Presence::Left))
            }
            Some(PresenceIndication::LAGGED) => Some(Presence::Lagged),
            Some(PresenceIndication::EXPELLED) => {
                registrations
                    .groups
                    .take(&group)
                    .into_iter()
                    .for_each(|group| self.state.emit(Event::Expelled { group }));
                None
            }
            Some(_) => {
                queue.iter().for_each(|queue| {
                    queue.end(&Error::refused(Status::DENIED, "you may no longer watch that group"))
                });
                None
            }
        };
        if let Some((queue, event)) = queue.zip(event)
            && queue.push(event, |unread, event| unread.push(event, self.state.credit.limit)) == Ok(true)
        {
            self.state.calls.send_internal(|frame| frame.write(&UnwatchRequest { group }));
        }
    }
}
