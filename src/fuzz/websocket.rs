//! WebSocket frames give the same bytes however they are cut up, and no fewer than tungstenite's own
//! socket reads. An HTTP head cannot put a line of its own in the answer.

use std::io::Cursor;

use tokio::io::AsyncReadExt;
use tungstenite::Message;

use super::on_virtual_clock;
use super::trickle::trickle;
use crate::transport::http::Head;
use crate::transport::websocket::{Frames, Role, WebSocket, upgrade};

pub fn check(input: &[u8]) {
    on_virtual_clock(async {
        for role in [Role::Server, Role::Client] {
            let whole = read(input, role, usize::MAX).await;
            assert_eq!(read(input, role, 3).await, whole);
            assert!(whole.0.starts_with(&binary_messages(input, role)));
        }
        if let Ok(Ok(head)) = Head::read_request(&mut trickle(input, 100)).await
            && let Ok(answer) = upgrade::acceptance(&head)
        {
            assert_eq!(answer.lines().count(), 5);
        }
    });
}

/// The bytes, and whether they ended well.
async fn read(input: &[u8], role: Role, step: usize) -> (Vec<u8>, bool) {
    let mut frames = Frames::new(WebSocket::new(trickle(input, step), role, Vec::new(), 1 << 16));
    let mut bytes = Vec::new();
    let ended = frames.read_to_end(&mut bytes).await;
    (bytes, ended.is_ok())
}

/// What tungstenite reads before any mistake or text.
fn binary_messages(input: &[u8], role: Role) -> Vec<u8> {
    use tungstenite::protocol::{Role as Theirs, WebSocketConfig};
    let role = if role == Role::Server { Theirs::Server } else { Theirs::Client };
    let config = WebSocketConfig::default().read_buffer_size(256).max_frame_size(Some(1 << 16));
    let mut socket = tungstenite::WebSocket::from_partially_read(
        Cursor::new(Vec::new()),
        input.to_vec(),
        role,
        Some(config),
    );
    let mut bytes = Vec::new();
    loop {
        match socket.read() {
            Ok(Message::Binary(message)) => bytes.extend(message),
            Ok(Message::Ping(_) | Message::Pong(_)) => {}
            _ => return bytes,
        }
    }
}
