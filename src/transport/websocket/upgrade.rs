//! The HTTP exchange that opens a WebSocket (RFC 6455 section 4).

use std::io;

use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt};
use tungstenite::handshake::client::generate_key;
use tungstenite::handshake::derive_accept_key;

use super::{Role, WebSocket};
use crate::printable::Printable;
use crate::transport::http::Head;

/// Asks for a WebSocket at `path` on `host`, which is `HOST:PORT`.
pub(crate) async fn request<S: AsyncRead + AsyncWrite + Unpin>(
    mut stream: S,
    host: &str,
    path: &str,
) -> io::Result<WebSocket<S>> {
    let key = generate_key();
    let request = format!(
        "GET {path} HTTP/1.1\r\nHost: {host}\r\nConnection: Upgrade\r\nUpgrade: websocket\r\n\
         Sec-WebSocket-Version: 13\r\nSec-WebSocket-Key: {key}\r\n\r\n"
    );
    stream.write_all(request.as_bytes()).await?;
    stream.flush().await?;
    let why = match Head::read_response(&mut stream).await?.ok() {
        Some(head)
            if head.start.0 == "101"
                && head.header("sec-websocket-accept") == Some(derive_accept_key(key.as_bytes())) =>
        {
            return Ok(WebSocket::new(stream, Role::Client, head.rest, u64::MAX));
        }
        Some(Head { start: (code, reason), .. }) => {
            format!(
                "it answered the WebSocket upgrade with {code} {}; check the port and the path",
                Printable(reason)
            )
        }
        None => "it does not speak WebSocket there; check the port, and ws:// against wss://".to_owned(),
    };
    Err(io::Error::other(why))
}

/// The response that accepts a request, or the status and text with which to refuse it.
pub(crate) fn acceptance(request: &Head) -> Result<String, (&'static str, &'static str)> {
    let lists = |name, token: &str| {
        request
            .header(name)
            .is_some_and(|list| list.split(',').any(|item| item.trim().eq_ignore_ascii_case(token)))
    };
    if request.start.0 != "GET" || !lists("upgrade", "websocket") || !lists("connection", "upgrade") {
        return Err((
            "426 Upgrade Required",
            "This is a bhub message hub, and it speaks WebSocket here. Connect with `new WebSocket(url)` or\n\
             `bhclient -s URL`, where the URL starts with wss:// or ws://. A proxy in between must use\n\
             HTTP/1.1, and pass on the Upgrade and Connection headers.\n",
        ));
    }
    match request.header("sec-websocket-key").filter(|key| key.len() == 24) {
        _ if !lists("sec-websocket-version", "13") => {
            Err(("426 Upgrade Required", "Only version 13 of WebSocket is spoken here.\n"))
        }
        None => Err(("400 Bad Request", "Sec-WebSocket-Key is missing or malformed.\n")),
        Some(key) => Ok(format!(
            "HTTP/1.1 101 Switching Protocols\r\nConnection: Upgrade\r\nUpgrade: websocket\r\nSec-WebSocket-Accept: {}\r\n\r\n",
            derive_accept_key(key.as_bytes()),
        )),
    }
}
