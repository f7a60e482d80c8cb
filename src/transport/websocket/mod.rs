//! WebSocket (RFC 6455), on tungstenite's frame headers and handshake keys.
//!
//! tungstenite's own sockets gather each message whole, in a buffer that never shrinks. Here a
//! message is passed on in pieces as it arrives, so that it falls under the hub's one budget for
//! unfinished frames, and an idle connection keeps no buffer.

mod frames;
mod read_ahead;
pub(crate) mod upgrade;
mod utf8;

use std::io::{self, Cursor};
use std::pin::{Pin, pin};
use std::task::{Context, Poll, ready};
use std::time::Duration;

use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite};
use tokio::time::{Interval, MissedTickBehavior};
use tungstenite::protocol::frame::FrameHeader;
pub(crate) use tungstenite::protocol::frame::coding::{CloseCode, Data};
use tungstenite::protocol::frame::coding::{Control, OpCode};

use crate::protocol::{Fault, FaultKind};
use crate::random::random;
pub(crate) use frames::Frames;
use read_ahead::ReadAhead;
use utf8::Utf8Checker;

const READ_SIZE: usize = 16 << 10;
const LONGEST_CONTROL: usize = 125;

/// Frames that may be read in one go, however little they hold.
const FRAMES_PER_TURN: u32 = 1024;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Role {
    Client,
    Server,
}

pub(crate) enum Incoming<'a> {
    /// Part of a message, whose kind is `Text` or `Binary`.
    Piece {
        kind: Data,
        bytes: &'a mut [u8],
        last: bool,
    },
    Pong,
    Closed,
}

pub(crate) struct WebSocket<S> {
    stream: S,
    role: Role,
    pub(crate) largest_message: u64,
    input: Vec<u8>,
    used: usize,
    /// The data frame being read, and how much of it is still to come.
    frame: Option<(FrameHeader, u64)>,
    /// The message being read, and its length so far.
    message: Option<(Data, u64)>,
    utf8: Utf8Checker,
    /// The text that was last passed on is followed by a byte that is not UTF-8.
    has_bad_text: bool,
    read_ahead: Option<Box<ReadAhead>>,
    frames_read: u32,
    output: Vec<u8>,
    sent: usize,
    unflushed: bool,
    /// Only the latest ping is answered, so a peer that never reads cannot make the output grow.
    pong: Option<Vec<u8>>,
    pings: Option<Interval>,
    /// What the close frame will say.
    farewell: Option<(CloseCode, String)>,
    close_sent: bool,
    /// After the peer's close or a mistake, what comes is not looked at.
    reading: bool,
}

impl<S: AsyncRead + AsyncWrite + Unpin> WebSocket<S> {
    /// `input` is what was read past the end of the upgrade.
    pub(crate) fn new(stream: S, role: Role, input: Vec<u8>, largest_message: u64) -> Self {
        Self {
            stream,
            role,
            largest_message,
            input,
            used: 0,
            frame: None,
            message: None,
            utf8: Utf8Checker::default(),
            has_bad_text: false,
            read_ahead: None,
            frames_read: 0,
            output: Vec::new(),
            sent: 0,
            unflushed: false,
            pong: None,
            pings: None,
            farewell: None,
            close_sent: false,
            reading: true,
        }
    }

    pub(crate) fn get_mut(&mut self) -> &mut S {
        &mut self.stream
    }

    /// Pings at this interval, so that proxies do not take the connection for idle.
    pub(crate) fn ping_every(&mut self, period: Duration) {
        let mut pings = tokio::time::interval_at(tokio::time::Instant::now() + period, period);
        pings.set_missed_tick_behavior(MissedTickBehavior::Delay);
        self.pings = Some(pings);
    }

    /// Sets what the close frame will say, unless that is settled.
    pub(crate) fn set_farewell(&mut self, code: CloseCode, reason: &str) {
        self.farewell.get_or_insert_with(|| {
            (code, reason[..reason.floor_char_boundary(LONGEST_CONTROL - 2)].to_owned())
        });
    }

    /// Stops reading over the peer's mistake, and gives the error for it.
    pub(crate) fn fail(&mut self, code: CloseCode, reason: &str) -> io::Error {
        self.set_farewell(code, reason);
        self.reading = false;
        let kind = if code == CloseCode::Size { FaultKind::TooLarge } else { FaultKind::Malformed };
        io::Error::new(io::ErrorKind::InvalidData, Fault::new(kind, reason))
    }

    /// The next thing from the peer, with `most` bytes at most.
    pub(crate) fn poll_incoming(
        &mut self,
        cx: &mut Context<'_>,
        most: usize,
    ) -> Poll<io::Result<Incoming<'_>>> {
        loop {
            self.keep_alive(cx);
            if !self.reading {
                // Until the stream ends, lest unread input reset it under our close frame.
                while self.close_sent && ready!(self.poll_fill(cx))? {
                    self.used = self.input.len();
                }
                return Poll::Ready(Ok(Incoming::Closed));
            }
            if self.has_bad_text {
                return Poll::Ready(Err(self.fail(CloseCode::Invalid, "a text message is not UTF-8")));
            }
            if self.frames_read >= FRAMES_PER_TURN {
                self.frames_read = 0;
                cx.waker().wake_by_ref();
                return Poll::Pending;
            }
            let at_hand = self.input.len() - self.used;
            let progress = match self.frame {
                Some((_, left)) if at_hand > 0 || left == 0 => {
                    return Poll::Ready(Ok(self.piece(at_hand.min(most))));
                }
                Some(_) => None,
                None => self.read_header()?,
            };
            self.frames_read += u32::from(progress.is_some());
            match progress {
                Some(OpCode::Control(Control::Pong)) => return Poll::Ready(Ok(Incoming::Pong)),
                Some(_) => {}
                None => self.reading = ready!(self.poll_fill(cx))?,
            }
        }
    }

    /// Keeps pings and pongs going while the caller reads no messages.
    pub(crate) fn poll_while_paused(&mut self, cx: &mut Context<'_>) {
        self.frames_read = 0;
        if self.reading && self.read_ahead.get_or_insert_with(|| Box::new(ReadAhead::new())).has_started(cx) {
            self.search_ahead(cx);
        }
        self.keep_alive(cx);
    }

    /// Reads on as far as there is room, and notes the last ping. Reading again later shows any failure.
    fn search_ahead(&mut self, cx: &mut Context<'_>) {
        if self.used > self.input.len() / 2 {
            self.drop_used_input();
        }
        let Some(ahead) = &mut self.read_ahead else { return };
        let until = self.input.len() + 4 * READ_SIZE;
        while ahead.make_room(&mut self.input)
            && matches!(pin!(self.stream.read_buf(&mut self.input)).poll(cx), Poll::Ready(Ok(1..)))
        {
            if self.input.len() >= until {
                cx.waker().wake_by_ref();
                break;
            }
        }
        let start = self.used + self.frame.as_ref().map_or(0, |(_, left)| *left as usize);
        if let Some((mut mask, mut payload)) = ahead.last_ping(&mut self.input, start, LONGEST_CONTROL) {
            apply(&mut mask, &mut payload);
            self.pong = Some(payload);
        }
    }

    fn drop_used_input(&mut self) {
        self.read_ahead.iter_mut().for_each(|ahead| ahead.shift(self.used));
        self.input.drain(..std::mem::take(&mut self.used));
    }

    /// False at the end of the stream.
    fn poll_fill(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<bool>> {
        self.drop_used_input();
        self.read_ahead.iter_mut().for_each(|ahead| ahead.release(&mut self.input));
        self.input.reserve(READ_SIZE);
        let polled = pin!(self.stream.read_buf(&mut self.input)).poll(cx);
        if polled.is_pending() {
            self.input.shrink_to_fit();
            (self.frames_read, self.read_ahead) = (0, None);
        }
        polled.map_ok(|read| read > 0)
    }

    /// Takes a data frame's header, or a whole control frame. `None` while that is incomplete.
    fn read_header(&mut self) -> io::Result<Option<OpCode>> {
        let mut cursor = Cursor::new(&self.input[self.used..]);
        let (header, len) = match FrameHeader::parse(&mut cursor) {
            Ok(Some(parsed)) => parsed,
            Ok(None) => return Ok(None),
            Err(_) => return Err(self.fail(CloseCode::Protocol, "a WebSocket frame has an unknown opcode")),
        };
        let (start, opcode) = (self.used + cursor.position() as usize, header.opcode);
        if header.rsv1 || header.rsv2 || header.rsv3 || header.mask.is_some() != (self.role == Role::Server) {
            return Err(self
                .fail(CloseCode::Protocol, "a WebSocket frame has reserved bits set, or is wrongly masked"));
        }
        let (kind, so_far) = match (opcode, self.message) {
            (OpCode::Control(control), _) if header.is_final && len <= LONGEST_CONTROL as u64 => {
                let Some(payload) = self.input.get_mut(start..start + len as usize) else { return Ok(None) };
                header.mask.into_iter().for_each(|mut mask| apply(&mut mask, payload));
                match control {
                    Control::Ping => self.pong = Some(payload.to_vec()),
                    Control::Close => {
                        let code = answer_to_close(payload);
                        self.set_farewell(code, "");
                        self.reading = false;
                    }
                    _ => {}
                }
                self.used = start + len as usize;
                return Ok(Some(opcode));
            }
            (OpCode::Data(kind @ (Data::Text | Data::Binary)), None) => (kind, 0),
            (OpCode::Data(Data::Continue), Some(message)) => message,
            _ => {
                return Err(self.fail(
                    CloseCode::Protocol,
                    "a WebSocket frame is out of place, or too long for its kind",
                ));
            }
        };
        let total = so_far.saturating_add(len);
        if total > self.largest_message {
            return Err(self.fail(
                CloseCode::Size,
                &format!("the message is too long: {} bytes at most", self.largest_message),
            ));
        }
        (self.used, self.message, self.frame) = (start, Some((kind, total)), Some((header, len)));
        Ok(Some(opcode))
    }

    fn piece(&mut self, most: usize) -> Incoming<'_> {
        let (Some((header, left)), Some((kind, _))) = (&mut self.frame, self.message) else {
            return Incoming::Closed;
        };
        let bytes = &mut self.input[self.used..][..(*left).min(most as u64) as usize];
        header.mask.iter_mut().for_each(|mask| apply(mask, bytes));
        self.used += bytes.len();
        *left -= bytes.len() as u64;
        let last = *left == 0 && header.is_final;
        self.frame.take_if(|(_, left)| *left == 0);
        self.message.take_if(|_| last);
        if kind == Data::Binary {
            return Incoming::Piece { kind, bytes, last };
        }
        let valid = self.utf8.valid_len(bytes);
        self.has_bad_text = valid < bytes.len() || (last && self.utf8.is_inside_character());
        Incoming::Piece { kind, bytes: &mut bytes[..valid], last: last && !self.has_bad_text }
    }

    /// Sends any pong or ping that is due. A failure to write shows when reading fails too.
    fn keep_alive(&mut self, cx: &mut Context<'_>) {
        if self.frames_read == 0 {
            while self.pings.as_mut().is_some_and(|pings| pings.poll_tick(cx).is_ready()) {
                if !self.unflushed {
                    self.queue_frame(OpCode::Control(Control::Ping), true, b"");
                }
            }
        }
        while (self.unflushed || self.pong.is_some()) && matches!(self.poll_flush(cx), Poll::Ready(Ok(()))) {
            self.pong
                .take()
                .into_iter()
                .for_each(|pong| self.queue_frame(OpCode::Control(Control::Pong), true, &pong));
        }
    }

    /// Adds a message, or a fragment of one, to the output. The caller flushes between batches.
    pub(crate) fn queue(&mut self, kind: Data, last: bool, payload: &[u8]) {
        self.queue_frame(OpCode::Data(kind), last, payload);
    }

    fn queue_frame(&mut self, opcode: OpCode, is_final: bool, payload: &[u8]) {
        if self.close_sent {
            return;
        }
        let mask = (self.role == Role::Client).then(random);
        let header = FrameHeader { is_final, opcode, mask, ..FrameHeader::default() };
        let _a_vec_takes_every_write = header.format(payload.len() as u64, &mut self.output);
        let start = self.output.len();
        self.output.extend_from_slice(payload);
        mask.into_iter().for_each(|mut mask| apply(&mut mask, &mut self.output[start..]));
        self.unflushed = true;
    }

    pub(crate) fn poll_flush(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        while self.sent < self.output.len() {
            match ready!(Pin::new(&mut self.stream).poll_write(cx, &self.output[self.sent..]))? {
                0 => return Poll::Ready(Err(io::ErrorKind::WriteZero.into())),
                taken => self.sent += taken,
            }
        }
        (self.output, self.sent) = (Vec::new(), 0);
        ready!(Pin::new(&mut self.stream).poll_flush(cx))?;
        self.unflushed = false;
        Poll::Ready(Ok(()))
    }

    /// Sends the close frame. The server then ends the stream; the client waits for it to.
    pub(crate) fn poll_close(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let (code, reason) = self.farewell.take().unwrap_or((CloseCode::Normal, String::new()));
        self.queue_frame(
            OpCode::Control(Control::Close),
            true,
            &[&u16::from(code).to_be_bytes(), reason.as_bytes()].concat(),
        );
        self.close_sent = true;
        ready!(self.poll_flush(cx))?;
        if self.role == Role::Server {
            Pin::new(&mut self.stream).poll_shutdown(cx)
        } else {
            Poll::Ready(Ok(()))
        }
    }
}

/// The code that answers a close frame with this payload: its own, if it is well formed (RFC 6455 section 5.5.1).
fn answer_to_close(payload: &[u8]) -> CloseCode {
    match payload
        .split_first_chunk()
        .map(|(code, reason)| (CloseCode::from(u16::from_be_bytes(*code)), reason))
    {
        None if payload.is_empty() => CloseCode::Normal,
        Some((_, reason)) if str::from_utf8(reason).is_err() => CloseCode::Invalid,
        Some((code, _)) if code.is_allowed() => code,
        _ => CloseCode::Protocol,
    }
}

/// Masks or unmasks, and turns the mask on for the bytes that follow.
fn apply(mask: &mut [u8; 4], bytes: &mut [u8]) {
    let (words, rest) = bytes.as_chunks_mut::<4>();
    words
        .iter_mut()
        .for_each(|word| *word = (u32::from_ne_bytes(*word) ^ u32::from_ne_bytes(*mask)).to_ne_bytes());
    rest.iter_mut().zip(*mask).for_each(|(byte, mask)| *byte ^= mask);
    mask.rotate_left(rest.len());
}
