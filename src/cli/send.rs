//! `bhclient send`.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::io;
use std::time::Duration;

use tokio::sync::mpsc;

use super::connection::{ConnectionOptions, duration};
use super::failure::Failure;
use super::lines::{Lines, read_whole, unreadable};
use super::mailbox;
use super::output::complain;
use super::payload::{longest_input, written};
use super::receive;
use super::resume::{GroupSizes, Resumer};
use crate::client::{PendingReceipt, Receipt, Sender};
use crate::protocol::AddressError;
use crate::{Address, Client, Error, ErrorKind, Status};

/// How many messages may await their receipts.
const WINDOW: usize = 1024;

const DEFAULT_WAIT: Duration = Duration::from_mins(2);

#[derive(Debug, clap::Args)]
pub(super) struct Options {
    /// Addresses, separated by commas: 42, k.HASH or g.NAME, each perhaps with /ENDPOINT
    #[arg(value_parser = recipients)]
    to: Recipients,

    /// The message [default: each line of stdin, without its LF or CRLF]
    message: Option<OsString>,

    /// Send all of stdin, unchanged, as one message
    #[arg(long, conflicts_with = "message")]
    whole: bool,

    /// Messages are written in diagnostic notation; send them as CBOR
    #[arg(long)]
    cbor: bool,

    /// Do not seal messages to a k. address
    #[arg(long)]
    clear: bool,

    /// Succeed only once the recipient's program has taken each message
    #[arg(long)]
    confirm: bool,

    /// Send each message to one member of a group, and not to all
    #[arg(long)]
    any: bool,

    /// Have the hub keep each message in the recipient's mailbox, for TIME or else as long as it allows
    #[arg(long, value_name = "TIME", num_args = 0..=1, require_equals = true, value_parser = mailbox::keep_time)]
    #[arg(conflicts_with_all = ["confirm", "any", "wait_for_stalled"])]
    keep: Option<Option<Duration>>,
    /// Any text that names this message, or these lines. The hub does not store them again if the command is
    /// repeated within its repeat window. It needs --key or --token
    #[arg(long, requires = "keep", value_parser = mailbox::first_id)]
    id: Option<u128>,
    /// Have the hub put a notice in your own mailbox, at ENDPOINT if given, for a message that expires, is purged or is set aside
    #[arg(long, value_name = "ENDPOINT", requires = "keep", num_args = 0..=1, require_equals = true)]
    #[arg(default_missing_value = "", value_parser = receive::endpoint)]
    notify: Option<String>,
    /// How long each message may wait for room or for the hub to come back, and as long again for its confirmation
    /// [default: 2m; with --keep it waits for the hub for that hub's repeat window]
    #[arg(long, value_name = "TIME", value_parser = duration)]
    wait: Option<Duration>,
    /// Fail at once when a recipient's queue is full, so that a slow member does not slow a group
    #[arg(long)]
    no_wait: bool,

    /// Also wait for a member of a group that has taken nothing for 2 s, and is otherwise passed over
    #[arg(long, conflicts_with = "no_wait")]
    wait_for_stalled: bool,
}

#[derive(Clone, Debug)]
struct Recipients(Vec<Address>);

fn recipients(text: &str) -> Result<Recipients, AddressError> {
    text.trim().trim_end_matches(',').split(',').map(str::parse).collect::<Result<_, _>>().map(Recipients)
}

impl Options {
    /// What makes these options a wrong call, if anything does.
    pub(super) fn mistake(&self, has_key: bool, has_token: bool) -> Option<&'static str> {
        let any = |test: fn(&Address) -> bool| self.to.0.iter().any(test);
        let mistakes = [
            (
                self.confirm && !self.any && any(|to| to.group().is_some()),
                "a whole group cannot confirm; send to one member (--any)",
            ),
            (
                self.keep.is_some() && any(|to| to.client().is_some()),
                "--keep needs a k. or g. address, since a number has no mailbox",
            ),
            (
                self.id.is_some() && !has_key && !has_token,
                "--id needs --key or --token, since the hub tells repeats apart by their sender",
            ),
            (self.notify.is_some() && !has_key, "--notify needs --key, for your own mailbox"),
        ];
        mistakes.into_iter().find_map(|(is_made, text)| is_made.then_some(text))
    }

    fn wait(&self) -> Duration {
        self.wait.unwrap_or(DEFAULT_WAIT)
    }

    fn sender(&self, client: &Client, to: &Address) -> Sender {
        let mut sender = client.to(to).timeout(self.wait());
        if self.keep.is_none() || self.wait.is_some() {
            sender = sender.wait_for_connection(self.wait());
        }
        if let Some(time) = self.keep {
            sender = if let Some(time) = time { sender.keep_for(time) } else { sender.keep() };
        }
        if let Some(endpoint) = &self.notify {
            sender = sender.notify(endpoint);
        }
        if !self.no_wait {
            sender = sender.wait_for_room(self.wait());
        }
        if !self.no_wait && !self.wait_for_stalled {
            sender = sender.skip_stalled();
        }
        if self.clear {
            sender = sender.clear();
        }
        if self.confirm {
            sender = sender.confirm();
        }
        if self.any && to.group().is_some() {
            sender = sender.any_member();
        }
        sender
    }
}

/// One message to one address. `line` is 0 when stdin is not read by lines.
struct Started {
    line: u64,
    to: Address,
    receipt: Result<PendingReceipt, Error>,
}

pub(super) async fn run(hub: &ConnectionOptions, options: Options) -> Result<(), Failure> {
    let by_lines = options.message.is_none() && !options.whole;
    // After a restart of the hub, a number may be another client's.
    let reconnects =
        (by_lines || options.keep.is_some()) && options.to.0.iter().all(|to| to.client().is_none());
    let client = hub.connect_with(hub.builder().reconnect(reconnects)).await?;
    let sizes = GroupSizes::default();
    let mut resumer = Resumer::new(&client, options.wait(), sizes.clone());
    if options.keep.is_some() {
        client.check_mailboxes()?;
    }
    match (reconnects, &options.keep) {
        (false, _) => {}
        (true, None) => receive::report_events(client.events()),
        (true, Some(_)) => receive::report_long_outages(&client),
    }
    let senders = Vec::from_iter(options.to.0.iter().map(|to| (to, options.sender(&client, to))));
    let (under_way, receipts) = mpsc::channel(WINDOW);
    let reporting =
        report(client.clone(), receipts, reconnects, (reconnects && options.keep.is_none()).then_some(sizes));
    // The main thread may be blocked on stdin for hours, so a lost connection ends the process from here.
    let reporter = tokio::spawn(async move {
        match reporting.await {
            Err(Failure::Other(why)) if by_lines => {
                complain(why);
                std::process::exit(1)
            }
            reported => reported,
        }
    });
    // False once the reporter has given up.
    let mut miswritten = Ok(());
    let mut send = async |line, text: &[u8]| {
        let payload = match written(text, options.cbor) {
            Ok(payload) => payload,
            Err(_) if line > 0 && text.trim_ascii().is_empty() => return true,
            Err(why) => {
                complain(at(line, why));
                miswritten = Err(Failure::Reported);
                return true;
            }
        };
        for (to, sender) in &senders {
            let receipt = match (options.id, options.keep) {
                (Some(first), _) => sender.start_with_id(mailbox::id_of_line(first, line), &payload).await,
                (None, Some(_)) => sender.start(&payload).await,
                (None, None) => resumer.start(to, sender, &payload).await,
            };
            let _the_reporter_knows_why = under_way.send(Started { line, to: (*to).clone(), receipt }).await;
        }
        !under_way.is_closed()
    };

    let longest = longest_input(&client, options.cbor);
    let read = async {
        if let Some(message) = &options.message {
            send(0, message.as_encoded_bytes()).await;
        } else if options.whole {
            send(0, &read_whole(longest)?).await;
        } else {
            let (mut lines, mut line, mut number) = (Lines::new(io::stdin().lock(), longest), Vec::new(), 1);
            while lines.read(&mut line).map_err(unreadable)? && send(number, &line).await {
                number += 1;
            }
        }
        Ok(())
    };
    let read = read.await;
    drop(under_way);
    let reported = reporter.await.map_err(|error| Failure::Other(error.to_string()))?;
    client.close().await;
    read.and(reported).and(miswritten)
}

fn at(line: u64, what: impl std::fmt::Display) -> String {
    if line > 0 { format!("line {line}: {what}") } else { what.to_string() }
}

/// The members of groups that have missed one line after another. Each is named at its first, and
/// the rest are summed up when it is reached again, or the input ends.
#[derive(Default)]
struct MissedRanges(BTreeMap<(String, String), MissedRange>);

struct MissedRange {
    status: Status,
    first: u64,
    last: u64,
}

impl MissedRanges {
    fn note(&mut self, line: u64, group: &Address, receipt: &Receipt) {
        if self.0.is_empty() && receipt.is_success() {
            return;
        }
        let keys = receipt.missed_keys().map(|(key, status)| (key.to_string(), status));
        let mut missed =
            BTreeMap::from_iter(receipt.failures().map(|(id, status)| (id.to_string(), status)).chain(keys));
        self.end(|(to, member), range| {
            let goes_on = missed.get(member) == Some(&range.status);
            if to == group.as_str() && goes_on {
                range.last = line;
                missed.remove(member);
            }
            to == group.as_str() && !goes_on
        });
        for (member, status) in missed {
            complain(at(line, not_sent(&member, group.as_str(), status)));
            self.0.insert((group.to_string(), member), MissedRange { status, first: line, last: line });
        }
    }

    fn end(&mut self, is_over: impl FnMut(&(String, String), &mut MissedRange) -> bool) {
        for ((group, member), MissedRange { status, first, last }) in self.0.extract_if(.., is_over) {
            // The first line has been named already.
            let (second, what) = (first + 1, not_sent(&member, &group, status));
            if last > second {
                complain(format_args!("lines {second} to {last}: {what}"));
            } else if last == second {
                complain(at(last, what));
            }
        }
    }
}

impl Drop for MissedRanges {
    fn drop(&mut self) {
        self.end(|_, _| true);
    }
}

fn not_sent(member: &str, group: &str, status: Status) -> String {
    // Only the receipt of a kept message names members by key.
    let why = match status {
        Status::NO_SERVICE if member.starts_with("k.") => "it has not joined with a mailbox at that endpoint",
        Status::NO_BUFFER if member.starts_with("k.") => "there is no room for its mail",
        _ => status.for_recipient(),
    };
    format!("not sent to {member} in {group}: {status}: {why}")
}

/// Names each message that did not reach a recipient. It gives up when the connection is lost, or
/// if the client `reconnects`, when it does not come back.
async fn report(
    client: Client,
    mut under_way: mpsc::Receiver<Started>,
    reconnects: bool,
    sizes: Option<GroupSizes>,
) -> Result<(), Failure> {
    let (mut outcome, mut missed_ranges) = (Ok(()), MissedRanges::default());
    loop {
        let Started { line, to, receipt } = tokio::select! {
            biased;
            started = under_way.recv() => match started {
                Some(started) => started,
                None => return outcome,
            },
            error = client.closed() => return Err(Failure::Other(format!("{error}; no further line is sent"))),
        };
        let will_reconnect = reconnects && receipt.is_ok();
        let mut missed = |what: std::fmt::Arguments<'_>| {
            complain(at(line, what));
            outcome = Err(Failure::Reported);
        };
        let receipt = match receipt {
            Ok(pending) => pending.await,
            Err(error) => Err(error),
        };
        match receipt {
            Ok(receipt) => {
                if let Some((sizes, group)) = sizes.as_ref().zip(to.group())
                    && let Some(shortfall) = sizes.note(group, &receipt, client.reconnected_at())
                {
                    missed(format_args!("{shortfall}"));
                }
                missed_ranges.note(line, &to, &receipt);
                if !receipt.is_success() {
                    outcome = Err(Failure::Reported);
                }
            }
            Err(error)
                if line > 0
                    && match error.kind() {
                        ErrorKind::Disconnected => !will_reconnect,
                        kind => matches!(kind, ErrorKind::Denied | ErrorKind::Protocol),
                    } =>
            {
                return Err(Failure::Other(format!("{error}; lines from {line} on may not have arrived")));
            }
            Err(error) if error.kind() == ErrorKind::Remote => {
                missed(format_args!("not confirmed by {to}: {error}"))
            }
            Err(error) if error.may_have_arrived() => {
                missed(format_args!("it may not have reached {to}: {error}"))
            }
            Err(error) => missed(format_args!("not sent to {to}: {error}")),
        }
    }
}
