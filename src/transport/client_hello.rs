//! Finds out whether a TLS 1.2 client offers the extended master secret, which rustls does not tell.
//!
//! Without it, a dishonest server can give two connections the same exporter value, so a proof of a
//! key must not be bound to that (RFC 9266 section 4.2).

use tokio::net::TcpStream;

/// RFC 7627 section 5.1.
const EXTENDED_MASTER_SECRET: [u8; 2] = [0, 23];

/// Looks at the start of the stream, and takes nothing from it. False if in doubt.
pub(crate) async fn offers_extended_master_secret(tcp: &TcpStream) -> bool {
    let mut start = [0; 1536];
    let len = tcp.peek(&mut start).await.unwrap_or(0);
    find_extension(&start[..len]).is_some()
}

/// Reads a ClientHello (RFC 5246 section 7.4.1.2) as far as it lies in the first record.
fn find_extension(input: &[u8]) -> Option<()> {
    let [22, _, _, record @ ..] = input else { return None };
    let [1, 0, hello @ ..] = start_of_vector::<2>(record)? else { return None };
    // After the version and the random bytes come the session id, the suites and the compressions.
    let mut rest = start_of_vector::<2>(hello)?.get(34..)?;
    rest = skip_vector::<1>(skip_vector::<2>(skip_vector::<1>(rest)?)?)?;
    let mut extensions = start_of_vector::<2>(rest)?;
    loop {
        let (kind, content) = extensions.split_first_chunk()?;
        if *kind == EXTENDED_MASTER_SECRET {
            return Some(());
        }
        extensions = skip_vector::<2>(content)?;
    }
}

/// The length in the first `N` bytes, and what follows those.
fn split_length<const N: usize>(input: &[u8]) -> Option<(usize, &[u8])> {
    let (length, rest) = input.split_first_chunk::<N>()?;
    Some((length.iter().fold(0, |sum, &byte| sum << 8 | usize::from(byte)), rest))
}

/// As much of a vector's content as is there.
fn start_of_vector<const N: usize>(input: &[u8]) -> Option<&[u8]> {
    split_length::<N>(input).map(|(len, rest)| &rest[..len.min(rest.len())])
}

fn skip_vector<const N: usize>(input: &[u8]) -> Option<&[u8]> {
    split_length::<N>(input).and_then(|(len, rest)| rest.get(len..))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::hex;

    #[test]
    fn the_extension_is_found_only_where_extensions_are() {
        let hello = |extensions: &str| {
            let len = hex(extensions).len();
            let (record, body, random) = (len + 47, len + 43, "0017".repeat(16));
            hex(&format!(
                "160301{record:04x} 0100{body:04x} 0303{random} 00 0002c02b 0100 {len:04x}{extensions}"
            ))
        };
        let offering = hello("ff01000100 00170000");
        assert!(find_extension(&offering).is_some() && find_extension(&hello("ff01000400170000")).is_none());
        assert!((0..offering.len() - 2).all(|len| find_extension(&offering[..len]).is_none()));
    }
}
