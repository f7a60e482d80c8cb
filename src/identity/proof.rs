//! What a client signs to prove its key to a hub.

/// The label for TLS's exporter (RFC 9266), with no context.
pub(crate) const EXPORTER_LABEL: &[u8] = b"EXPORTER-Channel-Binding";

/// The exporter's value: the same at both ends of one TLS connection, and nowhere else.
pub(crate) type Channel = [u8; 32];

/// What ties a proof to the hub that the client meant. Without it, a dishonest hub could pass on
/// another hub's nonce and log in there with the answer.
#[derive(Clone, Copy)]
pub(crate) enum Binding<'a> {
    Channel(&'a Channel),
    /// The `HOST:PORT` that the client dialled, for when it and the hub share no TLS connection.
    Dialled(&'a str),
}

pub(crate) fn statement(nonce: &[u8; 32], binding: Binding<'_>) -> Vec<u8> {
    let (kind, value) = match binding {
        Binding::Channel(channel) => (1, &channel[..]),
        Binding::Dialled(name) => (2, name.as_bytes()),
    };
    [&b"bhub proof v1\0"[..], nonce, &[kind], value].concat()
}
