//! Why a try to get a certificate failed.

use instant_acme::{Error, Problem};
use serde::{Deserialize, Serialize};

use crate::printable::Printable;
use crate::transport::SetupError;

const LONGEST_REASON: usize = 1000;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Failure {
    /// The type of the CA's error (RFC 8555 section 6.7), such as `rateLimited`, or one of the constants below. It has
    /// only letters, so it is safe as a label.
    pub(crate) kind: String,
    /// In the CA's own words, where it has answered.
    pub(crate) reason: String,
}

impl Failure {
    pub(super) const UNREACHABLE: &str = "unreachable";
    pub(super) const STORAGE: &str = "storage";
    pub(super) const TIMEOUT: &str = "timeout";
    pub(super) const OTHER: &str = "other";

    pub(super) fn new(kind: &str, reason: impl ToString) -> Self {
        let reason = reason.to_string();
        let reason = Printable(&reason[..reason.floor_char_boundary(LONGEST_REASON)]).to_string();
        Self { kind: kind.to_owned(), reason }
    }
}

impl From<&Problem> for Failure {
    fn from(problem: &Problem) -> Self {
        let kind =
            problem.r#type.as_deref().and_then(|name| name.strip_prefix("urn:ietf:params:acme:error:"));
        let kind = kind.filter(|kind| {
            (1..40).contains(&kind.len()) && kind.bytes().all(|byte| byte.is_ascii_alphabetic())
        });
        let kind = kind.unwrap_or(Self::OTHER);
        let details =
            problem.detail.iter().chain(problem.subproblems.iter().filter_map(|part| part.detail.as_ref()));
        Self::new(
            kind,
            format_args!("the CA says ({kind}): {}", Vec::from_iter(details.map(String::as_str)).join("; ")),
        )
    }
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        match error {
            Error::Api(problem) => (&problem).into(),
            Error::Other(other) => {
                other.downcast().map_or_else(|other| Self::new(Self::OTHER, other), |failure| *failure)
            }
            Error::Timeout(_) => Self::new(Self::TIMEOUT, "the CA did not finish the order in time"),
            Error::Json(error) => Self::new(
                Self::OTHER,
                format_args!("the answer is not ACME ({error}); check directory in [acme]"),
            ),
            other => Self::new(Self::OTHER, other),
        }
    }
}

impl From<SetupError> for Failure {
    fn from(error: SetupError) -> Self {
        Self::new(Self::STORAGE, error)
    }
}

impl std::fmt::Display for Failure {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&self.reason)
    }
}

impl std::error::Error for Failure {}
