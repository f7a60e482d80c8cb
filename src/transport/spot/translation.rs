//! Between Spot's packets and the hub's frames. No I/O happens here.

use std::collections::{HashMap, VecDeque};
use std::io;

use tokio::io::ReadBuf;

use super::queries::{self, Directory};
use crate::cbor::Major;
use crate::protocol::core_commands::ErrorResponse;
use crate::protocol::payload::Bytes;
use crate::protocol::presence::JoinRequest;
use crate::protocol::send::{Flags, MessageRef, SendRequestRef, SendResponse};
use crate::protocol::session::{Acknowledgement, HelloRequest, HelloResponse};
use crate::protocol::spot::{FromHub, Greeting, MAX_BODY, Message};
use crate::protocol::{Encoding, Envelope, Framer, KeyId, Status, borrowed, frame_bounds};
use crate::random::random;

/// Spot does not mark its requests, so any message may be answered for this many milliseconds.
const ANSWERABLE: u32 = 120_000;

pub(super) enum Output {
    Packet(FromHub),
    /// Why the hub is about to close.
    Farewell(String),
}

pub(super) struct Translator {
    greeting: Greeting,
    directory: Box<dyn Directory>,
    /// The client's `k.` address.
    address: String,
    /// The hub has said so. Spot has no way to be admitted later.
    is_admitted: bool,
    to_hub: VecDeque<u8>,
    from_hub: Vec<u8>,
    framer: Framer,
    /// The messages whose receipts are still to come, by request, without their bodies.
    unreceipted: HashMap<u32, Message>,
    last_request: u32,
    /// While a message is passed on in pieces, how much of its body has been.
    partial: Option<usize>,
}

impl Translator {
    pub(super) fn new(greeting: Greeting, directory: Box<dyn Directory>) -> Self {
        let framer = Framer::new(Encoding::Cbor);
        Self {
            greeting,
            directory,
            address: String::new(),
            is_admitted: false,
            to_hub: VecDeque::new(),
            from_hub: Vec::new(),
            framer,
            unreceipted: HashMap::new(),
            last_request: 0,
            partial: None,
        }
    }

    pub(super) fn introduce(&mut self, key: KeyId, groups: Vec<String>) {
        self.address = key.to_string();
        self.greeting.groups = groups.iter().map(|group| group.clone().into_bytes()).collect();
        self.send(|out| Encoding::Cbor.write(0, &HelloRequest::default(), out));
        groups
            .into_iter()
            .for_each(|group| self.send(|out| Encoding::Cbor.write(0, &JoinRequest { group }, out)));
    }

    /// Also has it count towards the client's rate.
    pub(super) fn show_life(&mut self) {
        if self.partial.is_none() {
            self.send(|out| Encoding::Cbor.write(0, &Acknowledgement::default(), out));
        }
    }

    /// The hub's own answer, if the message is a query to it. Nothing is answered before admission, nor is a response.
    pub(super) fn answer_query(&self, message: &Message) -> Option<Message> {
        if !self.is_admitted || message.flags & Message::RESPONSE != 0 {
            return None;
        }
        Some(self.response_to(message, queries::answer(message, &*self.directory)?))
    }

    fn response_to(&self, message: &Message, answer: Result<Vec<u8>, String>) -> Message {
        let endpoint = own_endpoint(message);
        Message {
            id: message.id,
            flags: Message::RESPONSE | Message::CLEAR | if answer.is_err() { Message::ERROR } else { 0 },
            recipient: at(self.address.clone(), &endpoint[..endpoint.floor_char_boundary(128)]),
            sender: message.recipient.clone(),
            body: answer.unwrap_or_else(String::into_bytes),
        }
    }

    pub(super) fn send_message(&mut self, message: Message) {
        let flags = Flags(message.flags as u8 & (Flags::RESPONSE | Flags::ERROR | Flags::CLEAR).0);
        let send = SendRequestRef {
            to: &message.recipient,
            id: Bytes(message.id),
            flags: flags | Flags::ANY.when(message.recipient.trim().starts_with("g.")),
            ttl: if flags.has(Flags::RESPONSE) { 0 } else { ANSWERABLE },
            return_to: own_endpoint(&message),
            payload: Bytes(&message.body),
            ..SendRequestRef::default()
        };
        let id = self.last_request.wrapping_add(1);
        self.last_request = id;
        self.send(|out| borrowed::write_send(Encoding::Cbor, id, &send, out));
        self.unreceipted.insert(id, Message { body: Vec::new(), ..message });
    }

    /// Starts a message whose body goes on in [`Self::continue_message`]. The hub then holds it as it
    /// does any other unfinished frame, within its bound for those.
    pub(super) fn start_message(&mut self, mut message: Message) {
        let body = std::mem::take(&mut message.body);
        self.send_message(message);
        // The empty byte string that ends the frame becomes one of indefinite length.
        self.to_hub.pop_back();
        self.to_hub.push_back(0x5f);
        self.partial = Some(0);
        self.continue_message(&body, false);
    }

    /// How long the body is so far, if a message has been started and not ended.
    pub(super) fn partial_len(&self) -> Option<usize> {
        self.partial
    }

    pub(super) fn continue_message(&mut self, piece: &[u8], last: bool) {
        let Some(len) = self.partial.take() else { return };
        self.send(|out| {
            if !piece.is_empty() {
                Major::Bytes.write(piece.len() as u64, out);
                out.extend_from_slice(piece);
            }
            if last {
                out.push(0xff);
            }
        });
        self.partial = (!last).then_some(len + piece.len());
    }

    fn send(&mut self, write: impl FnOnce(&mut Vec<u8>)) {
        let mut frames = Vec::from(std::mem::take(&mut self.to_hub));
        write(&mut frames);
        self.to_hub = frames.into();
    }

    /// Whether there was anything for the hub.
    pub(super) fn read_frames(&mut self, out: &mut ReadBuf<'_>) -> bool {
        let taken = self.to_hub.len().min(out.remaining());
        out.put_slice(&self.to_hub.make_contiguous()[..taken]);
        self.to_hub.drain(..taken);
        if self.to_hub.is_empty() {
            self.to_hub = VecDeque::new();
        }
        taken > 0
    }

    pub(super) fn write_frames(
        &mut self,
        bytes: &[u8],
        mut emit: impl FnMut(Output) -> io::Result<()>,
    ) -> io::Result<()> {
        let input = [&self.from_hub, bytes].concat();
        let mut rest = &input[..];
        while let Some(len) = self.framer.scan(rest, frame_bounds(MAX_BODY, 32)).map_err(io::Error::other)? {
            let (frame, after) = rest.split_at(len);
            rest = after;
            self.translate(frame).map_err(io::Error::other)?.map_or(Ok(()), &mut emit)?;
        }
        self.from_hub = rest.to_vec();
        Ok(())
    }

    fn translate(&mut self, mut frame: &[u8]) -> Result<Option<Output>, crate::protocol::Fault> {
        let message = if let Some(incoming) = borrowed::read_message(&mut frame) {
            Some(self.to_spot_message(&incoming))
        } else if let Some((from, payload)) = borrowed::read_indication(&mut frame) {
            Some(self.to_spot_message(&MessageRef::relayed(from, payload)))
        } else if let Some((id, _)) = borrowed::read_sent(&mut frame) {
            self.receipt(id, Status::SUCCESS)
        } else if let Some(envelope) = Envelope::open(Encoding::Cbor, frame)? {
            if let Some(HelloResponse { admitted: true, .. }) = envelope.command()? {
                self.is_admitted = true;
                let ready = Greeting {
                    ready: true,
                    groups: std::mem::take(&mut self.greeting.groups),
                    ..self.greeting.clone()
                };
                return Ok(Some(Output::Packet(FromHub::Handshake(ready))));
            }
            if let Some(ErrorResponse { text, closing: true, .. }) = envelope.command()? {
                return Ok(Some(Output::Farewell(text)));
            }
            envelope.command()?.and_then(|SendResponse { status, .. }| self.receipt(envelope.id, status))
        } else {
            None
        };
        Ok(message.map(|message| Output::Packet(FromHub::Message(message))))
    }

    fn to_spot_message(&self, incoming: &MessageRef<'_>) -> Message {
        let sender = if incoming.key.is_empty() {
            format!(
                "c.{}.{}",
                self.directory.remote_hub_of(incoming.from).as_ref().unwrap_or(&self.greeting.hub),
                incoming.from
            )
        } else {
            incoming.key.to_owned()
        };
        let recipient =
            if incoming.group.is_empty() { self.address.clone() } else { format!("g.{}", incoming.group) };
        // Other clients leave the id out when they expect no answer.
        let has_id =
            incoming.id != Bytes::default() || incoming.ttl > 0 || incoming.flags.has(Flags::RESPONSE);
        Message {
            id: if has_id { incoming.id.0 } else { random() },
            flags: u64::from(incoming.flags.0) & (Message::RESPONSE | Message::ERROR | Message::CLEAR),
            recipient: at(recipient, incoming.endpoint),
            sender: at(sender, incoming.return_to),
            body: incoming.payload.0.to_vec(),
        }
    }

    /// What goes back to the client, if its message was refused.
    fn receipt(&mut self, id: u32, status: Status) -> Option<Message> {
        let message = self.unreceipted.remove(&id).filter(|_| status != Status::SUCCESS)?;
        // A query is refused here only if it was too long to be gathered, or came before the hub's hello.
        let refusal = || {
            self.answer_query(&message).unwrap_or_else(|| self.response_to(&message, Err(status.to_string())))
        };
        (message.flags & Message::RESPONSE == 0).then(refusal)
    }
}

/// Whatever stands before the slash is the client's own invention, and is dropped.
fn own_endpoint(message: &Message) -> &str {
    message.sender.split_once('/').unwrap_or_default().1
}

fn at(address: String, endpoint: &str) -> String {
    if endpoint.is_empty() { address } else { format!("{address}/{endpoint}") }
}
