//! The faults of a certificate that read the same whether the hub or a client has found them.

use rustls::CertificateError;

use crate::error_text::tls_in_words;

/// What a signature that does not verify may also mean.
pub(super) const OR_TOO_WEAK: &str =
    "or a key or signature in its chain is too weak (SHA-1, or RSA under 2048 bits)";

/// `purpose` is the extended key usage that it must have.
pub(super) fn explain_other(error: &CertificateError, purpose: &str) -> String {
    use CertificateError::*;
    match error {
        UnsupportedSignatureAlgorithmContext { .. } | UnsupportedSignatureAlgorithmForPublicKeyContext { .. } => {
            "its certificate is signed with an algorithm that is not supported, such as SHA-1; sign it with SHA-256".into()
        }
        InvalidPurpose | InvalidPurposeContext { .. } => {
            format!("its certificate is not for this use; reissue it with extendedKeyUsage = {purpose}")
        }
        Expired => "its certificate, or one in its chain, has expired".into(),
        other => format!("its certificate is not acceptable: {}", tls_in_words(other)),
    }
}
