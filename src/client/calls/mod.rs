//! Requests on their way to the hub, and the callers that wait for their answers.

mod answer;
mod pending;
mod progress;
mod send_window;
mod shared;
mod write_buffer;

pub(crate) use answer::{Answer, CallResult, Expected};
pub(crate) use pending::{Call, CallOptions};
pub(crate) use progress::SlowTransfer;
pub(crate) use send_window::WaitingSend;
pub(crate) use shared::Calls;
pub(crate) use write_buffer::FrameWriter;
