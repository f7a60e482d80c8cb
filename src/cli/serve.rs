//! `bhclient serve`.

use std::ffi::OsString;
use std::path::Path;
use std::process::Stdio;
use std::sync::Arc;
use std::time::Duration;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::process::Command;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, oneshot};
use tokio::task::JoinSet;

use super::connection::{ConnectionOptions, duration};
use super::failure::Failure;
use super::output::complain;
use super::receive::{self, ReceiveOptions};
use super::replies::WaitingReplies;
use crate::Message;

/// The bytes of replies, with their requests, that may wait for callers to read.
const MOST_WAITING: usize = 64 << 20;

#[derive(Debug, clap::Args)]
pub(super) struct Options {
    /// Requests to ADDRESS/ENDPOINT come here
    #[arg(value_parser = receive::endpoint)]
    endpoint: String,

    #[command(flatten)]
    receive: ReceiveOptions,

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

pub(super) async fn run(hub: &ConnectionOptions, options: Options) -> Result<(), Failure> {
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

    let (client, mut requests) = options.receive.open(hub, &options.endpoint, true).await?;
    let slots = Arc::new(Semaphore::new(options.concurrency.into()));
    let waiting = WaitingReplies::new(MOST_WAITING.max(4 * client.largest_payload()));
    let (options, mut running) = (Arc::new(options), JoinSet::new());
    while let Ok(slot) = slots.clone().acquire_owned().await {
        let request = requests.recv().await?;
        while running.try_join_next().is_some() {}
        running.spawn(answer(request, slot, options.clone(), waiting.clone(), client.largest_payload()));
    }
    Ok(())
}

async fn answer(
    request: Message,
    slot: OwnedSemaphorePermit,
    options: Arc<Options>,
    waiting: Arc<WaitingReplies>,
    largest: usize,
) {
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
        let sent = reply(&request, outcome.as_deref().map_err(String::as_str), slot, &waiting).await;
        sent.unwrap_or_else(|error| complain(format_args!("cannot reply to {}: {error}", request.from())));
    }
}

/// A reply that has to wait for its caller to read gives up its slot, so that others are served.
async fn reply(
    request: &Message,
    outcome: Result<&[u8], &str>,
    slot: OwnedSemaphorePermit,
    waiting: &Arc<WaitingReplies>,
) -> Result<(), String> {
    let (must_wait, is_waiting) = oneshot::channel();
    let displaced = async {
        if is_waiting.await.is_err() {
            return std::future::pending().await;
        }
        let bytes = request.payload().len() + outcome.map_or(0, <[u8]>::len);
        let mut place = waiting.add(request.sender().id, bytes);
        drop(slot);
        place.lost().await;
    };
    tokio::select! {
        sent = request.respond(outcome, || _ = must_wait.send(())) => sent.map_err(|error| error.to_string()),
        () = displaced => {
            let why = "the reply was dropped, since its caller has left too many unread";
            let _the_caller_may_not_read_this_either = request.reply_error(why).await;
            Err(why.to_owned())
        }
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
