//! `bhclient serve`.

use std::ffi::OsString;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::{OwnedSemaphorePermit, Semaphore, oneshot};
use tokio::task::JoinSet;

use super::connection::{ConnectionOptions, duration};
use super::failure::Failure;
use super::output::complain;
use super::program;
use super::receive::{self, ReceiveOptions};
use super::replies::WaitingReplies;
use super::signals::StopSignals;
use crate::{Client, ErrorKind, Inbox, Message};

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

    /// Kill the program and its children after this long, or sooner if a caller stops waiting for its reply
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
    program::check_exists(Path::new(&options.command[0]))?;
    let mut signals = StopSignals::listen()?;
    let (client, requests) = tokio::select! {
        opened = options.receive.open(hub, &options.endpoint, true) => opened?,
        () = signals.next() => return Ok(()),
    };
    let mut running = JoinSet::new();
    let stop = async {
        signals.next().await;
        complain("finishing the accepted work; signal again to stop at once");
        let client = client.clone();
        tokio::spawn(async move { receive::stop_receiving(&client).await });
        signals.next().await;
    };
    let result = tokio::select! {
        result = serve(&client, requests, options, &mut running) => result,
        () = stop => Err(Failure::Other("stopped with work unfinished".into())),
    };
    // This kills the programs that still run.
    running.shutdown().await;
    if result.is_ok() {
        client.close().await;
    }
    result
}

/// Returns once the inbox is drained and every answer is sent, or the client has ended.
async fn serve(
    client: &Client,
    mut requests: Inbox,
    options: Options,
    running: &mut JoinSet<()>,
) -> Result<(), Failure> {
    requests.confirm_by_response();
    let slots = Arc::new(Semaphore::new(options.concurrency.into()));
    let (waiting, options) =
        (WaitingReplies::new(MOST_WAITING.max(4 * client.largest_payload())), Arc::new(options));
    while let Ok(slot) = slots.clone().acquire_owned().await {
        let request = match requests.recv().await {
            Err(error) if error.kind() == ErrorKind::Drained => break,
            request => request?,
        };
        while running.try_join_next().is_some() {}
        running.spawn(answer(request, slot, options.clone(), waiting.clone(), client.largest_payload()));
    }
    while running.join_next().await.is_some() {}
    Ok(())
}

async fn answer(
    request: Message,
    slot: OwnedSemaphorePermit,
    options: Arc<Options>,
    waiting: Arc<WaitingReplies>,
    largest: usize,
) {
    // A message that asks for confirmation is carried out even if its sender stops waiting.
    let time_to_reply = request.time_to_reply().filter(|_| !request.wants_confirmation());
    let time = time_to_reply.map_or(options.max_time, |left| left.min(options.max_time));
    let outcome = match time.is_zero() {
        true => Err("its sender stopped waiting before its turn came".to_owned()),
        false => {
            let ran = tokio::time::timeout(time, program::execute(&request, &options.command, largest)).await;
            ran.unwrap_or_else(|_| Err(format!("the program was killed after {time:.1?}")))
        }
    };
    let outcome = outcome.map(|output| if request.wants_confirmation() { Vec::new() } else { output });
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
