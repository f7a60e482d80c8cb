//! A Spot client as a byte stream of frames. To the hub it is a client that has said hello, under
//! the same rules as any other.

mod queries;
mod translation;

use std::future::poll_fn;
use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::task::{Context, Poll, ready};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use super::websocket::{CloseCode, Data, Incoming, WebSocket};
use crate::protocol::spot::{self, FromHub, Greeting, MAX_BODY, MAX_PACKET, ToHub};
use crate::protocol::{ClientId, KeyId};
use crate::random::random;
pub(crate) use queries::Directory;
use translation::{Output, Translator};

pub(crate) const PATH: &str = "/_websocket";

/// A packet is gathered here up to this length. A longer message is passed on as it arrives.
const LONGEST_GATHERED: usize = 8 << 10;

/// How many longer pings and handshakes all connections together may be gathering or answering.
const MOST_LONG_PACKETS: usize = 64;

static LONG_PACKETS: AtomicUsize = AtomicUsize::new(0);

/// One of the places that [`MOST_LONG_PACKETS`] allows.
struct LongPacket(());

impl LongPacket {
    fn new() -> Option<Self> {
        let counted = LONG_PACKETS
            .fetch_update(Relaxed, Relaxed, |count| (count < MOST_LONG_PACKETS).then_some(count + 1));
        counted.ok().map(|_| Self(()))
    }
}

impl Drop for LongPacket {
    fn drop(&mut self) {
        LONG_PACKETS.fetch_sub(1, Relaxed);
    }
}

pub(crate) struct Spot<S> {
    pub(crate) socket: WebSocket<S>,
    /// The packet being read.
    packet: Vec<u8>,
    long_packet: Option<LongPacket>,
    translator: Translator,
    /// The answer to a ping or a query is still in the socket's output.
    answering: bool,
}

/// What a client's handshake says of it.
pub(crate) struct Identity {
    pub(crate) key: KeyId,
    /// Its identity card, unless that is too long to keep.
    pub(crate) card: Option<Arc<[u8]>>,
}

/// What the client has sent.
enum Input {
    Packet(ToHub),
    /// A message whose body goes on.
    Start(spot::Message),
    /// More of that body, which has been passed on.
    Piece,
    SignOfLife,
    Closed,
}

impl<S: AsyncRead + AsyncWrite + Unpin> Spot<S> {
    /// Challenges the client, and gives who it is. `groups` says which to put it in.
    pub(crate) async fn handshake(
        mut socket: WebSocket<S>,
        hub: &str,
        id: ClientId,
        directory: Box<dyn Directory>,
        groups: impl FnOnce(KeyId) -> Vec<String>,
    ) -> io::Result<(Self, Identity)> {
        socket.largest_message = MAX_PACKET as u64;
        let nonce = random::<32>().to_vec();
        let greeting =
            Greeting { hub: hub.to_owned(), connection: format!("{hub}.{id}"), nonce, ..Greeting::default() };
        let mut spot = Self {
            socket,
            packet: Vec::new(),
            long_packet: None,
            translator: Translator::new(greeting.clone(), directory),
            answering: false,
        };
        match spot.challenge(greeting).await {
            Ok(identity) => {
                spot.translator.introduce(identity.key, groups(identity.key));
                Ok((spot, identity))
            }
            Err(error) => {
                let _the_first_error_is_the_one_to_tell = poll_fn(|cx| spot.socket.poll_close(cx)).await;
                Err(error)
            }
        }
    }

    async fn challenge(&mut self, greeting: Greeting) -> io::Result<Identity> {
        let challenge = FromHub::Handshake(greeting).serialise().map_err(io::Error::other)?;
        self.socket.queue(Data::Binary, true, &challenge);
        let why = loop {
            match poll_fn(|cx| self.poll_heard(cx)).await? {
                Input::Packet(ToHub::Handshake(proof)) => {
                    match crate::identity::verify(&proof.key, &challenge[1..], &proof.signature) {
                        Some(key) => {
                            let card = proof.card.filter(|card| (1..=LONGEST_GATHERED).contains(&card.len()));
                            return Ok(Identity { key, card: card.map(Into::into) });
                        }
                        None => break "the signature is wrong, or the key is not Ed25519 or P-256",
                    }
                }
                Input::Packet(_) | Input::Start(_) | Input::Piece => {
                    break "the handshake must come before any message";
                }
                Input::SignOfLife => {}
                Input::Closed => return Err(io::ErrorKind::UnexpectedEof.into()),
            }
        };
        Err(self.socket.fail(CloseCode::Policy, why))
    }

    /// Answers pings and queries on the way.
    fn poll_heard(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<Input>> {
        // A client that does not read its answers is not read.
        if self.answering {
            ready!(self.socket.poll_flush(cx))?;
            self.answering = false;
        }
        self.long_packet.take_if(|_| self.packet.is_empty());
        loop {
            let (bytes, last) = match ready!(self.socket.poll_incoming(cx, LONGEST_GATHERED))? {
                Incoming::Piece { kind: Data::Binary, bytes, last } => (bytes, last),
                Incoming::Piece { .. } | Incoming::Pong => return Poll::Ready(Ok(Input::SignOfLife)),
                Incoming::Closed => return Poll::Ready(Ok(Input::Closed)),
            };
            self.packet.extend_from_slice(bytes);
            if let Some(len) = self.translator.partial_len() {
                if len + self.packet.len() > MAX_BODY {
                    return Poll::Ready(Err(self
                        .socket
                        .fail(CloseCode::Protocol, &spot::Error::BodyTooLong.to_string())));
                }
                // Short pieces are joined, so that the heads of their chunks add little to the frame.
                if last || self.packet.len() >= LONGEST_GATHERED / 8 {
                    self.translator.continue_message(&std::mem::take(&mut self.packet), last);
                    return Poll::Ready(Ok(Input::Piece));
                }
                continue;
            }
            if last {
                break;
            }
            if self.packet.len() >= LONGEST_GATHERED && self.long_packet.is_none() {
                if let Ok(ToHub::Message(start)) = ToHub::parse(&self.packet) {
                    self.packet = Vec::new();
                    return Poll::Ready(Ok(Input::Start(start)));
                }
                self.long_packet = LongPacket::new();
                if self.long_packet.is_none() {
                    return Poll::Ready(Err(self
                        .socket
                        .fail(CloseCode::Size, "the hub has no room for so long a ping")));
                }
            }
        }
        let packet = std::mem::take(&mut self.packet);
        Poll::Ready(match ToHub::parse(&packet) {
            Ok(ToHub::Ping(_)) => {
                self.socket.queue(Data::Binary, true, &packet);
                self.answering = true;
                Ok(Input::SignOfLife)
            }
            Ok(ToHub::Message(query)) if let Some(answer) = self.translator.answer_query(&query) => {
                let answer = FromHub::Message(answer).serialise().map_err(io::Error::other)?;
                self.socket.queue(Data::Binary, true, &answer);
                self.answering = true;
                Ok(Input::SignOfLife)
            }
            Ok(packet) => Ok(Input::Packet(packet)),
            Err(error) => Err(self.socket.fail(CloseCode::Protocol, &error.to_string())),
        })
    }
}

impl<S: AsyncRead + AsyncWrite + Unpin> AsyncRead for Spot<S> {
    fn poll_read(self: Pin<&mut Self>, cx: &mut Context<'_>, out: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        let this = self.get_mut();
        while !this.translator.read_frames(out) {
            match ready!(this.poll_heard(cx))? {
                Input::Packet(ToHub::Message(message)) => this.translator.send_message(message),
                Input::Packet(_) => {
                    return Poll::Ready(Err(this.socket.fail(CloseCode::Protocol, "the handshake is over")));
                }
                Input::Start(message) => this.translator.start_message(message),
                Input::Piece => {}
                Input::SignOfLife => this.translator.show_life(),
                Input::Closed => break,
            }
        }
        Poll::Ready(Ok(()))
    }
}

impl<S: AsyncRead + AsyncWrite + Unpin> AsyncWrite for Spot<S> {
    fn poll_write(self: Pin<&mut Self>, cx: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        let Self { socket, translator, .. } = self.get_mut();
        ready!(socket.poll_flush(cx))?;
        translator.write_frames(bytes, |output| {
            match output {
                Output::Packet(packet) => {
                    socket.queue(Data::Binary, true, &packet.serialise().map_err(io::Error::other)?)
                }
                Output::Farewell(reason) => socket.set_farewell(CloseCode::Policy, &reason),
            }
            Ok(())
        })?;
        Poll::Ready(Ok(bytes.len()))
    }

    fn poll_flush(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.get_mut().socket.poll_flush(cx)
    }

    fn poll_shutdown(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.get_mut().socket.poll_close(cx)
    }
}
