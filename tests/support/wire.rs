//! A client that writes the bytes it is given, and reads with a decoder other than the hub's.

use ciborium::{Value, cbor};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};

use super::soon;

/// An identify request with id 7.
pub const IDENTIFY: &str = "a3 67626875627665 72 01 626964 07 626972 a0";

pub fn hex(digits: &str) -> Vec<u8> {
    let digits: String = digits.split_whitespace().collect();
    (0..digits.len()).step_by(2).map(|at| u8::from_str_radix(&digits[at..at + 2], 16).unwrap()).collect()
}

pub fn encoded(frame: Result<Value, ciborium::value::Error>) -> Vec<u8> {
    let mut bytes = Vec::new();
    ciborium::into_writer(&frame.unwrap(), &mut bytes).unwrap();
    bytes
}

pub fn relay_frame(id: u32, to: &[u64], payload: &[u8]) -> Vec<u8> {
    encoded(
        cbor!({ "bhubver" => 1, "id" => id, "rr" => { "dst" => to, "msg" => Value::Bytes(payload.into()) } }),
    )
}

pub trait Stream: AsyncRead + AsyncWrite + Unpin + Send {}
impl<S: AsyncRead + AsyncWrite + Unpin + Send> Stream for S {}

pub struct Raw {
    pub stream: Box<dyn Stream>,
    input: Vec<u8>,
}

impl Raw {
    pub fn new(stream: impl Stream + 'static) -> Self {
        Self { stream: Box::new(stream), input: Vec::new() }
    }

    pub async fn send(&mut self, bytes: impl AsRef<[u8]>) {
        soon(self.stream.write_all(bytes.as_ref())).await.unwrap();
        soon(self.stream.flush()).await.unwrap();
    }

    /// Sends a command with id 1.
    pub async fn request(&mut self, command: &str, body: Result<Value, ciborium::value::Error>) {
        self.send(encoded(cbor!({ "bhubver" => 1, "id" => 1, command => body.unwrap() }))).await;
    }

    pub async fn expect(&mut self, bytes: impl AsRef<[u8]>) {
        assert_eq!(self.take(bytes.as_ref().len()).await, bytes.as_ref());
    }

    pub async fn take(&mut self, count: usize) -> Vec<u8> {
        while self.input.len() < count {
            assert!(self.read().await, "closed after {:02x?}", self.input);
        }
        self.input.drain(..count).collect()
    }

    /// The next frame as JSON, with byte strings as arrays. `None` at a clean end of the stream.
    pub async fn next(&mut self) -> Option<serde_json::Value> {
        loop {
            let mut rest = &self.input[..];
            match ciborium::from_reader::<Value, _>(&mut rest) {
                Ok(frame) => {
                    self.input.drain(..self.input.len() - rest.len());
                    return Some(serde_json::to_value(frame).unwrap());
                }
                Err(ciborium::de::Error::Io(_)) if self.read().await => {}
                Err(_) if self.input.is_empty() => return None,
                Err(error) => panic!("{error} in {:02x?}", self.input),
            }
        }
    }

    /// Like [`Self::next`], and `None` however the stream ends.
    pub async fn try_next(&mut self) -> Option<serde_json::Value> {
        loop {
            let mut rest = &self.input[..];
            if let Ok(frame) = ciborium::from_reader::<Value, _>(&mut rest) {
                self.input.drain(..self.input.len() - rest.len());
                return Some(serde_json::to_value(frame).unwrap());
            }
            self.input.reserve(4096);
            soon(self.stream.read_buf(&mut self.input)).await.ok().filter(|&len| len > 0)?;
        }
    }

    /// Sends a command, and gives the next frame.
    pub async fn ask(
        &mut self,
        command: &str,
        body: Result<Value, ciborium::value::Error>,
    ) -> serde_json::Value {
        self.request(command, body).await;
        self.frame().await
    }

    pub async fn frame(&mut self) -> serde_json::Value {
        self.next().await.expect("the hub closed the connection")
    }

    /// The payload of the next frame, which must be a relay.
    pub async fn payload(&mut self) -> Vec<u8> {
        serde_json::from_value(self.frame().await["RI"]["msg"].take()).unwrap()
    }

    pub async fn identify(&mut self) -> bhub::ClientId {
        self.send(hex(IDENTIFY)).await;
        bhub::ClientId::new(self.frame().await["IR"]["id"].as_u64().unwrap())
    }

    async fn read(&mut self) -> bool {
        self.input.reserve(4096);
        soon(self.stream.read_buf(&mut self.input)).await.unwrap() > 0
    }
}
