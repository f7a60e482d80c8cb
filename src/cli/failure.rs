//! Why a command did not do all that was asked.

use std::io;

#[derive(Debug, thiserror::Error)]
pub(super) enum Failure {
    #[error(transparent)]
    Client(#[from] crate::Error),
    #[error("cannot write to stdout: {0}")]
    Output(#[from] io::Error),
    #[error("{0}")]
    Other(String),
    /// The particulars have been printed as they came.
    #[error("")]
    Reported,
}
