//! A TCP stream as TLS wants it underneath: tuned, and read in large pieces.
//!
//! rustls asks for 4 KiB at a time, which under load costs more in system calls than all else.
//! While a socket has more than that waiting, it borrows a larger buffer from a bounded pool.

use std::cell::RefCell;
use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::task::{Context, Poll, ready};
use std::time::Duration;

use socket2::{SockRef, TcpKeepalive};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;

/// How long a silent path takes to count as dead, unless the hub's config says otherwise.
pub(crate) const DEAD_PEER_TIMEOUT: Duration = Duration::from_secs(60);

const BUFFER_SIZE: usize = 64 << 10;
const MOST_BUFFERS: usize = 256;
const SPARES_PER_THREAD: usize = 4;

static BUFFERS: AtomicUsize = AtomicUsize::new(0);

thread_local! {
    static SPARES: RefCell<Vec<ReadAhead>> = const { RefCell::new(Vec::new()) };
}

/// Sends small writes at once, and fails an idle stream when the path has been dead for `timeout`.
pub(crate) fn tune(socket: &SockRef<'_>, timeout: Duration) -> io::Result<()> {
    socket.set_tcp_nodelay(true)?;
    // The kernel takes whole seconds, from 1 to 32,767.
    let part = |divisor: u64| Duration::from_secs((timeout.as_secs() / divisor).clamp(1, 32_767));
    socket.set_tcp_keepalive(&TcpKeepalive::new().with_time(part(2)).with_interval(part(6)).with_retries(3))
}

struct ReadAhead {
    bytes: Box<[u8]>,
    unread: std::ops::Range<usize>,
}

impl ReadAhead {
    fn borrow() -> Option<Self> {
        SPARES.with_borrow_mut(Vec::pop).or_else(|| {
            BUFFERS
                .fetch_update(Relaxed, Relaxed, |count| (count < MOST_BUFFERS).then_some(count + 1))
                .ok()?;
            Some(Self { bytes: vec![0; BUFFER_SIZE].into(), unread: 0..0 })
        })
    }

    fn give_back(self) {
        SPARES.with_borrow_mut(|spares| spares.extend((spares.len() < SPARES_PER_THREAD).then_some(self)));
    }
}

impl Drop for ReadAhead {
    fn drop(&mut self) {
        BUFFERS.fetch_sub(1, Relaxed);
    }
}

pub(crate) struct Socket {
    /// `None` only after a failed move between runtimes.
    tcp: Option<TcpStream>,
    ahead: Option<ReadAhead>,
    /// The last read brought as much as the caller takes at once, so the next is likely to as well.
    busy: bool,
}

impl Socket {
    pub(crate) fn new(tcp: TcpStream) -> Self {
        Self { tcp: Some(tcp), ahead: None, busy: false }
    }

    /// Has another runtime watch the socket from now on.
    #[cfg(feature = "daemon")]
    pub(crate) fn move_to(&mut self, runtime: &tokio::runtime::Handle) -> io::Result<()> {
        let plain = self.tcp.take().ok_or(io::ErrorKind::NotConnected)?.into_std()?;
        let _inside = runtime.enter();
        self.tcp = Some(TcpStream::from_std(plain)?);
        Ok(())
    }

    pub(crate) fn tcp(&mut self) -> io::Result<Pin<&mut TcpStream>> {
        Ok(Pin::new(self.tcp.as_mut().ok_or(io::ErrorKind::NotConnected)?))
    }
}

impl AsyncRead for Socket {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        out: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let wanted = out.remaining();
        let mut ahead = match self.ahead.take() {
            Some(ahead) => ahead,
            None => {
                ready!(self.tcp()?.poll_read_ready(cx))?;
                let Some(mut ahead) = (self.busy && wanted < BUFFER_SIZE).then(ReadAhead::borrow).flatten()
                else {
                    ready!(self.tcp()?.poll_read(cx, out))?;
                    self.busy = out.remaining() == 0;
                    return Poll::Ready(Ok(()));
                };
                let mut bytes = ReadBuf::new(&mut ahead.bytes);
                if self.tcp()?.poll_read(cx, &mut bytes)?.is_pending() {
                    ahead.give_back();
                    return Poll::Pending;
                }
                ahead.unread = 0..bytes.filled().len();
                self.busy = ahead.unread.len() >= wanted;
                ahead
            }
        };

        let taken = wanted.min(ahead.unread.len());
        out.put_slice(&ahead.bytes[ahead.unread.start..][..taken]);
        ahead.unread.start += taken;
        if ahead.unread.is_empty() {
            ahead.give_back();
        } else {
            self.ahead = Some(ahead);
        }
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for Socket {
    fn poll_write(mut self: Pin<&mut Self>, cx: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        self.tcp()?.poll_write(cx, bytes)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        parts: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        match parts {
            // `send` takes a shorter way through the kernel than `writev`.
            [only] => self.tcp()?.poll_write(cx, only),
            _ => self.tcp()?.poll_write_vectored(cx, parts),
        }
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.tcp()?.poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.tcp()?.poll_shutdown(cx)
    }
}
