//! One connection: reads its stream, writes to it, and closes it.

mod close;
mod connection;
mod driver;
mod hooks;
mod rate_limiter;
mod reader;
mod writer;

pub use connection::Connection;
pub(crate) use hooks::StreamHooks;
