//! Why the program gives up.

use crate::transport::SetupError;

#[derive(Debug, thiserror::Error)]
pub(super) enum Failure {
    /// Starting again would end the same way.
    #[error(transparent)]
    Setup(#[from] SetupError),
    #[error("{0}")]
    Other(String),
}
