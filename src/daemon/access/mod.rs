//! The hub's access rules, from the config and the files that it names, and the commands about them.

pub(super) mod explain;
mod issuers;
mod rules;
pub(super) mod token;

use super::config::Config;
use crate::hub::Access;
use crate::transport::SetupError;
pub(super) use issuers::load_issuers;

/// Gives the rules, and warnings about those that can have no effect.
pub(super) fn load(config: &Config) -> Result<(Access, Vec<String>), SetupError> {
    rules::compile(config, load_issuers(config).collect::<Result<_, _>>()?)
        .map_err(|why| SetupError(crate::redact::redact(&why)))
}
