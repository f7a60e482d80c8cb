//! The command line of `bhclient`.

use std::path::PathBuf;

use clap::error::ErrorKind;
use clap::parser::ValueSource;
use clap::{CommandFactory, FromArgMatches, Parser, Subcommand};

use super::connection::ConnectionOptions;
use super::{bench, cbor, listen, presence, request, send, serve};
use crate::redact::{exit_with, hide_env_values};

/// Talk to a bhub message hub
///
/// With no command, bhclient opens a console; type help there. Data goes to stdout and all else to
/// stderr. The exit status is 0 when everything asked for happened, 2 for a wrong call, and 1 otherwise.
#[derive(Debug, Parser)]
#[command(name = "bhclient", version)]
pub(super) struct Args {
    /// With the console, start N more clients that answer every message
    #[arg(long = "roger_no", alias = "roger-no", value_name = "N")]
    pub(super) roger_no: Option<u16>,

    #[command(flatten)]
    pub(super) connection: ConnectionOptions,

    #[command(subcommand)]
    pub(super) command: Option<Command>,
}

#[derive(Debug, Subcommand)]
pub(super) enum Command {
    /// Print this client's address: its key's, or the number that a new connection gets
    Id,
    /// Print the ids of all other clients, one a line
    List,
    /// Send a message, or one for each line of stdin
    Send(send::Options),
    /// Print the messages that arrive, one a line
    Listen(listen::Options),
    /// Write a new Ed25519 key, and print its address
    Keygen {
        /// Where to write it; it must not exist
        file: PathBuf,
    },
    /// Send a request, and print the reply
    Request(request::Options),
    /// Answer requests by running a program; the address goes to stderr once it is ready
    Serve(serve::Options),
    /// Print "join ADDRESS" for each member of a group, and then every join and leave
    Watch(presence::Options),
    /// Print the addresses of a group's members, one a line
    Members(presence::Options),
    /// Delete this key's mailbox, or leave a group that it joined with one
    #[command(subcommand)]
    Mailbox(super::mailbox::Command),
    /// Print the time that a request takes to the hub and back
    Ping,
    /// Measure a running hub's throughput and latency
    Bench(bench::Options),
    /// Read, write and check CBOR, with no hub
    #[command(subcommand)]
    Cbor(cbor::Command),
}

impl Args {
    /// Exits with status 2 on a wrong call.
    pub(super) fn from_command_line() -> Self {
        let wrong = |why: &str| Self::command().error(ErrorKind::ArgumentConflict, why).exit();
        let command =
            super::environment::ignore_unused(Self::command(), &Vec::from_iter(std::env::args_os()));
        let matches = hide_env_values(command).try_get_matches().unwrap_or_else(|error| exit_with(&error));
        let mut args = Self::from_arg_matches(&matches).unwrap_or_else(|error| error.exit());
        args.connection.apply_port(matches.value_source("port") == Some(ValueSource::CommandLine));
        if args.connection.has_tls_conflict() {
            wrong("--no-tls cannot go with a tls:// or wss:// address");
        }
        if args.roger_no.is_some() && args.command.is_some() {
            wrong("--roger_no goes with the console, which takes no command");
        }
        let has_key = args.connection.has_key();
        let needs_key = match &args.command {
            Some(Command::Send(send)) => {
                if let Some(mistake) = send.mistake(has_key, args.connection.has_token()) {
                    wrong(mistake);
                }
                false
            }
            Some(Command::Listen(listen)) => listen.receive.mailbox,
            Some(Command::Serve(serve)) => serve.receive.mailbox,
            command => matches!(command, Some(Command::Mailbox(_))),
        };
        if needs_key && !has_key {
            wrong("a mailbox belongs to a key; give --key FILE, which `bhclient keygen FILE` makes");
        }
        args
    }
}
