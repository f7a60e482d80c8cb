//! The `bhclient` program. This module is public only so that the binary can call it.
//!
//! A command runs on the main thread, where it may block on stdin and stdout. The connection is
//! driven by another thread, and so stays alive meanwhile.

mod args;
mod bench;
mod cbor;
mod connection;
mod console;
mod environment;
mod failure;
mod keygen;
mod lines;
mod listen;
mod mailbox;
mod output;
mod payload;
mod pem_input;
mod presence;
mod program;
mod receive;
mod replies;
mod request;
mod resume;
mod send;
mod serve;
mod signals;

use std::io;
use std::process::ExitCode;

use clap::CommandFactory;

use args::{Args, Command};
use failure::Failure;
use output::{complain, milliseconds, print_lines};

/// The command line, for man pages and completions.
pub fn command() -> clap::Command {
    crate::redact::hide_env_values(Args::command())
}

/// Runs `bhclient`.
pub fn main() -> ExitCode {
    match run(Args::from_command_line()) {
        Ok(()) => ExitCode::SUCCESS,
        // Whoever reads the output has had enough, as `head` does.
        Err(Failure::Output(error)) if error.kind() == io::ErrorKind::BrokenPipe => ExitCode::SUCCESS,
        Err(Failure::Reported) => ExitCode::FAILURE,
        Err(failure) => {
            complain(failure);
            ExitCode::FAILURE
        }
    }
}

fn run(args: Args) -> Result<(), Failure> {
    // The benchmark has one thread in all, so that its figures are those of one core.
    let runtime = match args.command {
        Some(Command::Bench(_)) => tokio::runtime::Builder::new_current_thread().enable_all().build(),
        _ => tokio::runtime::Builder::new_multi_thread().worker_threads(1).enable_all().build(),
    };
    let runtime = runtime.map_err(|error| Failure::Other(format!("cannot start: {error}")))?;
    let outcome = runtime.block_on(dispatch(args));
    // Threads that wait on stdin or on a name server must not hold up the exit.
    runtime.shutdown_background();
    outcome
}

async fn dispatch(mut args: Args) -> Result<(), Failure> {
    if std::process::id() == 1 && !matches!(args.command, Some(Command::Listen(_) | Command::Serve(_))) {
        signals::exit_on_stop()?;
    }
    if !matches!(args.command, Some(Command::Keygen { .. } | Command::Cbor(_))) {
        args.connection.read_pipes().map_err(|error| Failure::Other(error.0))?;
    }
    let hub = &args.connection;
    match args.command {
        None => console::run(hub, args.roger_no.unwrap_or(0)).await,
        Some(Command::Id) => {
            let client = hub.connect().await?;
            client.close().await;
            Ok(print_lines([client.address()])?)
        }
        Some(Command::List) => {
            let client = hub.connect().await?;
            let others = client.list().await?;
            client.close().await;
            Ok(print_lines(others)?)
        }
        Some(Command::Send(options)) => send::run(hub, options).await,
        Some(Command::Listen(options)) => listen::run(hub, options).await,
        Some(Command::Cbor(command)) => cbor::run(&command),
        Some(Command::Keygen { file }) => keygen::run(&file),
        Some(Command::Request(options)) => request::run(hub, options).await,
        Some(Command::Serve(options)) => serve::run(hub, options).await,
        Some(Command::Watch(options)) => presence::watch(hub, options).await,
        Some(Command::Members(options)) => presence::members(hub, options).await,
        Some(Command::Mailbox(command)) => mailbox::run(hub, command).await,
        Some(Command::Ping) => {
            let client = hub.connect().await?;
            let time = client.ping().await?;
            client.close().await;
            Ok(print_lines([milliseconds(time)])?)
        }
        Some(Command::Bench(options)) => bench::run(hub, options).await,
    }
}
