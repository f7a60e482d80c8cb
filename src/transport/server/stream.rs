//! A TLS connection that holds no buffer while it is idle.
//!
//! rustls does all the TLS, through its unbuffered API. Records are read and written in a buffer that belongs to
//! the thread, and a connection keeps only the bytes that it could not pass on.

use std::cell::Cell;
use std::future::poll_fn;
use std::io;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use rustls::server::{ServerConnectionData, UnbufferedServerConnection};
use rustls::unbuffered::{
    ConnectionState, EncodeError, EncodeTlsData, EncryptError, UnbufferedStatus, WriteTraffic,
};
use rustls::{CommonState, ServerConfig};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use super::exporter::Exporter;
use crate::identity::proof::Channel;
use crate::transport::socket::Socket;

/// The most that a record takes on the wire (RFC 5246 section 6.2.3).
const LARGEST_RECORD: usize = 5 + (16 << 10) + 2048;

/// The most bytes of an unfinished handshake message. rustls has the same limit where it does the buffering.
const LARGEST_HANDSHAKE: usize = 64 << 10;

/// The most plaintext that one read gives, and that one write takes.
const LARGEST_READ: usize = 128 << 10;
const LARGEST_WRITE: usize = 160 << 10;

const SCRATCH_SIZE: usize = LARGEST_WRITE + LARGEST_RECORD;

thread_local! {
    static SCRATCH: Cell<Vec<u8>> = const { Cell::new(Vec::new()) };
}

fn with_scratch<R>(work: impl FnOnce(&mut [u8]) -> R) -> R {
    let mut scratch = SCRATCH.take();
    scratch.resize(SCRATCH_SIZE, 0);
    let result = work(&mut scratch);
    SCRATCH.set(scratch);
    result
}

pub(crate) struct TlsStream {
    socket: Socket,
    tls: UnbufferedServerConnection,
    /// The start of a record or of a handshake message. Whole ones are decrypted as soon as they are read.
    incomplete: Vec<u8>,
    /// Plaintext that the last read had no room for.
    unread: Backlog,
    /// Records that the socket has not taken.
    unsent: Backlog,
    input: Input,
    has_sent_close: bool,
}

/// What a read gives once there is no more plaintext.
enum Input {
    Open,
    /// The client has sent close_notify.
    Closed,
    /// The client has broken the protocol, and rustls must not be used again.
    Failed(Box<rustls::Error>),
}

/// Bytes that are used up from the front. The memory is freed with the last of them.
#[derive(Default)]
struct Backlog {
    bytes: Vec<u8>,
    used: usize,
}

impl Backlog {
    fn rest(&self) -> &[u8] {
        &self.bytes[self.used..]
    }

    fn advance(&mut self, len: usize) {
        self.used += len;
        if self.used == self.bytes.len() {
            *self = Self::default();
        }
    }

    /// Appends a record that rustls has made by itself: an alert, or a part of the handshake.
    fn push_record(&mut self, mut record: EncodeTlsData<'_, ServerConnectionData>) {
        if let Err(EncodeError::InsufficientSize(size)) = record.encode(&mut []) {
            let start = self.bytes.len();
            self.bytes.resize(start + size.required_size, 0);
            let _it_has_the_size_that_was_asked_for = record.encode(&mut self.bytes[start..]);
        }
    }
}

impl TlsStream {
    /// Runs the handshake. It also gives the exporter's value, if a proof may be bound to that.
    /// `start` is whatever has been read from the socket already.
    pub(crate) async fn accept(
        mut config: ServerConfig,
        socket: Socket,
        mut start: Vec<u8>,
    ) -> io::Result<(Self, Option<Channel>)> {
        let mut exporter = Exporter::watching(&mut config);
        let mut stream = Self {
            socket,
            tls: UnbufferedServerConnection::new(config.into()).map_err(invalid_data)?,
            incomplete: Vec::new(),
            unread: Backlog::default(),
            unsent: Backlog::default(),
            input: Input::Open,
            has_sent_close: false,
        };
        stream.receive(&mut start, &mut ReadBuf::new(&mut []));
        loop {
            exporter.note_output(stream.unsent.rest());
            let sent = poll_fn(|cx| stream.poll_send_backlog(cx)).await;
            match &stream.input {
                Input::Failed(error) => return Err(invalid_data((**error).clone())),
                _ if !stream.tls.is_handshaking() => break sent?,
                Input::Closed => return Err(io::ErrorKind::UnexpectedEof.into()),
                Input::Open => sent?,
            }
            poll_fn(|cx| stream.poll_receive(cx, &mut ReadBuf::new(&mut []))).await?;
        }
        let channel = stream.tls.negotiated_cipher_suite().and_then(|suite| exporter.channel(suite));
        Ok((stream, channel))
    }

    pub(crate) fn session(&self) -> &CommonState {
        &self.tls
    }

    pub(crate) fn socket(&mut self) -> &mut Socket {
        &mut self.socket
    }

    /// Waits for plaintext, and gives it without taking it. It is empty if the next read will end or fail.
    pub(crate) async fn fill(&mut self) -> io::Result<&[u8]> {
        while self.unread.rest().is_empty() && matches!(self.input, Input::Open) {
            poll_fn(|cx| self.poll_receive(cx, &mut ReadBuf::new(&mut []))).await?;
        }
        Ok(self.unread.rest())
    }

    /// Reads from the socket once, and decrypts the whole records into `out`, or into `unread` past its end.
    fn poll_receive(&mut self, cx: &mut Context<'_>, out: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        let kept = self.incomplete.len();
        if kept >= LARGEST_HANDSHAKE {
            return Poll::Ready(Err(invalid_data("a message of the TLS handshake has over 64 KiB")));
        }
        // With a record more than `out` holds, one system call fills it.
        let end = out.remaining().min(LARGEST_READ) + LARGEST_RECORD;
        let end = if kept < LARGEST_RECORD { end } else { LARGEST_HANDSHAKE };
        with_scratch(|scratch| {
            let mut read = ReadBuf::new(&mut scratch[kept..end]);
            ready!(self.socket.tcp()?.poll_read(cx, &mut read))?;
            let len = read.filled().len();
            if len == 0 {
                return Poll::Ready(Err(io::ErrorKind::UnexpectedEof.into()));
            }
            scratch[..kept].copy_from_slice(&self.incomplete);
            self.receive(&mut scratch[..kept + len], out);
            Poll::Ready(Ok(()))
        })
    }

    fn receive(&mut self, records: &mut [u8], out: &mut ReadBuf<'_>) {
        match self.decrypt(records, out) {
            Ok(used) => self.incomplete = records[used..].to_vec(),
            Err(error) => self.fail(error),
        }
    }

    /// Gives how many bytes of `records` are done with.
    fn decrypt(&mut self, records: &mut [u8], out: &mut ReadBuf<'_>) -> Result<usize, rustls::Error> {
        let mut used = 0;
        loop {
            let UnbufferedStatus { discard, state } = self.tls.process_tls_records(&mut records[used..]);
            used += discard;
            match state? {
                ConnectionState::ReadTraffic(mut traffic) => {
                    while let Some(record) = traffic.next_record().transpose()? {
                        let (now, later) = record.payload.split_at(record.payload.len().min(out.remaining()));
                        out.put_slice(now);
                        self.unread.bytes.extend_from_slice(later);
                        used += record.discard;
                    }
                }
                ConnectionState::EncodeTlsData(record) => self.unsent.push_record(record),
                ConnectionState::TransmitTlsData(queued) => queued.done(),
                ConnectionState::PeerClosed => self.input = Input::Closed,
                _ => return Ok(used),
            }
        }
    }

    /// Ends the input, and queues the alert that tells the client why.
    fn fail(&mut self, error: rustls::Error) {
        // While it has something to send, rustls does not look at the input.
        while self.tls.wants_write()
            && let Ok(ConnectionState::EncodeTlsData(alert)) = self.tls.process_tls_records(&mut []).state
        {
            self.unsent.push_record(alert);
        }
        (self.input, self.incomplete) = (Input::Failed(Box::new(error)), Vec::new());
    }

    /// Has `encrypt` write records, and sends as much of them as the socket takes. Nothing may be unsent.
    fn send(
        &mut self,
        cx: &mut Context<'_>,
        encrypt: impl FnOnce(
            &mut WriteTraffic<'_, ServerConnectionData>,
            &mut [u8],
        ) -> Result<usize, EncryptError>,
    ) -> io::Result<()> {
        if let Input::Failed(error) = &self.input {
            return Err(invalid_data((**error).clone()));
        }
        // rustls may remember places in `incomplete`, so it must see those bytes at each call.
        let state = self.tls.process_tls_records(&mut self.incomplete).state;
        let Ok(ConnectionState::WriteTraffic(mut traffic)) = state else {
            return Err(io::ErrorKind::BrokenPipe.into());
        };
        with_scratch(|scratch| {
            let len = encrypt(&mut traffic, scratch).map_err(invalid_data)?;
            let sent = match self.socket.tcp()?.poll_write(cx, &scratch[..len])? {
                Poll::Ready(sent) => sent,
                Poll::Pending => 0,
            };
            self.unsent.bytes = scratch[sent..len].to_vec();
            Ok(())
        })
    }

    fn poll_send_backlog(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        while !self.unsent.rest().is_empty() {
            match ready!(self.socket.tcp()?.poll_write(cx, self.unsent.rest()))? {
                0 => return Poll::Ready(Err(io::ErrorKind::WriteZero.into())),
                sent => self.unsent.advance(sent),
            }
        }
        Poll::Ready(Ok(()))
    }
}

fn invalid_data(error: impl Into<Box<dyn std::error::Error + Send + Sync>>) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, error)
}

impl AsyncRead for TlsStream {
    fn poll_read(self: Pin<&mut Self>, cx: &mut Context<'_>, out: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        let (this, room) = (self.get_mut(), out.remaining());
        if !this.unread.rest().is_empty() {
            let len = room.min(this.unread.rest().len());
            out.put_slice(&this.unread.rest()[..len]);
            this.unread.advance(len);
        }
        while room > 0 && out.remaining() == room {
            match &this.input {
                Input::Open => {}
                Input::Closed => break,
                Input::Failed(error) => return Poll::Ready(Err(invalid_data((**error).clone()))),
            }
            let unsent = this.unsent.bytes.len();
            ready!(this.poll_receive(cx, out))?;
            if this.unsent.bytes.len() > unsent {
                let _an_alert_is_not_waited_for = this.poll_send_backlog(cx);
            }
        }
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for TlsStream {
    fn poll_write(self: Pin<&mut Self>, cx: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        let (this, bytes) = (self.get_mut(), &bytes[..bytes.len().min(LARGEST_WRITE)]);
        ready!(this.poll_send_backlog(cx))?;
        this.send(cx, |traffic, out| traffic.encrypt(bytes, out))?;
        Poll::Ready(Ok(bytes.len()))
    }

    fn poll_flush(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.get_mut().poll_send_backlog(cx)
    }

    fn poll_shutdown(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let this = self.get_mut();
        ready!(this.poll_send_backlog(cx))?;
        if !std::mem::replace(&mut this.has_sent_close, true) && !matches!(this.input, Input::Failed(_)) {
            this.send(cx, |traffic, out| traffic.queue_close_notify(out))?;
            ready!(this.poll_send_backlog(cx))?;
        }
        match ready!(this.socket.tcp()?.poll_shutdown(cx)) {
            // The client has gone already.
            Err(error) if error.kind() == io::ErrorKind::NotConnected => Poll::Ready(Ok(())),
            ended => Poll::Ready(ended),
        }
    }
}
