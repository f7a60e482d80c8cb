//! One client's end of its connection. It never waits, so a full stream is just left for later.

use std::pin::Pin;
use std::task::{Context, Poll, Waker};

use tokio::io::{AsyncRead, AsyncWrite, DuplexStream, ReadBuf};
use tokio::task::JoinHandle;

use super::step::{Command, Few, Recipient};
use super::tally::Tally;
use crate::hub::{CloseReason, Hub, Peer};
use crate::protocol::payload::Bytes;
use crate::protocol::presence::{JoinRequest, LeaveRequest, MembersRequest, UnwatchRequest, WatchRequest};
use crate::protocol::send::{CardRequest, Flags, LONGEST_WAIT, SendRequestRef, card_id};
use crate::protocol::session::{Acknowledgement, HelloRequest, OpenRequest, PublishRequest, ShutRequest};
use crate::protocol::{ClientId, Encoding, Framer, borrowed, frame_bounds};

const CARD: &[u8] = b"card";

pub(super) fn address(to: Recipient, connections: &[ClientId; 4]) -> String {
    match to {
        Recipient::Connection(connection) => connection.among(connections).to_string(),
        Recipient::Key(key) => key.key().to_string(),
        Recipient::Group(group) => format!("g.{}", group.group()),
    }
}

pub(super) struct Connection {
    pub(super) id: ClientId,
    pub(super) stalled: bool,
    pub(super) leaving: bool,
    stream: DuplexStream,
    served: JoinHandle<CloseReason>,
    encoding: Encoding,
    output: Vec<u8>,
    input: Vec<u8>,
    ended: bool,
}

impl Connection {
    pub(super) fn new(hub: &Hub, key: Option<Few>, json: bool) -> Self {
        let ((stream, far), mut peer) = (tokio::io::duplex(4 << 10), Peer::default());
        peer.key = key.map(Few::key);
        let connection = hub.serve(far, peer);
        Self {
            id: connection.id(),
            stalled: false,
            leaving: false,
            stream,
            served: tokio::spawn(connection),
            encoding: if json { Encoding::Json } else { Encoding::Cbor },
            output: Vec::new(),
            input: Vec::new(),
            ended: false,
        }
    }

    pub(super) fn say(&mut self, command: &Command<'_>, connections: &[ClientId; 4], tally: &mut Tally) {
        if self.leaving {
            return;
        }
        let (encoding, out) = (self.encoding, &mut self.output);
        match *command {
            Command::Hello { window, separate } => {
                tally.set_separate(self.id, separate);
                encoding.write(
                    0,
                    &HelloRequest { wants_senders: true, window: window.map(u64::from), separate },
                    out,
                )
            }
            Command::Relay { connections: named, size, times } => {
                let to = Vec::from_iter(
                    (0..4)
                        .filter(|connection| named >> connection & 1 == 1)
                        .map(|connection| connections[connection]),
                );
                for _ in 0..times.among(&[1, 2, 20]) {
                    let (id, payload) = tally.send(self.id, to.len(), size.among(&[4, 1024, 1025]));
                    borrowed::write_request(encoding, id, &to, &payload, out);
                }
            }
            Command::SendRequestRef { ref to, endpoint, id, flags, wait, ttl, size, times } => {
                let to = address(*to, connections);
                let post = SendRequestRef {
                    to: &format!("{to}/{}", endpoint.endpoint()),
                    flags: Flags(flags & Flags::ALL.0),
                    card: (flags > Flags::ALL.0).then(|| card_id(CARD)),
                    wait: wait.among(&[0, 1500]),
                    skips_stalled: wait.of(4) == 3,
                    ttl: ttl.among(&[0, 1500]),
                    ..SendRequestRef::default()
                };
                let (size, times) = (size.among(&[4, 1000, 20_000]), times.among(&[1, 2, 20]));
                for time in 0..times.min(40_000 / size) {
                    let (request, payload) = tally.send(self.id, 0, size);
                    let post = SendRequestRef {
                        id: Bytes([(id.of(4) + time) as u8; 16]),
                        payload: Bytes(&payload),
                        ..post
                    };
                    borrowed::write_send(encoding, request, &post, out);
                }
            }
            Command::Open(at, serving) => {
                encoding.write(0, &OpenRequest { endpoint: at.endpoint(), serving, window: None }, out)
            }
            Command::Shut(at) => encoding.write(0, &ShutRequest { endpoint: at.endpoint() }, out),
            Command::Join(group) => encoding.write(0, &JoinRequest { group: group.group() }, out),
            Command::Leave(group) => encoding.write(0, &LeaveRequest { group: group.group() }, out),
            Command::Watch(group) => encoding.write(0, &WatchRequest { group: group.group() }, out),
            Command::Unwatch(group) => encoding.write(0, &UnwatchRequest { group: group.group() }, out),
            Command::Members(group) => {
                encoding.write(
                    0,
                    &MembersRequest { group: group.map(Few::group), after: None, most: None },
                    out,
                );
            }
            Command::Publish => encoding.write(0, &PublishRequest { card: CARD.into() }, out),
            Command::Card(key) => {
                encoding.write(0, &CardRequest { to: key.key().to_string(), serving: false }, out)
            }
            Command::Acknowledge(weight, at) => encoding.write(
                0,
                &Acknowledgement { weight: weight.into(), endpoint: at.map(Few::endpoint) },
                out,
            ),
            Command::Bytes(bytes) => {
                tally.distrust(self.id);
                out.extend_from_slice(bytes);
            }
        }
    }

    /// Says hello, and sends one message that may wait for longer than any check lasts.
    pub(super) fn send_and_wait(&mut self, to: &str, size: usize, tally: &mut Tally) {
        self.encoding.write(0, &HelloRequest::default(), &mut self.output);
        let (request, payload) = tally.send(self.id, 0, size);
        let post = SendRequestRef {
            to,
            flags: Flags::CLEAR,
            wait: LONGEST_WAIT,
            payload: Bytes(&payload),
            ..SendRequestRef::default()
        };
        borrowed::write_send(self.encoding, request, &post, &mut self.output);
    }

    /// Says hello with no credit, opens the default endpoint, and joins a group.
    pub(super) fn idle_in(&mut self, group: String) {
        let (encoding, out) = (self.encoding, &mut self.output);
        encoding.write(0, &HelloRequest { wants_senders: true, window: Some(0), separate: false }, out);
        encoding.write(0, &OpenRequest { endpoint: String::new(), serving: false, window: None }, out);
        encoding.write(0, &JoinRequest { group }, out);
    }

    /// Reads from now on, and gives all the credit that any queue could need.
    pub(super) fn resume(&mut self) {
        self.stalled = false;
        for endpoint in [None, Some(""), Some("e")].into_iter().filter(|_| !self.leaving) {
            let credit = Acknowledgement { weight: 1 << 40, endpoint: endpoint.map(str::to_owned) };
            self.encoding.write(0, &credit, &mut self.output);
        }
    }

    /// Whether any byte moved.
    pub(super) fn exchange(&mut self, tally: &mut Tally) -> bool {
        let (cx, mut stream) = (&mut Context::from_waker(Waker::noop()), Pin::new(&mut self.stream));
        let written = match stream.as_mut().poll_write(cx, &self.output) {
            Poll::Ready(written) => self.output.drain(..written.unwrap_or(self.output.len())).len(),
            Poll::Pending => 0,
        };
        if self.leaving && self.output.is_empty() {
            assert!(stream.as_mut().poll_shutdown(cx).is_ready());
        }
        let mut space = [0; 4 << 10];
        let mut read = ReadBuf::new(&mut space);
        if !self.stalled && stream.poll_read(cx, &mut read).is_ready() {
            self.ended = read.filled().is_empty();
            self.input.extend_from_slice(read.filled());
            self.sort(tally);
        }
        written + read.filled().len() > 0
    }

    /// The hub writes CBOR until it has heard a byte, so each frame shows its own encoding.
    fn sort(&mut self, tally: &mut Tally) {
        while let Some(encoding) = self.input.first().copied().map(Encoding::opening_with)
            && let Some(len) =
                Framer::for_own_frames(encoding).scan(&self.input, frame_bounds(1 << 20, 8)).unwrap()
        {
            tally.heard(self.id, encoding, &self.input[..len]);
            self.input.drain(..len);
        }
    }

    pub(super) fn has_ended(&self) -> bool {
        self.ended
    }

    /// Whether the hub's task for it is still running.
    pub(super) fn is_served(&self) -> bool {
        !self.served.is_finished()
    }

    pub(super) async fn left_cleanly(&mut self) -> bool {
        (&mut self.served).await.unwrap() == CloseReason::ClientClosed
    }
}
