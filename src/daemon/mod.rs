//! The `bhd` program. This module is public only so that the binary can call it.

mod accept;
mod access;
mod acme;
mod admin;
mod args;
mod cert;
mod cluster_task;
mod config;
mod connection_limits;
mod failure;
mod handshake;
mod http;
mod listen;
mod log;
mod mailbox;
#[cfg(all(target_os = "linux", target_env = "gnu"))]
mod memory;
mod metrics;
mod names;
mod reload;
mod revoked_keys;
mod run;
mod service;
mod stream;
mod systemd;
mod tls;
mod web;

use std::io::{self, Write};
use std::process::ExitCode;

use clap::CommandFactory;

use crate::printable::Printable;
use crate::redact::redact;
use args::{AccessCommand, Args, Command};
use config::Source;
use failure::Failure;

/// The command line, for man pages and completions.
pub fn command() -> clap::Command {
    Args::command()
}

/// Runs `bhd`.
pub fn main() -> ExitCode {
    let args = Args::from_command_line();

    let (names, dialled_as) =
        (args.names.unwrap_or_default().into(), args.dialled_as.unwrap_or_default().into());
    let source = Source { names, dialled_as, ..Source::new(args.config, args.port) };
    let socket = admin::SocketPath::new(args.admin_socket, &source);
    let mut status = ExitCode::SUCCESS;
    let report = match args.command {
        None if args.check => check(&source),
        None => return run::run(source, &socket),
        Some(Command::Status { json }) => admin::status(&socket, json),
        Some(Command::Health) => admin::health(&socket),
        Some(Command::Reload) => admin::reload(&socket),
        Some(Command::Kick { address }) => admin::kick(&socket, address),
        Some(Command::Cert(command)) => cert::run(&source, command),
        Some(Command::Mailbox(command)) => mailbox::run(&source, &socket, command),
        Some(Command::Token(command)) => access::token::run(&source, command),
        Some(Command::Access(AccessCommand::Explain { from, to })) => {
            access::explain::run(&source, &socket, &from, &to).map(|(answer, is_allowed)| {
                status = ExitCode::from(u8::from(!is_allowed));
                answer
            })
        }
    };
    let printed = report.and_then(|report| match writeln!(io::stdout(), "{report}") {
        Err(error) if error.kind() != io::ErrorKind::BrokenPipe => {
            Err(Failure::Other(format!("cannot print: {error}")))
        }
        _ => Ok(()),
    });
    match printed {
        Ok(()) => status,
        Err(failure) => {
            let _nowhere_else_to_say_it =
                writeln!(io::stderr(), "bhd: {}", Printable(redact(&failure.to_string())));
            ExitCode::FAILURE
        }
    }
}

/// Does all that a start does with the config and its files, short of writing and listening.
fn check(source: &Source) -> Result<String, Failure> {
    let config = source.load()?;
    let warnings = [config.warnings(), access::load(&config)?.1].concat();
    let mut report: Vec<String> = warnings.iter().map(|warning| format!("warning: {warning}")).collect();
    config.cluster.options(&config.name)?;
    if let Some(dir) = &config.mailbox.dir
        && crate::store::check(dir).map_err(Failure::Other)?.is_none()
    {
        report.push(format!("a start will make a store for mail in {}", dir.display()));
    }
    if let Some(files) = &config.tls {
        let (tls, writes) = tls::Tls::dry_run(files)?;
        report.extend(writes.iter().map(|file| format!("a start will write {file}")));
        for problem in tls.problems() {
            if problem.fatal {
                return Err(Failure::Other(problem.text));
            }
            report.push(format!("warning: {}", problem.text));
        }
    }
    if let Some(section) = &config.acme {
        report.push(acme::check(section)?);
    }
    report.push(format!("{source} is valid"));
    Ok(report.join("\n"))
}
