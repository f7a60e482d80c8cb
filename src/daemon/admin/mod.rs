//! The admin socket, and the commands that use it: `bhd status`, `health`, `reload`, `kick` and `mailbox`.
//!
//! A request is one line of JSON, and the answer is all that comes back. The exchange is private
//! to `bhd`; scripts use `bhd status --json`.

mod server;
mod socket_path;
mod status;
mod table;

use std::io::{Read, Write};
use std::time::Duration;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::failure::Failure;
use crate::protocol::{Address, KeyId};
use crate::store::{Action, MailboxStatus};
pub(super) use server::Listener;
pub(super) use socket_path::SocketPath;

pub(super) use status::Status;

const PATIENCE: Duration = Duration::from_secs(30);

/// The hub gives its verdict within 2 s, and the image allows its health check 5 s.
const HEALTH_PATIENCE: Duration = Duration::from_secs(4);

pub(super) const NO_MAILBOXES: &str =
    "this hub has no mailboxes; set dir in [mailbox], or jetstream in a cluster, and restart it";

#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
enum Request {
    Status,
    Health,
    Reload,
    Kick(String),
    Find(Address),
    Mailboxes,
    Mailbox(Action, String),
}

pub(super) fn status(socket_path: &SocketPath, json: bool) -> Result<String, Failure> {
    let status: Status = ask(socket_path, &Request::Status)?;
    if json { as_json(&status) } else { Ok(status.to_string()) }
}

fn as_json(value: &impl Serialize) -> Result<String, Failure> {
    Ok(crate::printable::printable_json(serde_json::to_string_pretty(value).map_err(garbled)?))
}

pub(super) fn health(socket_path: &SocketPath) -> Result<String, Failure> {
    ask_within(socket_path, &Request::Health, HEALTH_PATIENCE)
}

pub(super) fn reload(socket_path: &SocketPath) -> Result<String, Failure> {
    ask::<Vec<String>>(socket_path, &Request::Reload).map(|lines| lines.join("\n"))
}

pub(super) fn kick(socket_path: &SocketPath, address: String) -> Result<String, Failure> {
    ask(socket_path, &Request::Kick(address))
}

pub(super) fn list_mailboxes(socket_path: &SocketPath, json: bool) -> Result<String, Failure> {
    let mut mailboxes: Vec<MailboxStatus> = ask(socket_path, &Request::Mailboxes)?;
    mailboxes.sort_unstable_by(|one, other| one.address.cmp(&other.address));
    if json { as_json(&mailboxes) } else { Ok(table::of_mailboxes(&mailboxes)) }
}

/// Gives how many messages the action has changed.
pub(super) fn change_mailbox(
    socket_path: &SocketPath,
    action: Action,
    address: String,
) -> Result<u64, Failure> {
    ask(socket_path, &Request::Mailbox(action, address))
}

/// What a running hub knows of a client.
#[derive(Serialize, Deserialize)]
pub(super) struct KnownClient {
    /// It is on another hub, whose `allow` counts in place of this one's.
    pub(super) is_remote: bool,
    pub(super) key: Option<KeyId>,
    /// Those that `allow` does not give it.
    pub(super) roles: Vec<String>,
}

/// The connection with this number, or this key's connections and the mailbox at this address. `None` if no hub answers.
pub(super) fn find_clients(socket_path: &SocketPath, address: Address) -> Option<Vec<KnownClient>> {
    ask(socket_path, &Request::Find(address)).ok()
}

fn ask<T: DeserializeOwned>(socket_path: &SocketPath, request: &Request) -> Result<T, Failure> {
    ask_within(socket_path, request, PATIENCE)
}

fn ask_within<T: DeserializeOwned>(
    socket_path: &SocketPath,
    request: &Request,
    patience: Duration,
) -> Result<T, Failure> {
    let mut stream = socket_path.connect().map_err(Failure::Other)?;
    let line = serde_json::to_string(request).map_err(garbled)? + "\n";
    let mut answer = Vec::new();
    let mut exchange = || {
        stream.set_read_timeout(Some(patience))?;
        stream.set_write_timeout(Some(patience))?;
        stream.write_all(line.as_bytes())?;
        (&stream).take(1 << 30).read_to_end(&mut answer)
    };
    exchange().map_err(|error| match error.kind() {
        std::io::ErrorKind::WouldBlock => {
            Failure::Other(format!("the hub did not answer within {patience:?}"))
        }
        _ => Failure::Other(format!("the hub did not answer: {error}")),
    })?;
    serde_json::from_slice::<Result<T, String>>(&answer).map_err(garbled)?.map_err(Failure::Other)
}

fn garbled(error: serde_json::Error) -> Failure {
    Failure::Other(format!("cannot understand the hub, which may be stopping or of another version: {error}"))
}
