//! What a sender says of a sealed message beside its payload.
//!
//! It travels as the message's id, which the seal covers and the hub therefore cannot change.
//! A recipient that knows nothing of stamps takes it for any other id.

use crate::protocol::payload::Bytes;
use crate::protocol::send::MessageId;

/// No UUID has these bytes in this place, nor any id from the library of release 0.1.0.
const MARK: [u8; 3] = *b"bh1";

const PROVED: u16 = 1 << 15;
const IN_SECONDS: u16 = 1 << 14;

/// The bits of [`Stamp::serial`] that are kept.
pub(crate) const SERIAL_BITS: u32 = 40;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Stamp {
    /// Random, and the same for all messages of one client.
    pub(crate) run: [u8; 6],
    /// Rises with each message of a run.
    pub(crate) serial: u64,
    /// Milliseconds for which the message can be answered. A long time is rounded up to seconds.
    pub(crate) ttl: u32,
    /// The key that sealed it is the sender's address, and not one made to be thrown away.
    pub(crate) proved: bool,
}

impl Stamp {
    pub(crate) fn to_id(self) -> MessageId {
        let ttl = match u16::try_from(self.ttl) {
            Ok(milliseconds) if milliseconds < IN_SECONDS => milliseconds,
            _ => IN_SECONDS | self.ttl.div_ceil(1000).min(u32::from(IN_SECONDS) - 1) as u16,
        };
        let mut id = [0; 16];
        id[..6].copy_from_slice(&self.run);
        id[6..8].copy_from_slice(&(ttl | if self.proved { PROVED } else { 0 }).to_be_bytes());
        id[8..].copy_from_slice(&self.serial.to_be_bytes());
        id[8..11].copy_from_slice(&MARK);
        Bytes(id)
    }

    pub(crate) fn from_id(Bytes(id): MessageId) -> Option<Self> {
        let terms = u16::from_be_bytes([id[6], id[7]]);
        (id[8..11] == MARK).then_some(Self {
            run: *id.first_chunk()?,
            serial: u128::from_be_bytes(id) as u64 & ((1 << SERIAL_BITS) - 1),
            ttl: u32::from(terms & (IN_SECONDS - 1)) * if terms & IN_SECONDS == 0 { 1 } else { 1000 },
            proved: terms & PROVED != 0,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::hex;

    #[test]
    fn a_stamp_has_the_bytes_that_the_manual_gives() {
        let stamp = Stamp { run: [1, 2, 3, 4, 5, 6], serial: 7, ttl: 5000, proved: true };
        assert_eq!(stamp.to_id().0[..], hex("010203040506 9388 626831 0000000007"));
        assert_eq!(Stamp::from_id(stamp.to_id()), Some(stamp));
        assert_eq!(Stamp::from_id(Stamp { ttl: 16_384, ..stamp }.to_id()).unwrap().ttl, 17_000);
        assert_eq!(Stamp::from_id(Bytes::default()), None);
    }
}
