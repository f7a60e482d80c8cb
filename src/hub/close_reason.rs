//! Why a connection ended. Each line of the table has a reason, its name in logs and metrics, and a
//! description for the log.

use std::fmt;
use std::hash::Hash;

macro_rules! close_reasons {
    ($($(#[$doc:meta])* $variant:ident = $name:literal, $description:literal;)*) => {
        /// Why a connection ended. It displays as the name used in logs and metrics.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
        #[non_exhaustive]
        pub enum CloseReason {
            $($(#[$doc])* $variant,)*
        }

        impl CloseReason {
            pub(crate) const ALL: &[Self] = &[$(Self::$variant),*];

            pub(crate) fn name(self) -> &'static str {
                match self {
                    $(Self::$variant => $name,)*
                }
            }

            pub(crate) fn description(self) -> &'static str {
                match self {
                    $(Self::$variant => $description,)*
                }
            }
        }
    };
}

close_reasons! {
    /// The client ended its stream.
    ClientClosed = "client_closed", "it closed the connection";
    /// The stream failed.
    ConnectionLost = "connection_lost", "the connection failed";
    /// The client, or the path to it, has gone silent.
    DeadPeer = "dead_peer", "it stopped answering";
    /// The client took nothing for [`stall_timeout`](crate::hub::Limits::stall_timeout) while data waited.
    Stalled = "stalled", "it stopped reading";
    /// The client sent something that is not a frame.
    Malformed = "malformed", "it sent something that is not a frame";
    /// A frame had a version that this hub does not speak.
    UnknownVersion = "unknown_version", "it speaks another version";
    /// A frame was past the size limit.
    FrameTooLarge = "frame_too_large", "its frame was too large";
    /// A frame was past the nesting limit.
    FrameTooDeep = "frame_too_deep", "its frame nested too deeply";
    /// A large frame was left unfinished.
    FrameTooSlow = "frame_too_slow", "it left a large frame unfinished";
    /// The rules of access do not admit the client, or no longer do.
    Denied = "denied", "the access rules do not admit it";
    /// The client's certificate is no longer accepted.
    Revoked = "revoked", "its certificate is no longer accepted";
    /// [`Hub::kick`](crate::hub::Hub::kick) was called.
    Kicked = "kicked", "the operator kicked it";
    /// The hub shut down.
    Shutdown = "shutdown", "the hub is shutting down";
    /// The [`Connection`](crate::hub::Connection) was dropped before it finished.
    Abandoned = "abandoned", "its task was dropped";
    /// The client's token expired, and it had sent no newer one.
    TokenExpired = "token_expired", "its token expired";
    /// The client's key had [as many connections as it may](crate::hub::Limits::connections_per_key).
    TooManyConnections = "too_many_connections", "its key has too many connections";
}

impl CloseReason {
    /// Whether the client still gets the messages that were queued for it.
    pub(crate) fn drains(self) -> bool {
        !matches!(self, Self::Denied | Self::Revoked | Self::Kicked | Self::TooManyConnections)
    }
}

impl fmt::Display for CloseReason {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}
