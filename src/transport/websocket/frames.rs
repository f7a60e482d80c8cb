//! A WebSocket as a byte stream of frames: CBOR in binary messages, or JSON in text ones.

use std::io;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use super::{CloseCode, Data, Incoming, Role, WebSocket};
use crate::cbor::Bounds;
use crate::protocol::{Encoding, Framer};

/// What is written is our own, and needs no limit.
const OWN: Bounds = Bounds { size: usize::MAX, nesting: usize::MAX };

pub(crate) struct Frames<S> {
    pub(crate) socket: WebSocket<S>,
    /// That of the first message, and so of all.
    kind: Option<Data>,
    /// Only a server holds its peer to that, since a hub writes CBOR until it hears otherwise.
    is_server: bool,
    /// A newline is to be read next: after each text message, and before the first to show that
    /// the stream is JSON.
    owes_newline: bool,
    /// What the reader had no room for.
    stash: Vec<u8>,
    /// The frame being written, and whether part of it has gone.
    writing: Option<(Framer, bool)>,
    /// Its bytes that have not.
    unwritten: Vec<u8>,
}

impl<S> Frames<S> {
    pub(crate) fn new(socket: WebSocket<S>) -> Self {
        Self {
            is_server: socket.role == Role::Server,
            socket,
            kind: None,
            owes_newline: false,
            stash: Vec::new(),
            writing: None,
            unwritten: Vec::new(),
        }
    }
}

impl<S: AsyncRead + AsyncWrite + Unpin> AsyncRead for Frames<S> {
    fn poll_read(self: Pin<&mut Self>, cx: &mut Context<'_>, out: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        let (this, before) = (self.get_mut(), out.filled().len());
        while out.filled().len() == before && out.remaining() > 0 {
            if !this.stash.is_empty() {
                out.put_slice(this.stash.drain(..this.stash.len().min(out.remaining())).as_slice());
                this.stash.shrink_to_fit();
                continue;
            }
            if std::mem::take(&mut this.owes_newline) {
                out.put_slice(b"\n");
                continue;
            }
            let (kind, bytes, last) = match ready!(this.socket.poll_incoming(cx, out.remaining()))? {
                Incoming::Piece { kind, bytes, last } => (kind, bytes, last),
                Incoming::Pong => continue,
                Incoming::Closed => break,
            };
            if kind == Data::Text {
                // In JSON a raw newline can only be space between tokens.
                bytes.iter_mut().filter(|byte| **byte == b'\n').for_each(|byte| *byte = b' ');
                this.owes_newline = last;
            }
            match this.kind.replace(kind) {
                None if kind == Data::Text => this.stash = [b"\n", &*bytes].concat(),
                Some(first) if first != kind && this.is_server => {
                    return Poll::Ready(Err(this.socket.fail(
                        CloseCode::Unsupported,
                        "a connection has text messages or binary ones, not both",
                    )));
                }
                _ => out.put_slice(bytes),
            }
        }
        Poll::Ready(Ok(()))
    }
}

impl<S: AsyncRead + AsyncWrite + Unpin> AsyncWrite for Frames<S> {
    /// Makes a message of each frame. One that is not all here yet goes in fragments.
    fn poll_write(self: Pin<&mut Self>, cx: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        let this = self.get_mut();
        ready!(this.socket.poll_flush(cx))?;
        let joined = (!this.unwritten.is_empty()).then(|| [&this.unwritten, bytes].concat());
        let mut rest = joined.as_deref().unwrap_or(bytes);
        while let Some(&first) = rest.first() {
            let (framer, begun) = this
                .writing
                .get_or_insert_with(|| (Framer::for_own_frames(Encoding::opening_with(first)), false));
            let is_json = framer.encoding() == Encoding::Json;
            let kind = match std::mem::replace(begun, true) {
                true => Data::Continue,
                false if is_json => Data::Text,
                false => Data::Binary,
            };
            let whole = framer.scan(rest, OWN).map_err(io::Error::other)?;
            let (part, after) = rest.split_at(whole.unwrap_or_else(|| framer.forget(rest.len())));
            rest = after;
            this.socket.queue(
                kind,
                whole.is_some(),
                if is_json { part.strip_suffix(b"\n").unwrap_or(part) } else { part },
            );
            if this.writing.take_if(|_| whole.is_some()).is_none() {
                break;
            }
        }
        this.unwritten = rest.to_vec();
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
    use tokio::io::AsyncReadExt;

    use super::*;
    use crate::testing::hex;

    #[test]
    fn a_flood_of_pongs_is_read_a_turn_at_a_time() {
        let input = [hex("8a80 00000000").repeat(2500), hex("8281 00000000 a0")].concat();
        let mut frames = Frames::new(WebSocket::new(tokio::io::empty(), Role::Server, input, 4096));
        let mut reading = tokio_test::task::spawn(frames.read_u8());
        for _ in 0..2 {
            assert!(reading.poll().is_pending() && reading.is_woken());
        }
        assert!(matches!(reading.poll(), Poll::Ready(Ok(0xa0))));
    }
}
