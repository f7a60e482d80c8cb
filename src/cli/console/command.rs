//! What can be typed at the console.

use crate::cbor::Item;
use crate::cli::payload::written;
use crate::cli::receive::group;
use crate::protocol::AddressError;
use crate::{Address, ClientId};

pub(super) const HELP: &str = "\
getid                   show your own id, and your address if you have a key
list                    show the ids of all other clients
relay ID... :TEXT       send everything after the first colon, as in: relay 2 3 :Hello
send ADDRESS :TEXT      the same to 42, k.HASH (sealed) or g.NAME, perhaps with /ENDPOINT
request ADDRESS :TEXT   send a request, and show the reply
join GROUP              receive what is sent to the group; undo it with leave
members GROUP           show who is in it
watch GROUP             show who joins and leaves it; undo it with unwatch
raw NOTATION            send any frame, and show what comes back
ping                    show the time to the hub and back
help                    show this
quit                    leave, as Ctrl-D does";

#[derive(Debug, PartialEq)]
pub(super) enum Command {
    GetId,
    List,
    Relay(Vec<ClientId>, Vec<u8>),
    Send(Address, Vec<u8>),
    Request(Address, Vec<u8>),
    Join(String),
    Leave(String),
    Members(String),
    Watch(String),
    Unwatch(String),
    Raw(Item),
    Ping,
    Help,
    Quit,
}

impl Command {
    /// `None` for a blank line.
    pub(super) fn parse(line: &[u8]) -> Result<Option<Self>, String> {
        // Notation has colons of its own.
        if let Some((name, rest)) = line.trim_ascii_start().split_at_checked(3)
            && name.eq_ignore_ascii_case(b"raw")
            && !rest.first().is_some_and(u8::is_ascii_alphanumeric)
        {
            return Item::from_bytes(written(rest, true)?)
                .map(|frame| Some(Self::Raw(frame)))
                .map_err(|error| error.to_string());
        }
        let mut halves = line.splitn(2, |&byte| byte == b':');
        let (words, text) =
            (String::from_utf8_lossy(halves.next().unwrap_or_default()), halves.next().map(<[u8]>::to_vec));
        let words: Vec<&str> =
            words.split(|c: char| c.is_whitespace() || c == ',').filter(|word| !word.is_empty()).collect();
        let name = words.first().unwrap_or(&"").to_ascii_lowercase();
        let command: Result<Self, AddressError> =
            match (name.as_str(), words.get(1..).unwrap_or_default(), text) {
                ("", _, None) => return Ok(None),
                ("getid" | "id", [], None) => Ok(Self::GetId),
                ("list", [], None) => Ok(Self::List),
                ("ping", [], None) => Ok(Self::Ping),
                ("help" | "?", ..) => Ok(Self::Help),
                ("quit" | "exit", [], None) => Ok(Self::Quit),
                ("relay", to @ [_, ..], Some(text)) => {
                    to.iter().map(|id| id.parse()).collect::<Result<_, _>>().map(|to| Self::Relay(to, text))
                }
                ("send", [to], Some(text)) => to.parse().map(|to| Self::Send(to, text)),
                ("request", [to], Some(text)) => to.parse().map(|to| Self::Request(to, text)),
                ("join", [name], None) => group(name).map(Self::Join),
                ("leave", [name], None) => group(name).map(Self::Leave),
                ("members", [name], None) => group(name).map(Self::Members),
                ("watch", [name], None) => group(name).map(Self::Watch),
                ("unwatch", [name], None) => group(name).map(Self::Unwatch),
                ("relay", ..) => {
                    return Err("relay takes ids, a colon and the text, as in: relay 2 3 :Hello".to_owned());
                }
                ("send" | "request", ..) => {
                    return Err(format!(
                        "{name} takes an address, a colon and the text, as in: {name} 2 :Hello"
                    ));
                }
                ("join" | "leave" | "members" | "watch" | "unwatch", ..) => {
                    return Err(format!("{name} takes the name of a group"));
                }
                ("getid" | "id" | "list" | "ping" | "quit" | "exit", ..) => {
                    return Err(format!("{name} takes nothing after it"));
                }
                _ => return Err(format!("unknown command \"{name}\"; type help for the commands")),
            };
        command.map(Some).map_err(|error| error.to_string())
    }
}
