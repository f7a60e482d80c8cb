//! The console's `raw`: any frame, and whatever comes back for it.

use std::sync::Arc;

use parking_lot::Mutex;

use crate::Client;
use crate::cbor::Item;
use crate::cli::failure::Failure;
use crate::cli::output::print_lines;
use crate::client::Direction;

/// Keeps the frames that arrive while a raw one is under way.
#[derive(Clone, Default)]
pub(super) struct FrameRecorder(Arc<Mutex<Option<Vec<String>>>>);

impl FrameRecorder {
    const MOST_FRAMES: usize = 1000;

    pub(super) fn observe(&self, direction: Direction, frame: &str) {
        if let Some(frames) = self
            .0
            .lock()
            .as_mut()
            .filter(|frames| direction == Direction::Received && frames.len() < Self::MOST_FRAMES)
        {
            frames.push(frame.to_owned());
        }
    }

    pub(super) async fn send(&self, client: &Client, frame: &Item) -> Result<(), Failure> {
        *self.0.lock() = Some(Vec::new());
        let sent = client.send_raw(frame).await;
        let mut frames = self.0.lock().take().unwrap_or_default();
        // The last identify response is the one that marked the end.
        if let (Ok(()), Some(marker)) = (&sent, frames.iter().rposition(|frame| frame.contains("\"IR\":"))) {
            frames.remove(marker);
        }
        print_lines(frames.iter().map(|frame| format!("< {frame}")))?;
        Ok(sent?)
    }
}
