//! A Spot client as a byte stream of frames. To the hub it is a client that has said hello, under
//! the same rules as any other.

mod translation;

use std::future::poll_fn;
use std::io;
use std::pin::Pin;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::task::{Context, Poll, ready};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use super::websocket::{CloseCode, Data, Incoming, WebSocket};
use crate::protocol::spot::{self, FromHub, Greeting, MAX_BODY, MAX_PACKET, ToHub};
use crate::protocol::{ClientId, KeyId};
use crate::random::random;
use translation::{Output, RemoteHubOf, Translator};

pub(crate) const PATH: &str = "/_websocket";

/// A packet is gathered here up to this length. A longer message is passed on as it arrives.
const LONGEST_GATHERED: usize = 8 << 10;

/// How many longer pings and handshakes all connections together may be gathering or echoing.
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
    /// A ping's echo is still in the socket's output.
    echoing: bool,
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
    /// Challenges the client, and gives its key. `groups` says which to put it in.
    pub(crate) async fn handshake(
        mut socket: WebSocket<S>,
        hub: &str,
        id: ClientId,
        remote_hub_of: RemoteHubOf,
        groups: impl FnOnce(KeyId) -> Vec<String>,
    ) -> io::Result<(Self, KeyId)> {
        socket.largest_message = MAX_PACKET as u64;
        let nonce = random::<32>().to_vec();
        let greeting =
            Greeting { hub: hub.to_owned(), connection: format!("{hub}.{id}"), nonce, ..Greeting::default() };
        let mut spot = Self {
            socket,
            packet: Vec::new(),
            long_packet: None,
            translator: Translator::new(greeting.clone(), remote_hub_of),
            echoing: false,
        };
        match spot.challenge(greeting).await {
            Ok(key) => {
                spot.translator.introduce(key, groups(key));
                Ok((spot, key))
            }
            Err(error) => {
                let _the_first_error_is_the_one_to_tell = poll_fn(|cx| spot.socket.poll_close(cx)).await;
                Err(error)
            }
        }
    }

    async fn challenge(&mut self, greeting: Greeting) -> io::Result<KeyId> {
        let challenge = FromHub::Handshake(greeting).serialise().map_err(io::Error::other)?;
        self.socket.queue(Data::Binary, true, &challenge);
        let why = loop {
            match poll_fn(|cx| self.poll_heard(cx)).await? {
                Input::Packet(ToHub::Handshake(proof)) => {
                    match crate::identity::verify(&proof.key, &challenge[1..], &proof.signature) {
                        Some(key) => return Ok(key),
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

    /// Answers pings on the way.
    fn poll_heard(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<Input>> {
        // A client that does not read its echoes is not read.
        if self.echoing {
            ready!(self.socket.poll_flush(cx))?;
            self.echoing = false;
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
                    self.translator.continue_post(&std::mem::take(&mut self.packet), last);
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
                self.echoing = true;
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
                Input::Start(message) => this.translator.start_post(message),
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
        // A receipt can give rise to a request, while the hub waits for the socket.
        if translator.has_frames() {
            cx.waker().wake_by_ref();
        }
        Poll::Ready(Ok(bytes.len()))
    }

    fn poll_flush(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.get_mut().socket.poll_flush(cx)
    }

    fn poll_shutdown(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.get_mut().socket.poll_close(cx)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::protocol::send::SendResponse;
    use crate::protocol::spot::Message;
    use crate::protocol::{Encoding, Status};
    use crate::transport::websocket::Role;

    #[test]
    fn a_write_that_leaves_something_to_read_wakes_the_reader() {
        let (_client, stream) = tokio::io::duplex(4096);
        let mut spot = Spot {
            socket: WebSocket::new(stream, Role::Server, Vec::new(), 4096),
            packet: Vec::new(),
            long_packet: None,
            translator: Translator::new(Greeting::default(), Box::new(|_| None)),
            echoing: false,
        };
        let (recipient, sender) = ("c.hub.1".into(), String::new());
        spot.translator.send_message(Message {
            id: [1; 16],
            flags: Message::RESPONSE,
            recipient,
            sender,
            body: vec![0],
        });
        let mut task = tokio_test::task::spawn(());
        let read = |spot: &mut Spot<_>, cx: &mut Context<'_>| {
            Pin::new(spot).poll_read(cx, &mut ReadBuf::new(&mut [0; 4096]))
        };
        while task.enter(|cx, _| read(&mut spot, cx)).is_ready() {}

        let (status, mut receipt) = (Status::UNSUPPORTED, Vec::new());
        let refusal = SendResponse { status, reached: 0, failures: Default::default(), text: String::new() };
        Encoding::Cbor.write(1, &refusal, &mut receipt);
        assert!(task.enter(|cx, _| Pin::new(&mut spot).poll_write(cx, &receipt)).is_ready());
        assert!(task.is_woken() && task.enter(|cx, _| read(&mut spot, cx)).is_ready());
    }
}
