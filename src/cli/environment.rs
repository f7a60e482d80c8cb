//! Decides which `BHUB_*` variables count. Templates leave variables empty, and Kubernetes sets its own.

use std::ffi::OsString;

use clap::{Arg, Command};

/// Ignores each variable that is empty, or whose flag is among `words`. clap would otherwise reject a
/// variable that it cannot parse, even if the flag follows the subcommand.
pub(super) fn ignore_unused(command: Command, words: &[OsString]) -> Command {
    let flags =
        Vec::from_iter(words.iter().map(|word| word.to_string_lossy()).take_while(|word| word != "--"));
    let has_flag = |arg: &Arg| {
        flags.iter().any(|word| match word.strip_prefix("--") {
            Some(long) => long.split('=').next() == arg.get_long(),
            None => arg.get_short().is_some_and(|short| word.starts_with(&format!("-{short}"))),
        })
    };
    command.mut_args(|arg| match arg.get_env().and_then(std::env::var_os) {
        Some(value) if value.to_string_lossy().trim().is_empty() || has_flag(&arg) => arg.env(None),
        _ => arg,
    })
}

/// A port, alone or in the `tcp://ADDRESS:PORT` that Kubernetes sets for a service named bhub.
pub(super) fn port(text: &str) -> Result<u16, &'static str> {
    let in_url = text.strip_prefix("tcp://").and_then(|address| address.rsplit_once(':'));
    let port = in_url.map_or(text, |(_, port)| port).trim().parse().ok();
    port.filter(|&port| port > 0).ok_or("give a port from 1 to 65535")
}
