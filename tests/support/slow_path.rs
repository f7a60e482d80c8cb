//! A TCP proxy on loopback that carries only so many bytes a second in each direction.

use std::net::SocketAddr;
use std::time::Duration;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpSocket;
use tokio::net::tcp::{OwnedReadHalf, OwnedWriteHalf};
use tokio::time::Instant;

/// Gives the port to dial in place of `to`.
pub fn slow_path(to: SocketAddr, bytes_per_second: u32) -> u16 {
    let socket = move || {
        let socket = if to.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }.unwrap();
        socket.set_recv_buffer_size(16 << 10).unwrap();
        socket.set_nodelay(true).unwrap();
        socket
    };
    let listener = socket();
    listener.bind(SocketAddr::new(to.ip(), 0)).unwrap();
    let listener = listener.listen(16).unwrap();
    let port = listener.local_addr().unwrap().port();
    tokio::spawn(async move {
        while let Ok((near, _)) = listener.accept().await {
            let Ok(far) = socket().connect(to).await else { continue };
            let (near, far) = (near.into_split(), far.into_split());
            tokio::spawn(carry(near.0, far.1, bytes_per_second));
            tokio::spawn(carry(far.0, near.1, bytes_per_second));
        }
    });
    port
}

async fn carry(mut from: OwnedReadHalf, mut to: OwnedWriteHalf, bytes_per_second: u32) {
    let (mut bytes, mut free_at) = ([0; 4096], Instant::now());
    while let Ok(len @ 1..) = from.read(&mut bytes).await {
        free_at = free_at.max(Instant::now() - Duration::from_millis(20))
            + Duration::from_secs(len as u64) / bytes_per_second;
        tokio::time::sleep_until(free_at).await;
        if to.write_all(&bytes[..len]).await.is_err() {
            break;
        }
    }
}
