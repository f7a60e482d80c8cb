//! A hub inside your own program, with a service in the same process and a port for others.
//!
//! `cargo run --example embedded_hub`, and then `bhclient --no-tls -p 3031 request g.clock/now ""`.

use std::error::Error;
use std::time::SystemTime;

use bhub::Client;
use bhub::hub::{Access, Hub, Limits, Peer};
use tokio::net::TcpListener;

const PORT: u16 = 3031;

#[tokio::main]
async fn main() -> Result<(), Box<dyn Error>> {
    let mut limits = Limits::default();
    limits.payload = 64 << 10;
    let hub = Hub::new("embedded", limits, Access::default())?;

    // This client reaches the hub through memory.
    let (near, far) = tokio::io::duplex(64 << 10);
    tokio::spawn(hub.serve(far, Peer::default()));
    let clock = Client::builder().connect_over(near).await?;
    let mut requests = clock.serve("now").await?;
    clock.join("clock").await?;
    tokio::spawn(async move {
        while let Ok(request) = requests.recv().await {
            let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
            request.reply(format!("{}\n", now.as_secs())).await.unwrap_or_else(|error| eprintln!("{error}"));
        }
    });

    let listener = TcpListener::bind(("127.0.0.1", PORT)).await?;
    println!("listening on {}", listener.local_addr()?);
    loop {
        let (stream, from) = listener.accept().await?;
        stream.set_nodelay(true)?;
        let mut peer = Peer::default().dialled_as(|name| name == format!("localhost:{PORT}"));
        peer.address = Some(from);
        let connection = hub.serve(stream, peer);
        tokio::spawn(async move { println!("client {} left: {}", connection.id(), connection.await) });
    }
}
