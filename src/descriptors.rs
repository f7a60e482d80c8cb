//! How many sockets and files the process may have open.

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

/// Raises the soft limit to the hard one if it can, and gives the limit that then holds.
pub(crate) fn raise_limit() -> usize {
    let hard = getrlimit(Resource::Nofile).maximum;
    let _the_old_limit_stays = setrlimit(Resource::Nofile, Rlimit { current: hard, maximum: hard });
    getrlimit(Resource::Nofile).current.and_then(|limit| limit.try_into().ok()).unwrap_or(usize::MAX)
}
