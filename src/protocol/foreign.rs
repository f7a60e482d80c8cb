//! Recognises the first bytes of other protocols, so that the log can name the setting that is wrong.

pub(crate) const STRAY_PROXY_HEADER: &str =
    "this is a header of the PROXY protocol, but the listener does not have proxy_protocol = true";

pub(crate) fn is_proxy_header(start: &[u8]) -> bool {
    start.starts_with(b"PROXY ") || start.starts_with(b"\r\n\r\n\0")
}

/// What is wrong, if a stream of frames starts like something else. No valid frame starts in any of these ways.
pub(crate) fn explain_foreign(start: &[u8]) -> Option<&'static str> {
    match start {
        [0x16, ..] => Some("this looks like a TLS handshake, but the listener has tls = false"),
        [b'G', b'E', b'T', b' ', ..] => Some(
            "this looks like HTTP, but the listener does not have protocol = \"websocket\", or has \"auto\" and the request came too late",
        ),
        _ => is_proxy_header(start).then_some(STRAY_PROXY_HEADER),
    }
}
