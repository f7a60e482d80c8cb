//! A stream that gives its bytes a few at a time, and takes whatever is written.

use std::io;
use std::pin::Pin;
use std::task::{Context, Poll};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

struct Trickle<'a>(&'a [u8], usize);

pub(super) fn trickle(bytes: &[u8], step: usize) -> impl AsyncRead + AsyncWrite + Unpin {
    tokio::io::join(Trickle(bytes, step), tokio::io::sink())
}

impl AsyncRead for Trickle<'_> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        _: &mut Context<'_>,
        out: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let len = self.0.len().min(self.1).min(out.remaining());
        out.put_slice(self.0.split_off(..len).unwrap());
        Poll::Ready(Ok(()))
    }
}
