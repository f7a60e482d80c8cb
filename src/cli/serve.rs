//! `bhclient serve`.

use std::ffi::OsString;
use std::path::Path;
use std::process::Stdio;
use std::sync::Arc;
use std::time::Duration;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::process::Command;
use tokio::task::JoinSet;

use super::Failure;
use super::args::{Connection, duration};
use super::output::complain;
use super::station::{self, Station};
use crate::Message;

#[derive(Debug, clap::Args)]
pub(super) struct Options {
    /// Requests to ADDRESS/ENDPOINT come here
    #[arg(value_parser = station::endpoint)]
    endpoint: String,

    #[command(flatten)]
    station: Station,

    /// How many copies of the program may run at once
    #[arg(long, value_name = "N", default_value_t = 8, value_parser = clap::value_parser!(u16).range(1..))]
    concurrency: u16,

    /// Kill the program after this long, or sooner if the sender stops waiting
    #[arg(long, value_name = "TIME", default_value = "10m", value_parser = duration)]
    max_time: Duration,

    /// The program and its arguments, run directly and never through a shell
    ///
    /// It reads the request on stdin, and its stdout is the reply. An exit status other than 0 makes
    /// an error reply. BHUB_FROM holds the sender's address, and BHUB_SEALED_BY the key that sealed
    /// the request, if one did.
    #[arg(last = true, required = true, value_name = "PROGRAM")]
    command: Vec<OsString>,
}

pub(super) async fn run(hub: &Connection, options: Options) -> Result<(), Failure> {
    let program = Path::new(&options.command[0]);
    let on_path = || {
        std::env::split_paths(&std::env::var_os("PATH").unwrap_or_default())
            .any(|folder| folder.join(program).is_file())
    };
    if cfg!(unix) && !(if program.components().count() > 1 { program.is_file() } else { on_path() }) {
        return Err(Failure::Other(format!(
            "there is no program {}; for shell syntax, give sh -c '…'",
            program.display()
        )));
    }

    let (client, mut requests) = options.station.open(hub, &options.endpoint, true).await?;
    let (options, mut running) = (Arc::new(options), JoinSet::new());
    loop {
        while running.len() >= usize::from(options.concurrency) {
            running.join_next().await;
        }
        running.spawn(answer(requests.recv().await?, options.clone(), client.largest_payload()));
    }
}

async fn answer(request: Message, options: Arc<Options>, largest: usize) {
    let time = request.time_to_reply().map_or(options.max_time, |left| left.min(options.max_time));
    let outcome = match time.is_zero() {
        true => Err("its sender stopped waiting before its turn came".to_owned()),
        false => {
            let ran = tokio::time::timeout(time, execute(&request, &options.command, largest)).await;
            ran.unwrap_or_else(|_| Err(format!("the program was killed after {time:.1?}")))
        }
    };
    if let Err(why) = &outcome {
        complain(format_args!("a request from {} failed: {why}", request.from()));
    }
    if request.time_to_reply().is_some_and(|left| !left.is_zero()) {
        let sent = match &outcome {
            Ok(reply) => request.reply(reply).await,
            Err(why) => request.reply_error(why).await,
        };
        sent.unwrap_or_else(|error| complain(format_args!("cannot reply to {}: {error}", request.from())));
    }
}

async fn execute(request: &Message, command_line: &[OsString], largest: usize) -> Result<Vec<u8>, String> {
    let failed = |error: std::io::Error| format!("the program could not be run: {error}");
    let mut command = Command::new(&command_line[0]);
    command.args(&command_line[1..]).stdin(Stdio::piped()).stdout(Stdio::piped()).kill_on_drop(true);
    command.env("BHUB_FROM", request.from().as_str()).env_remove("BHUB_SEALED_BY");
    command.envs(request.sealed_by().map(|key| ("BHUB_SEALED_BY", key.to_string())));
    let mut child = command.spawn().map_err(failed)?;
    let (stdin, stdout) = child.stdin.take().zip(child.stdout.take()).ok_or("the program has no pipes")?;

    let feeding = async {
        let _a_program_need_not_read = { stdin }.write_all(request.payload()).await;
        Ok(())
    };
    let reading = async {
        let mut reply = Vec::new();
        stdout.take(largest as u64 + 1).read_to_end(&mut reply).await.map_err(failed)?;
        if reply.len() > largest {
            Err(format!("the program wrote more than {largest} bytes"))
        } else {
            Ok(reply)
        }
    };
    let ((), reply) = tokio::try_join!(feeding, reading)?;
    let status = child.wait().await.map_err(failed)?;
    if status.success() { Ok(reply) } else { Err(format!("the program ended with {status}")) }
}
