//! Shows the application every frame that passes.

use std::sync::Arc;

use crate::cbor::{Bounds, Item};
use crate::printable::Printable;
use crate::protocol::{Encoding, Framer};

/// Which way a frame went.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Direction {
    /// To the hub.
    Sent,
    /// From the hub.
    Received,
}

type Callback = dyn Fn(Direction, &str) + Send + Sync;

#[derive(Clone)]
pub(crate) struct TraceCallback(pub(crate) Arc<Callback>);

impl std::fmt::Debug for TraceCallback {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("Observer")
    }
}

/// One direction of one connection.
pub(crate) struct Tracer {
    trace: TraceCallback,
    direction: Direction,
    framer: Framer,
    unfinished: Vec<u8>,
}

impl Tracer {
    pub(crate) fn new(trace: TraceCallback, direction: Direction, encoding: Encoding) -> Self {
        Self { trace, direction, framer: Framer::new(encoding), unfinished: Vec::new() }
    }

    pub(crate) fn feed(&mut self, bytes: &[u8]) {
        self.unfinished.extend_from_slice(bytes);
        let mut rest = &self.unfinished[..];
        // What is not a frame ends the connection, with an error of its own.
        while let Ok(Some(len)) =
            self.framer.scan(rest, Bounds { size: usize::MAX, nesting: crate::cbor::MAX_DEPTH })
        {
            let (frame, after) = rest.split_at(len);
            rest = after;
            let text = match self.framer.encoding() {
                Encoding::Cbor => Item::from_bytes(frame)
                    .map_or_else(|error| format!("/ {error} /"), |item| item.to_string()),
                Encoding::Json => Printable(frame.trim_ascii()).to_string(),
            };
            let text = match text.split_once("\"jwt\":").filter(|(before, _)| before.contains("\"tk\":")) {
                Some((before, _)) => format!("{before}\"jwt\": \"[hidden]\"}}}}"),
                None => text,
            };
            if !text.is_empty() {
                (self.trace.0)(self.direction, &text);
            }
        }
        self.unfinished.drain(..self.unfinished.len() - rest.len());
    }
}
