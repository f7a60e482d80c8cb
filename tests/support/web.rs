//! WebSockets through tokio-tungstenite, which shares only its frame headers with the hub.

use futures_util::StreamExt;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio_tungstenite::tungstenite::client::IntoClientRequest;
use tokio_tungstenite::tungstenite::{Error, Message};

use super::{Daemon, soon};

pub const WEB: &str = "[[listen]]\naddress = \"localhost:0\"\ntls = false\nprotocol = \"websocket\"\n";

pub type WebSocket = tokio_tungstenite::WebSocketStream<TcpStream>;

impl Daemon {
    /// Where the last listener is.
    pub fn web_address(&self) -> std::net::SocketAddr {
        let port = self.addresses.last().unwrap().port();
        *self.addresses.iter().find(|address| address.port() == port).unwrap()
    }

    /// An error is the HTTP status of the refusal.
    pub async fn websocket(&self, path: &str, headers: &[(&'static str, &str)]) -> Result<WebSocket, u16> {
        let mut request = format!("ws://{}{path}", self.address()).into_client_request().unwrap();
        for (name, value) in headers {
            request.headers_mut().insert(*name, value.parse().unwrap());
        }
        match soon(tokio_tungstenite::client_async(
            request,
            TcpStream::connect(self.web_address()).await.unwrap(),
        ))
        .await
        {
            Ok((socket, _)) => Ok(socket),
            Err(Error::Http(response)) => Err(response.status().as_u16()),
            Err(error) => panic!("{error}"),
        }
    }
}

/// The next message that is not a ping.
pub async fn next_message(socket: &mut WebSocket) -> Message {
    loop {
        match soon(socket.next()).await.unwrap().unwrap() {
            Message::Ping(_) => {}
            message => return message,
        }
    }
}

/// Reads up to the close frame, and gives its code and reason.
pub async fn close_of(socket: &mut WebSocket) -> (u16, String) {
    loop {
        if let Message::Close(Some(frame)) = next_message(socket).await {
            return (frame.code.into(), frame.reason.to_string());
        }
    }
}

pub async fn http(address: &str, request: &str) -> String {
    let (mut stream, mut response) = (TcpStream::connect(address).await.unwrap(), String::new());
    stream.write_all(format!("{request}\r\nHost: hub\r\n\r\n").as_bytes()).await.unwrap();
    soon(stream.read_to_string(&mut response)).await.unwrap();
    response
}
