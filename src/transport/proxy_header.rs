//! The header of the PROXY protocol, versions 1 and 2, with which a TCP proxy names its client.

use std::io;
use std::net::SocketAddr;

use proxy_header::{ParseConfig, ProxyHeader};
use tokio::io::AsyncReadExt;
use tokio::net::TcpStream;

use crate::protocol::{STRAY_PROXY_HEADER, is_proxy_header};

/// Version 2 allows 64 KiB, and real proxies send a few hundred bytes.
const LONGEST: usize = 4 << 10;

/// The two ends of the connection from the client to the proxy.
pub(crate) struct Ends {
    pub(crate) client: SocketAddr,
    pub(crate) proxy: SocketAddr,
}

/// Takes the header from the stream, and no byte more. `None` if the proxy speaks for itself, as in a health check.
pub(crate) async fn read(tcp: &mut TcpStream) -> io::Result<Option<Ends>> {
    let (mut input, mut taken) = (vec![0; LONGEST], 0);
    while taken < LONGEST {
        let end = match tcp.peek(&mut input[taken..]).await? {
            0 => return Err(io::ErrorKind::UnexpectedEof.into()),
            more => taken + more,
        };
        let (len, ends) = match ProxyHeader::parse(&input[..end], ParseConfig::default()) {
            Ok((header, len)) => (len, Some(ends(&header))),
            Err(proxy_header::Error::BufferTooShort) => (end, None),
            Err(_) if is_proxy_header(&input[..end]) => {
                return Err(io::Error::other("its PROXY header is malformed"));
            }
            Err(_) => {
                return Err(io::Error::other(
                    "it sent no PROXY header, and the listener has proxy_protocol = true",
                ));
            }
        };
        tcp.read_exact(&mut input[taken..len.max(taken)]).await?;
        if let Some(ends) = ends {
            return Ok(ends);
        }
        taken = len;
    }
    Err(io::Error::other("its PROXY header has over 4 KiB"))
}

fn ends(header: &ProxyHeader<'_>) -> Option<Ends> {
    let canonical = |address: SocketAddr| SocketAddr::new(address.ip().to_canonical(), address.port());
    header
        .proxied_address()
        .map(|ends| Ends { client: canonical(ends.source), proxy: canonical(ends.destination) })
}

/// Waits for the first bytes, and fails if they are such a header. It takes nothing from the stream.
pub(crate) async fn expect_none(tcp: &TcpStream) -> io::Result<()> {
    let mut start = [0; 8];
    let len = tcp.peek(&mut start).await?;
    if is_proxy_header(&start[..len]) { Err(io::Error::other(STRAY_PROXY_HEADER)) } else { Ok(()) }
}
