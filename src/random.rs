//! Bytes that nobody can guess.

/// From the system's generator. aws-lc aborts the process rather than give weak ones.
pub(crate) fn random<const N: usize>() -> [u8; N] {
    let mut bytes = [0; N];
    let _it_aborts_instead = aws_lc_rs::rand::fill(&mut bytes);
    bytes
}
