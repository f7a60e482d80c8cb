//! The kinds of stream that the daemon gives to the hub.

use std::io::{self, Read};

use tokio::io::{AsyncRead, AsyncWrite};

use crate::hub::{CloseReason, StreamHooks};
use crate::transport::server::TlsStream;
use crate::transport::socket::Socket;
use crate::transport::spot::Spot;
use crate::transport::websocket::{CloseCode, Frames, WebSocket};

/// A stream with a socket at the bottom.
pub(super) trait OnSocket: AsyncRead + AsyncWrite + Unpin + Send + Sized + 'static {
    fn socket(&mut self) -> &mut Socket;

    fn hooks() -> StreamHooks<Self> {
        StreamHooks::default()
    }
}

/// A stream whose next bytes can be seen without taking them.
pub(super) trait Peek {
    /// Waits for a byte at least. It gives 0 at the end of the stream.
    fn peek(&mut self, into: &mut [u8]) -> impl Future<Output = io::Result<usize>> + Send;
}

impl Peek for Socket {
    async fn peek(&mut self, into: &mut [u8]) -> io::Result<usize> {
        self.tcp()?.peek(into).await
    }
}

impl Peek for TlsStream {
    async fn peek(&mut self, into: &mut [u8]) -> io::Result<usize> {
        self.fill().await?.read(into)
    }
}

impl OnSocket for Socket {
    fn socket(&mut self) -> &mut Socket {
        self
    }
}

impl OnSocket for TlsStream {
    fn socket(&mut self) -> &mut Socket {
        TlsStream::socket(self)
    }
}

impl<S: OnSocket> OnSocket for Frames<S> {
    fn socket(&mut self) -> &mut Socket {
        self.socket.get_mut().socket()
    }

    fn hooks() -> StreamHooks<Self> {
        StreamHooks {
            paused: |frames, cx| frames.socket.poll_while_paused(cx),
            closing: |frames, reason| set_close_code(&mut frames.socket, reason),
        }
    }
}

impl<S: OnSocket> OnSocket for Spot<S> {
    fn socket(&mut self) -> &mut Socket {
        self.socket.get_mut().socket()
    }

    fn hooks() -> StreamHooks<Self> {
        StreamHooks {
            paused: |spot, cx| spot.socket.poll_while_paused(cx),
            closing: |spot, reason| set_close_code(&mut spot.socket, reason),
        }
    }
}

/// The codes are those of RFC 6455 section 7.4.1.
fn set_close_code(socket: &mut WebSocket<impl OnSocket>, reason: CloseReason) {
    use CloseReason::*;
    let code = match reason {
        ClientClosed => return,
        Shutdown => CloseCode::Away,
        Malformed | UnknownVersion => CloseCode::Protocol,
        FrameTooLarge | FrameTooDeep => CloseCode::Size,
        Denied | Revoked | Kicked | TokenExpired | TooManyConnections | FrameTooSlow | Stalled | DeadPeer => {
            CloseCode::Policy
        }
        ConnectionLost | Abandoned => CloseCode::Error,
    };
    socket.set_farewell(code, reason.name());
}
